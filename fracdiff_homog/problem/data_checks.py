"""The checks of a problem's boundary conditions, initial value and rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import callables, checks
from .data import (
    Condition,
    Transfer,
    is_closed,
    one_product,
    varies_in_time,
    warn_if_meant_for_u,
)
from .domains import Domain

REST = "rest"
"""The name for the part of the boundary that has no condition of its own."""


def check_boundary(boundary: Mapping[Any, Any], domain: Domain, has_axis: bool) -> None:
    known = [*domain.side_names, REST]
    for side, condition in boundary.items():
        if not callable(side) and side not in known:
            raise InputError(
                f"The domain has no boundary named {checks.brief(side)}. It has "
                f"{', '.join(known)}.{checks.suggestion(side, known)}"
            )
        if not isinstance(condition, Condition):
            raise InputError(
                f"The condition on {side_name(side)} must be Dirichlet(value) or Flux(value), "
                "or a Transfer, a Reservoir, an Inflow or an Outflow, not "
                f"{checks.brief(condition)}."
            )
        if side == "x1_min" and has_axis and not is_closed(condition):
            raise InputError(
                "x1_min is the axis, where the radius is 0, and takes no condition. The "
                "surface is x1_max; for a hollow body, give the inner radius as the origin."
            )
        if isinstance(condition, Transfer):
            _check_transfer(f"The transfer on {side_name(side)}", condition.coefficient)
        warn_if_meant_for_u(f"the condition on {side_name(side)}", condition.value)
        if not callable(condition.value):
            checks.number(f"The value on {side_name(side)}", condition.value)


def checked_initial(datum: Any) -> Any:
    warn_if_meant_for_u("initial", datum)
    if varies_in_time(datum):
        raise InputError("initial must be a number or a function of x alone, not of t.")
    if not callable(datum):
        callables.sample("initial", datum, np.zeros((1, 1)))
    return datum


def _check_transfer(name: str, h: Any) -> None:
    if (product := one_product(h)) is None and varies_in_time(h):
        raise InputError(
            f"{name} may vary in time only as a product g(t) h(x). In Python, give it as a Signal, "
            "or as Separable([(g, h)])."
        )
    check_rate(name, h if product is None else product[1])


def check_rate(name: str, rate: Any) -> None:
    if varies_in_time(rate):
        raise InputError(f"{name} must be a number or a function of x alone, not of t or u.")
    if not callable(rate) and checks.number(name, rate) < 0:
        raise InputError(
            f"{name} must not be negative, and it is {rate:g}. Growth is not modelled."
        )


def side_name(side: Any) -> str:
    """How a message names a key of `Problem.boundary`."""
    return (
        f"the side marked by {getattr(side, '__name__', 'a function')}" if callable(side) else side
    )
