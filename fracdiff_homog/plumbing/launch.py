"""Starting MPI, PETSc and DOLFINx, and checking that they suit. Importing this starts no MPI."""

import ctypes
import os
import signal
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from ..exceptions import InputError, SolverError

# The variables in which each launcher gives the number of processes and this one's rank. srun's
# are tried last: an mpirun under Slurm starts its daemons with srun, whose variables count those.
_OPEN_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
_PMI = ("PMI_SIZE", "PMI_RANK")
_SRUN = ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# If Numba is installed, importing this module loads PETSc with RTLD_GLOBAL. The symbols of PETSc's
# HDF5 and libxml2 then take precedence in every library that is loaded later.
_MAKES_PETSC_GLOBAL = "dolfinx.fem.petsc"

# Slurm reserves the step ids from this one up for a batch script, salloc's shell and the like.
_SPECIAL_STEPS = 0xFFFFFFF0


def _count(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _in_slurm_shell() -> bool:
    """Whether we were started from a job's batch script or interactive shell.

    A command there is one process, however many tasks Slurm's variables announce.
    """
    step = os.environ.get("SLURM_STEP_ID", "")
    special = step.startswith("-") or (_count("SLURM_STEP_ID") or 0) >= _SPECIAL_STEPS
    has_terminal = "SLURM_PTY_PORT" in os.environ and not _count("SLURM_PROCID")
    return special or has_terminal


def _launcher() -> tuple[str, str] | None:
    known = (_OPEN_MPI, _PMI) if _in_slurm_shell() else (_OPEN_MPI, _PMI, _SRUN)
    return next((names for names in known if _count(names[0]) is not None), None)


def has_launcher() -> bool:
    return _launcher() is not None


def launched() -> tuple[int, int]:
    """(rank, size) according to mpirun or srun, or (0, 1) without one."""
    if (names := _launcher()) is None:
        return 0, 1
    return _count(names[1]) or 0, _count(names[0]) or 1


def share_cores() -> None:
    """Under MPI, limit BLAS libraries that load from now on to one thread for each rank."""
    if launched()[1] > 1:
        for name in THREAD_VARIABLES:
            os.environ.setdefault(name, "1")


class _LibraryOrderHook:
    """An import hook that loads shared libraries in a safe order, but imports nothing itself."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        # React to submodules only, so that merely looking for a package does not start MPI.
        linked = name.startswith(("dolfinx.", "petsc4py.", "slepc4py."))
        if linked and "mpi4py.MPI" not in sys.modules:
            _load_mpi()
        if name == _MAKES_PETSC_GLOBAL:
            _load_bundled_libraries()


def _load_bundled_libraries(dlopen_flags: int = 0) -> None:
    """Load the copies of HDF5 and libxml2 that the wheels of h5py and VTK carry.

    Once PETSc's copies are global, these would call into them for some functions, and then fail
    or crash. VTK's XDMF reader needs only its libxml2 to be loaded in time, which takes two
    milliseconds, where importing the reader takes fifty times as long.
    """
    usual = sys.getdlopenflags()
    sys.setdlopenflags(usual | dlopen_flags)
    try:
        import_module("h5py")
    finally:
        sys.setdlopenflags(usual)
    vtk = find_spec("vtkmodules")
    if vtk is not None and vtk.origin is not None:
        for library in Path(vtk.origin).parent.glob("libvtklibxml2*.so*"):
            with suppress(OSError):  # If VTK is broken, importing it will report that.
                ctypes.CDLL(str(library), os.RTLD_NOW | dlopen_flags)


def order_imports() -> None:
    """Make it safe for the user to import DOLFINx, PETSc, h5py and VTK in any order.

    The wheels of DOLFINx and PETSc find libmpi only if mpi4py has loaded it already.
    """
    sys.meta_path.insert(0, _LibraryOrderHook())
    if _MAKES_PETSC_GLOBAL in sys.modules:
        # PETSc's symbols are global already. RTLD_DEEPBIND makes h5py and VTK prefer their own.
        _load_bundled_libraries(getattr(os, "RTLD_DEEPBIND", 0))


def start() -> None:
    """Load MPI, PETSc and DOLFINx, and check that they were built as we need them."""
    start_mpi()
    require_real_doubles()
    # PETSc has put in a handler that reports these as crashes. Python still knows the ones before.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGPIPE):
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)


@cache
def start_mpi() -> None:
    """Start MPI, but leave PETSc unloaded, so that a script can still pass it arguments."""
    missing = [name for name in ("dolfinx", "petsc4py", "mpi4py") if find_spec(name) is None]
    if missing:
        raise SolverError(
            f"{missing[0]} is not installed for {sys.executable}. On Linux x86-64, install this "
            "package with its extra: pip install '.[fenicsx]' in its folder. Elsewhere use its "
            "environment.yml with conda, the Docker image, or an environment that has DOLFINx 0.9 "
            "or later with petsc4py."
        )
    _load_mpi()
    _use_conda_compiler()
    from . import parallel

    parallel.prepare()


def _use_conda_compiler() -> None:
    """Let FFCx find the C compiler of a conda environment that has not been activated."""
    compiler = Path(sys.base_prefix, "bin", "cc")
    if Path(sys.base_prefix, "conda-meta").is_dir() and compiler.exists():
        os.environ.setdefault("CC", str(compiler))


def _load_mpi() -> None:
    """Load MPI, and check that it has joined the processes that were launched into one job."""
    import mpi4py

    # MPICH aborts if it is initialised under Open MPI's mpirun. Under that launcher, therefore,
    # check which MPI we have before initialising it.
    by_open_mpi = _launcher() == _OPEN_MPI
    deferred = by_open_mpi and "mpi4py.MPI" not in sys.modules and mpi4py.rc.initialize
    if deferred:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    if deferred and vendor == "Open MPI" and not MPI.Is_initialized():
        MPI.Init_thread()
    if MPI.Is_initialized():
        mismatched = launched()[1] > 1 and MPI.COMM_WORLD.size == 1
    else:
        mismatched = by_open_mpi and vendor != "Open MPI"
    if mismatched:
        raise InputError(_wrong_launcher(vendor))


def _wrong_launcher(vendor: str) -> str:
    copies, own = launched()[1], Path(sys.executable).with_name("mpirun")
    mpirun = str(own) if own.exists() else "the mpirun that came with DOLFINx"
    if _launcher() == _SRUN:
        return (
            f"srun started {copies} separate copies instead of one job, because it did not "
            f"connect to the {vendor} that DOLFINx uses. Give srun --mpi=pmix or --mpi=pmi2, "
            f"whichever that MPI supports, or use {mpirun}. If you want separate copies, put "
            f"`env -u {_SRUN[0]}` before the command."
        )
    fault = f", so it starts {copies} separate copies instead of one job" if copies > 1 else ""
    return (
        f"This mpirun belongs to another MPI than the {vendor} that DOLFINx uses{fault}. "
        f"Use {mpirun}."
    )


def require_real_doubles() -> None:
    """Refuse a PETSc or a DOLFINx that was built for complex numbers or another precision."""
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    for name, scalar in (("PETSc", PETSc.ScalarType), ("DOLFINx", dolfinx.default_scalar_type)):
        if (dtype := np.dtype(scalar)) != np.float64:
            precision = "single" if dtype.itemsize < 8 else "extended"
            numbers = "complex numbers" if dtype.kind == "c" else f"{precision} precision"
            raise SolverError(
                f"This {name} was built for {numbers} ({dtype}), and fracdiff-homog needs real "
                "numbers in double precision (float64). Load a real, double-precision build of "
                "PETSc and DOLFINx (PETSC_DIR and PETSC_ARCH choose among several), or in a new "
                "environment install this package with its extra: pip install '.[fenicsx]'."
            )
