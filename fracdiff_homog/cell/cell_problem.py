"""The cell problem: find the periodic corrector χ_j, of mean zero, such that

    ∫ κ (e_j + ∇χ_j)·∇v = 0  for all periodic v.

The effective tensor is then κ*_ij = ⟨κ (e_j + ∇χ_j)·(e_i + ∇χ_i)⟩. In UFL these are

    F = dot(kappa * (e_j + grad(chi_j)), grad(v)) * dx
    kappa_star_ij = dot(kappa * (e_j + grad(chi_j)), e_i + grad(chi_i)) * dx

Both are the diffusion form of `terms/diffusion.py`, applied to y_j + χ_j. The symmetric formula for
κ* is used because its error is quadratic in that of the linear solver.

This file solves the problem by finite elements on a mesh. `voxels/` solves it on an image.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.coefficients import Coefficients
from ..discrete.matrices import vector
from ..plumbing import jit, progress
from ..plumbing.linear import LinearSolver, default_options
from ..plumbing.types import Array, PetscOptions
from ..terms.diffusion import diffusion_form
from . import contrast
from .constraints.components import MeshComponents
from .constraints.periodic import Constraint, MultiPoint, Prolongation
from .correctors import MeshCorrectors
from .discrete_cell import DiscreteCell


def cell_form(medium: Coefficients, e_j: Any, chi_j: Any, v: Any) -> ufl.Form:
    """∫ κ (e_j + ∇χ_j)·∇v."""
    return diffusion_form(medium, potential(e_j, chi_j), v)


def potential(e_j: Any, chi_j: fem.Function) -> Any:
    """y_j + χ_j, whose gradient is e_j + ∇χ_j."""
    y = ufl.SpatialCoordinate(chi_j.function_space.mesh)
    return ufl.dot(e_j, y) + chi_j


def solve(
    cell: DiscreteCell, directions: Sequence[int], backend: str, petsc_options: PetscOptions
) -> tuple[Array, MeshCorrectors]:
    """κ*_ij for i and j in `directions`, with NaN elsewhere, and the correctors. Collective."""
    space, dim = cell.space, cell.space.dim
    forms = _CompiledForms(cell)
    components = MeshComponents(cell.mesh, space, cell.sides)
    pairs = cell.sides.periodic_pairs(space)
    # Nitsche's terms are not UFL forms, so dolfinx_mpc cannot assemble them.
    constrain = MultiPoint if backend == "mpc" and cell.nitsche is None else Prolongation

    chi, system = np.zeros((dim, space.local)), None
    for done, j in enumerate(directions):
        progress.advance(done, len(directions))
        # Periodic directions share one matrix. With mirrors each fixes other nodes.
        if system is None or cell.sides.mirror:
            fixed, has_free_constant = components.fixed_nodes(j)
            if not space.comm.allreduce(not fixed.all(), MPI.LOR):
                continue  # On a single element every node is fixed, and χ = 0.
            system = _ConstrainedSystem(forms, constrain(space, pairs, fixed), petsc_options)
        chi[j] = components.with_zero_mean(system.corrector(np.eye(dim)[j]), has_free_constant)

    tensor, e = np.full((dim, dim), np.nan), np.eye(dim)
    for i, j in itertools.combinations_with_replacement(directions, 2):
        energy = forms.energy(e[i], chi[i], e[j], chi[j])
        tensor[i, j] = tensor[j, i] = cell.kappa_scale * energy / cell.sides.layout.volume
    return tensor, MeshCorrectors(space, chi, cell.kappa_on_elements())


class _CompiledForms:
    """The cell problem's forms, compiled once for all directions: e and χ are coefficients."""

    def __init__(self, cell: DiscreteCell) -> None:
        self.cell = cell
        space, medium = cell.space, cell.coefficients
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        self._e_i, self._e_j = (fem.Constant(space.mesh, np.zeros(space.dim)) for _ in range(2))
        self._chi_i, self._chi_j = fem.Function(space.V), fem.Function(space.V)
        potential_i = potential(self._e_i, self._chi_i)
        self.stiffness = jit.form(diffusion_form(medium, u, v), space.comm)
        self._residual = jit.form(-cell_form(medium, self._e_j, self._chi_j, v), space.comm)
        self._energy = jit.form(cell_form(medium, self._e_j, self._chi_j, potential_i), space.comm)

    def residual(self, e: Array, chi: Array, constraint: Constraint) -> Array:
        """−∫ κ (e + ∇χ)·∇v, for each basis function v that satisfies the constraint."""
        self._e_j.value[:] = e
        self._chi_j.x.array[:] = chi
        if self.cell.nitsche is None:
            return constraint.vector(self._residual)
        assert isinstance(constraint, Prolongation)
        in_elements = vector(self.cell.space, self._residual)
        return constraint.restrict(in_elements + self.cell.nitsche.residual(e, chi))

    def energy(self, e_i: Array, chi_i: Array, e_j: Array, chi_j: Array) -> float:
        """∫ κ (e_j + ∇χ_j)·(e_i + ∇χ_i)."""
        self._e_i.value[:], self._e_j.value[:] = e_i, e_j
        self._chi_i.x.array[:], self._chi_j.x.array[:] = chi_i, chi_j
        energy = jit.integrate(self._energy, self.cell.space.comm)
        if self.cell.nitsche is not None:
            energy += self.cell.nitsche.energy((e_i, chi_i), (e_j, chi_j))
        return energy


class _ConstrainedSystem:
    """The linear system on the unknowns that a constraint leaves, with its solver."""

    def __init__(
        self, forms: _CompiledForms, constraint: Constraint, petsc_options: PetscOptions
    ) -> None:
        self._forms, self._constraint = forms, constraint
        cell = forms.cell
        matrix = constraint.matrix(forms.stiffness)
        if cell.nitsche is not None:
            assert isinstance(constraint, Prolongation)
            matrix.axpy(1.0, constraint.reduce(cell.nitsche.matrix()))
        row_sum_errors = contrast.make_definite(matrix, cell.contrast)
        defaults = default_options(matrix, cell.space.dim, petsc_options) | contrast.PIVOTS
        solver = LinearSolver(matrix, "the cell problem", defaults, petsc_options)
        self._minimiser = contrast.EnergyMinimiser(solver, row_sum_errors, cell.contrast)

    def corrector(self, e: Array) -> Array:
        """χ for the mean gradient e, on all nodes."""
        load = self._forms.residual(e, np.zeros(self._forms.cell.space.local), self._constraint)
        unknowns = self._minimiser.solve(load, partial(self._residual, e), partial(self._energy, e))
        return self._constraint.expand(unknowns)

    def _residual(self, e: Array, unknowns: Array, load_factor: float) -> Array:
        chi = self._constraint.expand(unknowns)
        return self._forms.residual(load_factor * e, chi, self._constraint)

    def _energy(self, e: Array, unknowns: Array) -> float:
        chi = self._constraint.expand(unknowns)
        return self._forms.energy(e, chi, e, chi)
