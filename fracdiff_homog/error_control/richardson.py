"""Richardson's estimate, by which every error of a mesh or of steps is found.

If errors fall like h^q, and another solve is r times as fine, ours is (u − u_other) / (1 − r^(−q)).
The order q is known only within a range, and that gives the estimate its uncertainty.
"""

from collections.abc import Sequence

import numpy as np

from ..plumbing.types import Array
from . import tuning
from .estimate import ErrorEstimate


def richardson(
    difference: Array,
    refinement: float | Array,
    least_order: float | Array,
    most_order: float | Array = np.inf,
) -> ErrorEstimate:
    """From our values less those of a solve that is `refinement` times as fine, or as coarse."""
    one, other = (difference / (1 - np.power(refinement, -q)) for q in (least_order, most_order))
    return ErrorEstimate((one + other) / 2, np.abs(one - other) / 2)


def observed_order(levels: Sequence[float], first: Array, second: Array, degree: int) -> Array:
    """The q for which errors like level^(−q) give these two changes between three levels.

    It is lowered a little for safety. NaN where the second change is 0 or not finite.
    """
    orders = np.linspace(0.5, 2 * degree, 50)
    steps = -np.diff(np.power.outer(np.array(levels, dtype=float), -orders), axis=0)
    usable = (second > 0) & np.isfinite(second)
    ratios = np.divide(first, second, out=np.full(np.shape(second), np.nan), where=usable)
    return tuning.ORDER_SAFETY * np.interp(ratios, steps[0] / steps[1], orders)
