"""Time integration of ∂^α (M u) + K u = F(t). This part sees matrices and vectors, never a mesh."""

from .grid import TimeGrid

__all__ = ["TimeGrid"]
