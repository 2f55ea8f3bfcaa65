"""The versions that a result was computed with."""

import platform
from contextlib import suppress
from importlib import metadata
from importlib.util import find_spec

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from .._version import __version__


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    found = {
        "fracdiff_homog": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "numpy": np.__version__,
    }
    if find_spec("dolfinx_mpc") is not None:  # Importing it would take a quarter of a second.
        found["dolfinx_mpc"] = "present"
        with suppress(metadata.PackageNotFoundError):
            found["dolfinx_mpc"] = metadata.version("dolfinx_mpc")
    return found
