"""The versions that a result was computed with."""

import platform

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from .._version import __version__
from ..cell.constraints.periodic import mpc_module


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
    if (mpc := mpc_module()) is not None:
        found["dolfinx_mpc"] = getattr(mpc, "__version__", "present")
    return found
