"""A large network solved by flexible CG, with no matrix on its finest level."""

import itertools

import numpy as np

from ...exceptions import SolverError
from ...plumbing import progress, threads
from ...plumbing.parallel import chunks, largest, total
from ...plumbing.types import Array
from . import kernels
from .multigrid import MultigridHierarchy
from .network import Network
from .operator import NetworkOperator, on_blocks

# Up to this contrast, vectors of float32 leave κ* right to about 1e-10.
_SINGLE_PRECISION_CONTRAST = 100.0
_MOST_STEPS = 1000
# Stopping tolerances on the energy. The tighter is used if χ itself is wanted, and at a high
# contrast, where the steps may be small for a while before a slow mode appears.
_TOLERANCE, _TIGHT_TOLERANCE = 1e-8, 1e-10
# Threads share a vector in pieces of this many entries.
_PIECE = 1 << 21


class MatrixFreeSolver:
    """Solves with K, or with K + diag(m), where `masses` has m for each kind of node. Collective.

    `kappa_ratio` is the largest κ over the least. `precise` says that χ is wanted, not only κ*.
    `levels` are those of an earlier solver for the same image and scheme.
    """

    @threads.blas_on_one()  # MUMPS must factorise with as many threads as it solves with.
    def __init__(
        self,
        network: Network,
        kappa_ratio: float,
        precise: bool,
        masses: Array | None = None,
        levels: MultigridHierarchy | None = None,
    ) -> None:
        self._network, self._comm, self._kappa_ratio = network, network.comm, kappa_ratio
        high_contrast = kappa_ratio > _SINGLE_PRECISION_CONTRAST
        self._tolerance = _TIGHT_TOLERANCE if precise or high_contrast else _TOLERANCE
        # A poor conductor may hold only this share of the energy, and χ must converge in it too.
        self._least_energy_share = 1 / kappa_ratio if high_contrast else 1.0
        self.dtype = np.float64 if high_contrast or masses is not None else np.float32
        masses = np.zeros(len(network.weights)) if masses is None else masses
        self._operator = NetworkOperator(network, masses, self.dtype, levels)
        self.levels = self._operator.levels

    @threads.blas_on_one()
    def solve(self, load: Array, tolerance: float, start: float | None = None) -> Array:
        """A⁻¹ load, on the padded slab. The load is overwritten.

        It stops when two steps together lower the energy by less than `tolerance` times a
        reference. If the energy at the `start` is given, the reference is the energy that is left,
        which tends to κ*. Otherwise it is the total decrease so far.
        """
        network, r = self._network, load.ravel()
        scale = largest(self._comm, np.array([r.min(), r.max()]))
        x, z, p, q = (np.zeros(r.size, r.dtype) for _ in range(4))
        r /= scale or 1.0
        decreases, total_decrease, curvature = [np.inf], 0.0, np.inf
        eps = np.finfo(r.dtype).eps
        while scale:
            self._operator.precondition(r, z)
            slope, overlap = self._products(z, r, q)
            if abs(slope) * scale**2 <= 100 * eps**2 * total_decrease:
                break  # The residual is only rounding.
            _combine(p, -overlap / curvature, z, 1.0)
            curvature = float(total(self._comm, np.array(self._operator.multiply(p, q))))
            if not curvature > 0 or len(decreases) > _MOST_STEPS:
                raise SolverError(
                    f"The voxel solver did not converge in {len(decreases)} steps, at a contrast "
                    f"of {self._kappa_ratio:.1e}. Lower that, or set petsc_options "
                    "(pc_type = 'gamg', say)."
                )
            _combine(x, 1.0, p, slope / curvature)
            _combine(r, 1.0, q, -slope / curvature)
            decreases.append(slope**2 / curvature * scale**2)
            total_decrease += decreases[-1]
            progress.advance(len(decreases) - 1)
            reference = total_decrease
            if start is not None:
                left = max(start - total_decrease, 100 * eps * start)
                reference = min(left, self._least_energy_share * start)
            if sum(decreases[-2:]) <= tolerance * reference:
                # Small steps may also mean a stall. A plain sweep would then still gain much.
                self._operator.sweep(r, z)
                if self._products(z, r)[0] * scale**2 <= tolerance * reference:
                    break
        x *= scale
        return x.reshape(network.shape)

    def _products(self, z: Array, *others: Array) -> Array:
        """Those of z with each of the others, which are 0 but at the unknowns, over all ranks."""

        def of_piece(piece: slice) -> list[float]:
            return [kernels.dot(z[piece], other[piece]) for other in others]

        return total(self._comm, np.sum(threads.mapped(of_piece, chunks(len(z), _PIECE)), axis=0))

    def corrector(self, direction: int) -> Array:
        """χ_j on the padded slab."""
        network = self._network
        of_kinds = (network.energy_weights * network.coordinate_steps(direction) ** 2).sum(axis=1)
        start = float(total(self._comm, network.kind_counts() @ of_kinds))  # The energy of χ = 0.
        return self.solve(network.load(direction, self.dtype), self._tolerance, start)

    def energies(self, correctors: dict[int, Array]) -> Array:
        """Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j)."""
        network, sums = self._network, np.zeros((len(correctors),) * 2)
        pairs = [(network.coordinate_steps(j), chi.ravel()) for j, chi in correctors.items()]
        blocks = network.blocks_of(network.kinds > 0)
        edges = network.kinds.ravel(), network.energy_weights, network.offsets
        for a, b in itertools.combinations_with_replacement(range(len(pairs)), 2):
            sums[a, b] = sums[b, a] = sum(
                on_blocks(blocks, kernels.energy, edges, *pairs[a], *pairs[b])
            )
        return total(self._comm, sums)

    def destroy(self) -> None:
        self._operator.release()


def _combine(u: Array, keep: float, v: Array, add: float) -> None:
    """u = keep u + add v."""
    threads.mapped(
        lambda part: kernels.combine(u[part], keep, v[part], add), chunks(len(u), _PIECE)
    )
