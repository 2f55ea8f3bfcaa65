"""Fields in time: their values, norms, files and pictures."""

from .solution import Solution

__all__ = ["Solution"]
