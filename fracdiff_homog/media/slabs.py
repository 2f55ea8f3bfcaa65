"""An image distributed over the ranks, as slabs of whole planes normal to its last direction.

Arrays here have the directions in reverse, so that a plane is contiguous, as it is in most files.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..plumbing import threads
from ..plumbing.parallel import Comm, chunks
from ..plumbing.types import Array

_BATCH = 1 << 20
_TAG = 30_012  # Any number will do that no other message of ours has as its MPI tag.


@dataclass(frozen=True, eq=False)
class Slabs:
    """Which planes each rank owns. If there are more ranks than planes, the last own none."""

    shape: tuple[int, ...]
    """The shape of the whole image, with the last direction first."""
    comm: Comm

    @property
    def starts(self) -> Array:
        """The first plane of each rank that has any, and then the number of planes."""
        busy = min(self.comm.size, self.shape[0])
        return self.shape[0] * np.arange(busy + 1) // busy

    @property
    def planes(self) -> slice:
        """The planes that this rank owns."""
        return slice(*self.starts.take([self.comm.rank, self.comm.rank + 1], mode="clip").tolist())

    @property
    def is_first(self) -> bool:
        return self.comm.rank == 0

    @property
    def is_last(self) -> bool:
        return self.comm.rank == len(self.starts) - 2

    def padded(self, own: Array, mirror: bool) -> Array:
        """This rank's slab with a halo of one voxel all round, which is 0 beyond a mirror."""
        padded = np.pad(own, 1)
        self.update_ghosts(padded, mirror)
        return padded

    def update_ghosts(self, padded: Array, mirror: bool) -> None:
        """Update the halo of a padded slab from its neighbours. Collective."""
        if not mirror:  # Within its planes, a periodic slab is its own neighbour.
            for axis in range(1, padded.ndim):
                along = np.moveaxis(padded, axis, 0)
                along[0], along[-1] = along[-2], along[1]
        rank, busy = self.comm.rank, len(self.starts) - 1
        if rank < busy:
            below = MPI.PROC_NULL if mirror and self.is_first else (rank - 1) % busy
            above = MPI.PROC_NULL if mirror and self.is_last else (rank + 1) % busy
            self.comm.Sendrecv(padded[-2:-1], above, _TAG, padded[:1], below, _TAG)
            self.comm.Sendrecv(padded[1:2], below, _TAG, padded[-1:], above, _TAG)


def batches(array: Array) -> Iterator[slice]:
    """Slices that cover a flat array.

    NumPy converts an index array to eight bytes an entry, which for a whole image is too much.
    """
    return chunks(array.size, _BATCH)


def lookup(table: Array, index: Array) -> Array:
    """`table[index]`, computed in batches to save memory."""
    result, flat = np.empty(index.size, table.dtype), index.reshape(-1)
    threads.mapped(
        lambda part: table.take(flat[part], out=result[part], mode="wrap"), batches(flat)
    )
    return result.reshape(index.shape)
