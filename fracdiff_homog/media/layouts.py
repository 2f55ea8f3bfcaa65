"""The three ways to say what lies where in a sample: a function, voxels, or a mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..exceptions import InputError
from ..meshes import features
from ..meshes.data import MeshData, midpoints, uniform_grid
from ..meshes.locate import INSIDE, Locator
from ..plumbing.graphs import components
from ..plumbing.parallel import Comm, together, total
from ..plumbing.types import Array
from . import clusters, conductivity
from .clusters import Clusters
from .phases import Phases
from .pores import Pores, percolate, projector
from .slabs import Slabs, batches, lookup
from .tiling import Tiling

Shape = tuple[int, ...]
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Core:
    """A sample that fills a `share` of its image, with one cross-section `along` some axes."""

    share: float
    along: tuple[int, ...]


@dataclass(frozen=True)
class Interfaces:
    """Where κ or c jumps inside a sample, or on its faces."""

    planes: list[Array]
    """For each axis, the positions of the planes across it."""
    oblique: bool = False
    """Whether there are others too, which no grid can follow."""


class Layout(ABC):
    """κ and c on the box from 0 to `size`, with size[0] = 1."""

    size: tuple[float, ...]
    description: str
    piecewise = True
    """Whether an element takes the value at its centre, rather than those at its Gauss points."""
    porous = True
    """Whether some of it may be impermeable."""
    capacity_varies = False
    """Whether c is a function rather than a constant of each phase."""
    core: Core | None = None

    @property
    def dim(self) -> int:
        return len(self.size)

    @property
    def is_box(self) -> bool:
        """If not, the box only holds the cell, and copies of the box do not tile the medium."""
        return True

    @property
    def volume(self) -> float:
        return math.prod(self.size)

    @abstractmethod
    def sample(self, y: Array) -> tuple[Array, Array]:
        """κ, of shape (n,) or (n, dim, dim), and c, at points of shape (n, dim)."""

    @abstractmethod
    def discrete(self, shape: Shape) -> "PhaseLayout":
        """Elements of constant phase: the layout's own, or `shape` of them if it has none."""

    def interfaces(self) -> Interfaces:
        return Interfaces([np.empty(0)] * self.dim, oblique=True)

    def constants(self) -> tuple[Any, Any] | None:
        """κ and c, if they were given as constants."""
        return None

    def span(self, mirror: bool, comm: Comm) -> Array:
        """The projector on the directions in which it conducts. Collective."""
        return np.eye(self.dim)

    def voxels(self, shape: Shape) -> "VoxelLayout":
        """A voxel image, by the values at the voxels' centres."""
        phases = Phases.of(*self.sample(midpoints(self.size, shape)))
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return VoxelLayout(index, phases, self.size, self.description)


class FunctionLayout(Layout):
    def __init__(self, kappa: Any, capacity: Any, dim: int, centres: bool) -> None:
        self.size, self.kappa, self.capacity = (1.0,) * dim, kappa, capacity
        self.description = conductivity.in_words(kappa, "y")
        probes = midpoints(self.size, [(4096, 128, 32)[dim - 1]] * dim)
        found = conductivity.magnitude(self.sample(probes)[0])
        self.porous = centres or not found.all()
        self.piecewise, self.capacity_varies = self.porous, callable(capacity)

    def sample(self, y: Array) -> tuple[Array, Array]:
        return conductivity.sampled(self.kappa, self.capacity, y, "y")

    def constants(self) -> tuple[Any, Any] | None:
        varies = callable(self.kappa) or callable(self.capacity)
        return None if varies else (self.kappa, self.capacity)

    def interfaces(self) -> Interfaces:
        return self._interfaces

    @cached_property
    def _interfaces(self) -> Interfaces:
        if self.constants() is not None:
            return Interfaces([np.empty(0)] * self.dim)

        def level(y: Array) -> Array:
            return conductivity.jump_indicator(*self.sample(y - np.floor(y)))

        # Shifted, so that a jump on the cell's faces lies inside.
        found = features.scan(level, np.array([np.zeros(self.dim), self.size]) - 0.0123)
        return Interfaces([np.sort(np.round(p, 13) % 1) for p in found.planes], found.oblique)

    def discrete(self, shape: Shape) -> "PhaseLayout":
        return self.voxels(shape)


class IndexedLayout(Layout):
    """A layout of finitely many phases."""

    phases: Phases

    @abstractmethod
    def phase_at(self, y: Array) -> Array: ...

    def sample(self, y: Array) -> tuple[Array, Array]:
        phase = self.phase_at(y)
        return self.phases.kappa[phase], self.phases.capacity[phase]

    def voxels(self, shape: Shape) -> "VoxelLayout":
        index = self.phase_at(midpoints(self.size, shape)).reshape(shape)
        return VoxelLayout(index, self.phases, self.size, self.description)


