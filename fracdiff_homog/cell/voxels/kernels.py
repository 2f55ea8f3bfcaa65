"""The loops over a network's nodes, compiled by Numba. No matrix is formed.

`runs` has a row (start, stop) for each run of consecutive unknowns in the flattened arrays.
`offsets` leads from a node to its neighbours, the earlier ones first; it is a tuple, so that Numba
unrolls its loop. Indices are cast to uint64, which spares Numba's test for negative ones. Sums
over the nodes are taken in float64.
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
    """A forward Gauss-Seidel sweep from u = 0. Only the ghost layers of u need be 0 on entry."""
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
    """A backward Gauss-Seidel sweep. `excess` is the smoother's diagonal less that of A."""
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
    """Sum the residual load − A u over each aggregate. This rank's are numbered from `first`."""
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], u[uint64(i)]
            value = load[uint64(i)] - masses[kind] * here
            for k in range(len(offsets)):
                value -= weights[kind, k] * (here - u[uint64(i + offsets[k])])
            out[uint64(aggregates[uint64(i)] - first)] += value


@compiled
def prolong(runs: Array, aggregates: Array, first: int, coarse: Array, u: Array) -> None:
    """Add to each node the value of its aggregate."""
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
    energy_weights: Array,
    offsets: Offsets,
    steps: Array,
    u: Array,
    other_steps: Array,
    v: Array,
) -> float:
    """Σ w (Δy_i + Δu)(Δy_j + Δv) over the edges; `steps` and `other_steps` are Δy_i and Δy_j."""
    result = 0.0
    for i in range(len(kinds)):
        kind = kinds[i]
        if kind:
            here, there, value = np.float64(u[i]), np.float64(v[i]), 0.0
            for k in range(len(offsets)):
                j = uint64(i + offsets[k])
                first = steps[kind, k] + (u[j] - here)
                second = other_steps[kind, k] + (v[j] - there)
                value += energy_weights[kind, k] * first * second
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
    """Group the nodes into aggregates, by union-find.

    Nodes are joined along strong edges within each block of 2 × 2 × 2. A node that is left alone
    then joins the neighbour with the largest weight. `parities` says at which node of its block
    each run starts, and `partners` which neighbours of that node are in the block.

    Returns each node's aggregate, counted from 1, and the first node of each aggregate.
    """
    parent = np.zeros(len(kinds), np.int32)
    thresholds = STRONG * weights.sum(axis=1) / (len(offsets) + 1)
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
                if free[j] and weights[kind, k] > max(thresholds[kind], thresholds[kinds[j]]):
                    join(i, j)
    for start, stop in runs:
        for i in range(start, stop):
            if not joined[i]:
                # The edge must be strong. If a node's strong edges all lead to another rank, a
                # weak one would join it to a phase with quite another value.
                best, most = i, thresholds[kinds[i]]
                for k in range(len(offsets)):
                    if free[i + offsets[k]] and weights[kinds[i], k] > most:
                        best, most = i + offsets[k], weights[kinds[i], k]
                join(i, best)

    # Number the aggregates in place: a parent comes before its children, so it is numbered first.
    # To save memory, `joined` is reused to mark the first node of each aggregate.
    count = 0
    joined[:] = False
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
    # A counting sort lists the members of each aggregate together.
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
                # The row has no entry for this column yet. Another rank's column always gets a new
                # one, and the caller sums the duplicates.
                if place < head:
                    place, used = used, used + 1
                    columns[place], values[place] = other - 1, 0.0
                    if near:
                        where[other - first] = place
                values[place] -= weight
        columns[head], values[head] = first + row - 1, diagonal
        starts[row + 1] = used
    return values[:used], columns[:used], starts
