"""Whether the mesh of a user's Function covers the place where the Function is needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from .data import MeshData, grid
from .locate import Locator
from .outline import Outline

# Facets at an angle between these stand for a curved side, as a hexagon's do for a circle.
_FLAT, _CORNER = 1e-5, np.radians(65)
# As shares of the domain's size: a gap too narrow to matter, as the digits of a file leave; and
# the widest that is bridged along a curved side, with a warning, as beside a staircase of cells.
_NARROW_GAP, _WIDEST_GAP = 3e-4, 0.02


@dataclass(frozen=True)
class Extent:
    """The place where a datum is needed: a domain, or a zone of one."""

    cells: MeshData
    """Of a DOLFINx mesh, those of this rank."""
    bounds: Array
    boundary: Callable[[], Array]
    """Gives the corners of this rank's facets on the domain's boundary. Collective."""
    mesh: Any = None
    """The DOLFINx mesh, if every solve is on that."""

    @classmethod
    def of_mesh(cls, mesh: MeshData) -> Self:
        """Of one that every rank holds whole."""
        return cls(mesh, mesh.bounds, lambda: mesh.points[mesh.facet_corners(mesh.exterior())])

    @classmethod
    def of_box(cls, bounds: Array) -> Self:
        return cls.of_mesh(grid(list(bounds.T)))


def require_cover(name: str, locate: Locator, extent: Extent) -> None:
    """Two meshes of one curved side differ by as much as it bulges beyond their facets. Any wider
    gap is a part of the domain on which the Function has no values. Collective.
    """
    if (dim := locate.mesh.dim) != extent.cells.dim:
        raise InputError(
            f"{name} is a Function on a {dim}-D mesh, and is needed in {extent.cells.dim}-D. Give "
            "it on a mesh of that dimension."
        )
    comm = MPI.COMM_SELF if extent.mesh is None else extent.mesh.comm
    gaps, size = _Gaps(locate, extent.cells), np.ptp(extent.bounds, axis=0).min()
    bulge = _bulge(np.concatenate(comm.allgather(extent.boundary())))
    slack = _NARROW_GAP * size + bulge + _bulge(gaps.corners)

    def uncovered(width: float) -> list[list[float]]:
        return sorted(x for part in comm.allgather(gaps.beyond(width)[:1]) for x in part)

    if not (points := uncovered(slack)):
        return
    far = uncovered(max(slack, _WIDEST_GAP * size)) if bulge else points
    fault = f"{name} is a Function whose mesh does not reach {checks.point((far or points)[0])}"
    if far:
        raise InputError(
            f"{fault}, where it is needed. Give it on a mesh that covers that: interpolate it into "
            "a Function on the whole domain, with the values that it should have elsewhere."
        )
    warn(f"{fault}, near the boundary. Its nearest values are taken there.", comm)


class _Gaps:
    """The parts of some cells that lie outside a mesh."""

    def __init__(self, locate: Locator, needed: MeshData) -> None:
        self._locate, self._needed, outline = locate, needed, Outline.of(locate.mesh)
        self.corners, self._centres = outline.corners, outline.centres
        self._outward = outline.normals

    def beyond(self, width: float) -> list[list[float]]:
        """Points of them that are further than `width` from the mesh, in order.

        A gap either holds a node, or is found by a step outward from a facet of the mesh.
        """
        if not len(self._needed.cells):
            return []
        steps = self._centres + width * self._outward
        steps = steps[self._locate_needed(steps)[2] == 0]
        nodes, depths = self._nodes_outside
        return sorted(np.r_[nodes[depths > width], steps[self._locate(steps)[2] > 0]].tolist())

    @cached_property
    def _locate_needed(self) -> Locator:
        return Locator(self._needed)

    @cached_property
    def _nodes_outside(self) -> tuple[Array, Array]:
        """With their distances. The locator overrates those beside a long, thin cell, so the plane
        of the nearest facet counts too.
        """
        nodes = self._needed.points[np.unique(self._needed.corners)]
        distances = self._locate(nodes)[2]
        nodes, distances = nodes[distances > 0], distances[distances > 0]
        nearest = scipy.spatial.KDTree(self._centres).query(nodes)[1]
        heights = np.sum((nodes - self._centres[nearest]) * self._outward[nearest], axis=1)
        return nodes, np.minimum(distances, np.abs(heights))


def facet_normals(corners: Array) -> Array:
    """A unit normal, of either sign, for each row of corners."""
    return np.linalg.svd(corners - corners[:, :1])[2][:, -1]


def _bulge(corners: Array) -> float:
    """How far a smooth side may lie from these facets of it; 0 if they make a polyhedron.

    An arc that turns by θ lies within hθ/8 of its chord h. The centre of the next facet lies hθ/2
    off the plane of this one. Half of that leaves room for a mesh that is uneven, or was refined.
    """
    count, per_facet, dim = corners.shape
    vertices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)[1].ravel()
    entries = np.ones(len(vertices)), (np.arange(count).repeat(per_facet), vertices)
    incidence, normals = scipy.sparse.csr_array(entries), facet_normals(corners)
    i, j = (incidence @ incidence.T).nonzero()
    cosines, centres = np.abs(np.sum(normals[i] * normals[j], axis=1)), corners.mean(axis=1)
    rises = np.abs(np.sum((centres[j] - centres[i]) * normals[i], axis=1))
    is_bend = (cosines > np.cos(_CORNER)) & (cosines < np.cos(_FLAT))
    return float(rises[is_bend].max(initial=0.0)) / 2
