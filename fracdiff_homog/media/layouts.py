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

Shape = tuple[int, ...]

MATCH = 1e-6
"""Nodes this near, relative to the sample's length, are periodic images of each other."""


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
    def _clusters(self, mirror: bool) -> tuple[Array, list[tuple[Array, Array]]]:
        """The arguments of `percolate`."""

    def discrete(self, shape: Shape) -> "PhaseLayout":
        return self

    def phase_at(self, y: Array) -> Array:
        element = self.element_at(y)
        return np.where(element < 0, -1, self.index.ravel()[element])

    @cached_property
    def _pores(self) -> dict[bool, Pores]:
        return {}

    def pores(self, mirror: bool) -> Pores:
        if mirror not in self._pores:
            found = percolate(*self._clusters(mirror), mirror)
            # Windings count cells, which need not be cubes.
            self._pores[mirror] = Pores(found.open, projector(found.span * self.size))
        return self._pores[mirror]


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
        index = self.index.ravel() if among is None else self.index[among]
        counts = np.bincount(index + 1, minlength=len(self.phases.kappa))
        return np.roll(counts, -1) / self.index.size

    def _clusters(self, mirror: bool) -> tuple[Array, list[tuple[Array, Array]]]:
        cluster = scipy.ndimage.label(self.phases.conducts[self.index])[0]
        return cluster, opposite_faces(cluster)


def opposite_faces(image: Array) -> list[tuple[Array, Array]]:
    return [(image.take(0, i).ravel(), image.take(-1, i).ravel()) for i in range(image.ndim)]


class MeshLayout(PhaseLayout):
    """What the mesh leaves out of the box is impermeable."""

    def __init__(
        self,
        mesh: MeshData,
        index: Array,
        phases: Phases,
        size: tuple[float, ...],
        description: str,
    ) -> None:
        self._mesh, self.index, self.phases = mesh, index, phases
        self.size, self.description = size, description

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
        volumes = self._mesh.volumes / math.prod(self.size)
        weights = volumes if among is None else volumes * among
        shares = np.bincount(self.index, weights, minlength=len(self.phases.kappa))
        if among is None and (holes := 1 - volumes.sum()) > 1e-9:
            shares[-1] = holes
        return shares

    def _clusters(self, mirror: bool) -> tuple[Array, list[tuple[Array, Array]]]:
        conducts, keys = self.phases.conducts[self.index], self._mesh.facet_keys()
        order = np.argsort(keys.ravel())
        shared = np.flatnonzero(np.diff(keys.ravel()[order]) == 0)
        first, second = order[shared] // keys.shape[1], order[shared + 1] // keys.shape[1]
        both = conducts[first] & conducts[second]
        cluster = (components(len(keys), first[both], second[both]) + 1) * conducts
        faces = [self.cells_on_faces(axis, mirror) for axis in range(self.dim)]
        return cluster, [(cluster[lower], cluster[upper]) for lower, upper in faces]

    def cells_on_faces(self, axis: int, mirror: bool) -> tuple[Array, Array]:
        """The cells on two opposite faces; on periodic sides, in matching order."""
        mesh, shift = self._mesh, np.eye(self.dim)[axis] * self.size
        nodes = [np.abs(mesh.points[:, axis] - end) < MATCH for end in (0, self.size[axis])]
        masks = [mesh.facets_where(flags) for flags in nodes]
        lower, upper = (np.nonzero(mask)[0] for mask in masks)
        if mirror:
            return lower, upper
        if not (len(lower) and len(upper)):  # One face is all solid.
            return lower[:0], upper[:0]
        below, above = (mesh.facet_corners(mask) for mask in masks)
        _match(mesh.points[np.unique(below)], mesh.points[np.unique(above)], shift, "nodes", axis)
        order = _match(
            mesh.points[below].mean(1), mesh.points[above].mean(1), shift, "facets", axis
        )
        return lower[order], upper


def _match(lower: Array, upper: Array, shift: Array, what: str, axis: int) -> Array:
    """For each point of the upper face, its image on the lower one."""
    if len(lower) == len(upper):
        distances, order = scipy.spatial.KDTree(lower).query(upper - shift)
        if (distances < MATCH).all():
            return order
        fault = f"{(distances >= MATCH).sum()} of their {len(upper)} {what} have no partner"
    else:
        fault = f"they have {len(lower)} and {len(upper)} {what}"
    entity, name = "Surface" if len(shift) == 3 else "Curve", f"x{axis + 1}"
    offset = ", ".join("L" if i == axis else "0" for i in range(3))
    raise InputError(
        f"The mesh's opposite faces {name}_min and {name}_max do not match: {fault}. In gmsh, add "
        f"Periodic {entity} {{upper}} = {{lower}} Translate {{{offset}}}; with L the box's length "
        "(gmsh.model.mesh.setPeriodic in Python). Or use mirrored sides, which need no match."
    )
