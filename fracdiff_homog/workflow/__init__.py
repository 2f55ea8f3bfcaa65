"""Whole jobs: one run, one cell, a study over ε, and the paper."""

from .study import convergence_study

__all__ = ["convergence_study"]
