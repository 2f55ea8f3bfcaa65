"""Cell problems: the correctors χ_j and the effective tensor κ*."""

from .effective import homogenize
from .memory import Memory, cell_memory
from .solution import CellSolution

__all__ = ["CellSolution", "Memory", "cell_memory", "homogenize"]
