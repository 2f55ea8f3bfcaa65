"""The three ways to say what lies where in a sample: a function, voxels, or a mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._types import Array
from ..exceptions import InputError
from ..graphs import components
from ..meshes import features
from ..meshes.data import MeshData, midpoints, uniform_grid
from ..meshes.locate import INSIDE, Locator
from . import conductivity
from .phases import Phases
from .pores import Pores, percolate, projector
from .tiling import Tiling

Shape = tuple[int, ...]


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

    def voxels(self, shape: Shape) -> "VoxelLayout":
        """A voxel image, by the values at the voxels' centres."""
        phases = Phases.of(*self.sample(midpoints(self.size, shape)))
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return VoxelLayout(index, phases, self.size, self.description)


class FunctionLayout(Layout):
    def __init__(self, kappa: Any, capacity: Any, dim: int, centres: bool) -> None:
        self.size, self._kappa, self._capacity = (1.0,) * dim, kappa, capacity
        self.description = conductivity.in_words(kappa, "y")
        probes = midpoints(self.size, [(4096, 128, 32)[dim - 1]] * dim)
        found = conductivity.magnitude(self.sample(probes)[0])
        self.porous = centres or not found.all()
        self.piecewise, self.capacity_varies = self.porous, callable(capacity)

    def sample(self, y: Array) -> tuple[Array, Array]:
        return conductivity.sampled(self._kappa, self._capacity, y, "y")

    def constants(self) -> tuple[Any, Any] | None:
        varies = callable(self._kappa) or callable(self._capacity)
        return None if varies else (self._kappa, self._capacity)

    def interfaces(self) -> Interfaces:
        return self._interfaces

    @cached_property
    def _interfaces(self) -> Interfaces:
        if self.constants() is not None:
            return Interfaces([np.empty(0)] * self.dim)

        def level(y: Array) -> Array:
            return conductivity.level(*self.sample(y - np.floor(y)))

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
        self, index: Array, phases: Phases, size: tuple[float, ...], description: str
    ) -> None:
        self.index, self.phases, self.size, self.description = index, phases, size, description

    def element_at(self, y: Array) -> Array:
        voxel = (y / self.size * self.index.shape).astype(int)
        return np.ravel_multi_index(tuple(voxel.T), self.index.shape, mode="clip")

    def interfaces(self) -> Interfaces:
        planes = []
        for axis, count in enumerate(self.index.shape):
            layers = np.moveaxis(self.index, axis, 0)
            jumps = [k for k in range(count) if (layers[k] != layers[k - 1]).any()]
            planes.append(np.array(jumps) * (self.size[axis] / count))
        return Interfaces(planes)

    def voxels(self, shape: Shape) -> "VoxelLayout":
        return self if shape == self.index.shape else super().voxels(shape)

    def mesh(self) -> MeshData:
        return uniform_grid(self.size, self.index.shape)

    def fractions(self, among: Array | None = None) -> Array:
        index = self.index.ravel("K") if among is None else self.index[among]
        parts = np.array_split(index, len(index) // 2**20 + 1)  # bincount copies them as int64.
        counts = np.sum([np.bincount(p + 1, minlength=len(self.phases.kappa)) for p in parts], 0)
        return np.roll(counts, -1) / self.index.size

    def pores(self, mirror: bool) -> Pores:
        if mirror not in self._pores:
            cluster = scipy.ndimage.label(self.phases.conducts[self.index])[0]
            found = percolate(cluster, opposite_faces(cluster), mirror)
            # Windings count cells, which need not be cubes.
            self._pores[mirror] = Pores(found.open, projector(found.span * self.size))
        return self._pores[mirror]


def opposite_faces(image: Array) -> list[tuple[Array, Array]]:
    return [(image.take(0, i).ravel(), image.take(-1, i).ravel()) for i in range(image.ndim)]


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
