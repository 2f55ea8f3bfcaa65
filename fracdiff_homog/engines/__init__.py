"""The two engines that solve a discrete system in time.

The reduced model serves linear systems with separable data, at any times from one Krylov basis.
The stepper takes L1 steps on the mesh, and serves any data.
"""

from .checkpoint import Checkpoint

__all__ = ["Checkpoint"]
