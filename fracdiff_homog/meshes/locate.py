"""Which cell holds a point, for many points at once."""

import numpy as np
import scipy

from .._types import Array
from ..parallel import chunks
from . import reference
from .data import CHUNK, MeshData

INSIDE = 1e-9
"""A point this near to a cell, relative to the largest cell, is in it."""


class Locator:
    """Tries the cells in the order of their centres' distance. On a uniform grid the first fits."""

    def __init__(self, mesh: MeshData) -> None:
        self.mesh = mesh
        self._tree = scipy.spatial.KDTree(mesh.centres, balanced_tree=False)
        self._jacobians = np.empty((len(mesh.cells), mesh.dim, mesh.dim))
        self._radii = np.empty(len(mesh.cells))
        self._affine = True
        for part in chunks(len(mesh.cells), CHUNK):
            offsets = mesh.points[mesh.cells[part]] - mesh.centres[part, None]
            self._jacobians[part] = mesh.jacobians(mesh.middle, part)[:, 0]
            self._radii[part] = np.linalg.norm(offsets, axis=2).max(axis=1)
            linear = (mesh.element.points - mesh.middle) @ self._jacobians[part].transpose(0, 2, 1)
            self._affine &= bool(np.abs(offsets - linear).max() < 1e-11 * self._radii[part].min())
        self._inverses = np.linalg.inv(self._jacobians)
        self.reach = float(self._radii.max(initial=0.0))

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """For each point: a cell, the reference point in it, and the distance to that point.

        A point outside the mesh gets a near point on its boundary.
        """
        spans, cells = self._tree.query(points)
        places, distances = self._place(points, cells)
        pending = np.flatnonzero((distances > INSIDE * self.reach) & (spans < 3 * self.reach))
        for first, last in ((2, 8), (9, 48), (49, 400)):
            last = min(last, len(self.mesh.cells))
            if not len(pending) or first > last:
                break
            spans, candidates = self._tree.query(points[pending], list(range(first, last + 1)))
            for span, candidate in zip(spans.T, candidates.T):
                best = distances[pending]
                hopeful = (best > INSIDE * self.reach) & (span < self._radii[candidate] + best)
                which, tried = pending[hopeful], candidate[hopeful]
                if len(which):
                    place, distance = self._place(points[which], tried)
                    better = distance < distances[which]
                    which = which[better]
                    cells[which], places[which] = tried[better], place[better]
                    distances[which] = distance[better]
            missed = distances[pending] > INSIDE * self.reach
            pending = pending[missed & (spans[:, -1] < self.reach)]
        return cells, places, distances

    def inverse_jacobians(self, cells: Array, places: Array) -> Array:
        if self._affine:
            return self._inverses[cells]
        nodes = self.mesh.points[self.mesh.cells[cells]].transpose(0, 2, 1)
        return np.linalg.inv(nodes @ reference.basis_gradients(self.mesh.element, places))

    def _place(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Pull points back to the reference cell by Newton's method, staying inside it."""
        places = self.mesh.middle + _times(self._inverses[cells], points - self.mesh.centres[cells])
        places = self._clamp(places)
        moving = np.arange(0 if self._affine else len(points))
        for _ in range(30):
            if not len(moving):
                break
            old, cell = places[moving], cells[moving]
            miss = points[moving] - self._image(cell, old)
            # Slightly inside, because the Jacobian may vanish at a corner.
            inverse = self.inverse_jacobians(cell, old + 1e-6 * (self.mesh.middle - old))
            places[moving] = self._clamp(old + _times(inverse, miss))
            moving = moving[np.abs(places[moving] - old).max(axis=1) > 1e-12]
        return places, np.linalg.norm(points - self._image(cells, places), axis=1)

    def _image(self, cells: Array, places: Array) -> Array:
        mesh = self.mesh
        if self._affine:
            return mesh.centres[cells] + _times(self._jacobians[cells], places - mesh.middle)
        phi = reference.basis(mesh.element, places)
        return np.einsum("nj,nji->ni", phi, mesh.points[mesh.cells[cells]])

    def _clamp(self, places: Array) -> Array:
        places = np.clip(places, 0, 1)
        if reference.is_simplex(self.mesh.kind):
            places /= np.maximum(places.sum(axis=1, keepdims=True), 1)
        return places


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)
