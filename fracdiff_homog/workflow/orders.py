"""Which variables of a fit set α, and where they make it 1. Problems are built, but not solved."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..exceptions import InputError
from ..fitting import Values, Variable
from ..plumbing.types import Array
from .simulation import Simulation


def sets_alpha(variable: Variable, simulations: Sequence[Simulation], start: Values) -> bool:
    for bound in (variable.lower, variable.upper):
        nearby = variable.start + 1e-6 * (bound - variable.start)
        alphas = _alphas(simulations, {**start, variable.name: nearby})
        if alphas is not None and (alphas != _alphas(simulations, start)).any():
            return True
    return False


def at_alpha_one(
    orders: Sequence[Variable], simulations: Sequence[Simulation], start: Values
) -> dict[str, float]:
    """The values of the orders at which α = 1 throughout; none if they are not plain to see."""
    for held in ({v.name: value for v in orders} for value in (1.0, 0.0) if orders):
        alphas = _alphas(simulations, {**start, **held})
        if alphas is not None and (alphas == 1).all():
            for order in orders:
                if held[order.name] == 1 and (order.lower < 0 or order.upper > 1):
                    raise InputError(
                        f"In vary, {order.name} goes from {order.lower:g} to {order.upper:g}, but "
                        "α must lie in (0, 1]. Give it bounds such as [0.2, 1]."
                    )
            return held
    return {}


def _alphas(simulations: Sequence[Simulation], values: Values) -> Array | None:
    """None for values that make no problem."""
    with suppress(InputError):
        return np.array([simulation.problem(values).alpha for simulation in simulations])
    return None
