"""A lattice's operator on vectors that hold only its unknowns, to save memory in a pore space."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...plumbing import threads
from ...plumbing.types import Array
from . import kernels
from .lattice import Lattice
from .operator import NetworkOperator


class Scratch:
    """Two arrays on the padded slab in each precision, which several operators share."""

    def __init__(self, size: int) -> None:
        self.double = np.zeros((2, size))
        self.single = self.double[1].view(np.float32).reshape(2, size)


class PackedOperator:
    """A in double precision, and its multigrid cycle in single. Collective.

    `masses` has what each kind of node adds to the diagonal.
    """

    def __init__(self, lattice: Lattice, scratch: Scratch, masses: Array | None = None) -> None:
        masses = np.zeros(len(lattice.weights)) if masses is None else masses
        self.lattice, self._scratch = lattice, scratch
        self._operator = NetworkOperator(lattice, masses, np.float32, None)
        counts = [int(np.diff(runs).sum()) for runs in self._operator.blocks]
        ends = [0, *itertools.accumulate(counts)]
        self.size = ends[-1]
        self._parts = list(zip(self._operator.blocks, map(slice, ends, ends[1:])))

    def on_blocks(self, kernel: Callable[..., None], packed: Array, *others: Any) -> None:
        threads.mapped(lambda part: kernel(part[0], packed[part[1]], *others), self._parts)

    def unpacked(self, packed: Array, out: Array | None = None) -> Array:
        """The values on the flattened slab, with its ghosts."""
        out = np.empty(self.lattice.kinds.size, packed.dtype) if out is None else out
        out.fill(0)
        self.on_blocks(kernels.unpack, packed, out)
        self.lattice.update_ghosts(out.reshape(self.lattice.shape))
        return out

    def multiply(self, u: Array, out: Array) -> Array:
        """out = A u. Returns u unpacked, which is valid until the scratch is used again."""
        whole, image = self._scratch.double
        self._operator.multiply(self.unpacked(u, whole), image)
        self.on_blocks(kernels.pack, out, image)
        return whole

    def precondition(self, r: Array, z: Array) -> None:
        """z ≈ A⁻¹ r."""
        load, result = self._scratch.single
        self.on_blocks(kernels.unpack, r, load)
        result.fill(0)
        self._operator.precondition(load, result)
        self.on_blocks(kernels.pack, z, result)

    def destroy(self) -> None:
        self._operator.release()
