"""MPI helpers. An error on one rank stops all of them, with one message and no deadlock."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from mpi4py import MPI

import numpy as np

from ..exceptions import FracdiffError, FracdiffWarning, SolverError
from .types import Array

type Comm = MPI.Intracomm
WORLD = MPI.COMM_WORLD

warned: list[str] = []
"""The warnings that this process has given so far. A run's summary lists them."""

# One list of collected warnings for each open `holding_warnings` block, the innermost last.
_held: list[list[str]] = []

_FAILURE_TAG = 30_011
# How long a failed rank waits to hear that the others failed too, before it aborts the job.
_PATIENCE_SECONDS = 3.0


@contextmanager
def together(comm: Comm, patience: float = math.inf) -> Iterator[None]:
    """Run rank-local code so that an exception on any rank is raised on all of them.

    A rank that fails skips the rest of the block, so the block must not communicate. If it might,
    give a private `comm` and a `patience` in seconds, after which a failed rank raises alone.
    """
    if comm.size == 1:
        yield
        return
    failed = np.zeros(1, dtype=np.int32)
    try:
        yield
    except Exception as error:
        failed[0] = 1
        request, start = comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX), time.monotonic()
        while not request.Test():
            if time.monotonic() - start > patience:
                raise
        if isinstance(error, FracdiffError):
            comm.allgather(error)
        else:
            comm.allgather(SolverError(f"{type(error).__name__} on rank {comm.rank}: {error}"))
        raise
    comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX).Wait()
    if failed[0]:
        raise next(error for error in comm.allgather(None) if error is not None)


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def total(comm: Comm, values: Array) -> Array:
    """The sum of an array over the ranks."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: Comm, values: Array) -> float:
    """The largest absolute value on any rank."""
    return float(comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX))


def anywhere(comm: Comm, flag: object) -> bool:
    """Whether the flag is true on any rank."""
    return bool(comm.allreduce(bool(flag), MPI.LOR))


def share(count: int, comm: Comm) -> slice:
    """This rank's block, when `count` items are divided evenly and in order among the ranks."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def chunks(count: int, size: int, comm: Comm | None = None) -> Iterator[slice]:
    """Slices of at most `size` items that cover range(count).

    With `comm`, all ranks get the same number of slices, some of them empty, so that the loop may
    contain collective calls.
    """
    most = count if comm is None else max(comm.allreduce(count, MPI.MAX), 1)
    for start in range(0, most, size):
        yield slice(min(start, count), min(start + size, count))


def warn(message: str, comm: Comm = WORLD) -> None:
    """Warn on rank 0 only, and attribute the warning to the calling line of the user's code."""
    if _held:
        _held[-1].append(message)
    elif comm.rank == 0:
        warned.append(message)
        package = str(Path(__file__).parents[1])
        warnings.warn(message, FracdiffWarning, stacklevel=2, skip_file_prefixes=(package,))


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect warnings instead of giving them, for work whose result may yet be discarded."""
    _held.append([])
    try:
        yield _held[-1]
    finally:
        _held.pop()


def fail(report: Callable[[], object], status: int) -> None:
    """Report a fatal error once. Return if all ranks failed; otherwise abort the job."""
    if _all_failed():
        if WORLD.rank == 0:
            report()
            sys.stderr.flush()
        WORLD.barrier()  # mpirun may kill rank 0 as soon as another rank exits.
        return
    report()
    sys.stderr.flush()
    time.sleep(0.2)  # Give mpirun time to forward the message.
    WORLD.Abort(status)


def _all_failed() -> bool:
    """Whether every rank calls this within a few seconds.

    It uses point-to-point messages, because ranks that did not fail may be in a collective call.
    """
    # Higher ranks wait longer, so that only the lowest failing rank reports before the abort.
    deadline = time.monotonic() + _PATIENCE_SECONDS + np.log2(1 + WORLD.rank)

    def hears_from(rank: int) -> bool:
        while not WORLD.iprobe(rank, _FAILURE_TAG):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return WORLD.recv(source=rank, tag=_FAILURE_TAG)

    if WORLD.rank > 0:
        WORLD.send(True, 0, _FAILURE_TAG)
        return hears_from(0)
    if not all(hears_from(rank) for rank in range(1, WORLD.size)):
        return False
    for rank in range(1, WORLD.size):
        WORLD.send(True, rank, _FAILURE_TAG)
    return True


def prepare() -> None:
    """On several ranks, keep BLAS to one thread and let an uncaught exception end the job."""
    if WORLD.size == 1:
        return
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        fail(lambda: previous(kind, error, trace), 1)

    sys.excepthook = hook
