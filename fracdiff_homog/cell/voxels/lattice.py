"""Nodes on a regular lattice, joined by conductances: what the multigrid solves.

Each rank holds a *slab*: some consecutive planes of the image, with the axes in reverse order. It
is padded all round with ghost nodes, one deep, so that every neighbour of a node lies at a fixed
offset in the flattened arrays. Nodes with the same conductances round them are of one *kind*, and
share a row of a table of weights.
"""

import math

import numpy as np

from ...media.slabs import Slabs
from ...plumbing import threads
from ...plumbing.types import Array

# Threads share the nodes in blocks of about this many, or of four planes if those have more.
BLOCK_NODES = 1_100_000


def face_steps(dim: int) -> Array:
    """The steps to the neighbours across faces, in the order of the flattened arrays."""
    return np.r_[-np.eye(dim, dtype=int)[::-1], np.eye(dim, dtype=int)]


def strides(shape: tuple[int, ...]) -> Array:
    """The offset in a flattened slab of one step along y1, y2, …."""
    return np.cumprod([1, *shape[:0:-1]])


class Lattice:
    """An edge to a node that is not `free` leads to the value 0."""

    def __init__(
        self, slabs: Slabs, mirror: bool, steps: Array, kinds: Array, weights: Array
    ) -> None:
        self.slabs, self.comm, self.mirror = slabs, slabs.comm, mirror
        self.shape, self.dim = kinds.shape, kinds.ndim
        self.steps = steps
        """The differences of indices to a node's neighbours."""
        self.offsets = steps @ strides(self.shape)
        self.kinds = kinds
        """Each node's row of the tables. Row 0 is for the solid and the padding."""
        self.weights = weights
        """For each kind and neighbour, the conductance."""
        self.free = kinds > 0
        """The mask of this rank's unknowns."""

    @staticmethod
    def of_faces(slabs: Slabs, mirror: bool, nodes: Array, faces: list[Array]) -> "Lattice":
        """The voxels of the padded mask `nodes`, each a kind of its own.

        For each of y1, y2, …, `faces` has the conductance of each voxel's lower face, ghosts too.
        """
        where, kinds = np.flatnonzero(nodes), np.zeros(nodes.shape, np.uint32)
        kinds.ravel()[where] = np.arange(1, len(where) + 1, dtype=np.uint32)
        dim = nodes.ndim
        weights = np.zeros((len(where) + 1, 2 * dim), np.float32)
        for axis, stride in enumerate(strides(nodes.shape)):
            weights[1:, dim - 1 - axis] = faces[axis].ravel()[where]
            weights[1:, dim + axis] = faces[axis].ravel()[stride:][where]
        return Lattice(slabs, mirror, face_steps(dim), kinds, weights)

    @property
    def earlier_offsets(self) -> tuple[int, ...]:
        """The first half of the `offsets`. The second half are their negatives, in reverse."""
        return tuple(self.offsets[: len(self.offsets) // 2].tolist())

    def blocks_of(self, mask: Array) -> list[Array]:
        """The nodes of a mask, in blocks of an even number of whole planes. None is empty.

        A block has a row (start, stop) for each run of consecutive nodes in the flattened arrays.
        """
        plane = math.prod(self.shape[1:])
        planes = 2 * max(BLOCK_NODES // plane // 2, 2) if self.dim > 1 else self.shape[0]
        flat = mask.ravel()

        def runs(start: int) -> Array:
            part = flat[start - 1 : start + planes * plane]  # Its first and last are padding.
            return np.flatnonzero(part[1:] != part[:-1]).reshape(-1, 2) + start

        starts = range(plane, flat.size, planes * plane)
        return [block for block in threads.mapped(runs, starts) if len(block)]

    def update_ghosts(self, on_nodes: Array) -> None:
        """In place. Collective."""
        self.slabs.update_ghosts(on_nodes, self.mirror)