class ShapeLayout(IndexedLayout):
    """A ready-made cell: an exact geometry, and meshes fitted to it."""

    def __init__(
        self,
        description: str,
        dim: int,
        phases: Phases,
        indicator: Callable[[Array], Array],
        fit: Callable[[Shape], tuple[MeshData, Array]],
        joints: list[list[float]] | None = None,
    ) -> None:
        self.size, self.description, self.phases = (1.0,) * dim, description, phases
        self._indicator, self._fit, self._joints = indicator, fit, joints

    def interfaces(self) -> Interfaces:
        if self._joints is None:
            return super().interfaces()
        # Two points on opposite faces tell whether the phase changes there too.
        faces = [self.phase_at(0.4 + np.outer([-0.4, 0.6], axis)) for axis in np.eye(self.dim)]
        seams = [[0.0] if lower != upper else [] for lower, upper in faces]
        return Interfaces([np.array(seam + along) for seam, along in zip(seams, self._joints)])

    def phase_at(self, y: Array) -> Array:
        return self._indicator(y)

    def discrete(self, shape: Shape) -> "PhaseLayout":
        return MeshLayout(*self._fit(shape), self.phases, self.size, self.description)


class PhaseLayout(IndexedLayout):
    """Elements, each of one phase."""

    index: Array
    """The phase of each element; −1 is empty space."""

    @abstractmethod
    def element_at(self, y: Array) -> Array:
        """Positions in `index.ravel()`; −1 in a hole."""

    @abstractmethod
    def mesh(self) -> MeshData: ...

    @abstractmethod
    def fractions(self, among: Array | None = None) -> Array:
        """The share of the box that each row of `phases` fills, among some elements or all."""

    @abstractmethod
    def pores(self, mirror: bool) -> Pores: ...

    def span(self, mirror: bool, comm: Comm) -> Array:
        return self.pores(mirror).span

    def shares(self, mirror: bool, comm: Comm) -> tuple[Array, Array]:
        """`fractions` of all the elements, and of the open ones. Collective."""
        return self.fractions(), self.fractions(self.pores(mirror).open)

    def discrete(self, shape: Shape) -> "PhaseLayout":
        return self

    def phase_at(self, y: Array) -> Array:
        element = self.element_at(y)
        return np.where(element < 0, -1, self.index.ravel()[element])

    @cached_property
    def _pores(self) -> dict[bool, Pores]:
        return {}


class VoxelLayout(PhaseLayout):
    """Axis i of `index` runs along y_(i+1)."""

    def __init__(
        self,
        index: Array,
        phases: Phases,
        size: tuple[float, ...],
        description: str,
        core: Core | None = None,
    ) -> None:
        self.index, self.phases, self.size, self.description = index, phases, size, description
        self.core = core

    def with_phases(self, phases: Phases) -> "VoxelLayout":
        return VoxelLayout(self.index, phases, self.size, self.description, self.core)

    @property
    def volume(self) -> float:
        return math.prod(self.size) * (self.core.share if self.core else 1.0)

    def part(self, box: Box) -> Array:
        return self.index[box]

    def voxel_at(self, y: Array) -> Array:
        return np.clip((y / self.size * self.shape).astype(int), 0, np.subtract(self.shape, 1))

    @property
    def shape(self) -> Shape:
        return self.index.shape

    def element_at(self, y: Array) -> Array:
        return np.ravel_multi_index(tuple(self.voxel_at(y).T), self.shape)

    def phase_at(self, y: Array) -> Array:
        return self.index[tuple(self.voxel_at(y).T)]

    def interfaces(self) -> Interfaces:
        planes = []
        for axis, count in enumerate(self.shape):
            layers = np.moveaxis(self.index, axis, 0)
            jumps = [k for k in range(count) if (layers[k] != layers[k - 1]).any()]
            planes.append(np.array(jumps) * (self.size[axis] / count))
        return Interfaces(planes)

    def voxels(self, shape: Shape) -> "VoxelLayout":
        if shape == self.shape:
            return self
        image = super().voxels(shape)
        image.core = self.core
        return image

    def mesh(self) -> MeshData:
        return uniform_grid(self.size, self.shape)

    def fractions(self, among: Array | None = None) -> Array:
        return self._of_inside(count_phases(self.index, len(self.phases.kappa), among))

    def _of_inside(self, counts: Array) -> Array:
        if self.core is not None:
            counts = np.r_[counts[:-1], 0.0] / self.core.share
        return counts / math.prod(self.shape)

    @cached_property
    def _by_comm(self) -> dict[tuple[Any, ...], Any]:
        return {}

    def _kept[T](self, key: Any, comm: Comm, make: Callable[[], T]) -> T:
        """What depends only on this rank's place among the ranks."""
        if not comm.allreduce((key := (key, comm.size, comm.rank)) in self._by_comm, MPI.LAND):
            self._by_comm[key] = make()
        return self._by_comm[key]

    def slab(self, comm: Comm) -> tuple[Slabs, Array]:
        """This rank's part of `index`, with the directions in reverse. Collective."""
        slabs = Slabs(self.shape[::-1], comm)

        def read() -> Array:
            if slabs.planes.start == slabs.planes.stop:
                box = tuple(slice(0, count) for count in (*self.shape[:-1], 1))
            else:
                box = (*(slice(0, count) for count in self.shape[:-1]), slabs.planes)
            with together(comm):
                return np.ascontiguousarray(
                    self.part(box).T[: slabs.planes.stop - slabs.planes.start]
                )

        return slabs, self._kept("slab", comm, read)

    def clusters(self, mirror: bool, comm: Comm) -> Clusters:
        def find() -> Clusters:
            slabs, index = self.slab(comm)
            return clusters.find(slabs, lookup(self.phases.conducts, index), mirror, self.size)

        return self._kept(("clusters", mirror), comm, find)

    def span(self, mirror: bool, comm: Comm) -> Array:
        return self.clusters(mirror, comm).span

    def shares(self, mirror: bool, comm: Comm) -> tuple[Array, Array]:
        def count() -> Array:
            index, numbers = self.slab(comm)[1], self.clusters(mirror, comm).numbers
            counts = [count_phases(index, len(self.phases.kappa), a) for a in (None, numbers)]
            return total(comm, np.array(counts))

        whole, is_open = map(self._of_inside, self._kept(("shares", mirror), comm, count))
        return whole, is_open

    def pores(self, mirror: bool) -> Pores:
        """Of the whole image, which this rank then holds."""
        if mirror not in self._pores:
            found = self.clusters(mirror, MPI.COMM_SELF)
            self._pores[mirror] = Pores(np.ascontiguousarray(found.numbers.T > 0), found.span)
        return self._pores[mirror]


