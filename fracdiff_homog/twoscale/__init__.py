"""The first-order approximation U1, its boundary layers, and its distance from a fine solution."""

from .error_norms import errors, flux_errors
from .first_order import first_order
from .theorem import space_time_errors

__all__ = ["errors", "first_order", "flux_errors", "space_time_errors"]
