"""The cell problem of a medium that is periodic in time too, κ(x/ε, t/η).

With τ = t/η and ρ = ε²/η^α, the correctors are periodic in y and in τ, and solve

    ρ c D^α χ_j = div_y(κ (e_j + ∇χ_j)),    κ*_ij = ⟨κ (e_j + ∇χ_j)·e_i⟩ over y and τ.

D^α is what the Caputo derivative tends to on a periodic function: it multiplies the k-th Fourier
mode by (2πik)^α. The problem is solved by finite elements in y and Fourier collocation in τ, all at
once by GMRES. The preconditioner has the mean κ, which makes it diagonal in the modes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..exceptions import InputError
from ..media import Medium
from ..media.state import Pulsing
from ..meshes.quadrature import Quadrature, fill
from ..plumbing import checks, jit, progress
from ..plumbing.linear import LinearSolver, Product, solver_for
from ..plumbing.parallel import together, total, warn
from ..plumbing.types import Array
from ..terms.diffusion import diffusion_form, storage_form
from . import averages
from .cell_problem import cell_form
from .constraints.periodic import Prolongation
from .corrector_field import CorrectorField, signature
from .correctors import MeshCorrectors
from .discrete_cell import DiscreteCell
from .schemes import CellSolver
from .solution import CellSolution

# The phases are doubled from the first number until κ* changes by less than this share, or by
# dimension up to the last.
_FIRST_PHASES, _SETTLED, _MOST_PHASES = 8, 1e-4, {1: 512, 2: 128, 3: 32}
# The range of ρ c (2πk)^α/κ. Beyond it κ* is at its limit, and the matrices would be singular.
_LEAST_SHIFT, _MOST_SHIFT = 1e-3, 1e8
# Modes whose shifts lie within this ratio share a factorisation.
_SHARED_RANGE = 3.0
_WORTH_A_WARNING = 0.02


def homogenize_pulsing(
    medium: Medium, solver: CellSolver, alpha: float | None, rho: float | None, estimate: bool
) -> CellSolution:
    """The phases are chosen on a mesh half as fine, which also tells the error of ours."""
    if alpha is None or rho is None:
        raise InputError(
            "κ* of a medium that is periodic in time depends on alpha and on rho = eps²/eta^alpha. "
            "Give homogenize both; a problem or a case needs alpha, eps and eta."
        )
    if rho != np.inf and checks.number("rho", rho) < 0:
        raise InputError(f"rho = eps²/eta^alpha must not be negative; it is {rho:g}.")
    alpha, rho, comm = checks.order(alpha), float(rho), solver.comm
    half = replace(solver, shape=tuple(max(count // 2, 2) for count in solver.shape))
    with progress.stage("cell problem"):
        coarse = _SpaceTimeCell(medium, half, alpha, rho)
        phases, rough = _FIRST_PHASES, coarse.solve(_FIRST_PHASES).tensor
        of_phases = np.full_like(rough, np.inf)
        while phases < _MOST_PHASES[medium.dim] and of_phases.max() > _SETTLED * rough.max():
            phases, before = 2 * phases, rough
            rough = coarse.solve(phases).tensor
            of_phases = np.abs(rough - before)
        found = _SpaceTimeCell(medium, solver, alpha, rho).solve(phases)
    # The order is 2 × degree for a smooth κ, and 1 where it has jumps that the mesh misses.
    change = found.tensor - rough
    best, uncertainty = found.tensor + change / (4**solver.degree - 1), np.abs(change) + of_phases
    if estimate and (share := (np.diag(uncertainty) / np.diag(best)).max()) > _WORTH_A_WARNING:
        warn(
            f"κ* of the pulsing medium is uncertain by {share:.1%}. Raise cells, or smooth the "
            "jumps of kappa in y and in tau.",
            comm,
        )
    pulse = {"alpha": alpha, "rho": min(rho, 1e300), "phases": phases}
    return CellSolution(
        tensor=found.tensor,
        estimate=best,
        uncertainty=uncertainty,
        lower=None,
        upper=None,
        voigt=found.voigt,
        reuss=found.reuss,
        capacity=found.capacity,
        porosity=1.0,
        open_porosity=1.0,
        volume_fractions={},
        info=solver.info(medium, medium.layout, ["q1"]) | pulse,
        corrector_field=CorrectorField(
            medium.period, medium.description, signature(medium), found.correctors, comm
        ),
    )


@dataclass(frozen=True)
class _SpaceTimeResult:
    tensor: Array
    voigt: Array
    reuss: Array
    capacity: float
    correctors: MeshCorrectors


class _SpaceTimeCell:
    """On one mesh. Its unknowns have a row for each phase τ = (m + ½)/N. Collective."""

    def __init__(self, medium: Medium, solver: CellSolver, alpha: float, rho: float) -> None:
        assert isinstance(medium.varying, Pulsing)
        self._kappa, self._alpha, self._options = medium.varying, alpha, solver.petsc_options
        shape, degree, comm = solver.shape, solver.degree, solver.comm
        self._cell = cell = DiscreteCell(medium.layout, medium.period, shape, degree, comm)
        space, self._comm = cell.space, cell.space.comm
        nowhere = np.zeros(space.local, dtype=bool)
        self._periodic = Prolongation(space, cell.sides.periodic_pairs(space), nowhere)
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        self._e = fem.Constant(space.mesh, np.zeros(space.dim))
        self._stiffness = jit.form(diffusion_form(cell.coefficients, u, v), comm)
        self._load = jit.form(cell_form(cell.coefficients, self._e, fem.Function(space.V), v), comm)
        self._M = Product(
            self._periodic.matrix(jit.form(storage_form(cell.coefficients, u, v), comm))
        )
        self._weights = self._M(np.ones(self._M.matrix.getLocalSize()[0]))
        self._capacity = float(total(self._comm, self._weights.sum()))
        self._rho = min(rho / cell.kappa_scale, _MOST_SHIFT / self._capacity)
        self._picture = cell.kappa_on_elements()

    def solve(self, phases: int) -> _SpaceTimeResult:
        dim, scale = self._cell.space.dim, self._cell.kappa_scale
        self._K: list[Product] = []
        loads, moments = np.empty((dim, phases, len(self._weights))), np.zeros((2, dim, dim))
        for m in range(phases):
            moments += self._set_phase((m + 0.5) / phases) / phases
            self._K.append(Product(self._periodic.matrix(self._stiffness)))
            for j, e in enumerate(np.eye(dim)):
                self._e.value[:] = e
                loads[j, m] = self._periodic.vector(self._load)
        # Each load sums to 0. Along a laminate it is all rounding, whose sum no χ could balance.
        loads -= total(self._comm, loads.sum(axis=-1))[..., None] * self._weights / self._capacity
        voigt, resistance = total(self._comm, moments)
        solver = self._solver(phases)
        chi = np.array([solver.solve(-load.ravel()).reshape(load.shape) for load in loads])
        for each in (solver, *self._by_shift.values(), *(K.matrix for K in self._K)):
            each.destroy()
        chi -= total(self._comm, chi @ self._weights)[..., None] / self._capacity
        tensor = voigt + scale * total(self._comm, np.einsum("imn,jmn->ij", loads, chi)) / phases
        # Rounding must not pass for an antisymmetric part, which rules out the quickest solvers.
        sizes = np.sqrt(np.outer(np.diag(tensor), np.diag(tensor)))
        tensor = np.where(np.abs(tensor - tensor.T) < 1e-7 * sizes, (tensor + tensor.T) / 2, tensor)
        on_nodes = np.array([[*map(self._periodic.expand, row)] for row in chi.swapaxes(0, 1)])
        correctors = MeshCorrectors(
            self._cell.space, on_nodes.mean(axis=0), self._picture, on_nodes
        )
        return _SpaceTimeResult(
            tensor, voigt, np.linalg.inv(resistance), self._capacity, correctors
        )

    def _set_phase(self, tau: float) -> Array:
        """Put κ(y, τ) into the forms. Returns this rank's part of ⟨κ⟩ and of ⟨κ⁻¹⟩."""
        space, coefficient = self._cell.space, self._cell.coefficients.kappa
        quadrature, moments = Quadrature(space), np.zeros((2, space.dim, space.dim))
        with together(self._comm):
            for cells, points in quadrature.batches():
                kappa = self._kappa.checked(points, tau)
                fill(coefficient, cells, kappa / self._cell.kappa_scale)
                shares = np.resize(quadrature.rule[1], len(points)) / space.cell_total
                moments += averages.moments(kappa, shares, space.dim)
        return moments

    def _solver(self, phases: int) -> LinearSolver:
        self._symbol = self._rho * (2j * np.pi * np.arange(phases // 2 + 1)) ** self._alpha
        self._symbol[-1] = abs(self._symbol[-1])  # That mode has no sine, so it is only damped.
        shifts = np.maximum(np.abs(self._symbol), _LEAST_SHIFT / self._capacity)
        self._shifts = _SHARED_RANGE ** np.rint(np.log(shifts) / np.log(_SHARED_RANGE))
        mean = self._K[0].matrix.duplicate()
        for K in self._K:
            mean.axpy(1 / phases, K.matrix)
        self._by_shift: dict[float, LinearSolver] = {}
        for shift in np.unique(self._shifts):
            matrix = mean.copy()
            matrix.axpy(shift, self._M.matrix)
            dim = self._cell.space.dim
            self._by_shift[shift] = solver_for(matrix, dim, "the cell problem", self._options, 1e-6)
        size = (phases * len(self._weights), PETSc.DECIDE)
        operator = PETSc.Mat().createPython((size, size), self, comm=self._comm)
        operator.setUp()

        def build(preconditioner: PETSc.PC) -> None:
            preconditioner.setType("python")
            preconditioner.setPythonContext(self)

        options = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
        what = "the cell problem in space and time"
        return LinearSolver(operator, what, options, rtol=1e-9, build=build, symmetric=False)

    def mult(self, _: Any, x: PETSc.Vec, product: PETSc.Vec) -> None:
        """PETSc's name for the operator: ρ M D^α χ + K(τ) χ."""
        chi = x.array_r.reshape(len(self._K), len(self._weights))
        rates = np.fft.irfft(self._symbol[:, None] * np.fft.rfft(chi, axis=0), axis=0)
        rows = [self._M(rate) + K(own) for rate, K, own in zip(rates, self._K, chi)]
        product.array[:] = np.ravel(rows)

    def apply(self, _: Any, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's name for the preconditioner: (ρ |2πk|^α M + ⟨K⟩)⁻¹ on each mode."""
        modes = np.fft.rfft(x.array_r.reshape(len(self._K), len(self._weights)), axis=0)
        for mode, shift in zip(modes, self._shifts):
            solve = self._by_shift[shift].solve
            mode[:] = solve(mode.real) + 1j * solve(mode.imag)
        result.array[:] = np.fft.irfft(modes, axis=0).ravel()
