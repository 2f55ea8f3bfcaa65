"""The usual empirical laws for a release or an uptake, fitted to the same rows as the model.

Each stands in for the fraction F(t), so a burst or an amplitude in the measured curve is fitted
again with it. All are functions of p = (t/τ)^n. A scan over τ and n finds the valleys of the sum of
squares, and MINPACK descends into each.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from .estimate import aic
from .measurement import Measurement
from .squares import Values
from .variables import Variable

type Clock = Callable[[Values], Array]
"""Each row's time since the start, which may be negative, from the curve's own variables."""
type Reading = Callable[[Array, Values], Array]
"""The measured curve at the data's rows, from F there and those values."""

# Columns of the Jacobian that are at a smaller angle belong to parameters that act as one.
_LEAST_ANGLE = 1e-4
_LARGEST_RESIDUAL = 1e50
# The scan tries each of these exponents n, with each of these p at each of a few of the data's
# times. It is therefore the same in any units, and as fine as the data are where a law is steep.
_EXPONENTS = np.geomspace(0.03, 30, 13)
_POWERS = np.array([1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.25, 0.5, 1, 2, 4])
_MOST_ANCHORS, _MOST_ROWS = 12, 100
# The range of a lag is cut into at most so many pieces.
_MOST_PIECES = 24
# MINPACK's differences are relative, so its unknowns are kept this far from 0.
_ORIGIN = 100.0


@dataclass(frozen=True)
class EmpiricalLaw:
    title: str
    formula: str
    saturates: bool
    """Whether F = 1 − exp(−p), or else F = p."""
    exponent: float | None
    """n, unless it is fitted."""

    def fraction(self, power: Array) -> Array:
        return -np.expm1(-power) if self.saturates else power

    def parameters(self, log_tau: float, n: float) -> dict[str, float]:
        """As `formula` names them."""
        if self.exponent is not None:
            return {"k": np.exp(-n * log_tau)}
        return ({"tau": np.exp(log_tau)} if self.saturates else {"k": np.exp(-n * log_tau)}) | {
            "n": n
        }


LAWS = {
    "first_order": EmpiricalLaw("first order", "1 − exp(−k t)", saturates=True, exponent=1.0),
    "higuchi": EmpiricalLaw("Higuchi", "k √t", saturates=False, exponent=0.5),
    "korsmeyer_peppas": EmpiricalLaw("Korsmeyer-Peppas", "k t^n", saturates=False, exponent=None),
    "weibull": EmpiricalLaw("Weibull", "1 − exp(−(t/tau)^n)", saturates=True, exponent=None),
}


class _Start(NamedTuple):
    """A law that has p = `power` at the time `anchor`."""

    anchor: float
    power: float
    n: float


def empirical_fits(
    data: Measurement, clock: Clock, reading: Reading, variables: Sequence[Variable]
) -> dict[str, dict[str, Any]]:
    """Each law's `formula`, `parameters`, `squares` and `aic`, which compares with the model's.

    The `variables` start from the model's best values.
    """
    found, pieces = {}, _smooth_pieces(variables, clock)
    with np.errstate(all="ignore"):
        for name, law in LAWS.items():
            fits = [
                _descend(law, data, clock, reading, piece, start)
                for piece in pieces
                for start in _scan(law, data, clock, reading, _starts(piece))
            ]
            found[name] = {"formula": law.formula} | min(fits, key=lambda fit: fit["squares"])
    return found


def _starts(variables: Sequence[Variable]) -> dict[str, float]:
    return {each.name: each.start for each in variables}


def _smooth_pieces(variables: Sequence[Variable], clock: Clock) -> list[Sequence[Variable]]:
    """The variables, with the range of a lag cut wherever it passes a row.

    The sum of squares has a kink there, and may have a minimum between any two of them.
    """
    for lag in variables:
        low, high = (clock(_starts(variables) | {lag.name: end}) for end in (lag.lower, lag.upper))
        if not np.array_equal(low, high):
            shares = np.unique(np.clip([0, 1, *(low / (low - high))], 0, 1))
            cuts = lag.lower + (lag.upper - lag.lower) * evenly_chosen(shares, _MOST_PIECES + 1)
            others = [each for each in variables if each is not lag]
            pieces = [
                [*others, replace(lag, lower=a, upper=b, start=(a + b) / 2)]
                for a, b in itertools.pairwise(cuts)
            ]
            return [piece for piece in pieces if clock(_starts(piece)).max() > 0]
    return [variables]


