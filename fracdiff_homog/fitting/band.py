"""The 95% band of a forecast: the envelope of the forecasts of all parameters with τ ≤ t.

The envelope is taken over the ends of the profile intervals, and over the points of the contour
τ = t at which the linearized model expects a forecast to be highest or lowest. Each curve is a true
solution, or lies between two, so the band never leaves what the model can do, such as releasing
more than all.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..exceptions import FracdiffError
from ..plumbing.types import Array
from .estimate import Estimate
from .optimum import Optimum
from .profiles import IntervalEnd
from .squares import Values

# Each step costs solves. So one step serves all the points of a forecast that it takes this share
# of the way to their extremes.
_NEARLY_EXTREME = 0.98
# Neighbouring points of a forecast have nearly the same extremes, so longer ones are thinned.
_MOST_POINTS = 100
# Each try at the contour costs a solve. So any τ / t in this range will do, and the curve of a
# point beyond the contour is drawn back in proportion. The tries aim at its middle.
_NEAR_CONTOUR, _AIM = (0.98, 1.06), 1.02
_MOST_CONTOUR_TRIES = 5


class Prediction(NamedTuple):
    """One solve gives both, so a try at the contour and its curve cost no more than the curve."""

    measured: Array
    """The model at the rows of the data."""
    forecasts: Sequence[Array]
    """Curves, or single quantities, each with a scale of its own."""


def band(estimate: Estimate, predict: Callable[[Values], Prediction]) -> list[Array]:
    """For each forecast, three rows: its values at the optimum, and its lower and upper edge."""
    optimum, at_best = estimate.optimum, predict(estimate.values)
    best, splits = np.concatenate(at_best.forecasts), np.cumsum([*map(len, at_best.forecasts)])[:-1]
    # These solves reach other times than the fit's, so their numerical error is not quite the same.
    offset = optimum.squares.model(estimate.values) - at_best.measured
    squares = optimum.squares.with_model(lambda values: predict(values).measured + offset)

    def curve(point: Array) -> Array:
        try:
            return np.concatenate(predict(squares.values(point)).forecasts)
        except FracdiffError:  # The envelope ignores NaN, so it skips what cannot be solved.
            return np.full(len(best), np.nan)

    with np.errstate(invalid="ignore"):  # A rate may be infinite at t = 0.
        gradients = squares.jacobian(curve, optimum.point, optimum.scales)
    gradients = np.where(np.isfinite(gradients), gradients, 0)
    parts = [part[:: 1 + len(part) // _MOST_POINTS] for part in np.split(gradients, splits)]
    gradients = np.concatenate([part / (np.abs(part).max(initial=0.0) or 1.0) for part in parts])
    ends = [end for both in estimate.ends for end in both]
    centres = [optimum.point, *(end.point for end in ends)]
    curves = [best, *map(curve, centres[1:])]
    true = replace(optimum, squares=squares)
    for step, quantile in _steps_to_extremes(optimum, gradients, ends):
        which, step = _along_a_bound(optimum, step, centres)
        step = _first_try(optimum.quadratic, centres[which], step, quantile)
        point, ratio = _near_contour(true, centres[which], step, quantile)
        with np.errstate(invalid="ignore"):
            curves.append(curves[which] + (curve(point) - curves[which]) / max(ratio, 1.0))
    return np.hsplit(np.array([best, np.fmin.reduce(curves), np.fmax.reduce(curves)]), splits)


def _along_a_bound(optimum: Optimum, step: Array, centres: list[Array]) -> tuple[int, Array]:
    """Which of the `centres` to step from, and the step. The first of them is the optimum.

    A step that ends on a bound has to stay there when it is shortened: a forecast at α = 1 may be
    far from that at 0.99. So it starts from the end of that variable's interval, if that is there.
    """
    squares, factor = optimum.squares, optimum.covariance_factor
    for k in np.flatnonzero(step).tolist():
        which, bound = (
            (2 * k + 2, squares.upper[k]) if step[k] > 0 else (2 * k + 1, squares.lower[k])
        )
        ends = np.array([optimum.point[k] + step[k], centres[which][k]])
        if (np.abs(ends - bound) <= 1e-6 * abs(step[k])).all():
            valley = factor @ factor[k]
            return which, step - valley * (step[k] / valley[k])
    return 0, step


def _steps_to_extremes(
    optimum: Optimum, gradients: Array, ends: list[IntervalEnd]
) -> Iterator[tuple[Array, float]]:
    """A few steps from the optimum that take each point of the forecast nearly to both extremes.

    Each comes with the τ at which it ends. `gradients` has a row for each point of the forecast.
    Extremes that one of the intervals' `ends` already reaches are skipped, and the others are
    covered greedily. An end that lies on a bound is where the way to an extreme starts, since the
    truth often lies on that bound too.
    """
    quantiles = 2 * [*map(optimum.quantile, gradients)]
    gradients = np.concatenate([gradients, -gradients])
    steps = _furthest_steps(optimum, gradients, np.array(quantiles))
    changes = gradients @ steps.T  # Entry (i, k) is how far step k moves point i.
    extremes = changes.diagonal()
    by_ends = gradients @ np.array([end.point - optimum.point for end in ends]).T
    start = by_ends[:, [not end.closed for end in ends]].max(axis=1, initial=0.0)
    enough = np.minimum(start + _NEARLY_EXTREME * (extremes - start), extremes)
    depends_on_parameters = extremes > 1e-9 * extremes.max()
    uncovered = depends_on_parameters & (by_ends.max(axis=1) < enough)
    covers = changes >= enough[:, None]
    while uncovered.any():
        k = np.argmax(covers[uncovered].sum(axis=0))
        yield steps[k], quantiles[k]
        uncovered &= ~covers[:, k]


def _furthest_steps(optimum: Optimum, gradients: Array, quantiles: Array) -> Array:
    """The steps d that maximize gradient · d in the ellipsoid |J d| ≤ t s, within the bounds.

    This is an active-set method: the variable that exceeds its bound the most is fixed on it, and
    the others are optimized again. Rows with the same free variables go together.
    """
    squares, scales = optimum.squares, optimum.scales
    jacobian = optimum.r_factor * scales / np.sqrt(optimum.variance)
    low = (squares.lower - optimum.point) / scales
    high = (squares.upper - optimum.point) / scales
    steps = np.zeros_like(gradients)
    pending = [(np.arange(len(steps)), np.full(len(scales), True))]
    while pending:
        rows, free = pending.pop()
        # Fixing variables slices the ellipsoid. The slice has its own centre and a smaller radius.
        inverse, step = np.linalg.pinv(jacobian[:, free], 1e-10), steps[rows]
        step[:, free] = -step[:, ~free] @ (inverse @ jacobian[:, ~free]).T
        room = quantiles[rows] ** 2 - np.sum((step @ jacobian.T) ** 2, axis=1)
        directions = (gradients[rows] * scales)[:, free] @ inverse
        lengths = np.linalg.norm(directions, axis=1)
        factors = np.sqrt(room.clip(0)) / np.where(lengths > 0, lengths, 1.0)
        step[:, free] += factors[:, None] * directions @ inverse.T
        steps[rows] = step.clip(low, high)
        excess = np.abs(step - steps[rows]) / (np.abs(step) + 1e-300)
        worst = np.where(excess.any(axis=1), excess.argmax(axis=1), -1)
        for k in set(worst.tolist()) - {-1} if free.sum() > 1 else ():
            pending.append((rows[worst == k], free & (np.arange(len(free)) != k)))
    return steps * scales


def _first_try(quadratic: Optimum, centre: Array, step: Array, quantile: float) -> Array:
    """The step, scaled to end where the quadratic model expects the contour."""
    inner = quadratic.tau(centre) ** 2

    def miss(share: float) -> float:
        tau = quadratic.tau(quadratic.squares.clipped(centre + share * step))
        return tau**2 - inner - _AIM**2 * (quantile**2 - inner)

    if miss(0.1) < 0 < miss(2.0):
        return step * scipy.optimize.brentq(miss, 0.1, 2.0, rtol=1e-3)
    return step * _AIM


def _near_contour(
    optimum: Optimum, centre: Array, step: Array, quantile: float
) -> tuple[Array, float]:
    """A point with τ ≈ t along a step from a centre, or as far as the bounds allow.

    The second result is its share of the way to the contour, which from the optimum is τ/t.
    """
    found, inner = (centre, 0.0), optimum.tau(centre) ** 2
    if (room := quantile**2 - inner) <= 0:
        return found
    exponent, last_factor, last_ratio = 1.0, None, 1.0
    for _ in range(_MOST_CONTOUR_TRIES):
        point = optimum.squares.clipped(centre + step)
        ratio = np.sqrt(max(optimum.tau(point) ** 2 - inner, 0.0) / room)
        if ratio < _NEAR_CONTOUR[1]:
            found = point, ratio
        is_flat = ratio < 0.01  # S hardly changes along this step, so no contour is in reach.
        if is_flat or _NEAR_CONTOUR[0] < ratio < _NEAR_CONTOUR[1]:
            break
        # τ grows like a power of the step: the first in a linear model, and a higher one where the
        # step leaves a curved valley. The clips limit our trust in that.
        if last_factor is not None and np.isfinite([ratio, last_ratio]).all():
            exponent = np.clip(np.log(ratio / last_ratio) / np.log(last_factor), 1, 2)
        last_factor, last_ratio = np.clip(ratio / _AIM, 0.5, 10) ** (-1 / exponent), ratio
        step = step * last_factor
    return found
