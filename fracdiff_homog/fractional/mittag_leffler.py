"""The Mittag-Leffler function on the negative axis."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array
from . import l1

# A table has a Chebyshev series of this degree for each unit of ln x, from −_REACH to _REACH.
_DEGREE, _REACH = 20, 37


def mittag_leffler(x: Array, alpha: float, beta: float) -> Array:
    """E_α,β(−x) = Σ_k (−x)^k / Γ(αk + β), for x ≥ 0 and β one of 1, α and α + 1."""
    if alpha == 1:  # Closed forms keep their relative accuracy however far they decay.
        return np.exp(-x) if beta == 1 else l1.mean_decay(x)
    if x.size <= 2 * _REACH * _DEGREE:
        return _directly(x, alpha, beta)
    # Below the table the function is constant to rounding, and above it falls like 1/x.
    ends = np.exp([-_REACH, _REACH])
    place = np.log(np.clip(x, *ends)) + _REACH
    panel = np.clip(place.astype(int), 0, 2 * _REACH - 1)
    values = chebyshev.chebval(2 * (place - panel) - 1, _table(alpha, beta)[:, panel], tensor=False)
    return values * ends[1] / np.maximum(x, ends[1])


def _directly(x: Array, alpha: float, beta: float) -> Array:
    import pymittagleffler

    # Two more entries, because with some NumPy versions an array of one is taken for a scalar.
    values = pymittagleffler.mittag_leffler(-np.append(x, [0.0, 0.0]), alpha, beta)
    return values[:-2].real.reshape(x.shape)


@lru_cache(maxsize=32)
def _table(alpha: float, beta: float) -> Array:
    """A column of coefficients for each panel. Looking up is some twenty times quicker."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    x = np.exp(np.arange(-_REACH, _REACH) + (nodes[:, None] + 1) / 2)
    return chebyshev.chebfit(nodes, _directly(x, alpha, beta), _DEGREE)
