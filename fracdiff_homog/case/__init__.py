"""Case files: from TOML and formulas to the objects of the Python API."""

from .loading import load

__all__ = ["load"]
