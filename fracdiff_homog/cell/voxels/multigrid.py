"""Aggregation multigrid for large voxel networks.

Two steps of flexible CG on each coarse level (Notay's K-cycle) make up for the piecewise constant
interpolation. PETSc solves the coarsest level.

The levels are built once for an image, as if no node were fixed. The directions differ only in the
nodes that they fix, and those enter as a leak from the aggregates beside them.
"""

import numpy as np
from numpy.typing import DTypeLike

from ...plumbing import limits, threads
from ...plumbing.linear import LinearSolver, default_options, is_direct
from ...plumbing.parallel import total
from ...plumbing.types import Array
from ..contrast import PIVOTS
from . import aggregation, index_limits, kernels
from .graph import Graph
from .lattice import Lattice

# Piecewise constants overrate the energy of a smooth field up to twofold, so each level's weights
# are divided by this.
OVER_CORRECTION = 1.5
# Coarsening ends at this many unknowns, or when a level would keep this share of them.
COARSEST, _STALLED = 10_000, 0.8


class MultigridHierarchy:
    """The aggregates of a network's nodes, and the graphs of all coarser levels. Collective."""

    def __init__(self, network: Lattice, dtype: DTypeLike) -> None:
        self.aggregates = np.zeros(network.kinds.size, np.int32)
        """That of each node, counted from 1 over all ranks. None spans two of the blocks."""
        self.graphs: list[Graph] = []
        self.parents: list[Array] = []
        """For each graph but the last, the aggregate of each of its rows."""
        positions = self._coarsen_network(network, dtype)
        while (graph := self.graphs[-1]).global_size > COARSEST:
            positions = positions // 2
            shape = tuple(positions.max(axis=1, initial=0).astype(int) + 1)
            cubes = np.ravel_multi_index(tuple(positions), shape)
            parents, roots = aggregation.of_rows(graph.starts, graph.columns, graph.weights, cubes)
            if graph.comm.allreduce(len(roots)) > _STALLED * graph.global_size:
                break
            self.graphs.append(_coarser(graph, parents, len(roots)))
            self.parents.append(parents)
            positions = positions[:, roots]
        limits.return_freed_memory()

    @property
    def first(self) -> int:
        """The number of this rank's first aggregate of nodes."""
        return self.graphs[0].first + 1

    def _coarsen_network(self, network: Lattice, dtype: DTypeLike) -> Array:
        """Form the first level. Returns its unknowns' lattice indices, a row for each axis."""
        kinds, comm, aggregates = network.kinds.ravel(), network.comm, self.aggregates
        blocks, partners = network.blocks_of(network.kinds > 0), _partners(network.steps)

        def aggregate(runs: Array) -> Array:
            starts = np.array(np.unravel_index(runs[:, 0], network.shape)) - 1
            parities = (starts[::-1].T % 2) @ 2 ** np.arange(network.dim)
            edges = kinds, network.weights, network.offsets
            return aggregation.of_nodes(runs, edges, partners, parities, aggregates)

        roots = threads.mapped(aggregate, blocks)
        counts = comm.allgather(own_count := sum(map(len, roots)))
        index_limits.check_rows(sum(counts))
        firsts = (1 + np.cumsum([sum(counts[: comm.rank]), *map(len, roots)])).tolist()
        for runs, first in zip(blocks, firsts):
            span = aggregates[runs[0, 0] : runs[-1, 1]]
            span += (span > 0) * np.int32(first - 1)
        network.update_ghosts(aggregates.reshape(network.shape))
        weights: Array = (network.weights / OVER_CORRECTION).astype(dtype)

        def rows(k: int) -> aggregation.Rows:
            edges, own = (kinds, weights, network.offsets), (firsts[0], own_count)
            count = len(roots[k])
            return aggregation.between_nodes(blocks[k], edges, aggregates, firsts[k], count, own)

        none: aggregation.Rows = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, dtype)
        lengths, columns, values = map(
            np.concatenate, zip(none, *threads.mapped(rows, range(len(blocks))))
        )
        self.graphs.append(Graph((lengths, columns, values), comm))
        first_nodes = np.concatenate([none[0], *roots])
        return (np.array(np.unravel_index(first_nodes, network.shape), dtype=np.int32) - 1) // 2


