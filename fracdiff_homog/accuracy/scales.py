"""The fine-scale and the homogenized problem: one solve with two materials."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..cell import CellSolution, GradedSolution
from ..cell.memory import Memory, memory_of
from ..diffusion import materials
from ..diffusion.forms import Material
from ..diffusion.materials import Filling
from ..diffusion.stores import ZoneStores
from ..exceptions import InputError
from ..media import Bulk, Medium, Microstructure, conductivity
from ..media.layouts import VoxelLayout
from ..meshes.data import midpoints
from ..meshes.space import Space
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..problem import Problem
from ..problem.zones import Zone
from .effective import Effective, Solved, Varying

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
    def material(self, space: Space, zone_of_cells: Array) -> Material: ...

    @abstractmethod
    def _grain(self, zone: Zone) -> Grain: ...

    def stores(self, zone_of_cells: Array) -> list[ZoneStores]:
        return []

    @property
    def store_count(self) -> int:
        return 0

    @property
    def info(self) -> dict[str, Any]:
        """What its solutions say of it."""
        return {}

    @cached_property
    def grains(self) -> list[Grain]:
        """Of each zone."""
        return [self._grain(zone) for zone in self.problem.body.zones]

    @cached_property
    def grain(self) -> Grain:
        body, grains = self.problem.body, self.grains
        level = min(grain.level for grain in grains)
        return Grain(
            np.min([grain.widths * (level / grain.level) for grain in grains], axis=0),
            level,
            np.min([grain.diffusivity for grain in grains], axis=0),
            [
                np.concatenate([body.planes(axis), *(grain.planes[axis] for grain in grains)])
                for axis in range(body.domain.dim)
            ],
            all(grain.separate for grain in grains),
        )

    def diffusivities(self, axis: int, x: Array) -> Array:
        """The least κ/c along an axis, on the plane across it through each x; ∞ outside."""
        least = np.full(len(x), np.inf)
        for zone, grain in zip(self.problem.body.zones, self.grains):
            inside = (x >= zone.bounds[0, axis]) & (x <= zone.bounds[1, axis])
            own = self._of_laminae(zone, axis, x[inside]) if inside.any() else None
            least[inside] = np.minimum(
                least[inside], grain.diffusivity[axis] if own is None else own
            )
        return least

    def _of_laminae(self, zone: Zone, axis: int, x: Array) -> Array | None:
        """κ/c at each x, if the zone's medium is a laminate across that axis."""
        return None

    @cached_property
    def profiles(self) -> list[Callable[[Array], Array]]:
        """Functions of x that vary and jump where the coefficients that are functions of x do."""
        return [partial(m.level, dim=self.problem.domain.dim) for m in self.of_x.values()]

    @property
    def of_x(self) -> dict[str, Bulk | Varying]:
        """By name, the zones whose coefficients are functions of x alone."""
        media = {zone.name: zone.medium for zone in self.problem.body.zones}
        return {name: m for name, m in media.items() if isinstance(m, Bulk) and not m.uniform}

    def _smooth_grain(self, diffusivity: Array, separate: bool) -> Grain:
        domain = self.problem.domain
        count, level = _HOMOGENIZED_GRID[domain.dim]
        widths = np.ptp(domain.bounds, axis=0) / count
        return Grain(widths, level, diffusivity, [np.empty(0)] * domain.dim, separate)

    def _bulk_grain(self, bulk: Bulk | Varying, bounds: Array) -> Grain:
        x = bounds[0] + _probes(bounds[1] - bounds[0])
        diffusivity = np.fmin.reduce(bulk.diffusivities(x), axis=0, initial=np.inf)
        return self._smooth_grain(diffusivity, bulk.is_diagonal(x))


