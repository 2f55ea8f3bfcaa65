"""What the cell problems may ask of any layout."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...meshes.data import MeshData
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from ..percolation import Pores
from ..phases import Phases

Shape = tuple[int, ...]
"""The number of voxels or elements along each axis."""


@dataclass(frozen=True)
class Core:
    """A sample that does not fill its image, such as a drilled cylinder with air around it."""

    share: float
    """The fraction of the image's volume that belongs to the sample."""
    along: tuple[int, ...]
    """The axes along which its cross-section stays the same."""


@dataclass(frozen=True)
class Interfaces:
    """Where κ or c jumps inside a sample, or on its faces."""

    planes: list[Array]
    """For each axis, the positions of the interfaces that are planes normal to it."""
    oblique: bool = False
    """Whether there are slanted or curved interfaces too, which no tensor grid can follow."""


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
        """False for a cell such as a hexagon, of which `size` is only the bounding box."""
        return True

    @property
    def volume(self) -> float:
        return math.prod(self.size)

    @abstractmethod
    def sample(self, y: Array) -> tuple[Array, Array]:
        """κ, of shape (n,) or (n, dim, dim), and c, at points of shape (n, dim)."""

    @abstractmethod
    def discrete(self, shape: Shape) -> "PhaseLayout":
        """The layout as elements of constant phase: its own, or else a grid of `shape`."""

    def interfaces(self) -> Interfaces:
        return Interfaces([np.empty(0)] * self.dim, oblique=True)

    def constants(self) -> tuple[Any, Any] | None:
        """κ and c, if they were given as constants."""
        return None

    def span(self, mirror: bool, comm: Comm) -> Array:
        """The orthogonal projector on the directions in which the medium conducts. Collective."""
        return np.eye(self.dim)


class IndexedLayout(Layout):
    """A layout of finitely many phases."""

    phases: Phases

    @abstractmethod
    def phase_at(self, y: Array) -> Array:
        """The row of `phases` at each point; −1 in empty space."""

    def sample(self, y: Array) -> tuple[Array, Array]:
        phase = self.phase_at(y)
        return self.phases.kappa[phase], self.phases.capacity[phase]


class PhaseLayout(IndexedLayout):
    """A layout made of elements, each of one phase."""

    index: Array
    """The phase of each element; −1 is empty space."""

    @abstractmethod
    def element_at(self, y: Array) -> Array:
        """The element that holds each point, as a position in `index.ravel()`; −1 in a hole."""

    @abstractmethod
    def mesh(self) -> MeshData: ...

    @abstractmethod
    def fractions(self, among: Array | None = None) -> Array:
        """The volume fraction of each row of `phases`, counting only the elements in a mask."""

    @abstractmethod
    def _find_pores(self, mirror: bool) -> Pores: ...

    def pores(self, mirror: bool) -> Pores:
        """Which elements percolate. Each rank that asks then holds the answer for all of them."""
        if mirror not in self._pores_by_mirror:
            self._pores_by_mirror[mirror] = self._find_pores(mirror)
        return self._pores_by_mirror[mirror]

    @cached_property
    def _pores_by_mirror(self) -> dict[bool, Pores]:
        return {}

    def sealed(self, mirror: bool) -> Array:
        """The mask of the elements that conduct, but do not percolate."""
        return self.phases.conducts[self.index] & ~self.pores(mirror).open

    def span(self, mirror: bool, comm: Comm) -> Array:
        return self.pores(mirror).span

    def networks(self, mirror: bool, comm: Comm) -> int:
        """How many percolate without touching each other. Collective."""
        return self.pores(mirror).count

    def shares(self, mirror: bool, comm: Comm) -> tuple[Array, Array]:
        """The phases' volume fractions, and those of their percolating parts. Collective."""
        return self.fractions(), self.fractions(self.pores(mirror).open)

    def discrete(self, shape: Shape) -> "PhaseLayout":
        return self

    def phase_at(self, y: Array) -> Array:
        element = self.element_at(y)
        return np.where(element < 0, -1, self.index.ravel()[element])
