"""The shortest time scales that a solve has to resolve."""

from typing import TYPE_CHECKING

import numpy as np

from ..plumbing.types import Array
from ..problem.data import TimeSplit
from .equation import Equation

if TYPE_CHECKING:
    from .assembly import Setup


def time_scales(equation: Equation, setup: "Setup") -> Array:
    """For each save time after 0, the age of the youngest front: t, unless an input has changed."""
    saved = setup.times.save_times(equation.alpha)
    scales = [times := saved[saved > 0]]
    for term in equation.terms:
        for datum in term.scales(equation.domain).data:
            products = TimeSplit.of(term.name, datum).products
            scales += [setup.inputs(term.name, g).time_scales(times) for g, _ in products]
    return np.min(scales, axis=0)


def shortest_time(equation: Equation, setup: "Setup") -> float:
    return float(time_scales(equation, setup).min(initial=setup.times.end))
