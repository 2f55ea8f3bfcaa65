"""The fine-scale and the homogenized problem: one solve with two materials."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from ..cell import CellSolution
from ..diffusion import materials
from ..diffusion.forms import Material
from ..exceptions import InputError
from ..media import Medium, conductivity
from ..media.layouts import VoxelLayout
from ..meshes.data import midpoints
from ..meshes.space import Space
from ..parallel import warn
from ..problem import Problem

# Fewer nodes than this to a period do not resolve it.
FEWEST_NODES = 8
# By dimension: a homogenized grid's coarse elements along each side, and its first level.
_HOMOGENIZED_GRID = {1: (64, 4), 2: (12, 4), 3: (3, 3)}


@dataclass(frozen=True)
class Grain:
    """What the coefficients ask of a grid. Arrays and lists have an entry for each axis."""

    widths: Array
    """The width of the coarse elements, away from fronts."""
    level: int
    """Into how many each of those is split at first."""
    diffusivity: Array
    """The least κ/c. In a time t, a front spreads at least √(t^α κ/c)."""
    planes: list[Array]
    """The positions of the interfaces that a grid can follow."""
    separate: bool = False
    """Whether nothing in the coefficients makes u vary along one axis when the data do not."""


class Scale(ABC):
    name: str
    problem: Problem

    @abstractmethod
    def material(self, space: Space) -> Material: ...

    @property
    @abstractmethod
    def grain(self) -> Grain: ...


@dataclass(frozen=True, eq=False)
class Fine(Scale):
    problem: Problem
    name = "fine"

    def material(self, space: Space) -> Material:
        medium, eps = self.problem.medium, self.problem.period
        have = medium.period.lengths(eps) / space.widest
        need = np.maximum(elements_a_period(medium, 1), FEWEST_NODES / space.degree)
        if (have < need * (1 - 1e-6)).any():
            axis = (have / need).argmin()
            warn(
                f"The fine mesh is too coarse for eps = {eps:g}: it has {have[axis]:.3g} elements "
                f"to a period along x{axis + 1}, and needs {need[axis]:.0f} or more. Refine it.",
                space.comm,
            )
        return materials.oscillating(space, medium, eps)

    @cached_property
    def grain(self) -> Grain:
        medium, eps = self.problem.medium, self.problem.period
        voxels, wanted = elements_a_period(medium, 1), usual_elements(medium)
        level = int(min(4, (wanted / voxels).min()))
        coarse = voxels * np.ceil(wanted / voxels / level)
        planes = [self._planes(axis) for axis in range(medium.dim)]
        return Grain(medium.period.lengths(eps) / coarse, level, self._diffusivity(), planes)

    def _planes(self, axis: int) -> Array:
        medium, eps = self.problem.medium, self.problem.period
        length, (low, high) = medium.period.lengths(eps)[axis], self.problem.domain.bounds[:, axis]
        own = medium.period.scale(eps) * medium.layout.interfaces().planes[axis]
        if medium.period.mirror:
            own = np.r_[own, length - own]
        if not len(own):
            return own
        starts = length * np.arange(math.floor(low / length), math.ceil(high / length))
        return (starts[:, None] + own).ravel()

    def _diffusivity(self) -> Array:
        layout = self.problem.medium.layout
        if (phases := getattr(layout, "phases", None)) is not None:
            kappa, capacity = phases.kappa, phases.capacity
        else:
            counts = [(1024, 32, 12)[layout.dim - 1]] * layout.dim
            kappa, capacity = layout.sample(midpoints(layout.size, counts))
        held = capacity > 0
        along = np.diagonal(conductivity.as_matrices(kappa[held], layout.dim), axis1=1, axis2=2)
        return (along / capacity[held, None]).min(axis=0, initial=np.inf)


@dataclass(frozen=True, eq=False)
class Homogenized(Scale):
    problem: Problem
    tensor: Array
    capacity: float
    porosity: float
    doubt: Array | None = None
    """The κ* within its uncertainty that lies furthest from `tensor`; NaN if that is unknown."""
    name = "homogenized"

    @classmethod
    def of(cls, problem: Problem, cell: CellSolution) -> "Homogenized":
        cell._require_medium(problem.medium)
        if not cell._whole_tensor().any():
            raise InputError(
                "No pore of the medium percolates, so κ* = 0 and nothing can diffuse. Check the "
                "phases; a sample that is not periodic needs mirrored sides."
            )
        return cls(problem, cell.tensor, cell.capacity, cell.open_porosity, _furthest(cell))

    def with_tensor(self, tensor: Array) -> "Homogenized":
        return replace(self, tensor=tensor, doubt=None)

    def material(self, space: Space) -> Material:
        return materials.uniform(space, self.tensor, self.capacity, self.porosity)

    @cached_property
    def grain(self) -> Grain:
        dim, along = len(self.tensor), np.diag(self.tensor)
        count, level = _HOMOGENIZED_GRID[dim]
        return Grain(
            np.ptp(self.problem.domain.bounds, axis=0) / count,
            level,
            np.where(along > 0, along / self.capacity, np.inf),
            [np.empty(0)] * dim,
            separate=not (self.tensor - np.diag(along)).any(),
        )


def _furthest(cell: CellSolution) -> Array | None:
    """Each direction is scaled as a whole, which keeps the tensor positive and its range."""
    used, best, spread = map(np.diag, (cell.tensor, cell.estimate, cell.uncertainty))
    lowered = np.clip(best - spread, 1e-6 * used, None)
    wanted = np.where(used >= best, lowered, best + spread)
    ratios = np.divide(wanted, used, out=np.ones(len(used)), where=used > 0)
    if np.abs(ratios - 1).max() < 1e-10:
        return None
    if np.linalg.matrix_rank(cell.tensor) < np.count_nonzero(used):
        ratios[:] = ratios[np.abs(ratios - 1).argmax()]
    return cell.tensor * np.sqrt(np.outer(ratios, ratios))


def whole_cells(counts: Array) -> list[int]:
    """Rounded up, but not for rounding errors."""
    return [max(1, math.ceil(min(count, 1e30) * (1 - 1e-9))) for count in counts]


def elements_a_period(medium: Medium, least: int) -> Array:
    """At least `least` along each axis, and for an image a whole number to a voxel."""
    voxels = np.ones(medium.dim)
    if isinstance(medium.layout, VoxelLayout):
        voxels = np.array(medium.layout.index.shape) * (1 + medium.period.mirror)
    return voxels * np.ceil(least / voxels)


def usual_elements(medium: Medium) -> Array:
    """The elements to a period that a fine mesh has at least, unless its cells are given."""
    return elements_a_period(medium, 16 if medium.dim < 3 else 8)
