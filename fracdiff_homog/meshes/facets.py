"""Parts of a boundary, with their nodes and integrals.

A part is a mask of shape (cells, facets of a cell).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..plumbing.types import Array
from . import reference
from .coordinates import CARTESIAN
from .cover import Extent, facet_normals
from .quadrature import radial_weight
from .space import Space


def side_name(axis: int, end: int) -> str:
    """Of a box's lower (0) or upper (1) side across an axis, which counts from 0."""
    return f"x{axis + 1}_{('min', 'max')[end]}"


def side_names(dim: int) -> list[str]:
    return [side_name(axis, end) for axis, end in np.ndindex(dim, 2)]


def box_sides(space: Space) -> dict[str, Array]:
    """The facets on each side of the mesh's bounding box. Collective."""
    near = 1e-9 * np.ptp(space.bounds, axis=0)
    flags = [
        np.abs(space.geometry.points[:, axis] - end[axis]) <= near[axis]
        for axis in range(space.dim)
        for end in space.bounds
    ]
    return dict(zip(side_names(space.dim), map(space.geometry.facets_where, flags)))


def facet_numbers(space: Space) -> Array:
    """DOLFINx's number for each facet of each cell. Collective; it builds the facets."""
    topology = space.mesh.topology
    topology.create_entities(space.dim - 1)
    topology.create_connectivity(space.dim, space.dim - 1)
    topology.create_connectivity(space.dim - 1, space.dim)
    per_cell = len(reference.facet_vertices(space.geometry.kind))
    numbers = topology.connectivity(space.dim, space.dim - 1).array
    return numbers.reshape(-1, per_cell)[: space.cell_count]


def exterior(space: Space) -> Array:
    """The mask of the whole boundary. Collective."""
    from dolfinx import la, mesh

    numbers = facet_numbers(space)
    flags = la.vector(space.mesh.topology.index_map(space.dim - 1))
    flags.array[mesh.exterior_facet_indices(space.mesh.topology)] = 1
    flags.scatter_forward()
    return flags.array[numbers] > 0


def extent_of(space: Space) -> Extent:
    """Collective."""
    cells = space.geometry
    return Extent(
        cells, space.bounds, lambda: cells.points[cells.facet_corners(exterior(space))], space.mesh
    )


def nodes_on(space: Space, mask: Array) -> Array:
    """The mask of the nodes on these facets. Collective."""
    cells, facets = np.nonzero(mask)
    closure = np.array(space.element.entity_closure_dofs[space.dim - 1])
    return space.marked(space.dofmap[cells[:, None], closure[facets]])


def normals(space: Space, mask: Array) -> Array:
    """A unit normal, of either sign, for each facet in the order of np.nonzero(mask)."""
    return facet_normals(space.geometry.points[space.geometry.facet_corners(mask)])


@dataclass(frozen=True)
class FacetRule:
    """Gauss quadrature on part of the boundary: ∫ g v ds = `basis` @ (`ds` · g(`points`))."""

    points: Array
    ds: Array
    """The weight of each point, which includes the surface element."""
    nodes: Array
    """For each point, the nodes of the cell that it lies in."""
    values: Array
    """φ_i at each point, for those nodes."""
    size: int
    """How many nodes this rank has."""
    normals: Array
    """The outward unit normal at each point."""

    @cached_property
    def basis(self) -> "scipy.sparse.csr_array":
        """φ_i at each point, a row for each of this rank's nodes."""
        columns = np.arange(len(self.ds)).repeat(self.nodes.shape[1])
        entries = (self.values.ravel(), (self.nodes.ravel(), columns))
        return scipy.sparse.csr_array(entries, shape=(self.size, len(self.ds)))

    @property
    def squares(self) -> Array:
        """∫ φ_i² ds for each of this rank's nodes: the diagonal of the boundary mass matrix."""
        shares = self.values**2 * self.ds[:, None]
        return np.bincount(self.nodes.ravel(), shares.ravel(), minlength=self.size)

    @classmethod
    def on(cls, space: Space, mask: Array, coordinates: str = CARTESIAN) -> "FacetRule":
        """The rule on the facets in `mask`."""
        mesh, corners = space.geometry, reference.facet_vertices(space.geometry.kind)
        places, weights = np.zeros((1, 0)), np.ones(1)
        if space.dim > 1:
            kind = reference.FACET_KINDS[corners.shape[1]]
            places, weights = reference.gauss(kind, 2 * space.degree + 2)
        points, areas, nodes, values, outward = [], [], [], [], []
        for facet, vertices in enumerate(reference.vertices(mesh.kind)[corners]):
            cells = np.flatnonzero(mask[:, facet])
            tangents = vertices[1 : space.dim] - vertices[0]
            inside = vertices[0] + places @ tangents
            # The surface element is √det(SᵀS), where the columns of S are the mapped tangents.
            jacobians = mesh.jacobians(inside, cells)
            spans = jacobians @ tangents.T
            outward.append(_outward(jacobians, spans, vertices[0] - mesh.middle[0]))
            ds = weights * np.sqrt(np.linalg.det(spans.transpose(0, 1, 3, 2) @ spans))
            nodes.append(space.dofmap[cells].repeat(len(inside), axis=0))
            values.append(np.tile(reference.basis(space.element, inside), (len(cells), 1)))
            points.append(mesh.map(inside, cells))
            areas.append(ds.ravel() * radial_weight(coordinates, points[-1][:, 0]))
        x, ds, i, phi = map(np.concatenate, (points, areas, nodes, values))
        return cls(x, ds, i, phi, space.local, np.concatenate(outward))


def _outward(jacobians: Array, spans: Array, from_middle: Array) -> Array:
    """Unit normals: the mapped step from a cell's middle to its facet, less its part along that."""
    step = (jacobians @ from_middle)[..., None]
    if spans.shape[-1]:
        across = spans.swapaxes(-1, -2)
        step = step - spans @ np.linalg.solve(across @ spans, across @ step)
    step = step.reshape(-1, len(from_middle))
    return step / np.linalg.norm(step, axis=1, keepdims=True)
