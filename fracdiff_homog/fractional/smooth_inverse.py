"""The inverse Laplace transform at any number of times, for a function that is smooth in ln t.

Time is cut into fixed windows of two decades. In each, one hyperbola gives the function at
Chebyshev's points of ln t. All windows share those weights, so a time costs one short sum.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from ..plumbing.types import Array
from .contour import WINDOW, hyperbola

# A sum of exponentials is analytic for |Im ln t| < π/2, so this many terms leave about 1e-13.
_TERMS = 48
_DEGREES = np.arange(_TERMS)


def invert(transform: Callable[[Array], Array], times: Array) -> tuple[Array, Array]:
    """f and t f′ at times after 0, from s F(s). Both have a row for each s or t."""
    ends, polynomials = _polynomials(times.tobytes())
    points, weights = _rule()
    found = transform((points / ends[:, None]).ravel()).reshape(len(ends), len(points), -1)
    series = (weights @ found[:, None]).imag
    values, slopes = polynomials @ series.swapaxes(0, 1).reshape(2, len(ends) * _TERMS, -1)
    return values, slopes


@cache
def _rule() -> tuple[Array, Array]:
    """The points s for the window that ends at t = 1, and the weights that take s F(s) there to
    the Chebyshev series of f and of t f′.
    """
    angles, contour = np.pi * (_DEGREES + 0.5) / _TERMS, hyperbola(1.0, 0)
    times = WINDOW ** ((np.cos(angles) - 1) / 2)
    to_series = np.cos(np.outer(_DEGREES, angles)) * np.where(_DEGREES, 2, 1)[:, None] / _TERMS
    weights = contour.weights(times)
    return contour.points, to_series @ np.array(
        [weights / contour.points, times[:, None] * weights]
    )


@lru_cache(maxsize=16)  # A fit asks for the same times again and again.
def _polynomials(key: bytes) -> tuple[Array, Array]:
    """The ends of the windows in use, and the values of each one's polynomials at the times."""
    places = np.log(np.frombuffer(key)) / np.log(WINDOW)
    numbers, window = np.unique(np.ceil(places), return_inverse=True)
    angles = np.arccos(2 * (places - numbers[window]) + 1)
    values = np.zeros((len(places), len(numbers), _TERMS))
    values[np.arange(len(places)), window] = np.cos(np.outer(angles, _DEGREES))
    return WINDOW**numbers, values.reshape(len(places), -1)
