"""The cell problem as UFL forms:  ∫ κ (e_j + ∇χ_j)·∇v = 0  for all periodic v."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..discrete.coefficients import sampled
from ..discrete.matrices import vector
from ..media import conductivity
from ..media.layouts import Layout, PhaseLayout
from ..media.period import Period
from ..meshes.data import MeshData, uniform_grid
from ..meshes.distribute import distribute
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..plumbing import jit, progress
from ..plumbing.linear import LinearSolver, default_options
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array, PetscOptions
from . import contrast
from .constraints import periodic as constraints
from .constraints.nitsche import Nitsche
from .constraints.sides import Gluing
from .correctors import MeshCorrectors


def solve(
    layout: Layout,
    period: Period,
    shape: tuple[int, ...],
    degree: int,
    directions: Sequence[int],
    backend: str,
    comm: Comm,
    petsc_options: PetscOptions,
) -> tuple[Array, MeshCorrectors]:
    """κ*_ij = ⟨κ (e_j + ∇χ_j)·(e_i + ∇χ_i)⟩ for i and j in `directions`, and the correctors.

    This symmetric form of κ* has an error quadratic in that of the linear solver.
    """
    dim, gluing = layout.dim, Gluing(layout, period)
    mesh, space, quadrature, kappa, _ = discretise(layout, period, shape, degree, comm)
    # Of order 1, like the diagonal that dolfinx_mpc gives its slaves.
    unit = comm.allreduce(float(kappa.x.array.max(initial=0.0)), MPI.MAX)
    kappa.x.array[:] /= unit
    values = conductivity.as_matrices(kappa.x.array.reshape(-1, *kappa.ufl_shape), 1)
    entries = np.diagonal(values, axis1=1, axis2=2)
    least = comm.allreduce(float(entries.min(initial=1.0, where=entries > 0)), MPI.MIN)

    u, v, dx = ufl.TrialFunction(space.V), ufl.TestFunction(space.V), quadrature.dx
    e_i, e_j = (fem.Constant(space.mesh, np.zeros(dim)) for _ in range(2))
    chi_i, chi_j = fem.Function(space.V), fem.Function(space.V)
    a = jit.form(ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) * dx, comm)
    L = jit.form(-ufl.dot(kappa * (e_j + ufl.grad(chi_j)), ufl.grad(v)) * dx, comm)
    energy = jit.form(ufl.dot(kappa * (e_j + ufl.grad(chi_j)), e_i + ufl.grad(chi_i)) * dx, comm)

    seams = Nitsche(gluing, space, unit) if gluing.loose else None

    def stiffness() -> PETSc.Mat:
        matrix = constraint.matrix(a)
        if seams is not None:
            assert isinstance(constraint, constraints.Prolongation)
            matrix.axpy(1.0, constraint.reduce(seams.matrix()))
        return matrix

    def load_vector() -> Array:
        if seams is None:
            return constraint.vector(L)
        assert isinstance(constraint, constraints.Prolongation)
        return constraint.restrict(vector(space, L) + seams.residual(e_j.value, chi_j.x.array))

    def product() -> float:
        first, second = (e_i.value, chi_i.x.array), (e_j.value, chi_j.x.array)
        return jit.integrate(energy, comm) + (seams.energy(first, second) if seams else 0.0)

    def residual(unknowns: Array, load: float) -> Array:
        e_j.value[:], chi_j.x.array[:] = load * np.eye(dim)[j], constraint.expand(unknowns)
        return load_vector()

    def energy_of(unknowns: Array) -> float:
        e_i.value[:] = e_j.value[:] = np.eye(dim)[j]
        chi_i.x.array[:] = chi_j.x.array[:] = constraint.expand(unknowns)
        return product()

    def minimiser(matrix: PETSc.Mat) -> contrast.Minimiser:
        noise = contrast.make_definite(matrix, 1 / least)
        defaults = default_options(matrix, dim, petsc_options) | contrast.PIVOTS
        linear = LinearSolver(matrix, "the cell problem", defaults, petsc_options)
        return contrast.Minimiser(linear, noise, 1 / least)

    parts, pairs = Parts(mesh, space, gluing), gluing.pairs(space)
    kind = constraints.MultiPoint if backend == "mpc" and not seams else constraints.Prolongation
    correctors, solver = np.zeros((dim, space.local)), None
    for done, j in enumerate(directions):
        progress.advance(done, len(directions))
        if solver is None or period.mirror:
            zero, floating = parts.held(j)
            constraint: constraints.Constraint = kind(space, pairs, zero)
            if not comm.allreduce(not zero.all(), MPI.LOR):
                continue  # One element: only the linear functions are left.
            solver = minimiser(stiffness())
        e_j.value[:], chi_j.x.array[:] = np.eye(dim)[j], 0.0
        unknowns = solver.solve(load_vector(), residual, energy_of)
        correctors[j] = parts.centred(constraint.expand(unknowns), floating)

    tensor = np.full((dim, dim), np.nan)
    for i in directions:
        for j in (j for j in directions if j >= i):
            e_i.value[:], e_j.value[:] = np.eye(dim)[[i, j]]
            chi_i.x.array[:], chi_j.x.array[:] = correctors[[i, j]]
            tensor[i, j] = tensor[j, i] = unit * product() / layout.volume
    means = kappa.x.array.reshape(-1, *kappa.ufl_shape)[kappa.function_space.dofmap.list[:, 0]]
    return tensor, MeshCorrectors(space, correctors, unit * conductivity.magnitude(means))


def discretise(
    layout: Layout, period: Period, shape: tuple[int, ...], degree: int, comm: Comm
) -> tuple[MeshData, Space, Quadrature, fem.Function, fem.Function]:
    """The mesh of the open part of the sample, whole and distributed, and κ and c on it."""
    if not isinstance(layout, PhaseLayout):
        space = distribute(mesh := uniform_grid(layout.size, shape), degree, comm)
        quadrature = Quadrature(space)
        return mesh, space, quadrature, *sampled(quadrature, layout.sample, quadrature)[:2]
    is_open = layout.pores(period.mirror).open.ravel()
    space = distribute(mesh := layout.mesh().subset(is_open), degree, comm)
    quadrature = Quadrature(space, centres=True)
    kappa = quadrature.coefficient(layout.phases.kappa.shape[1:])
    phase = layout.index.ravel()[is_open][space.cell_ids]
    fill(kappa, slice(space.cell_count), layout.phases.kappa[phase])
    fill(
        capacity := quadrature.coefficient(), slice(space.cell_count), layout.phases.capacity[phase]
    )
    return mesh, space, quadrature, kappa, capacity


class Parts:
    """The connected parts of the mesh. On each, χ is free up to a constant of its own."""

    def __init__(self, mesh: MeshData, space: Space, gluing: Gluing) -> None:
        self._space, self._gluing, self._faces = space, gluing, gluing.on_faces(mesh.points)
        self._corners = gluing.classes(mesh)[mesh.corners]
        labels = gluing.parts(self._corners)
        _, self._first_cell, self._of_cell = np.unique(
            labels, return_index=True, return_inverse=True
        )
        of_node, seen = np.zeros(space.local), np.zeros(space.local)
        of_node[space.dofmap], seen[space.dofmap] = self._of_cell[space.cell_ids, None], 1
        self.of_node = np.rint(space.summed(of_node) / space.summed(seen)).astype(int)
        volumes = jit.form(ufl.TestFunction(space.V) * ufl.dx, space.comm)
        self._volumes = vector(space, volumes)

    def held(self, direction: int) -> tuple[Array, Array]:
        """The mask of the nodes where χ is held at 0, and of the parts held at one vertex only.

        Under reflection χ_j is odd, so it vanishes on the mirrors across y_j.
        """
        space, floating = self._space, np.ones(len(self._first_cell), dtype=bool)
        zero = np.zeros(space.local, dtype=bool)
        if self._gluing.mirror:
            zero = self._gluing.on_faces(space.points)[:, direction]
            floating[self._of_cell[self._faces[self._corners, direction].any(axis=1)]] = False
        pinned = np.isin(
            self._corners[space.cell_ids], self._corners[self._first_cell[floating], 0]
        )
        return zero | space.marked(space.dofmap[:, : pinned.shape[1]][pinned]), floating

    def centred(self, chi: Array, floating: Array) -> Array:
        """χ with mean zero on each floating part."""
        part, count = self.of_node[: self._space.owned], len(floating)
        sums = [np.bincount(part, self._volumes * f, count) for f in (chi[: len(part)], 1.0)]
        integrals, volumes = total(self._space.comm, np.array(sums))
        return chi - (floating * integrals / volumes)[self.of_node]
