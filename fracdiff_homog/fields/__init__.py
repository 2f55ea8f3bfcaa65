"""Fields in time: their values, norms, files and pictures."""

from .solution import Solution, at_times

__all__ = ["Solution", "at_times"]
