"""Weak forms that users write themselves, with the Caputo derivative as one more UFL term."""

from .caputo import caputo

__all__ = ["caputo"]