def count_phases(index: Array, rows: int, among: Array | None = None) -> Array:
    """How many voxels each row of the phases has, of all or of those where `among` is not 0."""
    order: Any = "F" if index.flags.f_contiguous and among is None else "C"
    counts, flat = np.zeros(rows), index.ravel(order)
    chosen = None if among is None else among.ravel()
    for part in batches(flat):
        found = flat[part] if chosen is None else flat[part][chosen[part] > 0]
        counts += np.bincount(found + 1, minlength=rows)
    return np.roll(counts, -1)


class MeshLayout(PhaseLayout):
    """What the mesh leaves out of the cell is impermeable."""

    def __init__(
        self,
        mesh: MeshData,
        index: Array,
        phases: Phases,
        size: tuple[float, ...],
        description: str,
        tiling: Tiling | None = None,
    ) -> None:
        self._mesh, self.index, self.phases = mesh, index, phases
        self.size, self.description = size, description
        self.tiling = tiling or Tiling.of_box(mesh, size)

    @property
    def is_box(self) -> bool:
        return self.tiling.is_box

    @property
    def volume(self) -> float:
        return self.tiling.volume

    def with_phases(self, phases: Phases) -> "MeshLayout":
        return MeshLayout(self._mesh, self.index, phases, self.size, self.description, self.tiling)

    def voxels(self, shape: Shape) -> "VoxelLayout":
        if not self.is_box:
            raise InputError("A cell that is not a box has no voxels. Use the scheme 'q1'.")
        return super().voxels(shape)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    def element_at(self, y: Array) -> Array:
        cells, _, distances = self._locator(y)
        return np.where(distances <= INSIDE * self._locator.reach, cells, -1)

    def mesh(self) -> MeshData:
        return self._mesh

    def interfaces(self) -> Interfaces:
        if self.dim > 1:
            return super().interfaces()
        return Interfaces([np.unique(self._mesh.points[self._mesh.corners])])

    def fractions(self, among: Array | None = None) -> Array:
        volumes = self._mesh.volumes / self.volume
        weights = volumes if among is None else volumes * among
        shares = np.bincount(self.index, weights, minlength=len(self.phases.kappa))
        if among is None and (holes := 1 - volumes.sum()) > 1e-9:
            shares[-1] = holes
        return shares

    def pores(self, mirror: bool) -> Pores:
        if mirror not in self._pores:
            cluster, tiling = self._clusters(), self.tiling
            if mirror:
                ends = np.ndindex(self.dim, 2)
                faces = [cluster[tiling.outline.cells[tiling.on_face(*end)]] for end in ends]
                found = percolate(cluster, list(zip(faces[::2], faces[1::2])), True)
            else:
                joints = [(cluster[seam.ours], cluster[seam.theirs]) for seam in tiling.seams]
                steps = np.reshape([seam.steps for seam in tiling.seams], (-1, self.dim))
                found = percolate(cluster, joints, False, steps)
            self._pores[mirror] = Pores(found.open, projector(found.span @ tiling.vectors))
        return self._pores[mirror]

    def _clusters(self) -> Array:
        conducts, keys = self.phases.conducts[self.index], self._mesh.facet_keys()
        order = np.argsort(keys.ravel())
        shared = np.flatnonzero(np.diff(keys.ravel()[order]) == 0)
        first, second = order[shared] // keys.shape[1], order[shared + 1] // keys.shape[1]
        both = conducts[first] & conducts[second]
        return (components(len(keys), first[both], second[both]) + 1) * conducts
