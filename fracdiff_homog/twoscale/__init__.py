"""The fine and the homogenized solution, the first-order approximation, and their distances."""

from .distances import errors, flux_errors
from .expansion import first_order
from .solves import solve, solve_fine, solve_homogenized
from .theorem import space_time_errors

__all__ = [
    "errors",
    "first_order",
    "flux_errors",
    "solve",
    "solve_fine",
    "solve_homogenized",
    "space_time_errors",
]
