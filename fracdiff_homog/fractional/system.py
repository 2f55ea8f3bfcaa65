"""The semi-discrete problem, and the solvers of its shifted matrices M + σK."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..plumbing.linear import LinearSolver, Product, solver_for
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array, PetscOptions
from .inputs import Input
from .kernel import Kernel
from .removal import Removal


class Operator(Protocol):
    matrix: PETSc.Mat
    """The whole matrix; or, where there are stores, its block for u."""

    def __call__(self, x: Array) -> Array: ...

    def transposed(self, y: Array) -> Array: ...


class Pencil:
    """The mass and stiffness matrices on the free unknowns. M is symmetric, and K if that is said.

    `has_constant_nullspace` says that 1ᵀK = 0, as when nothing can leave the body.
    `stretched` says that some elements are long and thin.
    """

    symmetric = True

    def __init__(
        self,
        mass: PETSc.Mat,
        stiffness: PETSc.Mat,
        dim: int,
        has_constant_nullspace: bool,
        options: PetscOptions,
        stretched: bool = False,
        symmetric: bool = True,
    ) -> None:
        self.M: Operator = Product(mass)
        self.K: Operator = Product(stiffness)
        self.dim, self.options, self.stretched = dim, options, stretched
        self.has_constant_nullspace, self.symmetric = has_constant_nullspace, symmetric
        self.comm = mass.comm.tompi4py()
        self.local_size, self.size = mass.getLocalSize()[0], mass.getSize()[0]
        self.description = "none"
        self.factorisations = 0
        self._solvers: dict[float, LinearSolver] = {}

    def shifted(self, sigma: float, into: PETSc.Mat | None = None) -> PETSc.Mat:
        """M + σK."""
        same = PETSc.Mat.Structure.SAME
        matrix = self.M.matrix.copy() if into is None else self.M.matrix.copy(into, same)
        matrix.axpy(sigma, self.K.matrix, same)
        return matrix

    def solver(self, sigma: float, rtol: float = 1e-12, brief: bool = False) -> LinearSolver:
        """The solver of M + σK, set up on first use and kept until released.

        `brief` says that only a few solves will follow.
        """
        if sigma not in self._solvers:
            how = self.options, rtol, self.stretched, brief, self.symmetric
            solver = solver_for(self.shifted(sigma), self.dim, "a time step", *how)
            self._solvers[sigma] = solver
            self.description = solver.description
            self.factorisations += 1
        return self._solvers[sigma]

    def solve(self, sigma: float, load: Array, rtol: float = 1e-12, brief: bool = False) -> Array:
        """(M + σK)⁻¹ load."""
        return self.solve_by(self.solver(sigma, rtol, brief), sigma, load)

    def solve_by(
        self, solver: LinearSolver, sigma: float, load: Array, guess: Array | None = None
    ) -> Array:
        """The same by a solver that has been set to `shifted`(σ)."""
        return solver.solve(load, guess)

    @property
    def diagonal(self) -> Array:
        """That of K, which sets the size of its rounding errors."""
        return np.array(self.K.matrix.getDiagonal().array)

    @property
    def mass_diagonal(self) -> Array:
        return np.array(self.M.matrix.getDiagonal().array)

    def release(self, sigma: float | None = None) -> None:
        """Free one solver, or all."""
        for key in list(self._solvers) if sigma is None else [sigma]:
            self._solvers.pop(key).destroy()

    def project(self, load: Array) -> Array:
        """M⁻¹ load. Scaled by its diagonal, a mass matrix is well conditioned on any mesh."""
        defaults = {"ksp_type": "cg", "pc_type": "jacobi"}
        return LinearSolver(self.M.matrix, "the initial data", defaults, rtol=1e-14).solve(load)

    @cached_property
    def volume(self) -> float:
        """1ᵀM1."""
        return float(total(self.comm, self.M(np.ones(self.local_size)).sum()))

    @cached_property
    def fastest_rate(self) -> float:
        """max K_ii/M_ii: the size of the largest eigenvalue of M⁻¹K."""
        ratios = self.diagonal / self.mass_diagonal
        return self.comm.allreduce(float(ratios.max(initial=0.0)), MPI.MAX)

    @cached_property
    def mean_rate(self) -> float:
        """tr K / tr M. Rounding in K drains u at 1e-16 times this rate."""
        traces = total(self.comm, np.array([self.diagonal.sum(), self.mass_diagonal.sum()]))
        return float(traces[0] / traces[1])

    def rounding(self, u: Array, sigma: float) -> float:
        """The share of uᵀ(M + σK)u that rounding in K can change.

        The rows of K sum to 0 only within rounding of their diagonal. Where K is large and u flat,
        as in a phase that conducts far better than the rest, what is left over drains u.
        """
        u = u / (self.comm.allreduce(float(np.abs(u).max(initial=0.0)), MPI.MAX) or 1.0)
        amount = self.M(u)
        # The engines treat a constant in the null space exactly, so it does not count.
        varying = u - (
            total(self.comm, amount.sum()) / self.volume if self.has_constant_nullspace else 0.0
        )
        sums = [
            self.diagonal @ varying**2,
            varying @ self.K(varying),
            u @ amount,
        ]
        diagonal, energy, square = total(self.comm, np.array(sums))
        whole = square + sigma * max(energy, 0.0)
        return float(np.finfo(float).eps / 2 * sigma * diagonal / whole) if whole else 0.0


@dataclass(frozen=True)
class DominantReservoir:
    """An unknown whose capacity dwarfs the others'. Its gain is a tiny change of its value."""

    value: float
    uniform_flux: Array
    """K·1, without the rounding of a product with K."""


