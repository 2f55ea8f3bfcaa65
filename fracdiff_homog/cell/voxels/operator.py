"""A network's matrix A, which is never formed, and its multigrid preconditioner.

The preconditioner is a Gauss-Seidel sweep, a correction on aggregates, and a sweep back. Threads
share the work by blocks of planes. A sweep takes the even blocks and then the odd ones, so that no
thread reads what another writes, and any number of them gives the same digits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ...plumbing import threads
from ...plumbing.types import Array
from . import kernels
from .lattice import Lattice
from .multigrid import KCycle, MultigridHierarchy


class NetworkOperator:
    """A = K + diag(m), where `masses` has m for each kind of node. Collective.

    Its vectors are flat, and cover the padded slab. `levels` are those of an earlier operator for
    the same image and scheme.
    """

    def __init__(
        self, network: Lattice, masses: Array, dtype: DTypeLike, levels: MultigridHierarchy | None
    ) -> None:
        self._network, self.dtype = network, dtype
        self.levels = levels or MultigridHierarchy(network, self.dtype)
        self.blocks = network.blocks_of(network.free)
        # Long voxels, or a matrix κ, give Q1 some negative weights. The smoother leaves them out of
        # its diagonal. It then converges even though the ghost nodes are a sweep out of date.
        diagonal = np.maximum(network.weights, 0).sum(axis=1) + masses
        self._excess = np.maximum(-network.weights, 0).sum(axis=1).astype(self.dtype)
        inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        common = (network.kinds.ravel(), network.weights.astype(self.dtype, copy=False))
        self._operator = (*common, masses.astype(self.dtype), network.earlier_offsets)
        self._smoother = (*common, inverses.astype(self.dtype), network.earlier_offsets)
        self._aggregates = self.levels.aggregates, self.levels.first
        network.update_ghosts(free := network.free.astype(np.uint8))
        leaks = np.zeros((2, self.levels.graphs[0].size))
        edges = network.kinds.ravel(), network.weights, network.offsets
        on_blocks(self.blocks, kernels.leaks, edges, masses, free.ravel(), *self._aggregates, leaks)
        self._coarse = KCycle(self.levels, leaks[0], leaks[1], network)

    def sweep(self, r: Array, z: Array) -> None:
        """A forward Gauss-Seidel sweep for A z = r, from z = 0."""
        network, reach = self._network, -int(self._network.offsets[0])
        for axis in range(network.dim):
            np.moveaxis(z.reshape(network.shape), axis, 0)[[0, -1]] = 0
        for runs in self.blocks[::2]:
            z[runs[0, 0] - reach : runs[0, 0]] = 0
        for blocks in (self.blocks[::2], self.blocks[1::2]):
            on_blocks(blocks, kernels.forward, self._smoother, r, z)

    def precondition(self, r: Array, z: Array) -> None:
        """z ≈ A⁻¹ r."""
        network, grid = self._network, z.reshape(self._network.shape)
        self.sweep(r, z)
        network.update_ghosts(grid)
        load = np.zeros(self.levels.graphs[0].size, self.dtype)
        on_blocks(self.blocks, kernels.restrict, self._operator, r, z, *self._aggregates, load)
        on_blocks(self.blocks, kernels.prolong, *self._aggregates, self._coarse.solve(load), z)
        network.update_ghosts(grid)
        for blocks in (self.blocks[1::2], self.blocks[::2]):
            on_blocks(blocks, kernels.backward, self._smoother, self._excess, r, z)

    def multiply(self, p: Array, out: Array) -> float:
        """out = A p. Returns this rank's part of p·out."""
        self._network.update_ghosts(p.reshape(self._network.shape))
        return sum(on_blocks(self.blocks, kernels.apply, self._operator, p, out))

    def set_up(self, pc: PETSc.PC) -> None:
        """Become the preconditioner of a KSP, whose vectors hold only the unknowns."""
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's name for `precondition`."""
        free = self._network.free.ravel()
        r, z = np.zeros((2, len(free)))
        r[free] = load.array_r
        self.precondition(r, z)
        result.array[:] = z[free]

    def release(self) -> None:
        self._coarse.destroy()


def on_blocks[T](blocks: Sequence[Array], kernel: Callable[..., T], *arguments: Any) -> list[T]:
    return threads.mapped(lambda runs: kernel(runs, *arguments), blocks)
