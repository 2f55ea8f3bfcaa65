"""Grouping unknowns into aggregates, and the network between those. Compiled by Numba.

A general algebraic multigrid spends more on its set-up than on the solve. Here the lattice does
most of that work: an aggregate is what strong edges join within a cube of 2 × 2 × 2, so it never
straddles a wall or a jump in κ. An unknown that is left alone then joins its most strongly coupled
neighbour, so that coarsening does not stall. That edge must be strong too, or it might join the
unknown to a phase with quite another value.

Both steps are written twice: for the voxels, which have no matrix, and for the rows of one.
"""

import numpy as np
from numba import uint64
from numba.extending import register_jitable

from ...plumbing.jit import compiled
from ...plumbing.types import Array
from .kernels import Edges

# An edge is strong if it has this share of the mean conductance at its better conducting end.
STRONG = 0.05

type Rows = tuple[Array, Array, Array]
"""The edges of some unknowns: how many each has, their other ends, and their weights."""


@register_jitable
def _join(parent: Array, joined: Array, i: int, j: int) -> None:
    """Union-find, in which a parent always comes before its children."""
    joined[i] = joined[j] = True
    while parent[i] != i:
        i = parent[i]
    while parent[j] != j:
        j = parent[j]
    parent[max(i, j)] = min(i, j)


@compiled
def of_nodes(runs: Array, edges: Edges, partners: Array, parities: Array, out: Array) -> Array:
    """Number the aggregates of the nodes in `runs` from 1, in `out`. Returns their first nodes.

    `parities` says at which node of its cube each run starts, and `partners` which neighbours of
    that node are in the cube.
    """
    kinds, weights, offsets = edges
    low, high = runs[0, 0], runs[-1, 1]
    parent, joined = np.arange(high - low, dtype=np.int32), np.zeros(high - low, np.bool_)
    thresholds = STRONG * weights.sum(axis=1) / (len(offsets) + 1)
    for run in range(len(runs)):
        for i in range(runs[run, 0], runs[run, 1]):
            kind, corner = kinds[uint64(i)], parities[run] ^ ((i - runs[run, 0]) & 1)
            for partner in range(partners.shape[1]):
                k = partners[corner, partner]
                if k < 0:
                    break
                j = i + offsets[k]
                other = kinds[uint64(j)]
                if other and weights[kind, k] > max(thresholds[kind], thresholds[other]):
                    _join(parent, joined, i - low, j - low)
    for start, stop in runs:
        for i in range(start, stop):
            if not joined[i - low]:
                best, most = i, thresholds[kinds[i]]
                for k in range(len(offsets)):
                    j = i + offsets[k]
                    if low <= j < high and kinds[j] and weights[kinds[i], k] > most:
                        best, most = j, weights[kinds[i], k]
                _join(parent, joined, i - low, best - low)
    count, is_first = 0, joined
    is_first[:] = False
    for start, stop in runs:
        for i in range(start, stop):
            is_first[i - low] = parent[i - low] == i - low
            count += is_first[i - low]
            out[i] = count if is_first[i - low] else out[low + parent[i - low]]
    return low + np.flatnonzero(is_first)


@compiled
def of_rows(starts: Array, columns: Array, weights: Array, cubes: Array) -> tuple[Array, Array]:
    """The aggregate of each row, from 0, and the first row of each. `cubes` numbers their cubes."""
    size = len(cubes)
    parent, joined = np.arange(size, dtype=np.int32), np.zeros(size, np.bool_)
    thresholds = np.zeros(size)
    for i in range(size):
        ends = 1
        for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
            thresholds[i] += STRONG * weights[entry]
            ends += columns[entry] != i
        thresholds[i] /= ends
    for i in range(size):
        for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
            j = columns[entry]
            in_cube = i < j < size and cubes[uint64(j)] == cubes[i]
            if in_cube and weights[entry] > max(thresholds[i], thresholds[j], 0.0):
                _join(parent, joined, i, int(j))
    for i in range(size):
        if not joined[i] and starts[i + 1] > starts[i]:
            best, most = i, max(STRONG * weights[starts[i] : starts[i + 1]].max(), 0.0)
            for entry in range(starts[i], starts[i + 1]):
                if columns[entry] < size and weights[entry] > most:
                    best, most = int(columns[entry]), weights[entry]
            _join(parent, joined, i, best)
    count, is_first = 0, joined
    for i in range(size):
        is_first[i] = parent[i] == i
        parent[i] = count if is_first[i] else parent[parent[i]]
        count += is_first[i]
    return parent, np.flatnonzero(is_first)


