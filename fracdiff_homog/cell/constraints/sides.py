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
from . import periodic


class CellSides:
    """The periodic or mirrored sides of a layout's mesh, without its solid and sealed pores."""

    def __init__(self, layout: Layout, period: Period) -> None:
        self.layout, self.mirror = layout, period.mirror
        self.vectors, self._tolerance = np.diag(layout.size), MATCH
        if isinstance(layout, MeshLayout):
            self.vectors, self._tolerance = layout.tiling.vectors, layout.tiling.tolerance

    @cached_property
    def _open_cell_numbers(self) -> Array:
        """The number of each element among the open ones; −1 if it is solid or sealed."""
        assert isinstance(self.layout, MeshLayout)
        is_open = self.layout.pores(self.mirror).open
        return np.where(is_open, np.cumsum(is_open) - 1, -1)

    @cached_property
    def nonmatching_seams(self) -> list[tuple[Seam, Array, Array]]:
        """The pairs of opposite sides whose meshes differ. Each seam comes with the mask of its
        pairs of facing elements that are both open, and with the numbers of those elements.
        """
        if self.mirror or not isinstance(self.layout, MeshLayout):
            return []
        seams = []
        for seam in self.layout.tiling.seams:
            cells = self._open_cell_numbers[np.column_stack([seam.ours, seam.theirs])]
            is_open = (cells >= 0).all(axis=1)
            if seam.corners is not None and is_open.any():
                seams.append((seam, is_open, cells[is_open]))
        return seams

    @property
    def nonmatching_cells(self) -> Array:
        """A row for each pair of elements that face each other across those seams."""
        pairs = [cells for _, _, cells in self.nonmatching_seams]
        return np.concatenate([np.empty((0, 2), dtype=int), *pairs])

    def on_faces(self, points: Array) -> Array:
        return periodic.on_faces(points, np.diag(self.vectors), self._tolerance)

    @cached_property
    def _exterior(self) -> Array:
        assert isinstance(self.layout, MeshLayout)
        return self.layout.mesh().exterior()[self._open_cell_numbers >= 0]

    def walls(self, mesh: MeshData) -> Array:
        """The mask of the open mesh's facets beyond which there is solid, and no image of it."""
        walls = mesh.exterior()
        middles = mesh.points[mesh.facet_corners(walls)].mean(axis=1)
        if self.mirror:
            walls[walls.copy()] = ~self.on_faces(middles).any(axis=1)
        else:
            labels = periodic.image_labels(middles, self.vectors, self._tolerance)
            walls[walls.copy()] = np.bincount(labels)[labels] == 1
        return walls

    def outer_nodes(self, space: Space) -> Array:
        """The mask of the nodes that may have a periodic image. Collective."""
        if self.layout.is_box:
            return self.on_faces(space.points).any(axis=1)
        return facets.nodes_on(space, self._exterior[space.cell_ids])

    def periodic_pairs(self, space: Space) -> periodic.PeriodicPairs:
        """Each slave node with its master; there are none with mirrors. Collective."""
        if self.mirror:
            return periodic.PeriodicPairs.none()
        return periodic.pairs_among(space, self.outer_nodes(space), self.vectors, self._tolerance)

    def first_images(self, mesh: MeshData) -> Array:
        """For each point of the mesh, the lowest number among it and its periodic images."""
        first = np.arange(len(mesh.points))
        if self.mirror:
            return first
        if self.layout.is_box:
            outer = np.flatnonzero(self.on_faces(mesh.points).any(axis=1))
        else:
            outer = np.unique(mesh.facet_corners(self._exterior))
        if len(outer):
            labels = periodic.image_labels(mesh.points[outer], self.vectors, self._tolerance)
            first[outer] = outer[np.unique(labels, return_index=True)[1][labels]]
        return first

    def component_labels(self, corners: Array) -> Array:
        """The connected component of each element, from the `first_images` of its corners."""
        # The graph joins each element's first corner to its others, and to any element facing it.
        ours, theirs = corners[self.nonmatching_cells, 0].T
        starts = np.r_[np.repeat(corners[:, 0], corners.shape[1]), ours]
        ends = np.r_[corners.ravel(), theirs]
        return components(corners.max() + 1, starts, ends)[corners[:, 0]]
