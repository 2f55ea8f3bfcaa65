"""Cartesian coordinates, and those in which x1 is a radius."""

import math
from typing import Any

CARTESIAN, CYLINDRICAL, SPHERICAL = "cartesian", "cylindrical", "spherical"
DIMENSIONS = {CARTESIAN: (1, 2, 3), CYLINDRICAL: (1, 2), SPHERICAL: (1,)}


def measure(coordinates: str, radius: Any) -> Any:
    """The volume that a unit of the mesh stands for, at a radius given by NumPy or by UFL."""
    if coordinates == CARTESIAN:
        return 1.0
    return 2 * math.pi * radius if coordinates == CYLINDRICAL else 4 * math.pi * radius**2
