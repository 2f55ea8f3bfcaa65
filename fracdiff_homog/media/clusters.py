"""Which voxels take part in transport, found with each rank holding only its slab."""

from dataclasses import dataclass

import numpy as np
import scipy

from ..plumbing.graphs import components
from ..plumbing.types import Array
from .pores import percolate, projector
from .slabs import Slabs, lookup


@dataclass(frozen=True, eq=False)
class Clusters:
    numbers: Array
    """On this rank's slab: each endless cluster has a number from 1, and all else is 0."""
    count: int
    span: Array
    """The projector on the directions that percolate."""


def find(slabs: Slabs, conducts: Array, mirror: bool, size: tuple[float, ...]) -> Clusters:
    """Each rank labels its slab, and all then join the labels that lie on its faces. Collective."""
    comm, dim = slabs.comm, conducts.ndim
    labels, count = (
        scipy.ndimage.label(conducts) if conducts.size else (np.zeros(conducts.shape, np.int32), 0)
    )
    first = sum(comm.allgather(count)[: comm.rank])

    def face(axis: int, end: int) -> Array:
        own = np.moveaxis(labels, axis, 0)[-1:] if end else np.moveaxis(labels, axis, 0)[:1]
        return np.where(own > 0, own.astype(np.int64) + first, 0).ravel()

    # Its first plane meets the last of the rank below, or on the first rank that of the image.
    bottom, nothing = face(0, 0), np.empty(0, dtype=np.int64)
    below = (
        slabs.padded(np.array([bottom, face(0, 1)]), mirror=False)[0, 1:-1]
        if conducts.size
        else nothing
    )
    inner = _pairs(nothing, nothing) if slabs.is_first else _pairs(bottom, below)
    opposite = [(face(axis, 0), face(axis, 1)) for axis in range(dim - 1, 0, -1)]
    opposite.append((bottom, below) if slabs.is_first else (nothing, nothing))
    if mirror:
        own = [np.unique(side) for pair in opposite for side in pair]
    else:
        own = [_pairs(*pair) for pair in opposite]
    inner, *faces = (np.concatenate(parts) for parts in zip(*comm.allgather([inner, *own])))

    # From here on, only the labels that lie on some face count, and 0.
    seen = np.unique(np.concatenate([[0], inner.ravel(), *(pairs.ravel() for pairs in faces)]))
    cluster = components(len(seen), *np.searchsorted(seen, inner).T)
    faces = [cluster[np.searchsorted(seen, pairs)] for pairs in faces]
    if mirror:
        sides = list(zip(faces[::2], faces[1::2]))
        joined = np.arange(cluster.max() + 1)
    else:
        sides = [(pairs[:, 0], pairs[:, 1]) for pairs in faces]
        joined = components(cluster.max() + 1, *np.concatenate(faces).T)
    pores = percolate(cluster, sides, mirror)
    endless, numbers = np.unique(np.r_[0, joined[cluster] * pores.open], return_inverse=True)
    table = np.zeros(count + 1, np.min_scalar_type(len(endless)))
    ours = (seen > first) & (seen <= first + count)
    table[seen[ours] - first] = numbers[1:][ours]
    # Windings count cells, which need not be cubes.
    return Clusters(lookup(table, labels), len(endless) - 1, projector(pores.span * size))


def _pairs(lower: Array, upper: Array) -> Array:
    """The different pairs in which neither is 0."""
    both = (lower > 0) & (upper > 0)
    keys = np.unique(lower[both] << 32 | upper[both])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
