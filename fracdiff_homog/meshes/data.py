"""Meshes as plain arrays, with their geometry: unstructured ones, and grids of boxes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import reference

CHUNK = 32_768
"""How many cells or points a loop handles at a time, to keep temporary arrays small."""

# Lengths that differ by this share of a grid's size are equal but for rounding.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class MeshData:
    element: Any
    """The Basix element of the geometry."""
    points: Array
    """Shape (nodes, dim)."""
    cells: Array
    """Each cell's nodes in Basix's order, in which the vertices come first."""
    sides: Mapping[str, Array] = field(default_factory=dict)
    """Named parts of the boundary, as masks of shape (cells, facets of a cell)."""

    @property
    def kind(self) -> str:
        return self.element.cell_type.name

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def middle(self) -> Array:
        """The reference cell's centre, as a list of one point."""
        return reference.vertices(self.kind).mean(axis=0, keepdims=True)

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def corners(self) -> Array:
        return self.cells[:, : len(reference.vertices(self.kind))]

    @cached_property
    def centres(self) -> Array:
        parts = [self.map(self.middle, part) for part in chunks(len(self.cells), CHUNK)]
        return np.concatenate([np.empty((0, self.dim)), *parts])

    def map(self, reference_points: Array, cells: slice | Array = slice(None)) -> Array:
        """Map the same reference points into each cell. The shape is (cells × points, dim)."""
        nodes = self.points.take(self.cells[cells], axis=0)
        return (reference.basis(self.element, reference_points) @ nodes).reshape(-1, self.dim)

    def jacobians(self, reference_points: Array, cells: slice | Array = slice(None)) -> Array:
        """∂x_i/∂X_k, shape (cells, points, i, k)."""
        gradients = reference.basis_gradients(self.element, reference_points)
        return self.points[self.cells[cells]].transpose(0, 2, 1)[:, None] @ gradients

    def weights(self, rule: tuple[Array, Array], cells: slice | Array = slice(None)) -> Array:
        """The physical weights of a quadrature rule, shape (cells, points)."""
        return np.abs(np.linalg.det(self.jacobians(rule[0], cells))) * rule[1]

    @cached_property
    def volumes(self) -> Array:
        rule = reference.gauss(self.kind, self.dim * self.element.degree)
        parts = [self.weights(rule, part).sum(axis=1) for part in chunks(len(self.cells), CHUNK)]
        return np.concatenate([np.empty(0), *parts])

    def widest(self) -> Array:
        """The largest extent of any cell along each axis."""
        widths = np.zeros(self.dim)
        for part in chunks(len(self.cells), CHUNK):
            corners = self.points[self.corners[part].T]
            widths = np.maximum(widths, np.ptp(corners, axis=0).T.copy().max(axis=1))
        return widths

    def facets_where(self, node_flags: Array) -> Array:
        """The mask of the facets whose vertices are all flagged."""
        at_corners = node_flags.take(self.corners.T)
        return at_corners[reference.facet_vertices(self.kind)].all(axis=1).T

    def facet_corners(self, mask: Array) -> Array:
        """The vertices of the facets in a mask, a row for each."""
        cells, facets = np.nonzero(mask)
        return self.cells[cells[:, None], reference.facet_vertices(self.kind)[facets]]

    @cached_property
    def node_keys(self) -> Array:
        """A random 64-bit key for each node. The sum of keys is a hash of an unordered set of
        nodes.
        """
        return np.random.default_rng(0).integers(2**64, size=len(self.points), dtype=np.uint64)

    def facet_keys(self) -> Array:
        """A hash of each facet of each cell. Two cells that share a facet have the same for it."""
        return self.node_keys[self.corners][:, reference.facet_vertices(self.kind)].sum(axis=2)

    def exterior(self) -> Array:
        """The mask of the facets that belong to one cell only."""
        keys = self.facet_keys()
        _, index, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
        return (counts[index] == 1).reshape(keys.shape)

    def subset(self, keep: Array | slice) -> Self:
        """The mesh of the cells in `keep`, without the nodes that they do not use."""
        cells = self.cells[keep]
        used, renumbered = np.unique(cells.ravel(), return_inverse=True)
        sides = {name: mask[keep] for name, mask in self.sides.items()}
        return replace(
            self, points=self.points[used], cells=renumbered.reshape(cells.shape), sides=sides
        )