def _scan(
    law: EmpiricalLaw, data: Measurement, clock: Clock, reading: Reading, values: Values
) -> list[_Start]:
    """The best point of a grid, for a curve that is taken to be a + b F.

    If the curve has variables of its own, they may change b, or a too, so the best points with
    those set free are added.
    """
    rows = evenly_chosen(np.argsort(data.times), _MOST_ROWS)
    exponents = _EXPONENTS if law.exponent is None else [law.exponent]
    times, sigma, ones = clock(values)[rows].clip(0), data.sigma[rows], np.ones(len(data.times))
    anchors = evenly_chosen(np.unique(times[times > 0]), _MOST_ANCHORS)
    grid = np.array([*itertools.product(anchors, _POWERS, exponents)])
    anchor, power, n = grid.T[..., None]
    a, full = reading(0 * ones, values)[rows], reading(ones, values)[rows]
    curves = (full - a) / sigma * law.fraction(power * (times / anchor) ** n)
    target, level = (data.values[rows] - a) / sigma, 1 / sigma / np.linalg.norm(1 / sigma)
    scores = [np.sum((curves - target) ** 2, axis=1)]
    for constant in (0 * level, level) if values else ():
        x, y = (z - (z @ constant)[..., None] * constant for z in (curves, target))
        scores.append(y @ y - (x @ y) ** 2 / np.sum(x**2, axis=1))
    return [_Start(*point) for point in grid[np.unique(np.argsort(scores)[:, 0])]]


def _descend(
    law: EmpiricalLaw,
    data: Measurement,
    clock: Clock,
    reading: Reading,
    variables: Sequence[Variable],
    start: _Start,
) -> dict[str, Any]:
    own_count = 2 if law.exponent is None else 1
    lower = np.array([variable.coordinate(variable.lower) for variable in variables])
    width = np.array([variable.coordinate(variable.upper) for variable in variables]) - lower

    def unpacked(shifted: Array) -> tuple[float, float, dict[str, float]]:
        x = shifted - _ORIGIN
        # MINPACK knows no bounds, so each variable is a sine between its own.
        coordinates = lower + width * (1 + np.sin(x[own_count:])) / 2
        values = {each.name: each.value(c) for each, c in zip(variables, coordinates)}
        return start.power * np.exp(x[0]), law.exponent or start.n * np.exp(x[1]), values

    def residuals(x: Array) -> Array:
        power, n, values = unpacked(x)
        fraction = law.fraction(power * (clock(values).clip(0) / start.anchor) ** n)
        misfit = (reading(fraction, values) - data.values) / data.sigma
        return np.where(np.abs(misfit) < _LARGEST_RESIDUAL, misfit, _LARGEST_RESIDUAL)

    shares = (np.array([v.coordinate(v.start) for v in variables]) - lower) / width
    first = _ORIGIN + np.r_[np.zeros(own_count), np.arcsin(np.clip(2 * shares - 1, -0.99, 0.99))]
    if len(first) >= len(data.values):
        return {"parameters": {}, "squares": math.nan, "aic": math.nan}
    best, _, details, *_ = scipy.optimize.leastsq(
        residuals, first, full_output=True, xtol=1e-10, factor=1 / _ORIGIN, diag=np.ones(len(first))
    )
    power, n, values = unpacked(best)
    squares = float(details["fvec"] @ details["fvec"])
    own = law.parameters(np.log(start.anchor) - np.log(power) / n, n)
    values = {f"{name} of curve" if name in own else name: value for name, value in values.items()}
    return {
        "parameters": {name: float(value) for name, value in (values | own).items()},
        "squares": squares,
        "aic": aic(squares, len(data.values), _independent(residuals, first)),
    }


def _independent(residuals: Callable[[Array], Array], point: Array) -> int:
    """How many parameters count. In top · k √t, the two act as one."""
    if len(point) == 1:
        return 1
    columns = np.array(
        [residuals(point + h) - residuals(point - h) for h in 1e-4 * np.eye(len(point))]
    )
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(columns / np.where(norms > 0, norms, 1.0), _LEAST_ANGLE))
