"""Linear solves with the Jacobian J of a form, whose fields and equations may have any units.

A field is a part of a mixed space, or a component of a vector. J has a block for each equation and
each field. Its rows and columns are scaled by the sizes of those blocks, so the solver sees the
same matrix in any units.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..fractional.evolution import ROUNDING, OutOfRange, Singular
from ..fractional.newton import MOST_ROUNDING
from ..plumbing.jacobian_solver import JacobianSolver
from ..plumbing.linear import LinearSolver, Product, SingularMatrix
from ..plumbing.parallel import largest, total
from ..plumbing.types import Array, PetscOptions

# Rounding keeps the condition number of a singular matrix finite, at 1e15 or more.
_MOST_CONDITION = 1e14
# In a closed body it also gets there bit by bit, as the steps grow. That is no fault of the system,
# so it counts only if it was below this the last time.
_SOUND_CONDITION = 1e9
# A field has no part in a null vector if it is below this share of the largest.
_NO_PART = 1e-3
_NO_INVERSE = "its matrix has no inverse"
# Each sweep about halves the logarithm of what is left of the imbalance between blocks.
_SWEEPS = 20


class Jacobian:
    """For the owned degrees of freedom of V, of which only those in the mask `free` are unknown.

    Collective.
    """

    def __init__(self, V: fem.FunctionSpace, free: Array, petsc_options: PetscOptions) -> None:
        self._comm, self._free, element = V.mesh.comm, free, V.ufl_element()
        parts = _parts(V)
        self.masks = np.array([np.isin(np.arange(len(free)), each) for each in parts], dtype=float)
        """A row for each field."""
        self.fields = self.masks.argmax(axis=0)
        self.rounding = ROUNDING * np.eye(len(parts))
        """As in `Evolution`, for the last matrix."""
        self._counts = np.maximum(total(self._comm, self.masks @ free), 1)
        self._condition = 0.0
        self._random = np.random.default_rng(self._comm.rank)
        is_elliptic = not element.is_mixed and element.sobolev_space == ufl.H1
        self._motions = _rigid_motions(V, self.masks) if is_elliptic and len(parts) > 1 else None
        self.solver = JacobianSolver(
            V.mesh.topology.dim,
            petsc_options,
            pivoting=len(parts) > 1 or not is_elliptic,
            multigrid=is_elliptic,
        )

    def inverse(self, matrix: PETSc.Mat) -> Callable[[Array], Array]:
        """r ↦ J⁻¹ r. It takes the matrix over."""
        PETSc.garbage_cleanup(matrix.comm)  # On several ranks, nothing else frees the last vectors.
        _scale(matrix, self._free, self._free)
        row_sums = self._row_sums(matrix)
        blocks = total(self._comm, self.masks @ row_sums.T)
        if not np.isfinite(blocks).all():
            raise OutOfRange("the derivative of the form with respect to u is not finite")
        of_rows, of_columns = _balanced(blocks / np.sqrt(np.outer(self._counts, self._counts)))
        rows, columns = of_rows[self.fields], of_columns[self.fields]
        _scale(matrix, rows, columns)
        row_sums *= np.outer(of_columns, rows)
        whole = row_sums.sum(axis=0)
        condition = self._condition_of_constants(matrix, whole)
        # The other unknowns keep their rows, since multigrid needs whole nodes.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(_vector(matrix, ~self._free), PETSc.InsertMode.ADD)
        if self._motions is not None:
            matrix.setNearNullSpace(_span(matrix, self._motions / columns))
        solver = self.solver.factorised(matrix)
        try:
            # A field's terms leave errors of about ε |J| |u| in the residual, with random signs.
            # J⁻¹ takes those to each field (Skeel, 1979).
            errors = [solver.solve(self._random.normal(size=len(s)) * s) for s in row_sums]
            self._condition = max(
                condition, self._condition_from(np.sum(errors, axis=0), solver, whole)
            )
        except SingularMatrix:
            raise Singular(_NO_INVERSE) from None
        gains = np.transpose([*map(self._sizes, errors)])
        self.rounding = _rounding(gains) * np.outer(of_columns, 1 / of_columns)
        return lambda residual: self._free * columns * solver.solve(rows * residual)

    def _row_sums(self, matrix: PETSc.Mat) -> Array:
        """|J| times the mask of each field."""
        starts, columns, values = matrix.getValuesCSR()
        absolute = PETSc.Mat().createAIJ(
            matrix.getSizes(), csr=(starts, columns, np.abs(values)), comm=matrix.comm
        )
        sums = np.array([*map(Product(absolute), self.masks)])
        absolute.destroy()
        return sums

    def _sizes(self, vector: Array) -> Array:
        return np.sqrt(total(self._comm, self.masks @ vector**2) / self._counts)

    def _condition_of_constants(self, matrix: PETSc.Mat, whole: Array) -> float:
        """The usual way to be singular, and one that an iterative solver would not report."""
        conditions = []
        for k, mask in enumerate(self.masks):
            field = f"component {k} of u" if len(self.masks) > 1 else "u"
            cause = f"adding a constant to {field} changes no equation"
            conditions.append(self._condition_along(mask * self._free, matrix, whole, cause))
        return max(conditions)

    def _condition_from(self, z: Array, solver: LinearSolver, whole: Array) -> float:
        """z is J⁻¹ of something random, and so is near a null vector if there is one. If it may
        be, a step of inverse iteration tells.
        """
        matrix = solver.ksp.getOperators()[0]
        condition = self._condition_along(self._main_part(z), matrix, whole, _NO_INVERSE)
        if self._condition < _SOUND_CONDITION < condition:
            z = self._main_part(solver.solve(self._main_part(z)))
            return max(condition, self._condition_along(z, matrix, whole, _NO_INVERSE))
        return condition

    def _main_part(self, z: Array) -> Array:
        """Where one field drives the next, their condition numbers would otherwise multiply."""
        sizes = self._sizes(z)
        return z * (sizes >= _NO_PART * sizes.max())[self.fields]

    def _condition_along(self, z: Array, matrix: PETSc.Mat, whole: Array, cause: str) -> float:
        """How far the terms of J z cancel, if `whole` is |J| 1. A null vector is `Singular`."""
        left = largest(self._comm, Product(matrix)(z) / np.where(whole > 0, whole, np.inf))
        condition = largest(self._comm, z) / max(left, 1e-300)
        if not condition < _MOST_CONDITION and self._condition < _SOUND_CONDITION:
            raise Singular(cause)
        return condition


def _rounding(gains: Array) -> Array:
    """The estimate may be far too high where J is ill-conditioned, and must not excuse a real
    error. Newton's method ends only once a field's own rounding is below MOST_ROUNDING.
    """
    shares = ROUNDING * gains / np.maximum(ROUNDING * gains.diagonal() / MOST_ROUNDING, 1)
    np.fill_diagonal(shares, ROUNDING)
    return shares


def _parts(V: fem.FunctionSpace) -> list[Array]:
    """The degrees of freedom of each field."""
    if not V.num_sub_spaces:
        return [V.dofmap.list]
    return [part for k in range(V.num_sub_spaces) for part in _parts(V.sub(k))]


def _rigid_motions(V: fem.FunctionSpace, masks: Array) -> Array:
    """What costs a vector no energy, and so has to be on multigrid's coarse levels."""
    if V.value_shape != (V.mesh.geometry.dim,) or V.dofmap.index_map_bs != len(masks):
        return masks
    x = V.tabulate_dof_coordinates().repeat(len(masks), axis=0)[: masks.shape[1]].T
    turns = [x[i] * masks[j] - x[j] * masks[i] for i, j in combinations(range(len(masks)), 2)]
    return np.array([*masks, *turns])


