"""A coarse level of the multigrid: a network of conductances in compressed rows.

    (A u)_i = Σ_j w_ij (u_i − u_j) + leak_i u_i.

The leak stands for the edges to fixed nodes, and for any mass. It is kept apart from the weights,
so that nothing cancels, and so that one network serves all directions.

The rows are divided into blocks that do not depend on the number of threads. Gauss-Seidel sweeps
each block on its own, with the old values of all others, as it does those of other ranks.

A row's edges come in fours, filled up with edges of no weight to the row itself. Most rows then
have equally many, so the processor foresees where each loop ends, which doubles its speed.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy
from numba import uint64
from numba.extending import register_jitable
from petsc4py import PETSc

from ...plumbing import threads
from ...plumbing.jit import compiled
from ...plumbing.linear import from_csr
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from .aggregation import Rows

# A block has about this many edges, which take a millisecond.
_BLOCK_EDGES = 600_000


type Block = tuple[int, int, Array, Array, Array, Array]
"""The range of its rows, and the graph's starts, middles, columns and weights."""


class Graph:
    """This rank's rows. It is given the other ends of its edges by global numbers. Collective.

    Its own `columns` are local: this rank's unknowns, and then the `ghosts` of other ranks.
    """

    def __init__(self, rows: Rows, comm: Comm) -> None:
        lengths, self.columns, self.weights = rows
        self.comm, self.size = comm, len(lengths)
        self.starts = np.r_[0, np.cumsum(lengths, dtype=np.int64)]
        firsts = np.cumsum([0, *comm.allgather(self.size)])
        self.first, self.global_size = int(firsts[comm.rank]), int(firsts[-1])
        self.ghosts = np.empty(0, np.int32)
        if comm.size > 1:
            self._find_ghosts(firsts)
        count = 1 + len(self.columns) // _BLOCK_EDGES
        ends = (self.size * np.arange(count + 1) // count).tolist()
        self._blocks = list(itertools.pairwise(ends))
        self.sums = np.empty((2, self.size), self.weights.dtype)
        """Those of each row's positive weights, and of its negative ones."""
        self._arrange()

    def _arrange(self) -> None:
        """In each row, the edges before its middle will lead to earlier rows of the same block."""
        given = self.starts, self.columns, self.weights
        counts = np.empty((self.size, 2), np.int32)
        threads.mapped(lambda block: _count_edges(*block, *given, counts, self.sums), self._blocks)
        ends = np.r_[0, np.cumsum(counts, dtype=np.int64)]
        self.starts, self._middles = ends[::2].copy(), ends[1::2].copy()
        self.columns = np.empty(ends[-1], self.columns.dtype)
        self.weights = np.zeros(ends[-1], self.weights.dtype)
        self._on_blocks(_fill, *given)

    def _find_ghosts(self, firsts: Array) -> None:
        is_far = (self.columns < self.first) | (self.columns >= self.first + self.size)
        self.ghosts, which = np.unique(self.columns[is_far], return_inverse=True)
        self.columns -= self.first
        self.columns[is_far] = self.size + which
        wanted = np.split(self.ghosts, np.searchsorted(self.ghosts, firsts[1:-1]))
        asked = self.comm.alltoall(wanted)
        self._sent = np.concatenate(asked) - self.first
        self._counts = [[len(part) for part in parts] for parts in (asked, wanted)]

    def with_ghosts(self, u: Array) -> Array:
        """A copy of u, followed by its values on the ghosts. Collective."""
        result = np.empty(self.size + len(self.ghosts), u.dtype)
        result[: self.size] = u
        if self.comm.size > 1:
            sent, received = u[self._sent], result[self.size :]
            self.comm.Alltoallv([sent, self._counts[0]], [received, self._counts[1]])
        return result

    def _on_blocks(self, kernel: Callable[..., None], *arrays: Array) -> None:
        rows = self.starts, self._middles, self.columns, self.weights
        threads.mapped(lambda block: kernel((*block, *rows), *arrays), self._blocks)

    def apply(self, leak: Array, u: Array) -> Array:
        self._on_blocks(_apply, leak, self.with_ghosts(u), out := np.empty_like(u))
        return out

    def forward(self, inverses: Array, load: Array) -> tuple[Array, Array]:
        """A forward sweep from u = 0, and the residual that it leaves."""
        u, residual = np.zeros_like(load), np.empty_like(load)
        self._on_blocks(_forward, inverses, load, u)
        self._on_blocks(_residual, self.sums[1], self.with_ghosts(u), residual)
        return u, residual

    def backward(self, inverses: Array, load: Array, u: Array) -> None:
        self._on_blocks(_backward, inverses, self.sums[1], load, self.with_ghosts(u), u)

    def matrix(self, leak: Array) -> PETSc.Mat:
        """A in float64. The two ends of an edge have rounded its weight apart, so take the mean."""
        numbers = np.r_[self.first + np.arange(self.size), self.ghosts]
        shape, halves = (self.size, self.global_size), self.weights.astype(float) / -2
        rows = scipy.sparse.csr_array((halves, numbers[self.columns], self.starts), shape)
        rows = rows + scipy.sparse.eye_array(*shape, k=self.first, format="csr")  # To hold a place.
        rows.sum_duplicates()
        matrix = from_csr(self.comm, rows, self.size)
        diagonal = matrix.createVecLeft()
        matrix.setDiagonal(diagonal)
        matrix.axpy(1.0, transpose := matrix.copy().transpose())
        transpose.destroy()
        diagonal.array[:] = leak - matrix.getRowSum().array_r
        matrix.setDiagonal(diagonal)
        return matrix


@compiled
def _count_edges(
    low: int, high: int, starts: Array, columns: Array, weights: Array, counts: Array, sums: Array
) -> None:
    """How many places each row needs before and after its middle, and the sums of its weights."""
    for i in range(low, high):
        earlier, positive, negative = 0, 0.0, 0.0
        for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
            earlier += (low <= columns[entry]) & (columns[entry] < i)
            positive += max(weights[entry], 0.0)
            negative += min(weights[entry], 0.0)
        later = starts[i + 1] - starts[i] - earlier
        counts[i, 0], counts[i, 1] = (earlier + 3) // 4 * 4, (later + 3) // 4 * 4
        sums[0, i], sums[1, i] = positive, negative


@register_jitable(inline="always")
def _weighted_sum(start: int, stop: int, columns: Array, weights: Array, u: Array) -> float:
    value = weights.dtype.type(0)
    for four in range(start, stop, 4):
        for entry in range(4):
            value += weights[uint64(four + entry)] * u[uint64(columns[uint64(four + entry)])]
    return value


# The smoother's diagonal leaves out the negative weights, whose sum is `negative`.
@compiled
def _fill(block: Block, old_starts: Array, old_columns: Array, old_weights: Array) -> None:
    low, high, starts, middles, columns, weights = block
    for i in range(low, high):
        before, after = starts[i], middles[i]
        for entry in range(uint64(starts[i]), uint64(starts[i + 1])):
            columns[entry] = i
        for entry in range(uint64(old_starts[i]), uint64(old_starts[i + 1])):
            j = old_columns[entry]
            is_earlier = (low <= j) & (j < i)
            place = uint64(before if is_earlier else after)
            columns[place], weights[place] = j, old_weights[entry]
            before, after = before + is_earlier, after + 1 - is_earlier


@compiled
def _apply(block: Block, leak: Array, u: Array, out: Array) -> None:
    low, high, starts, _, columns, weights = block
    for i in range(low, high):
        here = u[i]
        value = leak[i] * here
        for four in range(starts[i], starts[i + 1], 4):
            for k in range(4):
                entry = uint64(four + k)
                value += weights[entry] * (here - u[uint64(columns[entry])])
        out[i] = value


@compiled
def _forward(block: Block, inverses: Array, load: Array, u: Array) -> None:
    low, high, starts, middles, columns, weights = block
    for i in range(low, high):
        u[i] = (load[i] + _weighted_sum(starts[i], middles[i], columns, weights, u)) * inverses[i]


@compiled
def _residual(block: Block, negative: Array, u: Array, out: Array) -> None:
    """After a forward sweep, it is what that sweep left out."""
    low, high, starts, middles, columns, weights = block
    for i in range(low, high):
        out[i] = _weighted_sum(middles[i], starts[i + 1], columns, weights, u) - negative[i] * u[i]


@compiled
def _backward(
    block: Block, inverses: Array, negative: Array, load: Array, old: Array, u: Array
) -> None:
    low, high, starts, _, columns, weights = block
    for i in range(high - 1, low - 1, -1):
        value = load[i] - negative[i] * u[i]
        for four in range(starts[i], starts[i + 1], 4):
            for k in range(4):
                j, weight = columns[uint64(four + k)], weights[uint64(four + k)]
                value += weight * (u[uint64(j)] if low <= j < high else old[uint64(j)])
        u[i] = value * inverses[i]
