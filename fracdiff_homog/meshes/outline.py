"""The boundary of a mesh as flat facets, and where it meets its own periodic image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from ..plumbing.types import Array
from .data import MeshData

# Two facets face each other if the cosine between their normals is below this: within about 25°.
_OPPOSED = -0.9


@dataclass(frozen=True, eq=False)
class Outline:
    """The boundary facets of a mesh. Each array has an entry for each facet."""

    cells: Array
    corners: Array
    """Shape (facets, corners, dim)."""
    normals: Array
    """Unit vectors that point out of the mesh."""

    @classmethod
    def of(cls, mesh: MeshData) -> Self:
        exterior = mesh.exterior()
        cells, corners = np.nonzero(exterior)[0], mesh.points[mesh.facet_corners(exterior)]
        normals = _area_vectors(corners)
        outward = np.einsum("fi,fi->f", normals, corners.mean(axis=1) - mesh.centres[cells])
        return cls(
            cells, corners, normals * (np.sign(outward) / np.linalg.norm(normals, axis=1))[:, None]
        )

    def subset(self, which: Array) -> Self:
        return type(self)(self.cells[which], self.corners[which], self.normals[which])

    @cached_property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    @cached_property
    def areas(self) -> Array:
        return np.linalg.norm(_area_vectors(self.corners), axis=1)

    @cached_property
    def radii(self) -> Array:
        return np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1, initial=0)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.centres)

    def matching(self, shift: Array, tolerance: float) -> tuple[Array, Array]:
        """The pairs of facets whose corners coincide when the first is moved by `shift`."""
        distances, others = self._tree.query(self.centres + shift, distance_upper_bound=tolerance)
        ours = np.flatnonzero(np.isfinite(distances))
        theirs = others[ours]
        gaps = self.corners[ours, :, None] + shift - self.corners[theirs, None]
        same = (np.linalg.norm(gaps, axis=3).min(axis=2, initial=np.inf) <= tolerance).all(axis=1)
        same &= np.einsum("fi,fi->f", self.normals[ours], self.normals[theirs]) < 0
        return ours[same], theirs[same]

    def facing(self, shift: Array) -> tuple[Array, Array, Array]:
        """The pairs of facets that lie face to face when the first is moved by `shift`.

        Returns the first and the second facet of each pair, and the gap between their planes.
        """
        # Search from both sides, because only the larger facet's radius is sure to reach the other.
        pairs = []
        for sign in (1, -1):
            near = self._tree.query_ball_point(self.centres + sign * shift, 2 * self.radii)
            large = np.repeat(np.arange(len(near)), [*map(len, near)])
            small = np.concatenate([np.empty(0), *near]).astype(int)
            pairs.append(np.column_stack([large, small])[:, ::sign])
        ours, theirs = np.unique(np.concatenate(pairs), axis=0).T
        opposed = np.einsum("fi,fi->f", self.normals[ours], self.normals[theirs]) < _OPPOSED
        ours, theirs = ours[opposed], theirs[opposed]
        offsets = self.corners[theirs] - (self.centres[ours] + shift)[:, None]
        gaps = np.abs(np.einsum("fci,fi->fc", offsets, self.normals[ours])).max(axis=1, initial=0)
        return ours, theirs, gaps

    def overlaps(self, ours: Array, theirs: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Where pairs of coplanar facets overlap, as segments or triangles on the facets `ours`.

        Returns, for each of these simplices, the index of its pair, its corners, and its area.
        """
        parts = [(np.empty(0, int), np.empty((0, len(shift), len(shift))), np.empty(0))]
        # A quadrilateral is split into two triangles.
        pieces = [[0, 1, 3], [0, 3, 2]] if self.corners.shape[1] == 4 else [slice(None)]
        for first in (self.corners[ours][:, piece] for piece in pieces):
            for second in (self.corners[theirs][:, piece] - shift for piece in pieces):
                parts.append(_intersections(first, second))
        pair, corners, areas = map(np.concatenate, zip(*parts))
        kept = areas > 1e-9 * np.minimum(self.areas[ours], self.areas[theirs])[pair]
        return pair[kept], corners[kept], areas[kept]


def _area_vectors(corners: Array) -> Array:
    """A normal of each facet, with the facet's area as its length."""
    count, dim = corners.shape[1:]
    if dim == 1:
        return np.ones((len(corners), 1))
    edges = corners[:, 1:] - corners[:, :1]
    if dim == 2:
        return edges[:, 0, ::-1] * [1, -1]
    if count == 4:  # Half the cross product of the diagonals, 0–3 and 1–2 in Basix's order.
        return np.cross(edges[:, 2], edges[:, 1] - edges[:, 0]) / 2
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def _intersections(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Intersect pairs of segments or triangles, as `Outline.overlaps` returns them."""
    origin, edges = first[:, :1], first[:, 1:] - first[:, :1]
    local = (second - origin) @ np.linalg.pinv(edges)
    if first.shape[1] == 2:
        pair, pieces = np.arange(len(first)), np.sort(np.clip(local, 0, 1), axis=1)
    else:
        pair, pieces = _clipped(local)
    corners = origin[pair] + pieces @ edges[pair]
    return pair, corners, np.linalg.norm(_area_vectors(corners), axis=1)


def _clipped(triangles: Array) -> tuple[Array, Array]:
    """Clip triangles to the reference triangle, by the Sutherland–Hodgman algorithm.

    Each polygon that results is split into a fan of triangles. Returns the index of the triangle
    that each came from, and its corners.
    """
    polygons, counts = triangles, np.full(len(triangles), 3)
    rows = np.arange(len(triangles))[:, None]
    for normal, offset in (([1, 0], 0), ([0, 1], 0), ([-1, -1], 1)):
        place = np.arange(polygons.shape[1])
        real = place < counts[:, None]
        following = polygons[rows, (place + 1) % np.maximum(counts, 1)[:, None]]
        here, there = polygons @ normal + offset, following @ normal + offset
        crosses = real & (here * there < 0)
        share = np.divide(here, here - there, out=np.zeros_like(here), where=crosses)
        points = np.stack([polygons, polygons + share[..., None] * (following - polygons)], axis=2)
        kept = np.stack([real & (here >= 0), crosses], axis=2).reshape(len(rows), 2 * len(place))
        counts = kept.sum(axis=1)
        order = np.argsort(~kept, axis=1, kind="stable")[:, : counts.max(initial=3)]
        polygons = points.reshape(*kept.shape, 2)[rows, order]
    pair, k = np.nonzero(np.arange(2, polygons.shape[1]) < counts[:, None])
    return pair, np.stack([polygons[pair, 0], polygons[pair, k + 1], polygons[pair, k + 2]], axis=1)
