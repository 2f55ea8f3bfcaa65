"""Point location: which cell holds each of many points."""

from functools import cached_property

import numpy as np
import scipy

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import reference
from .boxes import BoxTree, TensorGrid
from .data import CHUNK, MeshData

INSIDE = 1e-9
"""A point this near to a cell, relative to the largest cell, counts as in the mesh."""
ROUNDING = 16 * np.finfo(float).eps
"""How far rounding may have moved a coordinate, relative to its size."""

# How many cells with near centres are tried before the tree of bounding boxes is searched.
_NEAREST_CENTRES = 8
# Newton's method needs a few steps in a cell that holds the point. Elsewhere it may not converge.
_NEWTON_STEPS = 30

Found = tuple[Array, Array, Array]
"""For each point: its cell, its reference coordinates there, and its distance from that cell."""


class Locator:
    """Locates points in a mesh whose cells may have any size and shape.

    A tensor grid is searched by bisection along each axis. On other meshes the cells with the
    nearest centres are tried first, and then all cells whose bounding boxes are near enough.
    """

    def __init__(self, mesh: MeshData) -> None:
        self.mesh, count = mesh, len(mesh.cells)
        self._jacobians = np.empty((count, mesh.dim, mesh.dim))
        self._low, self._high = np.empty((2, count, mesh.dim))
        self.is_affine = True
        slopes = reference.basis_gradients(mesh.element, mesh.middle)[0]
        for part in chunks(count, CHUNK):
            nodes = mesh.points[mesh.cells[part].T]
            low, high, offsets = nodes.min(axis=0), nodes.max(axis=0), nodes - nodes[0]
            self._jacobians[part] = jacobians = np.tensordot(offsets, slopes, (0, 0))
            # How far the nodes lie from where an affine map would put them.
            bends = np.abs(offsets - np.tensordot(mesh.element.points, jacobians, (1, 2)))
            bend = bends.max(axis=0)
            straight = bend <= 1e-12 * (high - low) + ROUNDING * np.maximum(high, -low)
            self.is_affine &= bool(straight.all())
            # A curved side may bulge beyond its nodes.
            bulge = np.where(straight | (mesh.element.degree == 1), 0, 2 * bend)
            self._low[part], self._high[part] = low - bulge, high + bulge
        self._inverses = np.linalg.inv(self._jacobians)
        self._grid = TensorGrid.of(mesh, self._low, self._high) if self.is_affine else None
        self.reach = float(np.linalg.norm(self._high - self._low, axis=1).max(initial=0.0)) / 2

    def __call__(self, points: Array) -> Found:
        """Locate the points. One outside the mesh is moved to a nearby point of the boundary."""
        if self._grid is None:
            return self._search(points)
        cells, present = self._grid.cells_at(points)
        places, distances = self.place(points, cells)
        if len(holes := np.flatnonzero(~present)):
            cells[holes], places[holes], distances[holes] = self._search(points[holes])
        return cells, places, distances

    def _search(self, points: Array) -> Found:
        to_centres, cells = self._centres.query(points)
        places, distances = self.place(points, cells)

        def attempt(which: Array, tried: Array) -> None:
            """Try the cell tried[k] for the point which[k]. Each point keeps its nearest cell."""
            place, distance = self.place(points[which], tried)
            order = np.lexsort((distance, which))
            best = order[np.diff(which[order], prepend=-1) > 0]
            best = best[distance[best] < distances[which[best]]]
            which = which[best]
            cells[which], places[which], distances[which] = tried[best], place[best], distance[best]

        pending = np.flatnonzero((distances > 0) & (to_centres < 3 * self.reach))
        if not len(pending) or len(self.mesh.cells) == 1:
            return cells, places, distances
        neighbours = list(range(2, min(_NEAREST_CENTRES, len(self.mesh.cells)) + 1))
        for tried in self._centres.query(points[pending], neighbours)[1].T:
            within = (self._low[tried] <= points[pending]) & (points[pending] <= self._high[tried])
            candidates = within.all(axis=1) & (distances[pending] > 0)
            attempt(pending[candidates], tried[candidates])
        # First try every cell whose bounding box holds the point. A point that is still not found
        # lies outside the mesh, so then try every box that is nearer than its best cell.
        for outside in (False, True):
            pending = pending[distances[pending] > 0]
            for part in chunks(len(pending), CHUNK // 32):
                which = pending[part]
                radii = distances[which] if outside else np.zeros(len(which))
                pairs, tried = self._boxes.near(points[which], radii)
                for some in chunks(len(pairs), CHUNK):
                    attempt(which[pairs[some]], tried[some])
        return cells, places, distances

    @cached_property
    def _centres(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.mesh.centres, balanced_tree=False)

    @cached_property
    def _boxes(self) -> BoxTree:
        return BoxTree(self._low, self._high, self._centres.indices)

    def inverse_jacobians(self, cells: Array, places: Array) -> Array:
        if self.is_affine:
            return self._inverses[cells]
        slopes = reference.basis_gradients(self.mesh.element, places)
        return np.linalg.inv(self._offsets(cells).transpose(0, 2, 1) @ slopes)

    def place(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """The reference coordinates of each point in its given cell, and its distance from it.

        Positions are taken relative to the cell's first node, so that a tiny cell loses no digits.
        """
        targets = points - self.mesh.points[self.mesh.cells[cells, 0]]
        if self.is_affine:
            unclamped = _times(self._inverses[cells], targets)
            places = self._clamp(unclamped)
            misses = _times(self._jacobians[cells], unclamped - places)
        else:
            places, misses = self._newton(targets, cells)
        sizes = np.maximum(self._high[cells], -self._low[cells])
        misses[np.abs(misses) <= ROUNDING * sizes] = 0
        return places, np.linalg.norm(misses, axis=1)

    def _newton(self, targets: Array, cells: Array) -> tuple[Array, Array]:
        """Invert the map of non-affine cells by Newton's method, within the reference cell.

        Returns the reference coordinates and the residuals.
        """
        middle, offsets = self.mesh.middle, self._offsets(cells)

        def misses(which: Array | slice) -> Array:
            phi = reference.basis(self.mesh.element, places[which])
            return targets[which] - np.einsum("nj,nji->ni", phi, offsets[which])

        places, moving = middle.repeat(len(cells), axis=0), np.arange(len(cells))
        if not len(cells):
            return places, targets
        for _ in range(_NEWTON_STEPS):
            old = places[moving]
            # Take the Jacobian slightly inside the cell, because it may be singular at a corner.
            inverse = self.inverse_jacobians(cells[moving], old + 1e-6 * (middle - old))
            places[moving] = self._clamp(old + _times(inverse, misses(moving)))
            moving = moving[np.abs(places[moving] - old).max(axis=1) > 1e-12]
            if not len(moving):
                break
        return places, misses(slice(None))

    def _offsets(self, cells: Array) -> Array:
        nodes = self.mesh.points[self.mesh.cells[cells]]
        return nodes - nodes[:, :1]

    def _clamp(self, places: Array) -> Array:
        places = np.clip(places, 0, 1)
        if reference.is_simplex(self.mesh.kind):
            places /= np.maximum(places.sum(axis=1, keepdims=True), 1)
        return places


class GridLocator:
    """A faster `Locator` for a box filled with equal boxes, such as a rank's part of a grid."""

    def __init__(self, mesh: MeshData, widths: Array) -> None:
        self._widths, self._origins = widths, mesh.points.take(mesh.cells[:, 0], axis=0)
        self._lower = np.array([x.min() for x in self._origins.T])
        slots = np.rint((self._origins - self._lower) / widths).astype(int).T
        self._cells = np.empty([slot.max() + 1 for slot in slots], dtype=int)
        self._cells[tuple(slots)] = np.arange(len(mesh.cells))

    def __call__(self, points: Array) -> Found:
        last = np.subtract(self._cells.shape, 1)
        slots = np.clip((points - self._lower) / self._widths, 0, last).astype(int)
        cells = self._cells[tuple(slots.T)]
        return cells, *self.place(points, cells)

    def inverse_jacobians(self, cells: Array, places: Array) -> Array:
        """A single matrix, since all cells have the same Jacobian."""
        return np.diag(1 / self._widths)

    def place(self, points: Array, cells: Array) -> tuple[Array, Array]:
        origins = self._origins.take(cells, axis=0)
        unclamped = (points - origins) / self._widths
        places = np.clip(unclamped, 0, 1)
        misses = (unclamped - places) * self._widths
        misses[np.abs(misses) <= ROUNDING * (np.abs(origins) + self._widths)] = 0
        return places, np.sqrt(np.einsum("ni,ni->n", misses, misses))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)
