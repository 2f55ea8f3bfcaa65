"""The length scales of a medium, from which a mesh is chosen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..discrete.coefficients import ZoneCoefficients
from ..discrete.equation import MediumScales
from ..media import Bulk, Medium, Microstructure, conductivity
from ..media.layouts import VoxelLayout
from ..meshes.data import midpoints
from ..plumbing.types import Array
from ..problem.domains import Domain
from ..problem.zones import Body, Zone

FEWEST_NODES = 8
"""Fewer nodes than this to a period do not resolve it."""

# By dimension, for coefficients that do not oscillate: the coarsest elements along each side, and
# into how many each is split on the first grid.
_SMOOTH_GRID = {1: (64, 4), 2: (12, 4), 3: (3, 3)}


@dataclass(frozen=True)
class ZoneScales:
    """The fields of `MediumScales` of those names, for one zone."""

    widths: Array
    first_level: int
    diffusivity: Array
    interfaces: list[Array]
    couples_axes: bool
    profile: Callable[[Array], Array] | None = None
    oscillates: bool = False
    of_laminae: Callable[[int, Array], Array | None] | None = None
    """(axis, x) ↦ κ/c at each x, if the medium is a laminate across that axis."""


@dataclass(frozen=True, eq=False)
class _Profile:
    """A function of x that varies and jumps where κ and c do."""

    sample: Callable[[Array], tuple[Array, Array]]
    medium: Any
    dim: int

    def __call__(self, x: Array) -> Array:
        return conductivity.jump_indicator(*self.sample(x[: self.dim].T))

    @property
    def landmarks(self) -> Callable[[Array], Array] | None:
        """Those of their formulas, if they have any."""
        given = (self.medium.kappa, self.medium.capacity) if isinstance(self.medium, Bulk) else ()
        formulas = [each.landmarks for each in given if getattr(each, "landmarks", None)]
        return (lambda box: np.concatenate([each(box) for each in formulas])) if formulas else None


def of_smooth_zone(coefficients: ZoneCoefficients, zone: Zone, domain: Domain) -> ZoneScales:
    """For coefficients that are constant, or vary on the scale of the domain."""
    sample, profile = coefficients.sample_outside, None
    if sample is None:
        tensors, capacity = coefficients.sample(zone.bounds[:1])
    else:
        tensors, capacity = sample(zone.bounds[0] + _spread_points(np.ptp(zone.bounds, axis=0)))

        profile = _Profile(sample, zone.medium, domain.dim)
    count, level = _SMOOTH_GRID[domain.dim]
    return ZoneScales(
        widths=np.ptp(domain.bounds, axis=0) / count,
        first_level=level,
        diffusivity=_least_positive(np.diagonal(tensors, axis1=1, axis2=2), capacity),
        interfaces=[np.empty(0)] * domain.dim,
        couples_axes=not conductivity.is_diagonal(np.nan_to_num(tensors)),
        profile=profile,
    )


def of_oscillating_zone(medium: Microstructure, zone: Zone) -> ZoneScales:
    voxels, wanted = elements_a_period(medium, 1), usual_elements(medium)
    level = int(min(4, (wanted / voxels).min()))
    return ZoneScales(
        widths=medium.period.lengths(zone.period) / (voxels * np.ceil(wanted / voxels / level)),
        first_level=level,
        diffusivity=np.min([*map(least_diffusivity, medium.frozen)], axis=0),
        interfaces=[medium.planes(k, zone.period, *ends) for k, ends in enumerate(zone.bounds.T)],
        couples_axes=True,
        oscillates=True,
        of_laminae=partial(_of_laminae, medium, zone.period),
    )


def _of_laminae(medium: Microstructure, eps: float, axis: int, x: Array) -> Array | None:
    if not isinstance(medium, Medium) or not medium.layout.piecewise:
        return None
    found = medium.layout.interfaces()
    if found.oblique or [*np.flatnonzero([len(planes) for planes in found.planes])] != [axis]:
        return None
    kappa, capacity = medium.tiled(eps).sample(np.outer(x, np.eye(medium.dim)[axis]))
    along = conductivity.as_matrices(kappa, medium.dim)[:, axis, axis]
    return np.divide(along, capacity, out=np.full(len(x), np.inf), where=along * capacity > 0)


def of_body(body: Body, zones: Sequence[ZoneScales]) -> MediumScales:
    """The finest of what the zones ask."""
    axes, level = range(body.domain.dim), min(zone.first_level for zone in zones)
    between_layers = [body.planes(axis) for axis in axes]
    interfaces = [
        np.concatenate([between_layers[axis], *(zone.interfaces[axis] for zone in zones)])
        for axis in axes
    ]
    breaks = [np.union1d(ends, planes) for ends, planes in zip(body.domain.bounds.T, interfaces)]
    return MediumScales(
        widths=np.min([zone.widths * (level / zone.first_level) for zone in zones], axis=0),
        first_level=level,
        diffusivity=np.min([zone.diffusivity for zone in zones], axis=0),
        interfaces=interfaces,
        layer_interfaces=between_layers,
        breaks=breaks,
        local_diffusivity=[
            _across_planes(body, zones, axis, (x[1:] + x[:-1]) / 2) for axis, x in enumerate(breaks)
        ],
        profiles=[zone.profile for zone in zones if zone.profile is not None],
        couples_axes=any(zone.couples_axes for zone in zones),
        oscillates=any(zone.oscillates for zone in zones),
    )


def _across_planes(body: Body, zones: Sequence[ZoneScales], axis: int, x: Array) -> Array:
    """The least κ/c along an axis, on the plane across it through each x."""
    least = np.full(len(x), np.inf)
    for zone, scales in zip(body.zones, zones):
        inside = (x >= zone.bounds[0, axis]) & (x <= zone.bounds[1, axis])
        local = scales.of_laminae(axis, x[inside]) if scales.of_laminae and inside.any() else None
        least[inside] = np.minimum(
            least[inside], scales.diffusivity[axis] if local is None else local
        )
    return least


def least_diffusivity(medium: Medium) -> Array:
    """The least κ_ii/c in a cell, for each axis."""
    layout = medium.layout
    if (phases := getattr(layout, "phases", None)) is not None:
        kappa, capacity = phases.kappa, phases.capacity
    else:
        kappa, capacity = layout.sample(_spread_points(np.array(layout.size)))
    along = np.diagonal(conductivity.as_matrices(kappa, layout.dim), axis1=1, axis2=2)
    return _least_positive(along, capacity)


def has_uniform_capacity(medium: Medium) -> bool:
    return not np.ptp(medium.layout.sample(_spread_points(np.array(medium.layout.size)))[1])


def _least_positive(along: Array, capacity: Array) -> Array:
    """The least κ_ii/c over the points where both are positive; ∞ if there are none."""
    with np.errstate(all="ignore"):
        ratios = along / capacity[:, None]
    return ratios.min(axis=0, initial=np.inf, where=(along > 0) & (capacity[:, None] > 0))


def _spread_points(size: Array) -> Array:
    return midpoints(size, [(1024, 32, 12)[len(size) - 1]] * len(size))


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


def typical_capacity(zone: Zone) -> float:
    """About ⟨c⟩, without solving a cell."""
    if isinstance(zone.medium, Bulk):
        low, high = zone.bounds
        capacities = zone.medium.sample_unchecked(low + midpoints(high - low, [8] * len(low)))[1]
    else:
        medium = zone.medium.frozen[0]
        y = midpoints(np.array(medium.period.size), [16] * medium.dim)
        capacities = medium.layout.sample(y)[1]
    return float(np.nanmean(np.abs(capacities))) or 1.0
