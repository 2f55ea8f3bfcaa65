"""The 95% band of a forecast: the envelope of the forecasts of all parameters with τ ≤ t.

The envelope is taken over the ends of the profiles, and over the points of the contour τ = t at
which the linear theory expects a forecast to be highest or lowest. Each is a true solution, so the
band never leaves what the model can do, such as releasing more than all.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..exceptions import FracdiffError
from ..plumbing.types import Array
from .estimate import Estimate
from .optimum import Optimum
from .squares import Model

# A step serves every forecast that it takes this share of the way to its extreme.
_NEARLY = 0.98
_MOST_FORECASTS = 100


def band(estimate: Estimate, forecast: Model) -> tuple[Array, Array, Array]:
    """The forecast at the optimum, and the band's lower and upper edge."""
    optimum, squares = estimate.optimum, estimate.optimum.squares
    best = forecast(estimate.values)

    def curve(point: Array) -> Array:
        with suppress(FracdiffError):
            return forecast(squares.values(point))
        return np.full(len(best), np.nan)

    with np.errstate(invalid="ignore"):  # A rate may be infinite at t = 0.
        slopes = squares.jacobian(curve, optimum.point, optimum.units)
    known = [end.point for ends in estimate.ends for end in ends]
    curves = [best, *map(curve, known)]
    for step in _extreme_steps(optimum, np.where(np.isfinite(slopes), slopes, 0), known):
        curves.append(curve(_on_contour(optimum, step)))
    return best, np.fmin.reduce(curves), np.fmax.reduce(curves)


def _extreme_steps(optimum: Optimum, slopes: Array, known: list[Array]) -> Iterator[Array]:
    """A few steps from the optimum, of which one takes each forecast nearly to each extreme,
    unless a `known` point does.
    """
    slopes = slopes[:: 1 + len(slopes) // _MOST_FORECASTS]
    slopes = np.concatenate([slopes, -slopes])
    steps = np.array([_furthest(optimum, slope) for slope in slopes])
    gains = slopes @ steps.T
    most = gains.diagonal()
    waiting = most > 1e-9 * most.max()
    waiting &= (slopes @ (known - optimum.point).T).max(axis=1) < _NEARLY * most
    serves = gains >= _NEARLY * most[:, None]
    while waiting.any():
        k = np.argmax(serves[waiting].sum(axis=0))
        yield steps[k]
        waiting &= ~serves[:, k]


def _furthest(optimum: Optimum, slope: Array) -> Array:
    """The step d with the largest slope · d that has |J d| ≤ t s, and keeps within the bounds."""
    squares, units = optimum.squares, optimum.units
    columns = optimum.triangle * units / np.sqrt(optimum.variance)
    low, high = (squares.lower - optimum.point) / units, (squares.upper - optimum.point) / units
    step, free = np.zeros(len(units)), np.full(len(units), True)
    while free.any():
        # With the others on their bounds, the free ones have a smaller ellipsoid, off centre.
        inverse = np.linalg.pinv(columns[:, free], 1e-10)
        step[free] = -inverse @ columns[:, ~free] @ step[~free]
        radius = np.sqrt(max(optimum.quantile**2 - np.sum((columns @ step) ** 2), 0))
        direction = (slope * units)[free] @ inverse
        step[free] += radius * inverse @ direction / (np.linalg.norm(direction) or 1.0)
        excess = np.abs(step - np.clip(step, low, high))
        if not excess.any():
            break
        free[np.argmax(excess / (np.abs(step) + 1e-300))] = False
        step = np.clip(step, low, high)
    return step * units


def _on_contour(optimum: Optimum, step: Array) -> Array:
    """The point with τ = t along a step from the optimum, or as far as the bounds allow."""
    inside = optimum.point
    for _ in range(5):
        point = optimum.squares.clipped(optimum.point + step)
        share = optimum.distance(point) / optimum.quantile
        if share < 1.02:
            inside = point
        if share < 0.01 or abs(share - 1) < 0.02:
            break
        step = step / np.clip(share, 0.5, 10)
    return inside
