"""A multistart search for the starting point of a fit, on the coarse model.

A local method alone is not enough. With a diffusivity that is wrong by decades, the curve is flat
over the measured times, and the gradient of S vanishes.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..plumbing.types import Array
from .squares import SumOfSquares
from .variables import Variable

# These limit the number of solves.
_MOST_DECADES = 24
_MOST_QUASI_RANDOM_POINTS = 64
_MOST_STEPS = 40
# The minimizations only have to find the right valley, so they stop at this share of s².
_TOLERANCE = 0.1
# The coarse model is good to about 1%, so it cannot rank minima whose S are closer than this.
_COARSE_MODEL_ERROR = 0.01**2
# A range that includes 0 has no lowest decade. It is sampled down to this share of the start.
_LOWEST_SHARE_OF_START = 1e-5


def search(squares: SumOfSquares, *hints: Array) -> list[Array]:
    """Sample the whole range, and minimize from the most promising samples.

    Returns the lowest minimum, and after it any that the coarse model cannot tell from that.
    """
    coarse = squares.coarse()
    samples = [*hints, squares.start, *_along_axes(squares), *_quasi_random(squares)]
    scores = np.array([_scores(coarse, sample) for sample in samples])
    # More variables bring more local minima, so more samples are tried for each kind of score.
    tries = max(len(squares.variables) - 1, 1)
    promising = np.unique(np.argsort(scores, axis=0, kind="stable")[:tries])
    minima = [coarse.minimize(samples[k], _TOLERANCE, _MOST_STEPS) for k in promising]
    sums = [coarse(point) for point in minima]
    return [minima[k] for k in np.argsort(sums) if sums[k] <= min(sums) + _COARSE_MODEL_ERROR]


def _scores(squares: SumOfSquares, point: Array) -> tuple[float, float]:
    """S, and the least S over all scalings and shifts a · curve + b of the model's curve.

    The second recognizes the right shape even while an amplitude or a baseline is far off.
    """
    residuals = squares.residuals(point)
    if np.isnan(residuals).any():
        return math.inf, math.inf
    plain = float(residuals @ residuals)
    data = squares.observed / squares.sigma / squares.data_norm
    curve = residuals[: len(data)] + data
    curve_norm = np.linalg.norm(curve)
    if curve_norm < 1e-6:  # A curve that is nearly zero has only the shape of its rounding errors.
        return plain, math.inf
    constant = 1 / squares.sigma
    basis = np.column_stack([curve / curve_norm, constant / np.linalg.norm(constant)])
    misfit = basis @ np.linalg.lstsq(basis, data, rcond=1e-6)[0] - data
    return plain, float(misfit @ misfit)


def _along_axes(squares: SumOfSquares) -> Iterator[Array]:
    """Points that differ from the start in one variable, which visits each of its decades."""
    start = squares.values(squares.start)
    for variable in (each for each in squares.variables if each.prior is None):
        for value in _decades(variable):
            yield squares.point(start | {variable.name: value})


def _decades(variable: Variable) -> Array:
    """A value in the middle of each decade of the variable's range; none if that is narrow."""
    lower, upper = variable.lower, variable.upper
    if lower <= 0 < upper:
        lower = _LOWEST_SHARE_OF_START * min(abs(variable.start) or upper, upper)
    elif not variable.logarithmic:
        return np.empty(0)
    count = min(math.ceil(math.log10(upper) - math.log10(lower)), _MOST_DECADES)
    return np.geomspace(lower, upper, 2 * count + 1)[1::2]


def _quasi_random(squares: SumOfSquares) -> Array:
    """Points spread evenly within the bounds, and the same every time: a Kronecker sequence.

    In d dimensions, point n is (½ + n r⁻¹, …, ½ + n r⁻ᵈ) modulo 1, where r^(d + 1) = r + 1.
    For d = 1, r is the golden ratio.
    """
    dim = len(squares.variables)
    r = 2.0
    for _ in range(30):  # This fixed-point iteration gains a factor of three or more each time.
        r = (1 + r) ** (1 / (dim + 1))
    count = min(2 * dim**2, _MOST_QUASI_RANDOM_POINTS)
    in_unit_cube = (0.5 + np.outer(1 + np.arange(count), r ** -np.arange(1.0, dim + 1))) % 1
    return squares.lower + in_unit_cube * (squares.upper - squares.lower)