def _balanced(blocks: Array) -> tuple[Array, Array]:
    """Factors for the rows and for the columns, with which each sums to about 1.

    Least squares on the logarithms (Curtis and Reid, 1972) remove the units exactly. Ruiz's sweeps
    then undo the pull of negligible blocks. Both keep a symmetric matrix symmetric.
    """
    (i, j), unit = np.nonzero(blocks), np.eye(len(blocks))
    logarithms = np.linalg.lstsq(np.c_[unit[i], unit[j]], -np.log(blocks[i, j]), rcond=None)[0]
    factors = np.exp(logarithms).reshape(2, -1)
    for _ in range(_SWEEPS):
        scaled = blocks * np.outer(*factors)
        sums = np.array([scaled.sum(axis=1), scaled.sum(axis=0)])
        factors /= np.sqrt(np.where(sums > 0, sums, 1))
    return factors[0], factors[1]


def _vector(matrix: PETSc.Mat, values: Array) -> PETSc.Vec:
    vector = matrix.createVecRight()
    vector.array[:] = values
    return vector


def _scale(matrix: PETSc.Mat, rows: Array, columns: Array) -> None:
    matrix.diagonalScale(_vector(matrix, rows), _vector(matrix, columns))


def _span(matrix: PETSc.Mat, rows: Array) -> PETSc.NullSpace:
    """PETSc wants an orthonormal basis."""
    basis: list[PETSc.Vec] = []
    for row in rows:
        vector = _vector(matrix, row)
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=matrix.comm)
