"""Numerics of ∂^α (M u) + K u = F(t): time grids, the L1 scheme and its history, Krylov bases.

This part sees matrices and vectors, never a mesh.
"""

from .grid import TimeGrid

__all__ = ["TimeGrid"]