def grid_cells(shape: Sequence[int], which: Array) -> Array:
    """The nodes of the cells `which`, in a grid of `shape` cells. All are numbered in C order."""
    nodes = tuple(count + 1 for count in shape)
    first = np.ravel_multi_index(np.unravel_index(which, shape), nodes)
    corners = reference.vertices(reference.BOX_KINDS[len(shape)]).astype(int)
    return first[:, None] + np.ravel_multi_index(tuple(corners.T), nodes)


def grid_points(axes: Sequence[Array], which: Array | None = None) -> Array:
    """Some or all of the points of a tensor grid, numbered in C order."""
    shape = tuple(map(len, axes))
    index = np.unravel_index(np.arange(np.prod(shape)) if which is None else which, shape)
    return np.column_stack([axis[i] for axis, i in zip(axes, index)])


def midpoints(size: Sequence[float] | Array, shape: Sequence[int]) -> Array:
    """The centres of a uniform grid's cells."""
    return grid_points([(np.arange(n) + 0.5) * (length / n) for length, n in zip(size, shape)])


def kronecker_points(count: int, dim: int, primes: Sequence[int] = (2, 3, 5)) -> Array:
    """Points spread evenly over the unit cube: multiples of the roots of primes, modulo 1."""
    return np.outer(np.arange(1, count + 1), np.sqrt(primes)[:dim]) % 1


def grid(axes: Sequence[Array]) -> MeshData:
    """The mesh of boxes with these node positions along each axis."""
    shape = [len(axis) - 1 for axis in axes]
    element = reference.lagrange(reference.BOX_KINDS[len(axes)], 1)
    return MeshData(element, grid_points(axes), grid_cells(shape, np.arange(np.prod(shape))))


def uniform_grid(size: Sequence[float] | Array, shape: Sequence[int]) -> MeshData:
    return grid([np.linspace(0, length, n + 1) for length, n in zip(size, shape)])


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of cells that spans whole periods of a medium, and that a uniform grid repeats.

    Whatever is computed on the block holds for every copy. It is the same on any number of ranks.
    """

    mesh: MeshData
    source_cells: Array
    """For each of this rank's cells, the cell of the block of which it is a copy."""

    def spread(self, values: Array, cells: slice) -> Array:
        """Copy values at the block's quadrature points to the same points in these cells."""
        by_cell = values.reshape(len(self.mesh.cells), -1, *values.shape[1:])
        return by_cell.take(self.source_cells[cells], axis=0).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class UniformGrid:
    """A grid of `shape` equal boxes, with its lower corner and its side lengths."""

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
        """The smallest block at the lower corner that spans whole periods of these `lengths`.

        None if it has more than `most` cells. `cell_ids` number this rank's cells in C order.
        """
        counts = np.array([*map(_cells_in_repeat, self.widths / lengths, self.shape)])
        if counts.prod() > most:
            return None
        block = uniform_grid(counts * self.widths, counts.tolist())
        source_cells = np.ravel_multi_index(
            np.unravel_index(cell_ids, self.shape), counts, mode="wrap"
        )
        return Tile(MeshData(block.element, self.lower + block.points, block.cells), source_cells)


def _cells_in_repeat(periods_per_cell: float, count: int) -> int:
    """The fewest cells along an axis that span whole periods, or all `count` if none do."""
    periods = periods_per_cell * np.arange(1, count + 1)
    whole = np.abs(periods - np.rint(periods)) <= _ROUNDING * periods
    return int(whole.argmax()) + 1 if whole.any() else count
