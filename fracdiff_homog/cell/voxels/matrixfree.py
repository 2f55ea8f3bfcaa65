"""A large network solved by flexible CG, with no matrix on its finest level.

The preconditioner is a Gauss-Seidel sweep, a correction on aggregates, and a sweep back. The
aggregates have a matrix an eighth of the size, which goes to the multigrid on PETSc.
"""

import itertools

import numpy as np
import scipy

from ...exceptions import SolverError
from ...plumbing import limits, progress
from ...plumbing.linear import LinearSolver, from_csr
from ...plumbing.parallel import largest, total
from ...plumbing.types import Array
from .. import contrast
from . import index_limits, kernels
from .multigrid import OVER_CORRECTION, MultigridHierarchy
from .network import Network

# Up to this contrast, vectors of float32 leave κ* right to about 1e-10.
_SINGLE_PRECISION_CONTRAST = 100.0
_MOST_STEPS = 1000
# Stopping tolerances on the energy. The tighter is used if χ itself is wanted, and at a high
# contrast, where the steps may be small for a while before a slow mode appears.
_TOLERANCE, _TIGHT_TOLERANCE = 1e-8, 1e-10


class MatrixFreeSolver:
    """Solves with K, or with K + diag(m), where `masses` has m for each kind of node. Collective.

    `kappa_ratio` is the largest κ over the least. `precise` says that χ is wanted, not only κ*.
    """

    def __init__(
        self, network: Network, kappa_ratio: float, precise: bool, masses: Array | None = None
    ) -> None:
        self._network, self._comm, self._kappa_ratio = network, network.comm, kappa_ratio
        high_contrast = kappa_ratio > _SINGLE_PRECISION_CONTRAST
        self._tolerance = _TIGHT_TOLERANCE if precise or high_contrast else _TOLERANCE
        # A poor conductor may hold only this share of the energy, and χ must converge in it too.
        self._least_energy_share = 1 / kappa_ratio if high_contrast else 1.0
        self.dtype = np.float64 if high_contrast or masses is not None else np.float32
        masses = np.zeros(len(network.weights)) if masses is None else masses
        self._runs = runs_of(network.free)
        # Long voxels, or a matrix κ, give Q1 some negative weights. The smoother leaves them out of
        # its diagonal. It then converges even though the ghost layers are a sweep out of date.
        diagonal = np.maximum(network.weights, 0).sum(axis=1) + masses
        self._excess = np.maximum(-network.weights, 0).sum(axis=1).astype(self.dtype)
        inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        common = (self._runs, network.kinds.ravel(), network.weights.astype(self.dtype))
        self._offsets = tuple(network.offsets.tolist())
        self._operator = (*common, masses.astype(self.dtype), self._offsets)
        self._smoother = (*common, inverses.astype(self.dtype), self._offsets)
        self._coarsen(masses)
        limits.return_freed_memory()

    def _coarsen(self, masses: Array) -> None:
        """Form the aggregates, their matrix PᵀAP, and its multigrid solver."""
        network, comm = self._network, self._comm
        nodes = (self._runs, network.kinds.ravel(), network.weights)
        starts = np.array(np.unravel_index(self._runs[:, 0], network.shape)) - 1
        parities = (starts[::-1].T % 2) @ 2 ** np.arange(network.dim)
        aggregates, roots = kernels.aggregate(
            *nodes,
            network.offsets,
            network.free.ravel(),
            _partners(network.stencil.offsets),
            parities,
        )
        counts = comm.allgather(len(roots))
        index_limits.check_rows(sum(counts))
        self._aggregates, self._count = aggregates, len(roots)
        self._first = sum(counts[: comm.rank]) + 1
        np.add(aggregates, self._first - 1, out=aggregates, where=aggregates > 0)
        network.exchange(aggregates.reshape(network.shape))
        values, columns, row_starts = kernels.coarsened(
            *nodes, OVER_CORRECTION * masses, network.offsets, aggregates, self._first, self._count
        )
        index_limits.check_matrix(network.slabs, len(values))
        entries = (values, columns, row_starts.astype(np.int32))
        rows = scipy.sparse.csr_array(entries, shape=(self._count, sum(counts)))
        rows.sum_duplicates()
        rows.data /= OVER_CORRECTION
        matrix = from_csr(comm, rows, self._count)
        positions = (np.array(np.unravel_index(roots, network.shape), dtype=np.int32) - 1) // 2
        self._levels = MultigridHierarchy.of(matrix, rows, positions)
        options = self._levels.options(network.dim) | contrast.PIVOTS
        if self._levels.prolongations:
            options |= {"ksp_max_it": 2, "ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        self._coarse = LinearSolver(matrix, "the cell problem", options, build=self._levels.build)

    def _sweep(self, r: Array, z: Array) -> None:
        """A forward Gauss-Seidel sweep for A z = r, from z = 0."""
        for axis in range(self._network.dim):
            np.moveaxis(z.reshape(self._network.shape), axis, 0)[[0, -1]] = 0
        kernels.forward(*self._smoother, r, z)

    def _precondition(self, r: Array, z: Array) -> None:
        network, grid = self._network, z.reshape(self._network.shape)
        self._sweep(r, z)
        network.exchange(grid)
        load = np.zeros(self._count)
        kernels.restrict(*self._operator, r, z, self._aggregates, self._first, load)
        kernels.prolong(self._runs, self._aggregates, self._first, self._coarse.solve(load), z)
        network.exchange(grid)
        kernels.backward(*self._smoother, self._excess, r, z)

    def solve(self, load: Array, tolerance: float, start: float | None = None) -> Array:
        """A⁻¹ load, on the padded slab. The load is overwritten.

        It stops when two steps together lower the energy by less than `tolerance` times a
        reference. If the energy at the `start` is given, the reference is the energy that is left,
        which tends to κ*. Otherwise it is the total decrease so far.
        """
        network, r = self._network, load.ravel()
        scale = largest(self._comm, np.array([r.min(), r.max()]))
        x, z, p = (np.zeros_like(r) for _ in range(3))
        q = z  # To save memory, q = A p overwrites z, which is not needed once p has been updated.
        r /= scale or 1.0
        decreases, total_decrease, curvature = [np.inf], 0.0, np.inf
        eps = np.finfo(r.dtype).eps
        while scale:
            self._precondition(r, z)
            slope, overlap = self._products(z, r, p)
            if abs(slope) * scale**2 <= 100 * eps**2 * total_decrease:
                break  # The residual is only rounding.
            kernels.combine(p, -overlap / curvature, z, 1.0)
            network.exchange(p.reshape(network.shape))
            curvature = float(total(self._comm, np.array(kernels.apply(*self._operator, p, q))))
            if not curvature > 0 or len(decreases) > _MOST_STEPS:
                raise SolverError(
                    f"The voxel solver did not converge in {len(decreases)} steps, at a contrast "
                    f"of {self._kappa_ratio:.1e}. Lower that, or set petsc_options "
                    "(pc_type = 'gamg', say)."
                )
            kernels.combine(x, 1.0, p, slope / curvature)
            kernels.combine(r, 1.0, q, -slope / curvature)
            decreases.append(slope**2 / curvature * scale**2)
            total_decrease += decreases[-1]
            progress.advance(len(decreases) - 1)
            reference = total_decrease
            if start is not None:
                left = max(start - total_decrease, 100 * eps * start)
                reference = min(left, self._least_energy_share * start)
            if sum(decreases[-2:]) <= tolerance * reference:
                # Small steps may also mean a stall. A plain sweep would then still gain much.
                self._sweep(r, z)
                if self._products(z, r, p)[0] * scale**2 <= tolerance * reference:
                    break
        x *= scale
        return x.reshape(network.shape)

    def _products(self, z: Array, r: Array, p: Array) -> Array:
        """The two inner products of a step of flexible CG, z·r and z·A p, over all ranks."""
        return total(self._comm, np.array(kernels.products(*self._operator, z, r, p)))

    def corrector(self, direction: int) -> Array:
        """χ_j on the padded slab."""
        start = self.energies({direction: np.zeros(self._network.shape, self.dtype)})[0, 0]
        return self.solve(self._network.load(direction, self.dtype), self._tolerance, start)

    def energies(self, correctors: dict[int, Array]) -> Array:
        """Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j)."""
        network, sums = self._network, np.zeros((len(correctors),) * 2)
        pairs = [(network.coordinate_steps(j), chi.ravel()) for j, chi in correctors.items()]
        for a, b in itertools.combinations_with_replacement(range(len(pairs)), 2):
            sums[a, b] = sums[b, a] = kernels.energy(
                network.kinds.ravel(), network.energy_weights, self._offsets, *pairs[a], *pairs[b]
            )
        return total(self._comm, sums)

    def destroy(self) -> None:
        self._coarse.destroy()
        self._levels.destroy()


def runs_of(mask: Array) -> Array:
    """A row (start, stop) for each run of consecutive True entries of a flattened, padded mask."""
    flat = mask.ravel()
    return np.flatnonzero(flat[1:] != flat[:-1]).reshape(-1, 2) + 1


def _partners(offsets: Array) -> Array:
    """For each node of a block of 2 × 2 × 2, which of its later neighbours are in the same block.

    Each row holds indices into `offsets`, and is filled up with −1.
    """
    dim, later = offsets.shape[1], np.arange(len(offsets)) >= len(offsets) // 2
    partners = np.full((2**dim, 2**dim), -1)
    for corner, row in enumerate(partners):
        ends = offsets + (corner >> np.arange(dim) & 1)
        found = np.flatnonzero(later & ((ends >= 0) & (ends <= 1)).all(axis=1))
        row[: len(found)] = found
    return partners
