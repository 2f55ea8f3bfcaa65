"""The coordinate systems: Cartesian, and cylindrical or spherical with x1 as the radius."""

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.types import Array

CARTESIAN, CYLINDRICAL, SPHERICAL = "cartesian", "cylindrical", "spherical"
DIMENSIONS = {CARTESIAN: (1, 2, 3), CYLINDRICAL: (1, 2), SPHERICAL: (1,)}


def checked_coordinates(coordinates: str, bounds: Array) -> str:
    """The name of a coordinate system, if it suits a domain with these corners."""
    if bounds.shape[1] not in DIMENSIONS[checks.choice("coordinates", coordinates, DIMENSIONS)]:
        sizes = "[R]" if coordinates == SPHERICAL else "[R] or [R, height]"
        raise InputError(
            f"In {coordinates} coordinates the size is {sizes}, and this domain is "
            f"{bounds.shape[1]}-D."
        )
    if coordinates != CARTESIAN and bounds[0, 0] < -1e-9 * bounds[1, 0]:
        raise InputError(
            f"In {coordinates} coordinates x1 is the radius, and the domain starts at "
            f"{bounds[0, 0]:g}. Keep only the half with x1 ≥ 0."
        )
    return coordinates


def volume_dimensions(coordinates: str, dim: int) -> int:
    """The power of length in a body's volume. A cylinder with no height counts per unit of it."""
    return dim + {CARTESIAN: 0, CYLINDRICAL: 1, SPHERICAL: 2}[coordinates]
