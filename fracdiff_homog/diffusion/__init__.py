"""From a mesh, coefficients and data to M, K and loads, and on to a solution in time.

The fine and the homogenized problem are this same code with different coefficients.
"""

from .checkpoint import Checkpoint
from .own_space import solve_subdiffusion

__all__ = ["Checkpoint", "solve_subdiffusion"]
