"""Which variables of a fit determine α, and which of their values make α = 1.

A case may give α by any formula, so we find out by building problems, without solving them.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..exceptions import InputError
from ..fitting import Values, Variable
from ..plumbing.types import Array
from .simulation import Simulation


def sets_alpha(variable: Variable, simulations: Sequence[Simulation], start: Values) -> bool:
    """Whether a small change in the variable changes α in any simulation."""
    for bound in (variable.lower, variable.upper):
        nearby = variable.start + 1e-6 * (bound - variable.start)
        alphas = _alphas(simulations, {**start, variable.name: nearby})
        if alphas is not None and (alphas != _alphas(simulations, start)).any():
            return True
    return False


def at_alpha_one(
    orders: Sequence[Variable], simulations: Sequence[Simulation], start: Values
) -> dict[str, float]:
    """The values of the variables `orders` that make α = 1 in every simulation.

    It tries 1 for all, as when α is the variable itself, and 0, as when α = 1 − variable. The
    result is empty if neither works.
    """
    if not orders:
        return {}
    for value in (1.0, 0.0):
        held = {order.name: value for order in orders}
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
    """α in each simulation, or None if these values give no valid problem."""
    with suppress(InputError):
        return np.array([simulation.problem(values).alpha for simulation in simulations])
    return None
