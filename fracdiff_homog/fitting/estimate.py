"""A whole fit: the search, the optimum, and an interval for each variable."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plumbing import progress
from ..plumbing.types import Array
from .optimum import Optimum
from .profiles import End, LowerMinimum, profile_end
from .search import search
from .squares import SumOfSquares, Values

_MOST_ROUNDS = 6
# The S of a curve that misses the data by a fifth of their size.
_ASTRAY = 0.2**2


@dataclass(frozen=True)
class Parameter:
    """What the data say of one parameter."""

    value: float
    stderr: float
    """From the linear theory; ∞ if that has no answer."""
    interval: tuple[float, float]
    """The 95% profile interval, within the bounds."""
    closed: tuple[bool, bool]
    """For each end of the interval, whether the data set it, rather than a bound."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """The best values of some parameters, and how sure they are."""

    optimum: Optimum
    ends: list[tuple[End, End]]
    residuals: Array
    """(observed − model) / sigma."""
    settled: bool = True
    """False if each round found a still lower minimum."""

    @property
    def values(self) -> dict[str, float]:
        return self.optimum.squares.values(self.optimum.point)

    @property
    def parameters(self) -> dict[str, Parameter]:
        found, variables = {}, self.optimum.squares.variables
        for variable, error, (low, high) in zip(variables, self.optimum.standard_errors, self.ends):
            value = self.values[variable.name]
            found[variable.name] = Parameter(
                value,
                float(error * value if variable.logarithmic else error),
                (variable.value(low.coordinate), variable.value(high.coordinate)),
                (bool(low.closed), bool(high.closed)),
            )
        return found

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        rows = zip(self.values, self.optimum.correlations.tolist())
        return {name: dict(zip(self.values, row)) | {name: 1.0} for name, row in rows}

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def aic(self) -> float:
        """Akaike's criterion, n ln(S/n) + 2p. The lower, the better."""
        count = len(self.residuals)
        misfit = count * math.log(self.squares / count) if self.squares else -math.inf
        return misfit + 2 * len(self.values)

    def as_dict(self) -> dict[str, Any]:
        parameters = {
            name: vars(found) | {"interval": list(found.interval), "closed": list(found.closed)}
            for name, found in self.parameters.items()
        }
        return {
            "parameters": parameters,
            "squares": self.squares,
            "degrees_of_freedom": self.optimum.squares.freedom,
            "correlations": self.correlations,
            "aic": self.aic,
        }

    def __repr__(self) -> str:
        shown = (f"{k} = {p.value:.4g} ± {p.stderr:.2g}" for k, p in self.parameters.items())
        return f"<Estimate {', '.join(shown)}>"


def estimate(
    squares: SumOfSquares,
    start: Array | None = None,
    rehearse: Callable[[Values], object] | None = None,
) -> Estimate:
    """Without a `start`, the whole range is searched for one.

    A model may sharpen itself when it is asked something new. `rehearse` is called near the
    optimum, to ask now what will be asked later.
    """
    if start is None:
        with progress.stage("search"):
            start = search(squares)
    if rehearse is not None:
        rehearse(squares.values(start))
    with progress.stage("intervals"):
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            optimum = Optimum.below(squares, start)
            try:
                ends = [
                    (
                        profile_end(optimum, k, -1, strict=rounds_left > 0),
                        profile_end(optimum, k, +1, strict=rounds_left > 0),
                    )
                    for k in range(len(start))
                ]
            except LowerMinimum as lower:
                start = lower.point
                continue
            start = optimum.point
            # The profiles hold only if the model is still the one that was fitted.
            if abs(squares(start) - optimum.least) < 0.05 * optimum.variance:
                break
    residuals = -squares.residuals(optimum.point) * squares.size
    return Estimate(optimum, ends, residuals, settled=rounds_left > 0)


def estimate_nested(
    squares: SumOfSquares, held: Values, rehearse: Callable[[Values], object] | None = None
) -> tuple[Estimate, Estimate]:
    """The fit of all the variables, and the one with some of them `held`."""
    free = estimate(squares, rehearse=rehearse)
    fewer = squares.holding(held)
    start = _carried(free, fewer, held)
    # One variable has one valley, but several may have another if the fit has become poor.
    if len(start) and fewer(start) > (4 * free.optimum.least if len(start) > 1 else _ASTRAY):
        with progress.stage("search"):
            start = search(fewer, start)
    nested = estimate(fewer, start)
    allowed = all(v.lower <= held.get(v.name, v.lower) <= v.upper for v in squares.variables)
    if allowed and nested.optimum.least < free.optimum.least - 0.02 * free.optimum.variance:
        free = estimate(squares, squares.point(nested.values | dict(held)))
    return free, nested


def _carried(free: Estimate, fewer: SumOfSquares, held: Values) -> Array:
    """Where the linear theory expects the other variables, once some are held."""
    optimum, squares = free.optimum, free.optimum.squares
    is_held = np.array([variable.name in held for variable in squares.variables])
    moved = (squares.point(free.values | dict(held)) - optimum.point)[is_held]
    columns = optimum.triangle[:, ~is_held] * optimum.units[~is_held]
    making_up = np.linalg.lstsq(columns, -optimum.triangle[:, is_held] @ moved, rcond=1e-6)[0]
    unmoved = optimum.point[~is_held]
    return min(
        fewer.clipped(unmoved + making_up * optimum.units[~is_held]), unmoved, key=fewer.rough()
    )
