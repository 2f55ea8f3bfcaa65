"""The range of a problem's initial and boundary values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.data import midpoints
from ..meshes.facets import side_name
from ..meshes.features import landmarks_of, scattered
from ..plumbing import callables
from ..plumbing.types import Array
from .data import Flux, Outflow, Reservoir, is_zero, varies_in_time
from .initial import ByZone
from .problem import Problem

# At so many more points the initial value is looked at, since it may have a narrow peak.
_SCATTERED = 20_000
# Values that differ by less than this share are one value, as those of a projected constant are.
_ROUNDING = 1e-9
# A law's slope at a single value is taken over this share of it.
_BESIDE = 1e-6


@dataclass(frozen=True)
class ValueRange:
    """That of the initial and the boundary values. Without a source or a flux, u stays within it,
    or goes toward 0.
    """

    low: float
    high: float
    is_drained: bool
    """Whether a sink, a source or a flux may take u toward 0."""

    def spread(self, shares: Array) -> Array:
        """Values at these shares of it. From a single one they lead a little way; from 0, to 1."""
        little = _BESIDE * (-self.low if self.is_drained else abs(self.low))
        return self.low + (self.high - self.low or little or 1.0) * shares

    def samples(self, count: int = 33) -> Array:
        """Evenly spread and rising. If the range is a single value, they stay near it."""
        return np.sort(self.spread(np.linspace(0, 1 if self.high or self.low else _BESIDE, count)))

    def crowded(self) -> Array:
        """Rising samples of where u may go, which crowd toward the ends to show a singularity."""
        drained = replace(self, low=min(self.low, 0.0)) if self.is_drained else self
        shares = np.linspace(0, 1, 513)
        if drained.low < drained.high or not drained.low:
            shares = np.r_[shares, 1e-9, 1e-6, 1 - 1e-6, 1 - 1e-9]
        return np.unique(drained.spread(shares))


def value_range(problem: Problem, end: float, *times: float) -> ValueRange:
    """Up to the time `end`, from samples that include these `times`. It does not communicate."""
    found = np.concatenate([np.empty(0), *_values(problem, [*np.linspace(0, end, 24), *times])])
    found = found[np.isfinite(found)] if np.isfinite(found).any() else np.zeros(1)
    fluxes = [each.value for each in problem.boundary.values() if isinstance(each, Flux)]
    only_adds = all(not callable(f) and f >= 0 for f in [problem.source, *fluxes])
    is_drained = bool(problem.decay) or not (only_adds and is_zero(problem.reaction))
    low, high = float(found.min()), float(found.max())
    return ValueRange(low, high if high - low > _ROUNDING * abs(high) else low, is_drained)


def _values(problem: Problem, times: Sequence[float]) -> Iterator[Array]:
    bounds, dim = problem.domain.bounds, problem.domain.dim
    inside = bounds[0] + midpoints(np.ptp(bounds, axis=0), [(255, 31, 11)[dim - 1]] * dim)
    faces = {
        side_name(axis, end): np.unique(np.where(np.arange(dim) == axis, corner, inside), axis=0)
        for axis in range(dim)
        for end, corner in enumerate(bounds)
    }
    dense = bounds[0] + np.ptp(bounds, axis=0) * scattered(_SCATTERED, dim)
    initial = problem.initial_u
    starts = [(each, 1.0) for each in (initial, *getattr(initial, "store_values", ()))]
    if isinstance(initial, ByZone) and problem.body.is_distributed:  # No rank knows all of it.
        starts = [*zip(initial.data, initial.divisors)]
    for start, divisor in starts:
        yield _sampled(start, np.r_[inside, dense, _landmarks(start, bounds)]) / divisor
    for side, condition in (
        {name: problem.condition_on(name) for name in faces} | dict(problem.boundary)
    ).items():
        if isinstance(condition, Flux | Outflow):
            continue
        if isinstance(condition, Reservoir) and condition.is_emptied:
            yield np.array([condition.fresh])
        points, value = faces.get(side, np.concatenate([*faces.values()])), condition.value
        box = np.array([points.min(axis=0), points.max(axis=0)])
        shapes = [f for _, f in getattr(value, "terms", [(1.0, value)])]
        points = np.concatenate([points, *(_landmarks(f, box, max(times)) for f in shapes)])
        if varies_in_time(value):
            yield from (_sampled(value, points, t) for t in dict.fromkeys(times))
        else:
            yield _sampled(value, points)


def _landmarks(f: Any, bounds: Array, end: float = 0.0) -> Array:
    found = landmarks_of(f, bounds, 0.0, end)
    return bounds[:0] if found is None else found[:, :-1]


def _sampled(datum: Any, points: Array, *time: float) -> Array:
    """A function need not be defined in the whole box around the domain."""
    try:
        found = (
            callables.call("", datum, callables.padded(points), *time) if callable(datum) else datum
        )
        return callables.real("", found).ravel()
    except InputError:
        return np.empty(0)
