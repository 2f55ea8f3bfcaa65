"""The checks of a problem's velocity and dispersivity, as the user gives them."""

from typing import Any

import numpy as np

from ..exceptions import InputError
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..meshes.ufl_functions import is_ufl
from ..plumbing import checks
from .data import as_datum, is_zero, one_product, varies_in_time
from .domains import Domain
from .zones import Zone

OF_CELL = "cell"
"""The dispersivity that comes from the flow in the pores of a zone's microstructure."""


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
        parts = [*map(as_datum, parts)]
        checked_velocity(split_velocity(tuple(parts))[1], dim)
        return tuple(parts)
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


def split_velocity(given: Any) -> tuple[Any, Any]:
    """g(t), or None if it is steady, and the steady velocity that this is a factor on."""
    if not (isinstance(given, tuple) and any(map(varies_in_time, given))):
        return None, given
    products = [(None, 0.0) if is_zero(each) else one_product(each) for each in given]
    paces = [each[0] for each, own in zip(products, given) if each and not is_zero(own)]
    if None in products or any(g != paces[0] for g in paces):
        raise InputError(
            "A velocity that varies in time must be a steady one times one factor g(t), as in "
            '["2e-5 * (t < 3600)", 0]. In Python, give a list with a Signal, or with '
            "Separable([(g, f)]) and the same g, for each axis along which it flows."
        )
    return paces[0], tuple(each[1] for each in products if each)


def checked_dispersivity(given: Any) -> tuple[float, float] | str:
    """The lengths along the flow and across it, or `OF_CELL`."""
    if isinstance(given, str):
        return checks.choice("dispersivity, unless it is a length,", given, (OF_CELL,))
    lengths = [checks.number("dispersivity", length) for length in checks.several(given)]
    if len(lengths) not in (1, 2) or np.min(lengths) < 0:
        raise InputError(
            "dispersivity is a length of 0 or more, or two: along the flow and across it. It is "
            f"{checks.brief(given)}."
        )
    return lengths[0], lengths[-1]


def column_flow(velocity: Any, zone: Zone, domain: Domain) -> tuple[int, float]:
    """The axis and the speed of the Darcy flux, for a zone whose dispersivity is `OF_CELL`."""
    what = f'dispersivity = "{OF_CELL}"'
    if not isinstance(zone.medium, Medium) or zone.medium.varying is not None:
        raise InputError(
            f"{what} needs pores, and {zone.name or 'the medium'} has no periodic microstructure. "
            "Give it an image, a mesh or a shape, or a dispersivity that is a length."
        )
    if zone.eps is None:
        raise InputError(f"{what} needs the size of the pores. Give eps, or an image's voxel_size.")
    is_uniform = isinstance(velocity, tuple) and all(isinstance(v, float) for v in velocity)
    if not is_uniform or np.count_nonzero(velocity) > 1 or domain.coordinates != CARTESIAN:
        raise InputError(
            f"{what} needs a velocity that is steady, uniform and along one Cartesian axis. For "
            "any other, take lengths from `cell --peclet`, and give those as the dispersivity."
        )
    axis = int(np.abs(velocity).argmax())
    return axis, abs(velocity[axis])
