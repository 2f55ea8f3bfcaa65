"""The stated limits, and estimates of memory. Past a limit the refusal is immediate."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .exceptions import InputError

FORMULA_LENGTH = 10_000
FORMULA_DEPTH = 250
CASE_BYTES = 1_000_000
IMAGE_VOXELS = 2**31 - 1
IMAGE_LABELS = 65_536
STEPS = 10_000_000
SAVED_TIMES = 100_000

MEMORY_VARIABLE = "FRACDIFF_HOMOG_MEMORY_GB"

# Peak bytes for each node of a finite element solve, by dimension and degree.
_NODE_BYTES = {(1, 1): 700, (1, 2): 700, (2, 1): 1200, (2, 2): 1500, (3, 1): 2200, (3, 2): 4500}


@cache
def _installed_memory() -> float:
    import psutil

    sizes = [float(psutil.virtual_memory().total)]
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # A container's share.
        with suppress(OSError, ValueError):
            sizes.append(float(Path("/sys/fs/cgroup", limit).read_text()))
    return min(sizes)


def _ranks() -> int:
    from .parallel import WORLD

    return WORLD.size


@cache
def _machines() -> int:
    """How many machines the job has, as far as its launcher says."""
    for everywhere, here in (
        ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("PMI_SIZE", "MPI_LOCALNRANKS"),
    ):
        with suppress(KeyError, ValueError):
            return -(-int(os.environ[everywhere]) // int(os.environ[here]))
    return int(os.environ.get("SLURM_JOB_NUM_NODES", 1))


def memory() -> float:
    """The bytes that the whole job may use."""
    if (given := os.environ.get(MEMORY_VARIABLE)) is None:
        return _installed_memory() * _machines()
    try:
        return float(given) * 1e9
    except ValueError:
        raise InputError(f"{MEMORY_VARIABLE} must be a number of GB, not {given!r}.") from None


def require_memory(what: str, estimate: float, cure: str, whole: float = 0.0) -> None:
    """Refuse a job whose ranks share `estimate` bytes, and each hold `whole` bytes besides.

    This does not communicate, so it may be called inside `parallel.together`.
    """
    ranks = _ranks()
    needed, available = estimate + ranks * whole, memory()
    if needed > available:
        if estimate + whole <= available:
            cure += f" Or use fewer ranks on a machine: each holds {whole / 1e9:,.1f} GB whole."
        raise InputError(
            f"{what} needs an estimated {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{available / 1e9:,.1f} GB. {cure} To try anyway, set {MEMORY_VARIABLE} higher."
        )


def solve_bytes(nodes: float, dim: int, degree: int, saves: int = 0) -> float:
    """The estimated peak memory of a finite element solve that keeps `saves` fields."""
    return nodes * (_NODE_BYTES[dim, degree] + 8 * saves)
