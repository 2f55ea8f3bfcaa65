"""Profile intervals: how far one variable can go, with the others refitted, until τ reaches t.

Unlike value ± t · stderr, they follow a curved valley, and respect the bounds.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .optimum import Optimum

_MOST_STATIONS = 40


@dataclass(frozen=True)
class End:
    """One end of an interval."""

    coordinate: float
    closed: bool
    """Whether the data set it. If not, a bound did, or a failure of the model."""
    point: Array
    """The best fit there."""


class LowerMinimum(Exception):
    """A profile has led below the optimum, which therefore was a local one."""

    def __init__(self, point: Array) -> None:
        self.point = point


@dataclass(frozen=True)
class _Station:
    offset: float
    """From the optimum, along the variable."""
    tau: float
    point: Array


def profile_end(optimum: Optimum, k: int, side: int, strict: bool = True) -> End:
    """The lower (`side` = −1) or upper (+1) end for variable k. If `strict`, see LowerMinimum."""
    squares, target, centre = optimum.squares, optimum.quantile, optimum.point[k]
    reach = abs((squares.upper if side > 0 else squares.lower)[k] - centre)
    covariances = optimum.spread @ optimum.spread[k]
    heading = side * covariances / covariances[k]
    offset = min(target * math.sqrt(covariances[k]), 2 * optimum.units[k], reach)
    inside = last = _Station(0.0, 0.0, optimum.point)
    outside: _Station | None = None

    for _ in range(_MOST_STATIONS):
        if inside.offset == reach:
            return End(side * math.inf, False, inside.point)
        guess = squares.clipped(inside.point + heading * (offset - inside.offset))
        point = _refitted(optimum, k, guess, inside.point)
        if strict and squares(point) < optimum.least - 0.02 * optimum.variance:
            raise LowerMinimum(point)
        previous, last = last, _Station(offset, optimum.distance(point), point)
        if last.tau < target:
            heading, inside = (point - inside.point) / (offset - inside.offset), last
        else:
            outside = last
        offset = _secant(previous, last, target)
        if abs(last.tau / target - 1) < 0.02 and abs(offset / last.offset - 1) < 0.02:
            return End(centre + side * offset, offset < reach, point)
        if outside is None:
            offset = min(offset if offset > last.offset else math.inf, 4 * last.offset, reach)
        elif outside.offset - inside.offset < 1e-3 * outside.offset:
            break
        elif not inside.offset < offset < outside.offset:
            offset = (inside.offset + outside.offset) / 2
    closed = outside is not None and math.isfinite(outside.tau)
    return End(inside.point[k], closed, inside.point)


def _refitted(optimum: Optimum, k: int, guess: Array, neighbour: Array) -> Array:
    """The best point with variable k as in `guess`. The others start there, or at `neighbour`."""
    squares, variable = optimum.squares, optimum.squares.variables[k]
    others = squares.holding({variable.name: variable.value(guess[k])})
    start = np.delete(guess, k)
    if optimum.distance(guess) > 2 * optimum.quantile:
        start = min(start, np.delete(neighbour, k), key=others)
    return np.insert(others.descend(start, 1e-2, 30), k, guess[k])


def _secant(a: _Station, b: _Station, target: float) -> float:
    """The offset at which the line through two stations reaches τ = target; NaN if none does."""
    rise = b.tau - a.tau
    if rise == 0 or not math.isfinite(rise):
        return math.nan
    return b.offset + (target - b.tau) * (b.offset - a.offset) / rise
