"""A look over the whole range. Far from the answer a curve is flat, and shows no way down."""

import math
from collections.abc import Iterator

import numpy as np

from ..plumbing.types import Array
from .squares import SumOfSquares
from .variables import Variable

_MOST_DECADES = 24
# The rough model cannot rank minima whose S are closer than this.
_ROUGHNESS = 0.01**2


def search(squares: SumOfSquares, *hints: Array) -> Array:
    """The lowest of the minima that lie below the most promising samples, roughly."""
    rough = squares.rough()
    samples = [*hints, squares.start, *_along_axes(squares), *_scattered(squares)]
    scores = np.array([_scores(rough, sample) for sample in samples])
    # Local minima come with more variables, and so do more tries.
    tries = max(len(squares.variables) // 2, 1)
    promising = np.unique(np.argsort(scores, axis=0, kind="stable")[:tries])
    minima = [rough.descend(samples[k], 0.1, 40) for k in promising]
    heights = np.array([*map(rough, minima)])
    return min(
        (minima[k] for k in np.flatnonzero(heights <= min(heights) + _ROUGHNESS)), key=squares
    )


def _scores(squares: SumOfSquares, point: Array) -> tuple[float, float]:
    """S, and what is left of it if the curve may be scaled and shifted.

    The second finds the right shape even while an amplitude or a baseline is far off.
    """
    residuals = squares.residuals(point)
    if np.isnan(residuals).any():
        return math.inf, math.inf
    plain = float(residuals @ residuals)
    data = squares.observed / squares.sigma / squares.size
    curve = residuals + data
    if (size := np.linalg.norm(curve)) < 1e-6:  # The shape of next to nothing is rounding.
        return plain, math.inf
    shapes = np.column_stack([curve / size, 1 / squares.sigma / np.linalg.norm(1 / squares.sigma)])
    misfit = shapes @ np.linalg.lstsq(shapes, data, rcond=1e-6)[0] - data
    return plain, float(misfit @ misfit)


def _along_axes(squares: SumOfSquares) -> Iterator[Array]:
    """The start, with one variable at a time in each of its decades."""
    start = squares.values(squares.start)
    for variable in squares.variables:
        for value in _decades(variable):
            yield squares.point(start | {variable.name: value})


def _decades(variable: Variable) -> Array:
    lower, upper = variable.lower, variable.upper
    if lower <= 0 < upper:  # Then only the start tells how small it may be.
        lower = 1e-5 * min(abs(variable.start) or upper, upper)
    elif not variable.logarithmic:
        return np.empty(0)
    count = min(math.ceil(math.log10(upper) - math.log10(lower)), _MOST_DECADES)
    return np.geomspace(lower, upper, 2 * count + 1)[1::2]


def _scattered(squares: SumOfSquares) -> Array:
    """Evenly spread points, the same every time: multiples of irrational numbers, modulo 1."""
    count, ratio = len(squares.variables), 2.0
    for _ in range(30):  # The root of r^(count + 1) = r + 1; for one variable, the golden ratio.
        ratio = (1 + ratio) ** (1 / (count + 1))
    steps = ratio ** -np.arange(1.0, count + 1)
    shares = (0.5 + np.outer(1 + np.arange(min(2 * count**2, 64)), steps)) % 1
    return squares.lower + shares * (squares.upper - squares.lower)
