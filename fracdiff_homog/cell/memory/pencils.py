"""The matrices and loads of the cell's own diffusion problem, on a mesh or on voxels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ...discrete.matrices import vector
from ...fractional.system import Pencil
from ...media import Medium
from ...media.layouts import Shape, VoxelLayout
from ...plumbing import jit
from ...plumbing.parallel import Comm, largest
from ...plumbing.types import Array
from .. import cell_problem
from ..constraints import periodic as constraints
from ..constraints.nitsche import Nitsche
from ..constraints.sides import Gluing
from ..correctors import Correctors
from ..voxels.correctors import VoxelCorrectors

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
    mesh, space, quadrature, kappa, capacity = cell_problem.discretise(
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
    labels = cell_problem.Parts(mesh, space, gluing).of_node[: space.owned]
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
    from ..voxels.pencil import VoxelPencil  # It loads Numba.

    pencil = VoxelPencil(layout.voxels(chi.shape), scheme, mirror, comm)
    return CellPencil(pencil, pencil.transport(chi), pencil.volumes, pencil.parts, pencil.fields)
