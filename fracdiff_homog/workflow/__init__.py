"""Whole jobs, from a plan to its files: a run, a cell, a study over ε, and the paper."""

from .study import convergence_study

__all__ = ["convergence_study"]
