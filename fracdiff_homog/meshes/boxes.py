"""Searches among the bounding boxes of cells, each given by its lower and its upper corner."""

from typing import Self

import numpy as np

from ..plumbing.types import Array
from . import reference
from .data import MeshData

# How many children each box of a `BoxTree` has.
_BRANCHES = 4


class TensorGrid:
    """A mesh of boxes on a tensor grid. A slot is a position in the grid, and may have no cell."""

    def __init__(self, axes: list[Array], slots: list[Array]) -> None:
        self._axes, self._shape = axes, tuple(len(axis) - 1 for axis in axes)
        numbers = np.ravel_multi_index(tuple(slots), self._shape)
        self._cells = np.argsort(numbers)
        self._numbers = numbers[self._cells]

    @classmethod
    def of(cls, mesh: MeshData, low: Array, high: Array) -> Self | None:
        """The grid that affine cells with these bounding boxes form, if they form one."""
        if reference.is_simplex(mesh.kind) or not len(mesh.cells):
            return None
        is_corner = np.zeros(len(mesh.points), dtype=bool)
        is_corner[mesh.corners] = True
        axes = [np.unique(x) for x in mesh.points[is_corner].T]
        # Place each cell by its centre, since its bounding box may be too large by rounding.
        slots = [np.searchsorted(axis, x) - 1 for axis, x in zip(axes, (low + high).T / 2)]
        for i, (axis, slot) in enumerate(zip(axes, slots)):
            x = mesh.points[mesh.corners, i]
            if not ((x == axis[slot, None]) | (x == axis[slot + 1, None])).all():
                return None
        return cls(axes, slots)

    def cells_at(self, points: Array) -> tuple[Array, Array]:
        """The cell in the slot nearest to each point, and the mask of the slots that have one."""
        slots = [np.searchsorted(axis, x, "right") - 1 for axis, x in zip(self._axes, points.T)]
        numbers = np.ravel_multi_index(tuple(slots), self._shape, mode="clip")
        rows = np.minimum(np.searchsorted(self._numbers, numbers), len(self._numbers) - 1)
        return self._cells[rows], self._numbers[rows] == numbers


class BoxTree:
    """A bounding volume hierarchy: each box encloses a few consecutive boxes of the level below.

    `order` must sort the boxes so that neighbours in space are close in the list.
    """

    def __init__(self, low: Array, high: Array, order: Array) -> None:
        self._order, self._levels = order, [(low[order], high[order])]
        while len(self._levels[0][0]) > _BRANCHES:
            low, high = self._levels[0]
            runs = np.arange(0, len(low), _BRANCHES)
            self._levels.insert(
                0, (np.minimum.reduceat(low, runs), np.maximum.reduceat(high, runs))
            )

    def near(self, points: Array, radii: Array) -> tuple[Array, Array]:
        """All pairs of a point and a box within its radius, as two arrays of indices."""
        which, boxes = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for low, high in self._levels:
            which = which.repeat(_BRANCHES)
            boxes = (_BRANCHES * boxes[:, None] + np.arange(_BRANCHES)).ravel()
            which, boxes = which[boxes < len(low)], boxes[boxes < len(low)]
            x = points[which]
            gaps = x - np.clip(x, low[boxes], high[boxes])
            close = np.einsum("ni,ni->n", gaps, gaps) <= radii[which] ** 2
            which, boxes = which[close], boxes[close]
        return which, self._order[boxes]
