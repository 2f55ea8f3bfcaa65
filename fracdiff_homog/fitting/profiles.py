"""Profile-likelihood intervals: move one variable, and refit the others, until τ reaches t.

Unlike value ± t · stderr, they follow a curved valley of S, and respect the bounds. Each end is the
root of τ(offset) = t, found by the secant method, with bisection once the root is bracketed. The
search starts from the same end in the quadratic model.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .optimum import Optimum

_MOST_SAMPLES = 40
# An end is found when τ is this close to t, and the next secant step is this short, relatively.
_TOLERANCE = 0.02
# No model of the optimum is trusted beyond so many scales.
_LONGEST_FIRST_STEP = 2
# Until the root is bracketed, the offset grows by at most this factor, so that each refit starts
# near its minimum.
_MOST_GROWTH = 4
# If a bracket this narrow, relatively, still misses τ = t, then τ jumps: the model fails beyond.
_NARROWEST_BRACKET = 1e-3
# The refits need only be accurate to a small share of s², since t² is about 4.
_REFIT_TOLERANCE = 1e-2
_MOST_REFIT_STEPS = 30


@dataclass(frozen=True)
class IntervalEnd:
    coordinate: float
    closed: bool
    """Whether the data set this end. If not, a bound did, or a failure of the model."""
    point: Array
    """The coordinates of all the variables, with the others refitted."""


class LowerMinimumFound(Exception):
    """A profile has led below the optimum, which therefore was a local one."""

    def __init__(self, point: Array) -> None:
        self.point = point


@dataclass(frozen=True)
class _ProfileSample:
    offset: float
    """The distance of the profiled coordinate from its best value."""
    tau: float
    point: Array


def profile_intervals(
    optimum: Optimum, stop_at_lower_minimum: bool
) -> list[tuple[IntervalEnd, IntervalEnd]]:
    """The lower and the upper end for each variable. It may raise `LowerMinimumFound`, if asked."""
    return [
        interval_ends(optimum, k, optimum.quantile(axis), stop_at_lower_minimum)
        for k, axis in enumerate(np.eye(len(optimum.point)))
    ]


def interval_ends(
    optimum: Optimum, k: int, target: float, stop_at_lower_minimum: bool
) -> tuple[IntervalEnd, IntervalEnd]:
    """The lower and the upper end for variable k, at which τ reaches the `target`."""

    def end(step: Array) -> IntervalEnd:
        if abs(step[k]) < _LONGEST_FIRST_STEP * optimum.scales[k]:
            curved = (
                _follow_profile(optimum.quadratic, k, target, step, False).point - optimum.point
            )
            if step[k] * curved[k] > 0:
                step = curved
        return _follow_profile(optimum, k, target, step, stop_at_lower_minimum)

    # The linearized model gives the direction of the valley and the distance to the end.
    covariances = optimum.covariance_factor @ optimum.covariance_factor[k]
    upward = target * covariances / math.sqrt(covariances[k])
    return end(-upward), end(upward)


def _follow_profile(
    optimum: Optimum, k: int, target: float, step: Array, stop_at_lower_minimum: bool
) -> IntervalEnd:
    """The end of variable k's interval, starting from a `step` that is expected to reach it."""
    squares, centre = optimum.squares, optimum.point[k]
    side, direction = np.sign(step[k]), step / abs(step[k])
    bound = squares.upper[k] if side > 0 else squares.lower[k]
    to_bound = abs(bound - centre)
    offset = min(abs(step[k]), _LONGEST_FIRST_STEP * optimum.scales[k], to_bound)

    inside = last = _ProfileSample(0.0, 0.0, optimum.point)
    outside: _ProfileSample | None = None
    for _ in range(_MOST_SAMPLES):
        if inside.offset == to_bound:
            return IntervalEnd(side * math.inf, False, inside.point)
        guess = squares.clipped(inside.point + direction * (offset - inside.offset))
        point = _refitted(optimum, k, target, guess, inside.point)
        if stop_at_lower_minimum and optimum.is_beaten_by(squares(point)):
            raise LowerMinimumFound(point)
        previous, last = last, _ProfileSample(offset, optimum.tau(point), point)
        if last.tau < 2 * target:
            direction = (point - inside.point) / (offset - inside.offset)
        if last.tau < target:
            inside = last
        else:
            outside = last

        offset = _secant(previous, last, target)
        if abs(last.tau / target - 1) < _TOLERANCE and abs(offset / last.offset - 1) < _TOLERANCE:
            return IntervalEnd(centre + side * offset, offset < to_bound, point)
        if outside is None:
            furthest = min(_MOST_GROWTH * last.offset, to_bound)
            offset = min(offset, furthest) if offset > last.offset else furthest
        elif outside.offset - inside.offset < _NARROWEST_BRACKET * outside.offset:
            break
        elif not inside.offset < offset < outside.offset:
            offset = (inside.offset + outside.offset) / 2
    closed = outside is not None and math.isfinite(outside.tau)
    return IntervalEnd(inside.point[k], closed, inside.point)


def _refitted(optimum: Optimum, k: int, target: float, guess: Array, neighbour: Array) -> Array:
    """The best point with variable k as in `guess`.

    The others start from `guess`. If that is far outside the confidence region, they may instead
    start from the `neighbour`, which is the last point of the profile inside it.
    """
    variable = optimum.squares.variables[k]
    others = optimum.squares.holding({variable.name: variable.value(guess[k])})
    start = np.delete(guess, k)
    if optimum.tau(guess) > 2 * target:
        start = min(start, np.delete(neighbour, k), key=others)
    return np.insert(others.minimize(start, _REFIT_TOLERANCE, _MOST_REFIT_STEPS), k, guess[k])


def _secant(a: _ProfileSample, b: _ProfileSample, target: float) -> float:
    """The offset at which the line through two samples reaches τ = target; NaN if none does."""
    rise = b.tau - a.tau
    if rise == 0 or not math.isfinite(rise):
        return math.nan
    return b.offset + (target - b.tau) * (b.offset - a.offset) / rise
