"""The laws that make a problem nonlinear or vary in time, as the user gives them."""

from collections.abc import Mapping
from typing import Any

from ..exceptions import InputError
from ..media.state import OfState, of_state, required_arguments


def checked_law(name: str, given: Any) -> Any:
    """None, or a function of u and t."""
    law = law_of(name, given)
    if name == "isotherm" and law is not None and law.uses_t:
        raise InputError("An isotherm is a function of u alone, and must not depend on t.")
    return given


def law_of(name: str, given: Any, zone: str = "") -> OfState | None:
    """The law that is given for a zone, or for all, as a function of t and u."""
    if (function := given.get(zone) if isinstance(given, Mapping) else given) is None:
        return None
    if not callable(function) or hasattr(function, "ufl_shape"):
        raise InputError(f"{name} must be a function of NumPy arrays, as in lambda u: np.exp(u).")
    return of_state(name, function, 0) or OfState(
        lambda t, u: function(u), uses_t=False, text="a function"
    )


def source_law(source: Any) -> OfState | None:
    """The source as a function of x, t and u, if it depends on u."""
    is_law = isinstance(source, OfState) or len(required_arguments(source)) > 2
    return of_state("source", source, 1) if is_law else None
