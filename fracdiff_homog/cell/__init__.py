"""Cell problems: the correctors χ_j and the effective tensor κ*."""

from .effective import homogenize
from .solution import CellSolution

__all__ = ["CellSolution", "homogenize"]
