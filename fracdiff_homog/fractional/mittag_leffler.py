"""The Mittag-Leffler function on the negative axis."""

from collections.abc import Callable

import numpy as np

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import l1

_POINTS = 14
_BATCH = 500


def _contour() -> tuple[Array, Array]:
    """Points s and weights w with f(1) = Im Σ w F(s), for the Laplace transform F of a real f.

    The midpoint rule on the upper half of Talbot's contour, with the constants of Trefethen,
    Weideman and Schmelzer (2006). It is right to about 1e-14.
    """
    theta = (np.arange(_POINTS) + 0.5) * np.pi / _POINTS
    turn = 0.6407 * theta
    s = 2 * _POINTS * (0.5017 * theta / np.tan(turn) - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    return s, 2 * np.exp(s) * slope


_S, _W = _contour()


def inverse_transform(transform: Callable[[Array], Array], alpha: float, tau: Array) -> Array:
    """The function with the Laplace transform transform(s^α)/s, at t^α = τ."""
    return (transform(_S**alpha / tau[:, None]) @ (_W / _S)).imag


def mittag_leffler(x: Array, alpha: float, beta: float) -> Array:
    """E_α,β(−x) = Σ_k (−x)^k / Γ(αk + β), for x ≥ 0 and β one of 1, α and α + 1.

    It is the inverse transform of s^(α−β) / (s^α + x) at t = 1. A fit asks for it at ever new α,
    and this is some thirty times quicker than a routine for all complex arguments.
    """
    ordinary = l1.mean_survival(x) if beta == alpha + 1 else np.exp(-x)
    if alpha == 1:
        return ordinary
    if beta == alpha:
        # A constant has no inverse transform at t = 1, so subtract 1/(1 + x). The tail then keeps
        # its digits, though it falls like 1/x².
        return _sum_of_fractions(x, _W * (1 - _S**alpha), _S**alpha) / (1 + x)
    # Only the difference from α = 1 is integrated, so that the tail keeps its digits near there.
    gap = _sum_of_fractions(x, _W * np.expm1((alpha - 1) * np.log(_S)), _S**alpha, _S)
    return ordinary + x * gap if beta == 1 else ordinary - gap


def _sum_of_fractions(x: Array, weights: Array, *shifts: Array) -> Array:
    """Im Σ_k w_k / Π (x + shift_k), in batches of x that stay in the processor's cache."""
    flat, result = np.ravel(x), np.empty(np.size(x))
    for batch in chunks(len(flat), _BATCH):
        terms = weights[:, None]
        for shift in shifts:
            terms = terms / (shift[:, None] + flat[batch])
        result[batch] = terms.imag.sum(axis=0)
    return result.reshape(np.shape(x))