@dataclass(frozen=True, eq=False)
class Fine(Scale):
    problem: Problem
    name = "fine"

    def material(self, space: Space, zone_of_cells: Array) -> Material:
        zones = self.problem.body.zones
        for zone in zones:
            if not isinstance(zone.medium, Bulk):
                _warn_if_coarse(zone.medium, zone.period, space)
        if len(zones) == 1 and not isinstance(zones[0].medium, Bulk):
            return materials.oscillating(space, zones[0].medium, zones[0].period)
        return materials.zoned(space, [self._filling(z, space) for z in zones], zone_of_cells)

    def _filling(self, zone: Zone, space: Space) -> Filling:
        if isinstance(zone.medium, Bulk):
            return Filling(zone.medium.sample, zone.medium.uniform)
        sample = zone.medium.tiled(zone.period).open_sampler(space.widest)
        return Filling(sample, zone.medium.piecewise)

    def _grain(self, zone: Zone) -> Grain:
        if isinstance(medium := zone.medium, Bulk):
            return self._bulk_grain(medium, zone.bounds)
        voxels, wanted = elements_a_period(medium, 1), usual_elements(medium)
        level = int(min(4, (wanted / voxels).min()))
        widths = medium.period.lengths(zone.period) / (voxels * np.ceil(wanted / voxels / level))
        planes = [medium.planes(k, zone.period, *ends) for k, ends in enumerate(zone.bounds.T)]
        least = np.min([*map(least_diffusivity, medium.frozen)], axis=0)
        return Grain(widths, level, least, planes)

    def _of_laminae(self, zone: Zone, axis: int, x: Array) -> Array | None:
        if not isinstance(medium := zone.medium, Medium) or not medium.layout.piecewise:
            return None
        found = medium.layout.interfaces()
        if found.oblique or [*np.flatnonzero([len(p) for p in found.planes])] != [axis]:
            return None
        kappa, capacity = medium.tiled(zone.period).sample(np.outer(x, np.eye(medium.dim)[axis]))
        along = conductivity.as_matrices(kappa, medium.dim)[:, axis, axis]
        return np.divide(along, capacity, out=np.full(len(x), np.inf), where=along * capacity > 0)


def _warn_if_coarse(medium: Microstructure, eps: float, space: Space) -> None:
    have = medium.period.lengths(eps) / space.widest
    need = np.maximum(elements_a_period(medium, 1), FEWEST_NODES / space.degree)
    if (have < need * (1 - 1e-6)).any():
        axis = (have / need).argmin()
        warn(
            f"The fine mesh is too coarse for eps = {eps:g}: it has {have[axis]:.3g} elements "
            f"to a period along x{axis + 1}, and needs {need[axis]:.0f} or more. Refine it.",
            space.comm,
        )


def _values_taken(medium: Medium) -> tuple[Array, Array]:
    if (phases := getattr(medium.layout, "phases", None)) is not None:
        return phases.kappa, phases.capacity
    return medium.layout.sample(_probes(np.array(medium.layout.size)))


def has_uniform_capacity(medium: Medium) -> bool:
    return not np.ptp(medium.layout.sample(_probes(np.array(medium.layout.size)))[1])


def least_diffusivity(medium: Medium) -> Array:
    layout, (kappa, capacity) = medium.layout, _values_taken(medium)
    held = capacity > 0
    along = np.diagonal(conductivity.as_matrices(kappa[held], layout.dim), axis1=1, axis2=2)
    return (along / capacity[held, None]).min(axis=0, initial=np.inf)


def _probes(size: Array) -> Array:
    return midpoints(size, [(1024, 32, 12)[len(size) - 1]] * len(size))


