"""Grids of equal boxes, on which what holds for one cell, or for one period, holds for all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..plumbing.types import Array
from .data import MeshData, uniform_grid

# Lengths that differ by this share of the grid's are equal but for rounding.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Tile:
    """The block of cells that a grid repeats. It is the same on any number of ranks."""

    mesh: MeshData
    twins: Array
    """For each of this rank's cells, the cell of the block that it repeats."""

    def spread(self, values: Array, cells: slice) -> Array:
        """From values at some points in each cell of the block, those in a run of cells."""
        by_cell = values.reshape(len(self.mesh.cells), -1, *values.shape[1:])
        return by_cell.take(self.twins[cells], axis=0).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class UniformGrid:
    lower: Array
    size: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, axes: Sequence[Array]) -> Self | None:
        """The grid with these node positions, if they are evenly spaced."""
        for x in axes:
            if np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > _ROUNDING * (x[-1] - x[0]):
                return None
        lower, upper = np.array([x[[0, -1]] for x in axes]).T
        return cls(lower, upper - lower, tuple(len(x) - 1 for x in axes))

    @property
    def widths(self) -> Array:
        return self.size / self.shape

    def tile(self, lengths: Array, cell_ids: Array, most: int) -> Tile | None:
        """The first block that spans whole periods of these lengths, unless it has over `most`
        cells. `cell_ids` number this rank's cells in C order.
        """
        counts = np.array([*map(_repeat, self.widths / lengths, self.shape)])
        if counts.prod() > most:
            return None
        block = uniform_grid(counts * self.widths, counts.tolist())
        twins = np.ravel_multi_index(np.unravel_index(cell_ids, self.shape), counts, mode="wrap")
        return Tile(MeshData(block.element, self.lower + block.points, block.cells), twins)


def _repeat(periods_a_cell: float, count: int) -> int:
    """The fewest cells that span whole periods; all `count` if none do."""
    periods = periods_a_cell * np.arange(1, count + 1)
    whole = np.abs(periods - np.rint(periods)) <= _ROUNDING * periods
    return int(whole.argmax()) + 1 if whole.any() else count
