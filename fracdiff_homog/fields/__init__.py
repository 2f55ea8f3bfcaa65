"""Fields in time: their values, norms, files and pictures."""

from .solution import Solution, at_times
from .spectrum import Spectrum

__all__ = ["Solution", "Spectrum", "at_times"]
