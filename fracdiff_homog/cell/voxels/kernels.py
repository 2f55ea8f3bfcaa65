"""The loops over a network's nodes, compiled by Numba. No matrix is formed.

`runs` has a row (start, stop) for each stretch of unknowns in the flat arrays. `offsets` is a
tuple, so that its loop is unrolled, and its first half leads to earlier nodes. Sums are in float64.
"""

import numpy as np
from numba import uint64

from ...plumbing.jit import compiled
from ...plumbing.types import Array
from .multigrid import STRONG

Offsets = tuple[int, ...]


@compiled
def apply(
    runs: Array, kinds: Array, weights: Array, masses: Array, offsets: Offsets, u: Array, out: Array
) -> float:
    """out = A u, from differences, so that a constant gives exactly 0. Returns u·out."""
    product = 0.0
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], u[uint64(i)]
            value = masses[kind] * here
            for k in range(len(offsets)):
                value += weights[kind, k] * (here - u[uint64(i + offsets[k])])
            out[uint64(i)] = value
            product += np.float64(here) * value
    return product


@compiled
def forward(
    runs: Array,
    kinds: Array,
    weights: Array,
    inverses: Array,
    offsets: Offsets,
    load: Array,
    u: Array,
) -> None:
    """A sweep of Gauss-Seidel from u = 0, of which only the padding has to be set."""
    for start, stop in runs:
        for i in range(start, stop):
            kind, value = kinds[uint64(i)], load[uint64(i)]
            for k in range(len(offsets) // 2):
                value += weights[kind, k] * u[uint64(i + offsets[k])]
            u[uint64(i)] = value * inverses[kind]


@compiled
def backward(
    runs: Array,
    kinds: Array,
    weights: Array,
    inverses: Array,
    offsets: Offsets,
    excess: Array,
    load: Array,
    u: Array,
) -> None:
    """The sweep back. `excess` is how far the inverted diagonal exceeds that of A."""
    for run in range(len(runs) - 1, -1, -1):
        for i in range(runs[run, 1] - 1, runs[run, 0] - 1, -1):
            kind = kinds[uint64(i)]
            value = load[uint64(i)] + excess[kind] * u[uint64(i)]
            for k in range(len(offsets)):
                value += weights[kind, k] * u[uint64(i + offsets[k])]
            u[uint64(i)] = value * inverses[kind]


@compiled
def restrict(
    runs: Array,
    kinds: Array,
    weights: Array,
    masses: Array,
    offsets: Offsets,
    load: Array,
    u: Array,
    aggregates: Array,
    first: int,
    out: Array,
) -> None:
    """Add load − A u to each node's aggregate. They are numbered from `first`."""
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], u[uint64(i)]
            value = load[uint64(i)] - masses[kind] * here
            for k in range(len(offsets)):
                value -= weights[kind, k] * (here - u[uint64(i + offsets[k])])
            out[uint64(aggregates[uint64(i)] - first)] += value


@compiled
def prolong(runs: Array, aggregates: Array, first: int, coarse: Array, u: Array) -> None:
    for start, stop in runs:
        for i in range(uint64(start), uint64(stop)):
            u[i] += coarse[uint64(aggregates[i] - first)]


@compiled
def products(
    runs: Array,
    kinds: Array,
    weights: Array,
    masses: Array,
    offsets: Offsets,
    z: Array,
    r: Array,
    p: Array,
) -> tuple[float, float]:
    """z·r and z·A p. Forming A p again saves the memory of keeping it."""
    first, second = 0.0, 0.0
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], p[uint64(i)]
            value = masses[kind] * here
            for k in range(len(offsets)):
                value += weights[kind, k] * (here - p[uint64(i + offsets[k])])
            first += np.float64(z[uint64(i)]) * r[uint64(i)]
            second += np.float64(z[uint64(i)]) * value
    return first, second


@compiled
def combine(u: Array, keep: float, v: Array, add: float) -> None:
    """u = keep u + add v."""
    for i in range(len(u)):
        u[i] = keep * u[i] + add * v[i]


@compiled
def energy(
    kinds: Array,
    shares: Array,
    offsets: Offsets,
    rises: Array,
    u: Array,
    other_rises: Array,
    v: Array,
) -> float:
    result = 0.0
    for i in range(len(kinds)):
        kind = kinds[i]
        if kind:
            here, there, value = np.float64(u[i]), np.float64(v[i]), 0.0
            for k in range(len(offsets)):
                j = uint64(i + offsets[k])
                first, second = (
                    rises[kind, k] + (u[j] - here),
                    other_rises[kind, k] + (v[j] - there),
                )
                value += shares[kind, k] * first * second
            result += value
    return result


