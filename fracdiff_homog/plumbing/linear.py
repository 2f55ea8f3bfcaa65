"""Linear solvers: the choice of KSP, and its checks."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..exceptions import InputError, SolverError
from . import compat
from .parallel import warn
from .types import Array, PetscOptions

# Up to this many unknowns, by dimension, a factorisation is faster than multigrid.
_DIRECT_LIMIT = {1: 10**9, 2: 4_000_000, 3: 20_000}
# Multigrid does badly on the long, thin elements of a graded grid. There we factorise up to this
# many unknowns, even in 3-D.
_STRETCHED_LIMIT = 150_000
# PETSc's own Cholesky factorises more slowly than MUMPS, but solves faster. On one rank and up to
# this many unknowns, it wins after some 30 solves.
_NATIVE_LIMIT = 100_000
# If only a few solves follow, PETSc's Cholesky wins in 2-D only up to this many unknowns.
_FEW_SOLVES_LIMIT = 1000
# A sound factorisation has a backward error near the rounding unit, far below this.
_MOST_BACKWARD_ERROR = 1e-9
_FACTORISATIONS = ("lu", "cholesky")
NEED_SYMMETRY = {"cg", "minres", "cholesky", "icc"}
# MUMPS's work space, in percent above its own estimate. That is too low for small distributed
# matrices, and cannot foresee pivoting. If it runs out, it gets four times as much.
_ROOM, _FIRST_ROOM, _MOST_ROOM = "mat_mumps_icntl_14", 100, 100_000
# Chebyshev's smoother and smoothed aggregates need real eigenvalues, and diverge in a strong flow.
NOT_SYMMETRIC = {
    "ksp_type": "fgmres",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_pc_type": "bjacobi",
}
# PETSc reads these options only during a solve, so they still look unused after the set-up.
READ_LATER = "view|monitor|converged"
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
_ZERO_PIVOTS = (
    PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
    PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT,
)

option_prefixes = (f"fracdiff{count}_" for count in itertools.count())


class SingularMatrix(SolverError):
    """A factorisation has met a pivot of 0."""


def is_direct(size: int, dim: int, petsc_options: PetscOptions, stretched: bool = False) -> bool:
    """Whether a system of `size` unknowns will be factorised, rather than solved iteratively."""
    chosen = cleaned_options(petsc_options).get("pc_type")
    limit = max(_DIRECT_LIMIT[dim], _STRETCHED_LIMIT if stretched else 0)
    return size <= limit if chosen is None else chosen in _FACTORISATIONS


def default_options(
    matrix: PETSc.Mat,
    dim: int,
    petsc_options: PetscOptions,
    stretched: bool = False,
    brief: bool = False,
    symmetric: bool = True,
    pivoting: bool = False,
) -> dict[str, Any]:
    """PETSc options for Cholesky or LU where that is faster, and otherwise for multigrid.

    `stretched` says that the mesh has long, thin elements, and `brief` that few solves will follow.
    Only MUMPS does the `pivoting` that a saddle point needs.
    """
    size, ranks = matrix.getSize()[0], matrix.comm.size
    if not is_direct(size, dim, petsc_options, stretched):
        # By default GAMG coarsens by squaring the matrix's graph. Turning that off nearly halves
        # the peak memory on several ranks.
        multigrid = {"pc_type": "gamg", "pc_gamg_aggressive_square_graph": False}
        return multigrid | ({"ksp_type": "cg"} if symmetric else NOT_SYMMETRIC)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    native_limit = _FEW_SOLVES_LIMIT if brief and dim == 2 else _NATIVE_LIMIT
    if ranks == 1 and dim < 3 and size <= native_limit and not pivoting:
        return direct | {"pc_factor_mat_ordering_type": "nd"}
    # ICNTL(7) is MUMPS's ordering. 2 is approximate minimum fill, the fastest in 1-D and 2-D, and
    # 7 leaves the choice to MUMPS, which takes nested dissection in 3-D.
    mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2 if dim < 3 else 7}
    if ranks > 1 or pivoting:
        mumps[_ROOM] = _FIRST_ROOM
    return direct | mumps


class LinearSolver:
    """A KSP that is set up once and checked after every solve. It takes and gives NumPy arrays.

    `what` names the problem in messages. The user's `petsc_options` override `defaults`. `build`
    receives the preconditioner, to set up what options cannot express. If the caller has scaled the
    matrix, the system that is solved is (`unit` · `matrix`) x = b. A `symmetric` matrix is taken to
    be positive `definite`, unless that is denied.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        what: str,
        defaults: Mapping[str, Any],
        petsc_options: PetscOptions = None,
        rtol: float = 1e-12,
        build: Callable[[PETSc.PC], None] | None = None,
        unit: float = 1.0,
        symmetric: bool = True,
        definite: bool = True,
    ) -> None:
        self.what, self._unit, self._symmetric = what, unit, symmetric
        self.comm = matrix.comm.tompi4py()
        self._given = cleaned_options(petsc_options)
        self._x, self._b = matrix.createVecs()
        self._verified = self.retargeted = False
        if symmetric:
            matrix.setOption(PETSc.Mat.Option.SPD if definite else PETSc.Mat.Option.SYMMETRIC, True)
        elif wrong := set(map(str, self._given.values())) & NEED_SYMMETRY:
            raise InputError(
                f"petsc_options asks for {min(wrong)}, which needs a symmetric matrix, and that of "
                "a flow is not. Use gmres or lu, or leave the option out."
            )
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(next(option_prefixes))
        if build is not None:
            build(self.ksp.getPC())
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(rtol=rtol, atol=0.0, max_it=2000)
        self._configure({**defaults, **self._given})

    def refactorise(self, matrix: PETSc.Mat) -> None:
        """Solve with another matrix of the same pattern from now on. Its ordering is kept."""
        own = self.ksp.getOperators()[0]
        self._unit, self._verified = _unit_of(matrix), False
        matrix.copy(own, PETSc.Mat.Structure.SAME)
        own.scale(1 / self._unit)

    def _configure(self, options: Mapping[str, Any]) -> None:
        database, self._options = PETSc.Options(self.ksp.getOptionsPrefix()), dict(options)
        for key, value in options.items():
            database[key] = value
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
            unused = [key for key in self._given if not compat.option_used(database, key)]
            unused = [key for key in unused if not re.search(READ_LATER, key)]
        except PETSc.Error as error:
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            if self._given:
                raise InputError(f"PETSc refuses petsc_options {self._given}: {cause}") from error
            raise SolverError(f"PETSc cannot set up {self.what}: {cause}") from error
        finally:
            for key in options:
                del database[key]
        if unused:
            warn(f"PETSc did not use these petsc_options: {', '.join(unused)}.", self.comm)

    @property
    def description(self) -> str:
        return f"{self.ksp.getType()} + {self.ksp.getPC().getType()}"

    @property
    def iterates(self) -> bool:
        return self.ksp.getType() != "preonly"

    @property
    def is_sound(self) -> bool:
        """Whether a direct solver has given a right answer with its present matrix."""
        return self._verified

    def retarget(self, matrix: PETSc.Mat) -> None:
        """Solve with a similar matrix from now on, but keep the present preconditioner.

        The matrix is divided by `unit` in place. A direct solver becomes CG or GMRES,
        preconditioned with its old factorisation.
        """
        matrix.scale(1 / self._unit)
        self.ksp.setOperators(matrix, self.ksp.getOperators()[1])
        self.retargeted = True
        if not self.iterates:
            self.ksp.setType("cg" if self._symmetric else "gmres")

    def solve(self, rhs: Array, guess: Array | None = None) -> Array:
        # Scale the right-hand side to 1. At α = 1 a solution can decay by hundreds of orders of
        # magnitude, and the squared residuals in CG would underflow.
        peak = float(np.abs(rhs).max(initial=0.0))
        scale = self.comm.allreduce(peak if np.isfinite(peak) else np.inf, MPI.MAX)
        if scale == np.inf:
            raise SolverError(f"NaN or infinity arose in {self.what}. Check the size of its data.")
        if scale < np.finfo(float).tiny:
            return np.zeros_like(rhs)
        self._b.array[:] = rhs / scale
        self.ksp.setInitialGuessNonzero(guess is not None and self.iterates)
        if guess is not None:
            self._x.array[:] = guess * (self._unit / scale)
        try:
            self.ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            raise self._failure(str(error).strip().splitlines()[-1]) from error
        if (reason := self.ksp.getConvergedReason()) <= 0:
            failed = self.ksp.getPC().getFailedReason()
            if failed == PETSc.PC.FailedReason.FACTOR_OUTMEMORY and self._make_room():
                return self.solve(rhs, guess)
            kind = SingularMatrix if failed in _ZERO_PIVOTS else SolverError
            raise self._failure(f"{_REASONS[reason]} after {self.ksp.its} iterations", kind)
        if not self._verified and not self.iterates:
            self._verify()
        return self._x.array_r * (scale / self._unit)

    def _make_room(self) -> bool:
        """Factorise again with more work space for MUMPS, unless it has the most."""
        if (room := 4 * max(int(self._options.get(_ROOM, 0)), _FIRST_ROOM)) > _MOST_ROOM:
            return False
        operators = self.ksp.getOperators()
        self.ksp.reset()
        self.ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setOperators(*operators)
        self._configure(self._options | {_ROOM: room})
        return True

    def _verify(self) -> None:
        """Check a direct solver's first answer, since `preonly` always reports convergence."""
        matrix, residual = self.ksp.getOperators()[0], self._b.duplicate()
        matrix.mult(self._x, residual)
        residual.axpy(-1.0, self._b)
        infinity = PETSc.NormType.INFINITY
        backward_error = residual.norm(infinity) / (matrix.norm(infinity) * self._x.norm(infinity))
        if not backward_error < _MOST_BACKWARD_ERROR:
            raise self._failure(f"its answer has a backward error of {backward_error:.1e}")
        self._verified = True

    def _failure(self, cause: str, kind: type[SolverError] = SolverError) -> SolverError:
        advice = (
            f"Change or remove petsc_options {self._given}."
            if self._given
            else "Check the contrast and the mesh, or set petsc_options (pc_type = 'lu', say)."
        )
        return kind(
            f"The linear solver ({self.description}) did not converge on {self.what}: "
            f"{cause}. {advice}"
        )

    def destroy(self) -> None:
        """Free the factorisation now. Collective."""
        self.ksp.destroy()


