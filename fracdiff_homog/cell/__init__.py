"""Cell problems: the correctors χ_j and the effective tensor κ*."""

from .graded.solution import GradedSolution
from .homogenization import homogenize
from .memory.dual_porosity import Memory, cell_memory
from .solution import CellSolution
from .uncertainty.subvolumes import subvolumes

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