@compiled
def aggregate(
    runs: Array,
    kinds: Array,
    weights: Array,
    offsets: Array,
    free: Array,
    partners: Array,
    parities: Array,
) -> tuple[Array, Array]:
    """Join what strong edges join within a block of 2 × 2 × 2, and lone nodes to their best tie.

    `parities` says where in its block each run starts, and `partners`[parity] which offsets stay in
    it. Returns each node's aggregate, from 1, and the first node of each.
    """
    parent, bars = np.zeros(len(kinds), np.int32), STRONG * weights.sum(axis=1) / (len(offsets) + 1)
    for start, stop in runs:
        parent[start:stop] = np.arange(start, stop)
    joined = np.zeros(len(kinds), np.bool_)

    def join(i: int, j: int) -> None:
        joined[i] = joined[j] = True
        while parent[i] != i:
            i = parent[i]
        while parent[j] != j:
            j = parent[j]
        parent[max(i, j)] = min(i, j)

    for run in range(len(runs)):
        for i in range(runs[run, 0], runs[run, 1]):
            kind = kinds[i]
            for k in partners[parities[run] ^ ((i - runs[run, 0]) & 1)]:
                if k < 0:
                    break
                j = i + offsets[k]
                if free[j] and weights[kind, k] > max(bars[kind], bars[kinds[j]]):
                    join(i, j)
    for start, stop in runs:
        for i in range(start, stop):
            if not joined[i]:
                # If it hangs on another rank's nodes, a weak tie would bind unlike things.
                best, most = i, bars[kinds[i]]
                for k in range(len(offsets)):
                    if free[i + offsets[k]] and weights[kinds[i], k] > most:
                        best, most = i + offsets[k], weights[kinds[i], k]
                join(i, best)

    # A parent comes before its children, so it has its number by the time that they ask.
    count, joined[:] = 0, False
    for start, stop in runs:
        for i in range(start, stop):
            joined[i] = parent[i] == i
            count += joined[i]
            parent[i] = count if joined[i] else parent[parent[i]]
    return parent, np.flatnonzero(joined)


@compiled
def coarsened(
    runs: Array,
    kinds: Array,
    weights: Array,
    masses: Array,
    offsets: Array,
    aggregates: Array,
    first: int,
    count: int,
) -> tuple[Array, Array, Array]:
    """PᵀAP as CSR, for aggregates numbered from 1 over all ranks. This rank's start at `first`.

    The diagonal is summed from the edges that leave an aggregate, so nothing cancels.
    """
    ends = np.zeros(count + 1, np.int64)
    for start, stop in runs:
        for i in range(start, stop):
            ends[aggregates[i] - first + 1] += 1
    ends = np.cumsum(ends)
    members = np.empty(ends[-1], np.int32)
    for start, stop in runs:
        for i in range(start, stop):
            members[ends[aggregates[i] - first]] = i
            ends[aggregates[i] - first] += 1

    # Entries are counted in 64 bits, so that the caller can see when they are too many.
    starts, where = np.zeros(count + 1, np.int64), np.full(count, -1, np.int64)
    columns = np.empty(count * (len(offsets) + 4), np.int32)
    values, used = np.empty(len(columns)), 0
    for row in range(count):
        own = members[ends[row - 1] if row else 0 : ends[row]]
        if used + 1 + len(own) * len(offsets) > len(columns):
            more = len(columns) // 4 + 1 + len(own) * len(offsets)
            columns = np.concatenate((columns, np.empty(more, np.int32)))
            values = np.concatenate((values, np.empty(more)))
        head, diagonal = used, 0.0
        used += 1
        for i in own:
            kind = kinds[uint64(i)]
            diagonal += masses[kind]
            for k in range(len(offsets)):
                other, weight = aggregates[uint64(i + offsets[k])], weights[kind, k]
                if other == first + row or weight == 0:
                    continue
                diagonal += weight
                if other == 0:
                    continue
                near = 0 <= other - first < count
                place = where[other - first] if near else -1
                if place < head:  # Another rank's columns may come twice.
                    place, used = used, used + 1
                    columns[place], values[place] = other - 1, 0.0
                    if near:
                        where[other - first] = place
                values[place] -= weight
        columns[head], values[head], starts[row + 1] = first + row - 1, diagonal, used
    return values[:used], columns[:used], starts
