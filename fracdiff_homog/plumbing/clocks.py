"""From the clock of a data file to that of the model."""

import numpy as np

from .types import Array


def elapsed(times: Array, zero: float) -> Array:
    """The times since `zero`. One that differs from it by rounding alone becomes 0."""
    if not zero:
        return times
    return np.where(np.abs(times - zero) <= 1e-12 * abs(zero), 0.0, times - zero)
