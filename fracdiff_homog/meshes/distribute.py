"""Distributed DOLFINx spaces from arrays.

Cells go to ranks by their position, which is far faster than a graph partitioner.
"""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import ufl

from ..plumbing import compat
from ..plumbing.parallel import Comm, share
from ..plumbing.types import Array
from . import reference
from .data import MeshData, UniformGrid, grid_cells, grid_points
from .lifetime import group_of
from .space import Space

# The spaces on grids that are still in use, by node positions, degree and group of ranks.
_box_spaces: WeakValueDictionary[tuple[Any, ...], Space] = WeakValueDictionary()


def from_blocks(comm: Comm, element: Any, cells: Array, points: Array, ranks: Array) -> Any:
    """A mesh from each rank's consecutive block of cells and points. Cell i goes to ranks[i]."""
    shape = (points.shape[1],)
    geometry = reference.ufl_lagrange(element.cell_type.name, element.degree, shape)
    cells, points = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(points, float)
    return compat.create_mesh(comm, cells, points, ufl.Mesh(geometry), ranks)


def space_from_blocks(
    comm: Comm, element: Any, cells: Array, points: Array, ranks: Array, degree: int
) -> Space:
    """The space on the mesh of `from_blocks`. It keeps the arrays, to rebuild the mesh later."""
    comm = group_of(comm).comm  # Keep our duplicate, since the user may free theirs.
    blocks = cells.copy(), points.copy(), ranks.astype(np.int32)
    return Space.made_by(lambda: from_blocks(comm, element, *blocks), degree)


def distribute(mesh: MeshData, degree: int, comm: Comm) -> Space:
    """The distributed space on a mesh of which every rank holds a full copy."""
    ranks = np.zeros(len(mesh.cells), dtype=int)
    _bisect(mesh.centres, np.arange(len(mesh.cells)), range(comm.size), ranks)
    mine, points = share(len(mesh.cells), comm), mesh.points[share(len(mesh.points), comm)]
    return space_from_blocks(comm, mesh.element, mesh.cells[mine], points, ranks[mine], degree)


def _bisect(centres: Array, cells: Array, ranks: range, result: Array) -> None:
    """Assign `cells` to `ranks` by recursive coordinate bisection, writing into `result`."""
    if len(ranks) == 1 or len(cells) <= 1:
        result[cells] = ranks[0]
        return
    axis, half = np.ptp(centres[cells], axis=0).argmax(), len(ranks) // 2
    cells = cells[np.argsort(centres[cells, axis], kind="stable")]
    cut = max(1, len(cells) * half // len(ranks))
    _bisect(centres, cells[:cut], ranks[:half], result)
    _bisect(centres, cells[cut:], ranks[half:], result)


def box_space(
    lower: Sequence[float], upper: Sequence[float], shape: tuple[int, ...], degree: int, comm: Comm
) -> Space:
    """The space on a uniform grid."""
    axes = [np.linspace(low, high, n + 1) for low, high, n in zip(lower, upper, shape)]
    return grid_space(axes, degree, comm)


def grid_space(axes: Sequence[Array], degree: int, comm: Comm) -> Space:
    """The space on a grid with these node positions. No rank builds more than its share.

    While a space is in use, asking for it again gives the same object. Solutions on equal grids
    therefore share their mesh, and are compared without any search for points.
    """
    group, axes = group_of(comm), [np.array(axis, dtype=float) for axis in axes]
    key = (*(axis.tobytes() for axis in axes), degree, group)
    space = _box_spaces.get(key)
    if not comm.allreduce(space is not None, MPI.LAND) or space is None:
        space = _box_spaces[key] = Space.made_by(lambda: _grid_mesh(axes, group.comm), degree)
        space.grid = UniformGrid.of(axes)
    return space


def _grid_mesh(axes: Sequence[Array], comm: Comm) -> Any:
    def mine(count: int) -> Array:
        return np.arange(*share(count, comm).indices(count))

    shape = tuple(len(axis) - 1 for axis in axes)
    cells, nodes = mine(math.prod(shape)), mine(math.prod(map(len, axes)))
    corners, points = grid_cells(shape, cells), grid_points(axes, nodes)
    kind = reference.BOX_KINDS[len(shape)]
    if comm.size == 1:
        domain = ufl.Mesh(reference.ufl_lagrange(kind, 1, (len(shape),)))
        return compat.create_ordered_mesh(comm, corners, points, domain)
    # Cut the grid into one block for each rank, with the most cuts along the longest axes.
    blocks = np.empty(len(shape), dtype=int)
    blocks[np.argsort(np.negative(shape), kind="stable")] = MPI.Compute_dims(comm.size, len(shape))
    block = [i * b // n for i, b, n in zip(np.unravel_index(cells, shape), blocks, shape)]
    ranks = np.ravel_multi_index(tuple(block), tuple(blocks))
    return from_blocks(comm, reference.lagrange(kind, 1), corners, points, ranks)
