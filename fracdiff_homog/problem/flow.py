"""The checks of a problem's velocity and dispersivity, as the user gives them."""

from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.ufl_functions import is_ufl
from ..plumbing import checks
from .data import varies_in_time


def checked_velocity(given: Any, dim: int) -> Any:
    """UFL or a function as it is, and otherwise a tuple with a number or a function for each axis.

    None stands for no flow.
    """
    if given is None:
        return None
    if is_ufl(given):
        shape = getattr(given, "ufl_shape", None)
        if shape != (dim,) and (shape, dim) != ((), 1):
            found = "is a form" if shape is None else f"has the shape {shape}"
            raise InputError(f"velocity must be a vector with {dim} components, and it {found}.")
        return given
    parts = [given] if callable(given) else checks.several(given)
    if any(map(varies_in_time, parts)):
        raise InputError("A velocity that varies in time is not supported. Let it use x alone.")
    if callable(given):
        return given
    if any(map(is_ufl, parts)):
        raise InputError("velocity is a list of UFL expressions. Join them with ufl.as_vector.")
    if len(parts) != dim:
        example = ", ".join(["2e-5", "0", "0"][:dim])
        raise InputError(
            f"velocity needs one component for each axis of the {dim}-D domain, and it has "
            f"{len(parts)}. Give [{example}], say."
        )
    return tuple(part if callable(part) else checks.number("velocity", part) for part in parts)


def checked_dispersivity(given: Any) -> tuple[float, float]:
    """The lengths along the flow and across it."""
    lengths = [checks.number("dispersivity", length) for length in checks.several(given)]
    if len(lengths) not in (1, 2) or np.min(lengths) < 0:
        raise InputError(
            "dispersivity is a length of 0 or more, or two: along the flow and across it. It is "
            f"{checks.brief(given)}."
        )
    return lengths[0], lengths[-1]
