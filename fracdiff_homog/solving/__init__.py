"""Solves from end to end: the checks, the mesh, the engine in time, and the error bar."""

from .api import solve, solve_fine, solve_homogenized
from .forms import solve_form
from .own_space import solve_subdiffusion
from .spectra import spectrum

__all__ = [
    "solve",
    "solve_fine",
    "solve_form",
    "solve_homogenized",
    "solve_subdiffusion",
    "spectrum",
]
