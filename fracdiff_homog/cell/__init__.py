"""Cell problems: the correctors χ_j and the effective tensor κ*."""

from .blocks import subvolumes
from .effective import homogenize
from .graded import GradedSolution
from .memory import Memory, cell_memory
from .solution import CellSolution

AnyCell = CellSolution | GradedSolution

__all__ = [
    "AnyCell",
    "CellSolution",
    "GradedSolution",
    "Memory",
    "cell_memory",
    "homogenize",
    "subvolumes",
]
