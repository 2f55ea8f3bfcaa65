"""Case files: from TOML and formulas to the objects of the Python API."""

from .jobs import load, run_case

__all__ = ["load", "run_case"]
