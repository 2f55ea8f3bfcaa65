"""A network solved through its matrix: for small images, huge contrasts and `petsc_options`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy

from ...plumbing.linear import LinearSolver, default_options, from_csr
from ...plumbing.parallel import chunks, total
from ...plumbing.types import Array, PetscOptions
from .. import contrast
from . import index_limits
from .network import Network

# The most unknowns, by dimension, for which a factorisation beats multigrid.
DIRECT_LIMIT = {1: 10**9, 2: 300_000, 3: 20_000}
_BATCH = 1 << 15


class AssembledSolver:
    """A factorisation for a small network, and multigrid for a large one. Collective.

    `kappa_ratio` is the largest κ over the least. `precise` says that χ is wanted, not only κ*.
    """

    levels = None  # PETSc's multigrid has none to share with the next direction.

    def __init__(
        self, network: Network, kappa_ratio: float, precise: bool, options: PetscOptions
    ) -> None:
        self._network, self._nodes = network, np.flatnonzero(network.free)
        self._kinds, comm = network.kinds.ravel(), network.comm
        counts = comm.allgather(len(self._nodes))
        self._size, self._first = sum(counts), sum(counts[: comm.rank])
        if not self._size:
            return
        index_limits.check_rows(self._size)
        row_lengths = 1 + np.count_nonzero(network.weights, axis=1)
        index_limits.check_matrix(network.slabs, int(row_lengths[self._kinds[self._nodes]].sum()))
        rows = self._rows()
        matrix = from_csr(comm, rows, len(self._nodes))
        row_sum_errors = contrast.make_definite(matrix, kappa_ratio)
        has_own_preconditioner = any(key.lstrip("-") == "pc_type" for key in options or {})
        self._matrix, self._multigrid = matrix, None
        if has_own_preconditioner or self._size <= DIRECT_LIMIT[network.dim]:
            defaults, build = default_options(matrix, network.dim, options) | contrast.PIVOTS, None
        else:
            from .operator import NetworkOperator  # Imported late, since it loads Numba.

            raised = contrast.diagonal_shift(kappa_ratio) * network.weights.sum(axis=1)
            self._multigrid = NetworkOperator(network, raised, np.float64, None)
            defaults = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_norm_type": "natural"}
            build = self._multigrid.set_up
        # The error of κ* is about rtol² times the largest κ, and κ* may be as small as the least.
        rtol = max((1e-9 if precise else 1e-6) / np.sqrt(kappa_ratio), 1e-13)
        solver = LinearSolver(matrix, "the cell problem", defaults, options, rtol, build)
        self._minimiser = contrast.EnergyMinimiser(solver, row_sum_errors, kappa_ratio)

    def _edges(self, nodes: Array) -> Iterator[tuple[Array, Array, Array]]:
        """In batches: a column of nodes, their kinds, and a row of neighbours for each."""
        for batch in chunks(len(nodes), _BATCH):
            own = nodes[batch, None]
            yield own, self._kinds[own[:, 0]], own + self._network.offsets

    def _rows(self) -> "scipy.sparse.csr_array":
        """This rank's rows of the matrix, with global columns."""
        # Each node's row in the whole matrix; −1 for one that is no unknown.
        own_rows = self._first + np.arange(len(self._nodes), dtype=np.int32)
        numbers = self.spread(own_rows + 1).ravel() - 1
        blocks = [scipy.sparse.csr_array((0, self._size))]
        for own, kinds, others in self._edges(self._nodes):
            weights = self._network.weights[kinds]
            columns = numbers[np.hstack([own, others])]
            values = np.hstack([weights.sum(axis=1, keepdims=True), -weights])
            kept = (columns >= 0) & (values != 0)
            starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(np.int32)
            block = scipy.sparse.csr_array(
                (values[kept], columns[kept], starts), (len(own), self._size)
            )
            block.sum_duplicates()
            blocks.append(block)
        return scipy.sparse.vstack(blocks, format="csr")

    def spread(self, unknowns: Array) -> Array:
        """The unknowns as an array on the padded slab, with 0 at all other nodes."""
        values = np.zeros(self._network.shape, unknowns.dtype)
        values.ravel()[self._nodes] = unknowns
        self._network.update_ghosts(values)
        return values

    def corrector(self, direction: int) -> Array:
        """χ_j on the padded slab."""
        if not self._size:
            return self.spread(np.empty(0))

        def energy(unknowns: Array) -> float:
            return float(self.energies({direction: self.spread(unknowns)})[0, 0])

        load, residual = self._network.load(direction), partial(self._residual, direction)
        return self.spread(self._minimiser.solve(load.ravel()[self._nodes], residual, energy))

    def _residual(self, direction: int, unknowns: Array, load: float) -> Array:
        """Σ w (load Δy_j + Δχ) over the edges of each of this rank's unknowns."""
        chi, steps = self.spread(unknowns).ravel(), load * self._network.coordinate_steps(direction)
        sums = [
            (self._network.weights[kinds] * (steps[kinds] + (chi[others] - chi[own]))).sum(axis=1)
            for own, kinds, others in self._edges(self._nodes)
        ]
        return np.concatenate([np.empty(0), *sums])

    def energies(self, correctors: dict[int, Array]) -> Array:
        """Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j)."""
        network, sums = self._network, np.zeros((len(correctors),) * 2)
        pairs = [(network.coordinate_steps(j), chi.ravel()) for j, chi in correctors.items()]
        for own, kinds, others in self._edges(np.flatnonzero(self._kinds)):
            slopes = np.array([(up[kinds] + (chi[others] - chi[own])).ravel() for up, chi in pairs])
            sums += (slopes * network.energy_weights[kinds].ravel()) @ slopes.T
        return total(network.comm, sums)

    def destroy(self) -> None:
        if self._size:
            self._minimiser.solver.destroy()
            self._matrix.destroy()
            if self._multigrid is not None:
                self._multigrid.release()
