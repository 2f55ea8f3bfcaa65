"""A cell given as an image, with a phase in each voxel."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from ...exceptions import InputError
from ...meshes.data import MeshData, midpoints, uniform_grid
from ...plumbing import threads
from ...plumbing.parallel import Comm, together, total
from ...plumbing.types import Array
from ..clusters import Clusters, find_clusters
from ..percolation import Pores
from ..phases import Phases
from ..slabs import Slabs, batches, lookup
from .base import Core, IndexedLayout, Interfaces, Layout, PhaseLayout, Shape

Box = tuple[slice, ...]
"""A range of voxels along each axis."""


@dataclass(eq=False)
class VoxelLayout(PhaseLayout):
    """Axis i of `index` runs along y_(i+1)."""

    index: Array
    phases: Phases
    size: tuple[float, ...]
    description: str
    core: Core | None = None
    _results_by_rank: dict[tuple[Hashable, int, int], Any] = field(default_factory=dict, init=False)

    def with_phases(self, phases: Phases) -> "VoxelLayout":
        return replace(self, phases=phases)

    @property
    def shape(self) -> Shape:
        return self.index.shape

    @property
    def volume(self) -> float:
        return math.prod(self.size) * (self.core.share if self.core else 1.0)

    def part(self, box: Box) -> Array:
        """`index[box]`, without reading the rest of an image that is still in its file."""
        return self.index[box]

    def voxel_at(self, y: Array) -> Array:
        """The indices of the voxel that holds each point, shape (n, dim)."""
        return np.clip((y / self.size * self.shape).astype(int), 0, np.subtract(self.shape, 1))

    def element_at(self, y: Array) -> Array:
        return np.ravel_multi_index(tuple(self.voxel_at(y).T), self.shape)

    def phase_at(self, y: Array) -> Array:
        return self.index[tuple(self.voxel_at(y).T)]

    def interfaces(self) -> Interfaces:
        planes = []
        for axis, count in enumerate(self.shape):
            slices = np.moveaxis(self.index, axis, 0)
            # For k = 0 this compares the two opposite faces, which meet in a periodic medium.
            jumps = [k for k in range(count) if (slices[k] != slices[k - 1]).any()]
            planes.append(np.array(jumps) * (self.size[axis] / count))
        return Interfaces(planes)

    def mesh(self) -> MeshData:
        return uniform_grid(self.size, self.shape)

    def fractions(self, among: Array | None = None) -> Array:
        return self._as_fractions(count_phases(self.index, len(self.phases.kappa), among))

    def _as_fractions(self, counts: Array) -> Array:
        """Counts of voxels as fractions of the sample. The air around a core is no part of it."""
        if self.core is not None:
            counts = np.r_[counts[:-1], 0.0] / self.core.share
        return counts / math.prod(self.shape)

    def slab(self, comm: Comm) -> tuple[Slabs, Array]:
        """How the image is distributed, and this rank's part of `index.T`. Collective."""
        slabs = Slabs(self.shape[::-1], comm)

        def read() -> Array:
            count = slabs.planes.stop - slabs.planes.start
            # No empty box can be read. So a rank without planes reads one, and then drops it.
            planes = slabs.planes if count > 0 else slice(0, 1)
            box = (*(slice(0, n) for n in self.shape[:-1]), planes)
            with together(comm):
                return np.ascontiguousarray(self.part(box).T[:count])

        return slabs, self._cached("slab", comm, read)

    def clusters(self, mirror: bool, comm: Comm) -> Clusters:
        """The percolating clusters, on this rank's slab. Collective."""

        def find() -> Clusters:
            slabs, index = self.slab(comm)
            return find_clusters(slabs, lookup(self.phases.conducts, index), mirror, self.size)

        return self._cached(("clusters", mirror), comm, find)

    def span(self, mirror: bool, comm: Comm) -> Array:
        return self.clusters(mirror, comm).span

    def networks(self, mirror: bool, comm: Comm) -> int:
        return self.clusters(mirror, comm).count

    def shares(self, mirror: bool, comm: Comm) -> tuple[Array, Array]:
        def count() -> Array:
            _, index = self.slab(comm)
            rows = len(self.phases.kappa)
            percolating = self.clusters(mirror, comm).numbers
            own = [count_phases(index, rows), count_phases(index, rows, percolating)]
            return total(comm, np.array(own))

        of_all, of_percolating = self._cached(("shares", mirror), comm, count)
        return self._as_fractions(of_all), self._as_fractions(of_percolating)

    def _find_pores(self, mirror: bool) -> Pores:
        found = self.clusters(mirror, MPI.COMM_SELF)
        return Pores(np.ascontiguousarray(found.numbers.T > 0), found.span, found.count)

    def _cached[T](self, name: Hashable, comm: Comm, compute: Callable[[], T]) -> T:
        """The result of a collective computation, kept by this rank's number and their count.

        The communicator itself is not kept. If any rank lacks the result, all compute it again.
        """
        key = (name, comm.size, comm.rank)
        if not comm.allreduce(key in self._results_by_rank, MPI.LAND):
            self._results_by_rank[key] = compute()
        return self._results_by_rank[key]


def rasterized(layout: Layout, shape: Shape) -> VoxelLayout:
    """A layout as an image, in which each voxel takes the value at its centre."""
    if isinstance(layout, VoxelLayout) and shape == layout.shape:
        return layout
    if not layout.is_box:
        raise InputError("A cell that is not a box has no voxels. Use the scheme 'q1'.")
    centres = midpoints(layout.size, shape)
    if isinstance(layout, IndexedLayout):
        index, phases = layout.phase_at(centres), layout.phases
    else:  # Each voxel is a phase of its own.
        index, phases = np.arange(len(centres), dtype=np.int32), Phases.of(*layout.sample(centres))
    return VoxelLayout(index.reshape(shape), phases, layout.size, layout.description, layout.core)


def count_phases(index: Array, rows: int, among: Array | None = None) -> Array:
    """The number of voxels for each row of the phases, counting only where `among` is not 0."""
    # Flattening in the array's own order avoids a copy, but a mask must be in the same order.
    order: Literal["C", "F"] = "F" if index.flags.f_contiguous and among is None else "C"
    flat = index.ravel(order)
    mask = None if among is None else among.ravel()

    def count(batch: slice) -> Array:
        counted = flat[batch] if mask is None else flat[batch][mask[batch] > 0]
        return np.bincount(counted + 1, minlength=rows)

    counts = sum(threads.mapped(count, batches(flat)), np.zeros(rows))
    return np.roll(counts, -1)  # Empty space, with the index −1, belongs in the last row.