@dataclass(frozen=True, eq=False)
class Homogenized(Scale):
    """Without a microstructure it is the fine problem too, and may go by that `name`."""

    problem: Problem
    effective: dict[str, Effective]
    """By name, for the zones whose coefficients are no functions of x."""
    name: str = "homogenized"
    cells: Mapping[str, CellSolution] = field(default_factory=dict)
    memories: Mapping[str, Memory] | None = None
    """By name, for the zones that have a microstructure; None for the classical model."""
    graded: Mapping[str, Varying] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, cells: Solved, name: str = "homogenized") -> "Homogenized":
        effective, graded = {}, {}
        for zone in problem.body.zones:
            if isinstance(zone.medium, Bulk):
                if zone.medium.uniform:
                    effective[zone.name] = Effective.of_bulk(zone.medium, problem.domain.dim)
            elif isinstance(cell := cells[zone.name], GradedSolution):
                graded[zone.name] = Varying.of_cell(cell, problem.domain)
            else:
                effective[zone.name] = Effective.of_cell(cell, problem.domain)
        if sum(not each.tensor.any() for each in effective.values()) == len(problem.body.zones):
            raise InputError(
                "No pore of the medium percolates, so κ* = 0 and nothing can diffuse. Check the "
                "phases; a sample that is not periodic needs mirrored sides."
                if cells
                else "kappa is 0, so nothing can diffuse. Give a positive one."
            )
        periodic = {k: cell for k, cell in cells.items() if isinstance(cell, CellSolution)}
        return cls(problem, effective, name, periodic, graded=graded)

    @property
    def of_x(self) -> dict[str, Bulk | Varying]:
        return super().of_x | dict(self.graded)

    def doubted(self) -> list["Homogenized"] | None:
        """With each uncertain coefficient in turn at its furthest; None if that is unknown."""
        doubts = [*self.doubts.values(), *(own.cell.doubts for own in self.graded.values())]
        if any(np.isnan(doubt).any() for doubt in doubts):
            return None
        others = [self.with_tensors({name: doubt}) for name, doubt in self.doubts.items()]
        for name, own in self.graded.items():
            for which, doubt in zip([(1, 0), (0, 1)], own.cell.doubts.max(axis=0)):
                if doubt > 1e-10:
                    changed = {**self.graded, name: replace(own, doubted=which)}
                    others.append(replace(self, graded=changed))
        return others

    @property
    def doubts(self) -> dict[str, Array]:
        return {name: e.doubt for name, e in self.effective.items() if e.doubt is not None}

    def with_tensors(self, tensors: dict[str, Array]) -> "Homogenized":
        changed = {k: replace(self.effective[k], tensor=v, doubt=None) for k, v in tensors.items()}
        return replace(self, effective=self.effective | changed)

    def with_memory(self, tolerance: float, earliest: float, **how: bool) -> "Homogenized":
        """For times from t^α = `earliest` on. `how` goes to `memory_of`. Collective."""
        memories, body = {}, self.problem.body
        for zone in body.periodic:
            if (own := self.effective[zone.name]).tensor.any():
                found = memory_of(
                    body.media[zone.name].frozen[0], self.cells[zone.name], tolerance, **how
                )
                crossing = np.ptp(zone.bounds, axis=0).min() ** 2 * own.capacity / own.tensor.max()
                quickest = 1 / min(earliest, crossing / 100)
                memories[zone.name] = found.for_period(zone.period).slower_than(quickest)
        return replace(self, memories=memories)

    def stores(self, zone_of_cells: Array) -> list[ZoneStores]:
        return [
            ZoneStores(zone_of_cells == k, own.rates, own.capacities, own.sources)
            for k, zone in enumerate(self.problem.body.zones)
            if (own := (self.memories or {}).get(zone.name)) and len(own.rates)
        ]

    @property
    def store_count(self) -> int:
        return sum(len(memory.rates) for memory in (self.memories or {}).values())

    @property
    def info(self) -> dict[str, Any]:
        if self.memories is None:
            return {} if self.name == "fine" else {"model": "classical"}
        found = {name: own.as_dict() for name, own in self.memories.items()}
        return {"model": "memory", "memory": found.get("", found)}

    def mobile(self, name: str) -> Effective:
        """A zone's coefficients, less what goes to its stores."""
        own = self.effective[name]
        if (memory := (self.memories or {}).get(name)) is None:
            return own
        return replace(own, capacity=memory.mobile, porosity=own.porosity - memory.sources.sum())

    def material(self, space: Space, zone_of_cells: Array) -> Material:
        if len(self.problem.body.zones) == len(self.effective) == 1:
            (only,) = map(self.mobile, self.effective)
            return materials.uniform(space, only.tensor, only.capacity, only.porosity)
        return materials.zoned(space, [*map(self._filling, self.problem.body.zones)], zone_of_cells)

    def _filling(self, zone: Zone) -> Filling:
        if zone.name in self.effective:
            own = self.mobile(zone.name)
            return Filling.uniform(own.tensor, own.capacity, own.porosity)
        if zone.name in self.graded:
            return self.graded[zone.name].filling
        return Filling(self.of_x[zone.name].sample)

    def _grain(self, zone: Zone) -> Grain:
        if (own := self.effective.get(zone.name)) is None:
            return self._bulk_grain(self.of_x[zone.name], zone.bounds)
        along = np.diag(own.tensor)
        diffusivity = np.divide(
            along, own.capacity, out=np.full(len(along), np.inf), where=along > 0
        )
        return self._smooth_grain(diffusivity, conductivity.is_diagonal(own.tensor[None]))


def whole_cells(counts: Array) -> list[int]:
    """Rounded up, but not for rounding errors."""
    return [max(1, math.ceil(min(count, 1e30) * (1 - 1e-9))) for count in counts]


def elements_a_period(medium: Microstructure, least: int) -> Array:
    """At least `least` along each axis, and for an image a whole number to a voxel."""
    voxels = np.ones(medium.dim)
    if isinstance(layout := medium.frozen[0].layout, VoxelLayout):
        voxels = np.array(layout.shape) * (1 + medium.period.mirror)
    return voxels * np.ceil(least / voxels)


def usual_elements(medium: Microstructure) -> Array:
    """The elements to a period that a fine mesh has at least, unless its cells are given."""
    return elements_a_period(medium, 16 if medium.dim < 3 else 8)
