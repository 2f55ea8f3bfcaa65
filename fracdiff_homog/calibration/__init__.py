"""Fits."""

from .api import fit

__all__ = ["fit"]
