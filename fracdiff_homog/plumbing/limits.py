"""Limits on the size of inputs, and estimates of memory, so that too large a job fails at once."""

import ctypes
import math
import os
import re
from functools import cache

from ..exceptions import InputError
from . import cgroups

FORMULA_LENGTH = 10_000
FORMULA_DEPTH = 250
CASE_BYTES = 1_000_000
DATA_BYTES = 50_000_000
DATA_ROWS = 2**20
WORKBOOK_BYTES = 100_000_000
SHEET_CELLS = 10_000_000
HEADER_BYTES = 1_000_000
IMAGE_VOXELS = 2**31 - 1
IMAGE_LABELS = 65_536
MESH_ITEMS = 2**31 - 1
STEPS = 10_000_000
SAVED_TIMES = 100_000

MEMORY_VARIABLE = "FRACDIFF_HOMOG_MEMORY_GB"
NODES_VARIABLE = "FRACDIFF_HOMOG_NODES"

# A solver that chooses its own mesh stops refining at this many nodes, by dimension.
_CHOSEN_NODES = {1: 100_000, 2: 300_000, 3: 120_000}

# Peak bytes for each node of a finite element solve, by dimension and degree.
_NODE_BYTES = {(1, 1): 700, (1, 2): 700, (2, 1): 1900, (2, 2): 1900, (3, 1): 2200, (3, 2): 4500}
# About how many vectors a Krylov basis or a compressed history holds, with its work space.
_SOLVER_VECTORS = 100

# The variables in which the MPI launchers give the number of ranks on this machine.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "PMI_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


@cache
def _installed_memory() -> float:
    import psutil

    return float(min([psutil.virtual_memory().total, *cgroups.memory_limits()]))


def _ranks() -> int:
    from .parallel import WORLD

    return WORLD.size


def _count(variable: str) -> int:
    """The first number in an environment variable, or 0 if it holds none."""
    text = os.environ.get(variable, "").partition(",")[0].strip()
    return int(text) if text.isdecimal() else 0


def _ranks_on_this_machine(ranks: int) -> int:
    """How many of the job's `ranks` share this machine. All, unless the launcher says fewer."""
    for variable in _LOCAL_SIZES:
        if here := _count(variable):
            return min(here, ranks)
    if _count("SLURM_STEP_NUM_TASKS") != ranks:  # srun did not start this job.
        return ranks
    # Slurm abbreviates the tasks of each node: "4(x2),3" stands for 4, 4 and 3.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, repeats in runs for _ in range(int(repeats or 1))]
    node = _count("SLURM_NODEID")
    if node < len(by_node) and by_node[node] > 0:
        return by_node[node]
    return math.ceil(ranks / (_count("SLURM_STEP_NUM_NODES") or 1))


def memory() -> float:
    """The bytes that the whole job may use, assuming that all its machines are like this one."""
    if (given := os.environ.get(MEMORY_VARIABLE)) is None:
        ranks = _ranks()
        return _installed_memory() * ranks / _ranks_on_this_machine(ranks)
    try:
        return float(given) * 1e9
    except ValueError:
        raise InputError(f"{MEMORY_VARIABLE} must be a number of GB, not {given!r}.") from None


def cores() -> int:
    """How many cores this process may keep busy: one if it is a rank among several, and otherwise
    all that its affinity and its container allow. OMP_NUM_THREADS can lower that.
    """
    if _ranks() > 1:
        return 1
    allowed = _allowed_cores()
    return min(allowed, _count("OMP_NUM_THREADS") or allowed)


@cache
def _allowed_cores() -> int:
    import joblib

    # joblib sees the quota of a container, but not that of a group within it or on the host.
    return min([int(joblib.cpu_count()), *map(math.ceil, cgroups.cpu_limits())])


def return_freed_memory() -> None:
    """Have glibc hand small freed blocks back to the system. Large arrays cannot reuse them."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def chosen_nodes(dim: int) -> float:
    """The most nodes that a mesh may have if the solver chooses it."""
    try:
        return float(os.environ.get(NODES_VARIABLE, _CHOSEN_NODES[dim]))
    except ValueError:
        given = os.environ[NODES_VARIABLE]
        raise InputError(f"{NODES_VARIABLE} must be a number of nodes, not {given!r}.") from None


def require_memory(what: str, estimate: float, advice: str, whole: float = 0.0) -> None:
    """Refuse a job that would not fit in memory.

    The ranks share `estimate` bytes, and each also holds its own copy of `whole` bytes. `what`
    names the job in the message, and `advice` says how to make it smaller. This does not
    communicate, so it may be called inside `parallel.together`.
    """
    ranks = _ranks()
    needed, available = estimate + ranks * whole, memory()
    if needed > available:
        if estimate + whole <= available:
            advice += f" Or use fewer ranks on a machine: each holds {whole / 1e9:,.1f} GB whole."
        raise InputError(
            f"{what} needs an estimated {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{available / 1e9:,.1f} GB. {advice} To try anyway, set {MEMORY_VARIABLE} higher."
        )


def solve_bytes(nodes: float, dim: int, degree: int, saves: int = 0, stores: int = 0) -> float:
    """The estimated peak memory of a finite element solve that keeps `saves` fields.

    Each of the memory model's `stores` adds a value per node to every field and solver vector.
    """
    return nodes * (_NODE_BYTES[dim, degree] + 8 * saves + 8 * stores * (saves + _SOLVER_VECTORS))


def mesh_file_bytes(nodes: int, elements: int, stored: int) -> float:
    """The estimated peak memory of reading a mesh, from its counts or the size of its file."""
    return max(100.0 * nodes + 400.0 * elements, 4.0 * stored)
