"""How the sides of a cell are joined: node to node where they match, and weakly where not."""

from functools import cached_property

import numpy as np

from ...media.layouts import Layout, MeshLayout
from ...media.period import Period
from ...media.tiling import MATCH, Seam
from ...meshes import facets
from ...meshes.data import MeshData
from ...meshes.space import Space
from ...plumbing.graphs import components
from ...plumbing.types import Array
from . import periodic as constraints


class Gluing:
    """For the mesh of the open part of a layout."""

    def __init__(self, layout: Layout, period: Period) -> None:
        self.layout, self.mirror = layout, period.mirror
        self.vectors, self._tolerance = np.diag(layout.size), MATCH
        if isinstance(layout, MeshLayout):
            self.vectors, self._tolerance = layout.tiling.vectors, layout.tiling.tolerance

    @cached_property
    def _numbers(self) -> Array:
        """Each cell's number among the open ones, or −1."""
        assert isinstance(self.layout, MeshLayout)
        is_open = self.layout.pores(self.mirror).open
        return np.where(is_open, np.cumsum(is_open) - 1, -1)

    @cached_property
    def loose(self) -> list[tuple[Seam, Array, Array]]:
        """The seams that are not meshed alike: the mask of their open pairs, and those pairs."""
        if self.mirror or not isinstance(self.layout, MeshLayout):
            return []
        found = []
        for seam in self.layout.tiling.seams:
            cells = self._numbers[np.column_stack([seam.ours, seam.theirs])]
            if seam.corners is not None and (is_open := (cells >= 0).all(axis=1)).any():
                found.append((seam, is_open, cells[is_open]))
        return found

    @property
    def loose_cells(self) -> Array:
        return np.concatenate([np.empty((0, 2), dtype=int), *(cells for *_, cells in self.loose)])

    def on_faces(self, points: Array) -> Array:
        return constraints.on_faces(points, np.diag(self.vectors), self._tolerance)

    @cached_property
    def _exterior(self) -> Array:
        assert isinstance(self.layout, MeshLayout)
        return self.layout.mesh().exterior()[self._numbers >= 0]

    def outer_nodes(self, space: Space) -> Array:
        """The mask of the nodes that may have an image. Collective."""
        if self.layout.is_box:
            return self.on_faces(space.points).any(axis=1)
        return facets.nodes_on(space, self._exterior[space.cell_ids])

    def pairs(self, space: Space) -> constraints.Pairs:
        """Collective."""
        if self.mirror:
            return constraints.Pairs.none()
        return constraints.pairs_among(
            space, self.outer_nodes(space), self.vectors, self._tolerance
        )

    def classes(self, mesh: MeshData) -> Array:
        """For each point of the mesh, the first of its images."""
        classes = np.arange(len(mesh.points))
        if self.mirror:
            return classes
        if self.layout.is_box:
            outer = np.flatnonzero(self.on_faces(mesh.points).any(axis=1))
        else:
            outer = np.unique(mesh.facet_corners(self._exterior))
        if len(outer):
            labels = constraints.images(mesh.points[outer], self.vectors, self._tolerance)
            classes[outer] = outer[np.unique(labels, return_index=True)[1][labels]]
        return classes

    def parts(self, corners: Array) -> Array:
        """A label for each cell's connected part, from the classes of its corners."""
        first, second = np.repeat(corners[:, 0], corners.shape[1]), corners.ravel()
        ours, theirs = corners[self.loose_cells, 0].T
        return components(corners.max() + 1, np.r_[first, ours], np.r_[second, theirs])[
            corners[:, 0]
        ]
