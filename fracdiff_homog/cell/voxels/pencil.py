"""M and K of a large image, for the memory of its cell. The capacity is lumped at the nodes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...fractional.system import Pencil
from ...media import conductivity
from ...media.layouts import VoxelLayout
from ...media.slabs import lookup
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from . import index_limits, kernels
from .correctors import VoxelCorrectors
from .matrixfree import MatrixFreeSolver
from .multigrid import MultigridHierarchy
from .network import Network
from .solve import contrast_of
from .stencils import STENCILS


class VoxelPencil(Pencil):
    """A pencil without PETSc matrices. Integrals are divided by the sample's volume. Collective."""

    def __init__(self, layout: VoxelLayout, scheme: str, mirror: bool, comm: Comm) -> None:
        index_limits.check_image(layout, scheme, mirror, comm)
        self._layout, self._kappa_ratio = layout, contrast_of(layout, mirror, comm)
        self._network = network = Network(layout, STENCILS[scheme], mirror, None, comm)
        self.comm, self.dim, self.has_constant_nullspace = comm, layout.dim, True
        self._voxel_share = network.h.prod() / layout.volume
        self._stiffness_scale = network.kappa_scale / layout.volume
        self._kinds, self._blocks = network.kinds[network.free], network.blocks_of(network.free)
        self.local_size = len(self._kinds)
        self.size = comm.allreduce(self.local_size)
        self._masses = lookup(self._voxel_share * network.capacities, self._kinds)
        self.M, self.K = self._masses.__mul__, self._stiffness  # type: ignore[assignment]
        self._current: tuple[float, MatrixFreeSolver] | None = None
        """The latest σ and its solver. To save memory only one is kept."""
        self._levels: MultigridHierarchy | None = None

    def _spread(self, unknowns: Array) -> Array:
        values = np.zeros(self._network.shape)
        values[self._network.free] = unknowns
        return values

    def _stiffness(self, unknowns: Array) -> Array:
        network, u = self._network, self._spread(unknowns)
        network.update_ghosts(u)
        no_masses = np.zeros(len(network.weights))
        tables = network.kinds.ravel(), network.weights, no_masses, network.earlier_offsets
        out = np.zeros_like(u)
        for runs in self._blocks:
            kernels.apply(runs, tables, u.ravel(), out.ravel())
        return self._stiffness_scale * out[network.free]

    def solve(self, sigma: float, load: Array, rtol: float = 1e-12, brief: bool = False) -> Array:
        network, scale = self._network, sigma * self._stiffness_scale
        if self._current is None or self._current[0] != sigma:
            self.release()
            masses = self._voxel_share * network.capacities / scale
            solver = MatrixFreeSolver(network, self._kappa_ratio, True, masses, self._levels)
            self._current, self._levels = (sigma, solver), solver.levels
        return self._current[1].solve(self._spread(load / scale), max(rtol**2, 1e-14))[network.free]

    def release(self, sigma: float | None = None) -> None:
        if self._current is not None:
            self._current[1].destroy()
        self._current = None

    @property
    def diagonal(self) -> Array:
        return lookup(self._stiffness_scale * self._network.weights.sum(axis=1), self._kinds)

    @property
    def mass_diagonal(self) -> Array:
        return self._masses

    @cached_property
    def volumes(self) -> Array:
        return lookup(self._voxel_share * self._network.volumes, self._kinds)

    @property
    def components(self) -> Array:
        numbers = self._network.on_nodes(self._network.components.numbers, np.maximum)
        return numbers[self._network.free].astype(int) - 1

    def transport(self, chi: VoxelCorrectors, axes: Sequence[int]) -> Array:
        """g = Σ_j κ (e_j + ∇χ_j)·(e_j + ∇χ_j) at the voxels' centres, summed at the nodes."""
        network, index = self._network, self._layout.slab(self.comm)[1]
        kappa = conductivity.as_matrices(self._layout.phases.kappa, self.dim) / network.kappa_scale
        energy = np.zeros(index.shape, chi.chi[0].dtype)
        for j in axes:
            own = chi.total_gradient(j)
            for a, b in np.argwhere(kappa.any(axis=0)):
                energy += lookup(kappa[:, a, b].astype(energy.dtype), index) * own[a] * own[b]
        energy *= network.components.numbers > 0
        return network.on_nodes(energy, np.add)[network.free].astype(float)

    def fields(self, rows: Array) -> Callable[[Array], Array]:
        """Turn rows of values in the finite volumes into fields that can be evaluated anywhere.

        Each corner takes the mean of the open voxels that meet there.
        """
        network, inner = self._network, (slice(1, -1),) * self.dim

        def at_corners(on_nodes: Array) -> Array:
            sums = network.padded(on_nodes[inner].astype(np.float32))
            for axis in range(self.dim):
                along = np.moveaxis(sums, axis, 0)
                sums = np.moveaxis(along[1:] + along[:-1], 0, axis)
            return sums

        counts = np.maximum(at_corners(network.free), 1)
        grids = [at_corners(self._spread(row)) / counts for row in rows]
        return VoxelCorrectors(self._layout.size, network.slabs, grids, np.empty(0)).values
