"""The scalar problems of `modal.py` with decay, exactly in time.

Decay at the rate d puts S = s + d for s in the derivative. A mode of rate λ is then, in the Laplace
domain,

    ŷ = (S^(α−1) y(0) + b/s + Σ_i (b_i − m_i S^α) ĝ_i) / (S^α + λ).

All its singularities lie on the negative axis, so Talbot's contour serves.
"""

from typing import NamedTuple

import numpy as np

from ..plumbing.types import Array
from .mittag_leffler import talbot_points
from .modal import ExactInputs, Modes, impulse_response, relaxation


class TemperedResponse(NamedTuple):
    """Each field has a row for each time, and a column for each mode."""

    y: Array
    slopes: Array
    integrals: Array
    """∫₀ᵗ y."""


def tempered_response(
    alpha: float, decay: float, inputs: ExactInputs, modes: Modes
) -> TemperedResponse:
    """Just before each time."""
    times, rates, (start, steady) = inputs.times, modes.rates, modes.data[:, :2].T

    def after_impulse(lags: Array) -> Array:
        return np.exp(-decay * lags)[:, None] * impulse_response(alpha, lags, rates)

    def after_step(lags: Array, load: Array, lift: Array | float = 0.0) -> Array:
        """The response to a unit step of an input, and its integral."""
        found = np.zeros((2, len(lags), len(rates)))
        for s, weight in talbot_points(lags):
            power = (s + decay) ** alpha
            term = weight / s * (load - lift * power) / (power + rates)
            found += [term.imag, (term / s).imag]
        return found

    free = np.exp(-decay * times)[:, None] * relaxation(alpha, times, rates) * start
    y, integrals = after_step(times, steady)
    y += free
    slopes = after_impulse(times) * (steady - rates * start) - decay * free
    for s, weight in talbot_points(times):
        power = (s + decay) ** alpha
        integrals += (weight / s * power / (s + decay) / (power + rates)).imag * start

    loads, lifts = modes.input_columns()
    for number, rows, rule in inputs.convolutions():
        b, m = loads[:, number], lifts[:, number]
        kernel = after_impulse(rule.lags) * (b + rates * m)
        of_last, integral_of_last = after_step(rule.last_lengths, b, m)
        y[rows] += rule.weights @ kernel + of_last * rule.value[:, None]
        slopes[rows] += rule.rate_weights @ kernel + of_last * rule.slope[:, None]
        integrals[rows] += rule.weights @ after_step(rule.lags, b, m)[0]
        integrals[rows] += integral_of_last * rule.value[:, None]
    return TemperedResponse(y, slopes, integrals)
