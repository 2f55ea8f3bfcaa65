"""The connected components of a network. On one that touches no mirror, χ has a free constant."""

import itertools

from mpi4py import MPI

import numpy as np

from ...media.clusters import Clusters
from ...media.slabs import Slabs, batches, lookup
from ...plumbing.graphs import components
from ...plumbing.types import Array


class VoxelComponents:
    """The image's clusters of open voxels, as a scheme connects them. Collective.

    `corners` says that the nodes are at the voxels' corners, so that clusters which touch at an
    edge or a corner are one component.
    """

    def __init__(
        self, slabs: Slabs, clusters: Clusters, mirror: bool, corners: bool, direction: int | None
    ) -> None:
        self._slabs, self.count = slabs, clusters.count
        self.numbers = clusters.numbers
        """The component of each voxel of this rank's slab, from 1; 0 where it is not open."""
        if corners and self.count > 1:
            merged = components(self.count + 1, *self._touching(mirror).T)
            self.numbers = lookup(merged.astype(self.numbers.dtype), self.numbers)
            self.count = int(merged.max())
        self.has_free_constant = np.arange(self.count + 1) > 0
        if mirror and direction is not None:
            along = np.moveaxis(self.numbers, self.numbers.ndim - 1 - direction, 0)
            across_slabs = direction == self.numbers.ndim - 1
            if slabs.is_first or not across_slabs:
                self.has_free_constant[along[:1]] = False
            if slabs.is_last or not across_slabs:
                self.has_free_constant[along[-1:]] = False
            slabs.comm.Allreduce(MPI.IN_PLACE, self.has_free_constant, MPI.LAND)

    def _touching(self, mirror: bool) -> Array:
        """The pairs of clusters that meet along an edge or at a corner."""
        padded, own = self._slabs.padded(self.numbers, mirror), self.numbers
        pairs = [np.empty((0, 2), dtype=own.dtype)]
        for step in itertools.product((-1, 0, 1), repeat=own.ndim):
            # Of two opposite steps one is enough, and steps across a face join nothing new.
            if step > (0,) * own.ndim and np.count_nonzero(step) > 1:
                other = padded[tuple(slice(1 + k, 1 + k + n) for k, n in zip(step, own.shape))]
                differ = (own != other) & (own > 0) & (other > 0)
                pairs.append(np.unique(np.column_stack([own[differ], other[differ]]), axis=0))
        return np.concatenate(self._slabs.comm.allgather(np.concatenate(pairs))).astype(int)

    def pinned_voxels(self) -> Array:
        """The first voxel of each component with a free constant, if it is in this rank's slab.

        χ is fixed at 0 there for the solve. Each column holds one voxel's indices. Collective.
        """
        flat, first = self.numbers.reshape(-1), np.full(self.count + 1, -1)
        for part in batches(flat):
            if not (self.has_free_constant & (first < 0)).any():
                break
            found, places = np.unique(flat[part], return_index=True)
            first[found] = np.where(first[found] < 0, part.start + places, first[found])
        comm = self._slabs.comm
        owner = np.where(first >= 0, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        ours = first[self.has_free_constant & (owner == comm.rank)]
        return np.array(np.unravel_index(ours, np.maximum(self.numbers.shape, 1).tolist()))
