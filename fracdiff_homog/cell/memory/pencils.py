"""The mass and stiffness matrices of diffusion inside one cell, on a mesh or on voxels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from ...discrete.matrices import vector
from ...fractional.system import Pencil
from ...media import Medium
from ...media.layouts import Shape, VoxelLayout, rasterized
from ...meshes.space import Space
from ...plumbing import jit
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from ...terms.diffusion import diffusion_form, storage_form
from ..constraints.components import MeshComponents
from ..constraints.periodic import Prolongation
from ..discrete_cell import DiscreteCell
from ..voxels.correctors import Correctors, VoxelCorrectors

Fields = Callable[[Array], Array]
"""Evaluates some fields at points of the sample, and gives a column for each. Collective."""


@dataclass(frozen=True)
class CellPencil:
    """M and K on the periodic functions, or with mirrored sides on the even ones.

    All integrals are divided by the volume of the sample.
    """

    pencil: Pencil
    transport: Callable[[Sequence[int]], Array]
    """For some j, the load (g, v) of g = Σ_j κ (e_j + ∇χ_j)·(e_j + ∇χ_j), up to a factor."""
    volumes: Array
    """The load vector (1, v), over the open pores."""
    components: Array
    """The connected component of each unknown, counted from 0."""
    fields: Callable[[Array], Fields]
    """Turns rows of values on the unknowns into fields that can be evaluated. Collective."""


def on_mesh(
    medium: Medium, chi: Correctors, shape: Shape, degree: int, lumped: bool, comm: Comm
) -> CellPencil:
    layout = medium.layout.discrete(shape) if medium.layout.piecewise else medium.layout
    if isinstance(layout, VoxelLayout):
        layout = rasterized(layout, shape)
    cell = DiscreteCell(layout, medium.period, shape, degree, comm)
    space = cell.space
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    periodic = Prolongation(space, cell.sides.periodic_pairs(space), np.zeros(space.local, bool))
    mass = periodic.matrix(jit.form(storage_form(cell.coefficients, u, v), comm))
    stiffness = periodic.matrix(jit.form(diffusion_form(cell.coefficients, u, v), comm))
    if cell.nitsche is not None:
        stiffness.axpy(1.0, periodic.reduce(cell.nitsche.matrix()))
        # A pencil's matrices need the same sparsity pattern. `duplicate` gives a pattern of zeros.
        mass.axpy(1.0, stiffness.duplicate())
        stiffness.axpy(1.0, mass.duplicate())
    mass.scale(1 / layout.volume)
    stiffness.scale(cell.kappa_scale / layout.volume)
    if lumped:
        row_sums = mass.getRowSum()
        mass.zeroEntries()
        mass.setDiagonal(row_sums)

    # `restrict` adds up the periodic images of a node, which all have the same component.
    of_node = MeshComponents(cell.mesh, space, cell.sides).of_node[: space.owned]
    components = periodic.restrict(of_node) / periodic.restrict(np.ones(space.owned))
    return CellPencil(
        pencil=Pencil(mass, stiffness, space.dim, has_constant_nullspace=True, options=None),
        transport=lambda axes: periodic.restrict(_transport(cell, chi, axes)),
        volumes=periodic.vector(jit.form(v * ufl.dx, comm)) / layout.volume,
        components=np.rint(components).astype(int),
        fields=partial(_mesh_fields, space, periodic),
    )


def _transport(cell: DiscreteCell, chi: Correctors, axes: Sequence[int]) -> Array:
    """(g, v) on the owned nodes."""
    space, medium = cell.space, cell.coefficients
    e_j, chi_j = fem.Constant(space.mesh, np.zeros(space.dim)), fem.Function(space.V)
    gradient, v = e_j + ufl.grad(chi_j), ufl.TestFunction(space.V)
    energy = jit.form(ufl.dot(medium.kappa * gradient, gradient) * v * medium.dx, space.comm)
    load = np.zeros(space.owned)
    values = chi.values(space.points[: space.owned])
    for j in axes:
        e_j.value[:] = np.eye(space.dim)[j]
        chi_j.x.array[:] = space.with_ghosts(values[:, j])
        load += vector(space, energy)
    return load


def _mesh_fields(space: Space, periodic: Prolongation, rows: Array) -> Fields:
    columns = np.reshape([periodic.expand(row) for row in rows], (len(rows), space.local)).T
    return lambda y: space.evaluate(columns, y)[0]


def on_voxels(medium: Medium, chi: VoxelCorrectors, scheme: str, comm: Comm) -> CellPencil:
    """For an image too large for a mesh. The capacity is lumped at the nodes of the `scheme`."""
    layout, mirror = medium.layout, medium.period.mirror
    assert isinstance(layout, VoxelLayout)
    from ..voxels.pencil import VoxelPencil  # Imported late, since it loads Numba.

    pencil = VoxelPencil(rasterized(layout, chi.shape), scheme, mirror, comm)
    return CellPencil(
        pencil, partial(pencil.transport, chi), pencil.volumes, pencil.components, pencil.fields
    )
