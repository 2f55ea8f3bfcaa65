"""How this process was started, and whether DOLFINx is there. Importing this starts no MPI."""

import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from .exceptions import InputError, SolverError

# What launchers tell each process: the number of processes, and its own rank.
_LAUNCHERS = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK"))


def launched() -> tuple[int, int]:
    """(rank, size) according to mpirun, or (0, 1) without one."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def share_cores() -> None:
    """Under MPI, keep BLAS libraries that load from now on to one thread a rank."""
    if launched()[1] > 1:
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(name, "1")


@cache
def start() -> None:
    """Load MPI ahead of DOLFINx and PETSc, and check that it is the MPI that launched us."""
    missing = [name for name in ("dolfinx", "petsc4py", "mpi4py") if find_spec(name) is None]
    if missing:
        raise SolverError(
            f"{missing[0]} is not installed for {sys.executable}. On Linux x86-64, install this "
            "package with its extra: pip install '.[fenicsx]' in its folder. Elsewhere use the "
            "Docker image, or an environment that has DOLFINx 0.9 or later with petsc4py."
        )
    import mpi4py

    # MPICH aborts as it initialises under Open MPI's mpirun, so there, look before initialising.
    by_open_mpi = _LAUNCHERS[0][0] in os.environ
    deferred = by_open_mpi and "mpi4py.MPI" not in sys.modules and mpi4py.rc.initialize
    if deferred:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    copies, vendor = launched()[1], MPI.get_vendor()[0]
    if deferred and vendor == "Open MPI" and not MPI.Is_initialized():
        MPI.Init_thread()
    if (deferred and vendor != "Open MPI") or (copies > 1 and MPI.COMM_WORLD.size == 1):
        own = Path(sys.executable).with_name("mpirun")
        fault = f", so it starts {copies} separate copies instead of one job" if copies > 1 else ""
        raise InputError(
            f"This mpirun belongs to another MPI than the {vendor} that DOLFINx uses{fault}. "
            + (f"Use {own}." if own.exists() else "Use the mpirun that came with DOLFINx.")
        )
    from . import parallel

    parallel.prepare()