def solver_for(
    matrix: PETSc.Mat,
    dim: int,
    what: str,
    petsc_options: PetscOptions,
    rtol: float = 1e-12,
    stretched: bool = False,
    brief: bool = False,
    symmetric: bool = True,
) -> LinearSolver:
    """The default solver for a matrix, which is scaled in place."""
    defaults = default_options(matrix, dim, petsc_options, stretched, brief, symmetric)
    return scaled_solver(matrix, what, defaults, petsc_options, rtol, symmetric=symmetric)


def scaled_solver(
    matrix: PETSc.Mat,
    what: str,
    defaults: dict[str, Any],
    petsc_options: PetscOptions,
    rtol: float,
    **kind: Any,
) -> LinearSolver:
    """PETSc has absolute thresholds, for pivots among others, so the matrix is scaled to order 1.
    The factor is a power of 2, which causes no rounding.
    """
    unit = _unit_of(matrix)
    matrix.scale(1 / unit)
    defaults = defaults | {"pc_factor_zeropivot": 0.0}
    return LinearSolver(matrix, what, defaults, petsc_options, rtol, unit=unit, **kind)


def _unit_of(matrix: PETSc.Mat) -> float:
    return 2.0 ** math.frexp(matrix.getDiagonal().norm(PETSc.NormType.INFINITY))[1]


class Product:
    """x ↦ A x on this rank's rows, for NumPy arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, x: Array) -> Array:
        self._x.array[:] = x
        self.matrix.mult(self._x, self._y)
        return self._y.array_r.copy()

    def transposed(self, y: Array) -> Array:
        self._y.array[:] = y
        self.matrix.multTranspose(self._y, self._x)
        return self._x.array_r.copy()


def from_csr(comm: MPI.Intracomm, rows: Any, local_columns: int) -> PETSc.Mat:
    """A PETSc matrix from this rank's rows, as SciPy CSR with global column numbers."""
    indices = [part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices)]
    sizes = ((rows.shape[0], None), (local_columns, None))
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, rows.data), comm=comm)


def cleaned_options(petsc_options: PetscOptions) -> dict[str, Any]:
    if not isinstance(petsc_options, Mapping | None):
        raise InputError("petsc_options must be a dictionary, such as {'pc_type': 'gamg'}.")
    return {str(key).lstrip("-"): value for key, value in (petsc_options or {}).items()}