@dataclass(frozen=True)
class InputVectors:
    """One part of the right-hand side:  g(t) `load` − ∂^α g(t) `mass_lift`."""

    signal: Input
    load: Array
    mass_lift: Array | None = None
    """M_b h, if the input is the Dirichlet value g(t) h(x). The load is then −K_b h."""


@dataclass(frozen=True)
class LinearSystem:
    """∂^α z + K u = F(t) − K_b g(t) and z(0) = `initial`, where z = M u + M_b g.

    z is the amount that each test function sees, so the initial datum enters as a load, which
    projects it. g is the Dirichlet value; a constant one is part of `initial` and `steady`.
    """

    pencil: Pencil
    kernel: Kernel
    initial: Array
    steady: Array | None = None
    """The part of F that is constant in time."""
    inputs: tuple[InputVectors, ...] = ()
    """The part Σ g_i(t) F_i."""
    general: Callable[[float], Array] | None = None
    """The rest of F."""
    lifting: Callable[[float], tuple[Array, Array]] | None = None
    """t ↦ (M_b g, K_b g), if g varies in time and is not among the `inputs`."""
    dominant_reservoir: DominantReservoir | None = None
    removals: tuple[Removal, ...] = ()

    @property
    def varies_in_time(self) -> bool:
        return bool(self.inputs or self.general or self.lifting or self.removals)

    @cached_property
    def offset(self) -> tuple[float, Array]:
        """The constant to subtract from u, and the steady load that u less that constant has.

        Subtracting the final value leaves no steady load, which halves a Krylov basis. Subtracting
        the value of a dominant reservoir instead keeps the digits of its change.
        """
        steady = np.zeros_like(self.initial) if self.steady is None else self.steady
        if not self.pencil.symmetric:  # A flow leaves constants alone only up to its divergence.
            return 0.0, steady
        reservoir, limit = self.dominant_reservoir, self.uniform_limit
        if reservoir is not None and not math.isclose(reservoir.value, limit):
            return reservoir.value, steady - reservoir.value * reservoir.uniform_flux
        return limit, np.zeros_like(steady) if limit else steady

    @cached_property
    def uniform_limit(self) -> float:
        """The constant that solves K u = `steady`, as when all open sides have one value; or 0."""
        pencil = self.pencil
        if pencil.has_constant_nullspace or self.steady is None or not self.kernel.keeps_constants:
            return 0.0
        flux = pencil.K(np.ones(pencil.local_size))
        overlap, square = total(pencil.comm, np.array([flux @ self.steady, flux @ flux]))
        best_fit = float(overlap / square) if square else 0.0
        rounding = 1e-14 * (abs(best_fit) * pencil.diagonal + np.abs(self.steady))
        misses = np.abs(self.steady - best_fit * flux) > rounding
        return 0.0 if anywhere(pencil.comm, misses.any()) else best_fit

    def load(self, t: float) -> Array:
        """F(t)."""
        load = np.zeros_like(self.initial) if self.general is None else self.general(t)
        if self.steady is not None:
            load += self.steady
        for each in self.inputs:
            load += each.signal(np.array([t]))[0] * each.load
        return load

    def start(self) -> Array:
        """u(0), the projection of the initial datum."""
        if not self.pencil.size:
            return self.initial
        lifted = 0.0 if self.lifting is None else self.lifting(0.0)[0]
        return self.pencil.project(self.initial - lifted)
