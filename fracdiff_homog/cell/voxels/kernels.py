"""The loops over a network's nodes, compiled by Numba. No matrix is formed.

`runs` has a row (start, stop) for each run of consecutive unknowns in the flattened arrays.
`earlier` leads from a node to the first half of its neighbours, and its negatives to the second
half, in reverse. It is a short tuple, so that its loop is unrolled, which makes it three times as
quick. Indices are cast to uint64, which spares Numba's test for negative ones. Sums over the nodes
are taken in float64.
"""

import numpy as np
from numba import uint64

from ...plumbing.jit import compiled
from ...plumbing.types import Array

type Edges = tuple[Array, Array, Array]
"""Each node's kind, each kind's weights, and the offsets to a node's neighbours."""
type Tables = tuple[Array, Array, Array, tuple[int, ...]]
"""Each node's kind; each kind's weights; its mass, or the inverse of its diagonal; `earlier`."""


@compiled
def apply(runs: Array, tables: Tables, u: Array, out: Array) -> float:
    """out = A u, from differences, so that a constant gives exactly 0. Returns u·out."""
    kinds, weights, masses, earlier = tables
    product, last = 0.0, 2 * len(earlier) - 1
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], u[uint64(i)]
            value = masses[kind] * here
            for k in range(len(earlier)):
                before = weights[kind, k] * (here - u[uint64(i + earlier[k])])
                value += before + weights[kind, last - k] * (here - u[uint64(i - earlier[k])])
            out[uint64(i)] = value
            product += np.float64(here) * value
    return product


@compiled
def forward(runs: Array, tables: Tables, load: Array, u: Array) -> None:
    """A forward Gauss-Seidel sweep from u = 0. Only the nodes before the runs need be 0 yet."""
    kinds, weights, inverses, earlier = tables
    for start, stop in runs:
        for i in range(start, stop):
            kind, value = kinds[uint64(i)], load[uint64(i)]
            for k in range(len(earlier)):
                value += weights[kind, k] * u[uint64(i + earlier[k])]
            u[uint64(i)] = value * inverses[kind]


@compiled
def backward(runs: Array, tables: Tables, excess: Array, load: Array, u: Array) -> None:
    """A backward Gauss-Seidel sweep. `excess` is the smoother's diagonal less that of A."""
    kinds, weights, inverses, earlier = tables
    last = 2 * len(earlier) - 1
    for run in range(len(runs) - 1, -1, -1):
        for i in range(runs[run, 1] - 1, runs[run, 0] - 1, -1):
            kind = kinds[uint64(i)]
            value = load[uint64(i)] + excess[kind] * u[uint64(i)]
            for k in range(len(earlier)):
                before = weights[kind, k] * u[uint64(i + earlier[k])]
                value += before + weights[kind, last - k] * u[uint64(i - earlier[k])]
            u[uint64(i)] = value * inverses[kind]


@compiled
def restrict(
    runs: Array, tables: Tables, load: Array, u: Array, aggregates: Array, first: int, out: Array
) -> None:
    """Sum the residual load − A u over each aggregate. This rank's are numbered from `first`."""
    kinds, weights, masses, earlier = tables
    last = 2 * len(earlier) - 1
    for start, stop in runs:
        for i in range(start, stop):
            kind, here = kinds[uint64(i)], u[uint64(i)]
            value = load[uint64(i)] - masses[kind] * here
            for k in range(len(earlier)):
                before = weights[kind, k] * (here - u[uint64(i + earlier[k])])
                value -= before + weights[kind, last - k] * (here - u[uint64(i - earlier[k])])
            out[uint64(aggregates[uint64(i)] - first)] += value


@compiled
def prolong(runs: Array, aggregates: Array, first: int, coarse: Array, u: Array) -> None:
    """Add to each node the value of its aggregate."""
    for start, stop in runs:
        for i in range(uint64(start), uint64(stop)):
            u[i] += coarse[uint64(aggregates[i] - first)]


@compiled
def leaks(
    runs: Array, edges: Edges, masses: Array, free: Array, aggregates: Array, first: int, out: Array
) -> None:
    """Sum two things over each aggregate: the positive weights to fixed nodes, and the masses."""
    kinds, weights, offsets = edges
    for start, stop in runs:
        for i in range(start, stop):
            kind, aggregate = kinds[uint64(i)], uint64(aggregates[uint64(i)] - first)
            to_fixed = 0.0
            for k in range(len(offsets)):
                to_fixed += max(weights[kind, k], 0.0) * (1 - free[uint64(i + offsets[k])])
            out[0, aggregate] += to_fixed
            out[1, aggregate] += masses[kind]


@compiled
def energy(
    runs: Array, edges: Edges, steps: Array, u: Array, other_steps: Array, v: Array
) -> float:
    """Σ w (Δy_i + Δu)(Δy_j + Δv) over the edges; `steps` and `other_steps` are Δy_i and Δy_j."""
    kinds, energy_weights, offsets = edges
    result = 0.0
    for start, stop in runs:
        for i in range(start, stop):
            kind = kinds[uint64(i)]
            here, there, value = np.float64(u[uint64(i)]), np.float64(v[uint64(i)]), 0.0
            for k in range(len(offsets)):
                j = uint64(i + offsets[k])
                first = steps[kind, k] + (u[j] - here)
                second = other_steps[kind, k] + (v[j] - there)
                value += energy_weights[kind, k] * first * second
            result += value
    return result


@compiled
def unpack(runs: Array, packed: Array, u: Array) -> None:
    """`packed` has an entry for each node of the runs, in order."""
    k = uint64(0)
    for start, stop in runs:
        for i in range(uint64(start), uint64(stop)):
            u[i] = packed[k]
            k += uint64(1)


@compiled
def pack(runs: Array, packed: Array, u: Array) -> None:
    k = uint64(0)
    for start, stop in runs:
        for i in range(uint64(start), uint64(stop)):
            packed[k] = u[i]
            k += uint64(1)


@compiled
def add_differences(runs: Array, packed: Array, u: Array, offset: int, factor: float) -> None:
    k = uint64(0)
    for start, stop in runs:
        for i in range(start, stop):
            packed[k] += factor * (u[uint64(i)] - u[uint64(i + offset)])
            k += uint64(1)


@compiled
def scatter_add(places: Array, values: Array, sums: Array) -> None:
    for i in range(len(places)):
        sums[uint64(places[i])] += values[i]


@compiled
def dot(u: Array, v: Array) -> float:
    result = 0.0
    for i in range(len(u)):
        result += np.float64(u[i]) * v[i]
    return result


@compiled
def combine(u: Array, keep: float, v: Array, add: float) -> None:
    """u = keep u + add v."""
    for i in range(len(u)):
        u[i] = keep * u[i] + add * v[i]
