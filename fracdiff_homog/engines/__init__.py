"""The three engines that solve a discrete system in time.

The reduced model serves linear systems with separable data, at any times from one Krylov basis.
The linear stepper takes given L1 steps on the mesh, and serves any data. Newton's stepper serves
what is nonlinear or varies in time, and can choose its steps.
"""

from .checkpoint import Checkpoint

__all__ = ["Checkpoint"]