@register_jitable
def _members(runs: Array, aggregates: Array, first: int, count: int) -> tuple[Array, Array]:
    """A counting sort: the unknowns in the order of their aggregates, and where each starts."""
    starts = np.zeros(count + 2, np.int64)
    for start, stop in runs:
        for i in range(start, stop):
            starts[aggregates[i] - first + 2] += 1
    starts = np.cumsum(starts)
    members = np.empty(starts[-1], np.int32)
    for start, stop in runs:
        for i in range(start, stop):
            members[starts[aggregates[i] - first + 1]] = i
            starts[aggregates[i] - first + 1] += 1
    return members, starts


@register_jitable
def _grown(array: Array, more: int) -> Array:
    return np.concatenate((array, np.empty(len(array) // 2 + more, array.dtype)))


@compiled
def between_nodes(
    runs: Array, edges: Edges, aggregates: Array, first: int, count: int, own: tuple[int, int]
) -> Rows:
    """The edges of the `count` aggregates from `first` on, which hold the nodes of `runs`.

    Aggregates are numbered from 1 over all ranks, and `own` is this rank's first and their number.
    Edges to another rank's are not merged. The other ends are numbered from 0.
    """
    (kinds, weights, offsets), (own_first, own_count) = edges, own
    members, starts = _members(runs, aggregates, first, count)
    lengths, where, used = np.zeros(count, np.int32), np.full(own_count, -1, np.int64), 0
    columns = np.empty(count * (len(offsets) + 4), np.int32)
    values = np.empty(len(columns), weights.dtype)
    for row in range(count):
        head, most = used, (starts[row + 1] - starts[row]) * len(offsets)
        if used + most > len(columns):
            columns, values = _grown(columns, most), _grown(values, most)
        for member in range(starts[row], starts[row + 1]):
            i = members[member]
            kind = kinds[uint64(i)]
            for k in range(len(offsets)):
                other, weight = aggregates[uint64(i + offsets[k])], weights[kind, k]
                if other == first + row or other == 0 or weight == 0:
                    continue
                is_own = 0 <= other - own_first < own_count
                place = where[uint64(other - own_first)] if is_own else -1
                if place < head:
                    place, used = used, used + 1
                    columns[uint64(place)], values[uint64(place)] = other - 1, 0.0
                    if is_own:
                        where[uint64(other - own_first)] = place
                values[uint64(place)] += weight
        lengths[row] = used - head
    return lengths, columns[:used], values[:used]


@compiled
def between_rows(
    starts: Array, columns: Array, weights: Array, aggregates: Array, count: int, ends: int
) -> Rows:
    """The edges of `count` aggregates. `aggregates` has that of each column, all below `ends`."""
    members, firsts = _members(np.array([[0, len(starts) - 1]]), aggregates, 0, count)
    lengths, where, used = np.zeros(count, np.int32), np.full(ends, -1, np.int64), 0
    others, values = np.empty(len(columns), np.int32), np.empty(len(columns), weights.dtype)
    for row in range(count):
        head = used
        for i in members[firsts[row] : firsts[row + 1]]:
            for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
                other = aggregates[uint64(columns[entry])]
                if other == row:
                    continue
                if where[uint64(other)] < head:
                    where[other], others[used], values[used] = used, other, 0.0
                    used += 1
                values[uint64(where[uint64(other)])] += weights[entry]
        lengths[row] = used - head
    return lengths, others[:used].copy(), values[:used].copy()
