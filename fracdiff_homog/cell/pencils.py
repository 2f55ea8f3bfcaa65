"""The matrices and loads of the cell's own diffusion problem, on a mesh or on voxels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem

from .. import jit
from .._types import Array
from ..diffusion.forms import vector
from ..fractional.system import Pencil
from ..linear import LinearSolver
from ..media import Medium, conductivity
from ..media.layouts import Shape, VoxelLayout
from ..parallel import Comm, chunks, largest
from . import constraints, contrast, elements
from .correctors import Correctors, VoxelCorrectors
from .gluing import Gluing
from .lattice import Lattice
from .multigrid import Hierarchy
from .nitsche import Nitsche

# Up to this condition number, CG with Gauss-Seidel is done before multigrid has been set up.
_WELL_CONDITIONED = 1000
_BATCH = 1 << 16  # Voxels that fit in the cache.
_SMOOTHING: dict[str, Any] = {"ksp_type": "cg", "pc_type": "sor", "ksp_norm_type": "natural"}

Fields = Callable[[Array], Array]
"""Points of the sample ↦ a column for each of some fields. Collective."""


@dataclass(frozen=True)
class CellPencil:
    """M and K for periodic or even functions. All integrals are means over the sample."""

    pencil: Pencil
    transport: Array
    """(g, v), for g = Σ_j κ (e_j + ∇χ_j)·(e_j + ∇χ_j) of any scale."""
    volumes: Array
    """(1, v) over the open pores."""
    parts: Array
    """The connected part of each unknown, from 0."""
    fields: Callable[[Array], Fields]
    """From rows of unknowns. Collective."""


def on_mesh(
    medium: Medium, chi: Correctors, shape: Shape, degree: int, lumped: bool, comm: Comm
) -> CellPencil:
    layout, period = medium.layout, medium.period
    layout = layout.discrete(shape) if layout.piecewise else layout
    if isinstance(layout, VoxelLayout):
        layout = layout.voxels(shape)
    mesh, space, quadrature, kappa, capacity = elements.discretise(
        layout, period, shape, degree, comm
    )
    u, v, dx = ufl.TrialFunction(space.V), ufl.TestFunction(space.V), quadrature.dx
    gluing, unit = Gluing(layout, period), largest(comm, kappa.x.array)
    kappa.x.array[:] /= unit
    periodic = constraints.Prolongation(
        space, gluing.pairs(space), np.zeros(space.local, dtype=bool)
    )
    mass = periodic.matrix(jit.form(capacity * u * v * dx, comm))
    stiffness = periodic.matrix(jit.form(ufl.dot(kappa * ufl.grad(u), ufl.grad(v)) * dx, comm))
    if gluing.loose:
        stiffness.axpy(1.0, periodic.reduce(Nitsche(gluing, space, unit).matrix()))
        mass.axpy(1.0, stiffness.duplicate())  # Zeros, for the same pattern.
        stiffness.axpy(1.0, mass.duplicate())
    mass.scale(1 / layout.volume)
    stiffness.scale(unit / layout.volume)
    if lumped:
        sums = mass.getRowSum()
        mass.zeroEntries()
        mass.setDiagonal(sums)

    e_j, chi_j = fem.Constant(space.mesh, np.zeros(space.dim)), fem.Function(space.V)
    slope, transport = e_j + ufl.grad(chi_j), np.zeros(space.owned)
    energy = jit.form(ufl.dot(kappa * slope, slope) * v * dx, comm)
    for j, values in enumerate(chi.values(space.points[: space.owned]).T):
        e_j.value[:], chi_j.x.array[:] = np.eye(space.dim)[j], space.with_ghosts(values)
        transport += vector(space, energy)
    volumes = periodic.vector(jit.form(v * ufl.dx, comm)) / layout.volume
    labels = elements.Parts(mesh, space, gluing).of_node[: space.owned]
    parts = periodic.restrict(labels) / periodic.restrict(np.ones(space.owned))

    def fields(rows: Array) -> Fields:
        columns = np.reshape([periodic.expand(row) for row in rows], (len(rows), space.local)).T
        return lambda y: space.evaluate(columns, y)[0]

    pencil = Pencil(mass, stiffness, space.dim, True, None)
    return CellPencil(
        pencil, periodic.restrict(transport), volumes, np.rint(parts).astype(int), fields
    )


def on_voxels(medium: Medium, chi: VoxelCorrectors, scheme: str, comm: Comm) -> CellPencil:
    """For an image too large for a mesh. The capacity is lumped at the nodes of the `scheme`."""
    layout, mirror = medium.layout, medium.period.mirror
    assert isinstance(layout, VoxelLayout)
    layout = layout.voxels(chi.kappa.shape)
    lattice, is_open = Lattice(layout, scheme, mirror, None, comm), layout.pores(mirror).open
    rows = lattice.assemble([])[0] * (lattice.unit / math.prod(layout.size))
    capacity, transport, volumes = (
        lattice.lumped(values * is_open) / is_open.size
        for values in (layout.phases.capacity[layout.index], _energy(layout, chi), 1.0)
    )

    def fields(rows: Array) -> Fields:
        grids = np.array([lattice.on_corners(row) for row in rows])
        return VoxelCorrectors(layout.size, grids, chi.kappa, comm).values

    pencil = _LatticePencil(lattice, rows, capacity)
    return CellPencil(pencil, transport, volumes, lattice.part_of_unknowns() - 1, fields)


def _energy(layout: VoxelLayout, chi: VoxelCorrectors) -> Array:
    """g at the voxels' centres."""
    dim, h = layout.dim, np.divide(layout.size, layout.index.shape)
    kappa = conductivity.as_matrices(layout.phases.kappa, dim)
    kappa, energy = kappa / kappa.max(), np.zeros(layout.index.shape)
    for planes in chunks(len(energy), max(_BATCH // energy[0].size, 1)):
        corners = chi.chi[:, planes.start : planes.stop + 1]
        energy[planes] = _energy_of_planes(kappa, layout.index[planes], corners, h)
    return energy


def _energy_of_planes(kappa: Array, phases: Array, chi: Array, h: Array) -> Array:
    dim, energy = len(h), np.zeros(phases.shape)
    entries = {(a, b): kappa[:, a, b][phases] for a, b in np.argwhere(kappa.any(axis=0))}
    for j, corners in enumerate(chi):
        slopes = []
        for i in range(dim):
            slope = np.diff(corners, axis=i) / h[i]
            for other in set(range(dim)) - {i}:
                along = np.moveaxis(slope, other, 0)
                slope = np.moveaxis((along[1:] + along[:-1]) / 2, 0, other)
            slopes.append(slope + (i == j))
        for (a, b), entry in entries.items():
            energy += entry * slopes[a] * slopes[b]
    return energy


class _LatticePencil(Pencil):
    """Its shifted matrices are solved by the lattice's own multigrid."""

    def __init__(self, lattice: Lattice, rows: Any, capacity: Array) -> None:
        self._lattice, self._rows = lattice, rows
        first, count = lattice.first, lattice.local_size
        entries = (capacity, first + np.arange(count), np.arange(count + 1))
        self._masses = scipy.sparse.csr_array(entries, shape=rows.shape)
        self._levels: list[Hierarchy] = []
        super().__init__(
            lattice.matrix(self._masses), lattice.matrix(rows), lattice.dim, True, None
        )

    def solver(self, sigma: float, rtol: float = 1e-12, brief: bool = False) -> LinearSolver:
        if sigma not in self._solvers:
            self.release()
            unit = (self.volume + sigma * self.K.matrix.getDiagonal().sum()) / self.size
            rows = ((self._masses + sigma * self._rows) / unit).tocsr()
            matrix = self._lattice.matrix(rows)
            options, build = _SMOOTHING, None
            if sigma * self.fastest_rate > _WELL_CONDITIONED:
                self._levels = [levels := Hierarchy.of(matrix, rows, self._lattice.positions())]
                options, build = levels.options(self.dim) | contrast.PIVOTS, levels.build
            self._solvers[sigma] = LinearSolver(
                matrix, "the cell's memory", options, None, rtol, build, unit
            )
        return self._solvers[sigma]

    def release(self, sigma: float | None = None) -> None:
        super().release(sigma)
        while self._levels:
            self._levels.pop().destroy()
