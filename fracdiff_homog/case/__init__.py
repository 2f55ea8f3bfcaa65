"""Case files: from TOML and formulas to the objects of the Python API."""

from .fit_job import fit
from .jobs import load, run_case

__all__ = ["fit", "load", "run_case"]