def _partners(offsets: Array) -> Array:
    """For each node of a cube of 2 × 2 × 2, which of its later neighbours are in the same cube.

    Each row holds indices into `offsets`, and is filled up with −1.
    """
    dim, later = offsets.shape[1], np.arange(len(offsets)) >= len(offsets) // 2
    partners = np.full((2**dim, 2**dim), -1)
    for corner, row in enumerate(partners):
        ends = offsets + (corner >> np.arange(dim) & 1)
        found = np.flatnonzero(later & ((ends >= 0) & (ends <= 1)).all(axis=1))
        row[: len(found)] = found
    return partners


def _coarser(graph: Graph, parents: Array, count: int) -> Graph:
    first = sum(graph.comm.allgather(count)[: graph.comm.rank])
    ghosts, which = np.unique(graph.with_ghosts(parents + first)[graph.size :], return_inverse=True)
    numbers = np.r_[first + np.arange(count), ghosts].astype(np.int32)
    of_columns = np.r_[parents, count + which].astype(np.int32)
    lengths, columns, weights = aggregation.between_rows(
        graph.starts, graph.columns, graph.weights, of_columns, count, len(numbers)
    )
    weights /= OVER_CORRECTION
    return Graph((lengths, numbers[columns], weights), graph.comm)


class KCycle:
    """An approximate solver for the first coarse level. Collective.

    `to_fixed` and `masses` are each aggregate's weight to fixed nodes, and its mass.
    """

    def __init__(
        self, levels: MultigridHierarchy, to_fixed: Array, masses: Array, network: Lattice
    ) -> None:
        self._graphs, self._parents = levels.graphs, levels.parents
        self._leaks, self._inverses = [], []
        for k, graph in enumerate(self._graphs):
            if k > 0:
                to_fixed, masses = (self._restrict(k - 1, each) for each in (to_fixed, masses))
            to_fixed = to_fixed / OVER_CORRECTION
            self._leaks.append((to_fixed + masses).astype(graph.weights.dtype))
            diagonal = graph.sums[0] + self._leaks[-1]
            self._inverses.append(np.divide(1, diagonal, out=0 * diagonal, where=diagonal > 0))
        index_limits.check_matrix(network.slabs, graph.size + len(graph.columns))
        self._matrix = graph.matrix(self._leaks[-1])
        options = default_options(self._matrix, network.dim, None) | PIVOTS
        if not is_direct(graph.global_size, network.dim, None):  # Coarsening has stalled.
            options |= {"ksp_max_it": 2, "ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        self._coarsest = LinearSolver(self._matrix, "the cell problem", options)

    def _restrict(self, level: int, values: Array) -> Array:
        sums = np.zeros(self._graphs[level + 1].size, values.dtype)
        kernels.scatter_add(self._parents[level], values, sums)
        return sums

    def solve(self, load: Array, level: int = 0) -> Array:
        if level == len(self._parents):
            return self._coarsest.solve(load.astype(float)).astype(load.dtype)
        graph, leak = self._graphs[level], self._leaks[level]

        def products(*pairs: tuple[Array, Array]) -> list[float]:
            return total(graph.comm, np.array([kernels.dot(*pair) for pair in pairs])).tolist()

        first = self._cycle(level, load)
        image = graph.apply(leak, first)
        curvature, slope = products((first, image), (first, load))
        if not curvature > 0:
            return first
        length = slope / curvature
        # A second step pays only if this level has under a third of the finer one's unknowns.
        if level > 0 and 3 * graph.global_size > self._graphs[level - 1].global_size:
            return length * first
        second = self._cycle(level, residual := load - length * image)
        whole, overlap, slope = products(
            (second, graph.apply(leak, second)), (second, image), (second, residual)
        )
        # Its curvature, once it has been made conjugate to the first.
        if not (rest := whole - overlap**2 / curvature) > 100 * np.finfo(load.dtype).eps * whole:
            return length * first
        kernels.combine(first, length - slope * overlap / curvature / rest, second, slope / rest)
        return first

    def _cycle(self, level: int, load: Array) -> Array:
        graph, inverses = self._graphs[level], self._inverses[level]
        u, residual = graph.forward(inverses, load)
        correction = self.solve(self._restrict(level, residual), level + 1)
        kernels.prolong(np.array([[0, len(u)]]), self._parents[level], 0, correction, u)
        graph.backward(inverses, load, u)
        return u

    def destroy(self) -> None:
        self._coarsest.destroy()
        self._matrix.destroy()
