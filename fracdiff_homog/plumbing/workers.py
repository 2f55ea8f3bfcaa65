"""Worker processes, for work that calls PETSc, which allows no threads."""

import itertools
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial

from ..exceptions import SolverError
from . import launch, limits, progress
from .parallel import Comm, together

_SECONDS_BETWEEN_LOOKS = 0.2
# A worker takes about a second to start.
_SECONDS_WORTH_WORKERS = 3.0


def available() -> int:
    """How many this process may start; with 1, it does the work itself.

    The child of a rank would take itself for that rank, and a pool's daemon may have no children.
    """
    return (
        1 if launch.has_launcher() or multiprocessing.current_process().daemon else limits.cores()
    )


def shared[T, R](
    function: Callable[[T], R], items: Sequence[T], comm: Comm, is_slow: bool = False
) -> list[R]:
    """The result for each item, in order and on every rank. The ranks or the cores share them.

    Workers take a while to start, so this process begins alone, unless the work `is_slow`. The
    progress is that of rank 0's share. Collective.
    """
    own, found, start = range(comm.rank, len(items), comm.size), dict[int, R](), time.monotonic()

    def collect(outcomes: Iterable[tuple[int, R]]) -> None:
        for number, result in outcomes:
            found[number] = result
            progress.advance(len(found), len(own))

    def left() -> Iterator[tuple[int, T]]:
        return ((number, items[number]) for number in own if number not in found)

    def is_quick(_: object) -> bool:
        """Whether the rest will be done before workers would have paid."""
        each = (time.monotonic() - start) / len(found) if found else 0.0
        return not is_slow and each * (len(own) - len(found)) < _SECONDS_WORTH_WORKERS

    numbered = partial(_numbered, function)
    progress.advance(0, len(own))
    with together(comm):
        collect(map(numbered, itertools.takewhile(is_quick, left())))
        if (count := min(available(), len(own) - len(found))) > 1:
            # The user's function may hold something that cannot be sent, like a DOLFINx mesh.
            with suppress(pickle.PicklingError), results(numbered, [*left()], count) as outcomes:
                collect(outcomes)
        collect(map(numbered, left()))
    for others in comm.allgather(found) if comm.size > 1 else ():
        found |= others
    return [found[number] for number in range(len(items))]


def _numbered[T, R](function: Callable[[T], R], item: tuple[int, T]) -> tuple[int, R]:
    return item[0], function(item[1])


@contextmanager
def results[T, R](
    function: Callable[[T], R], items: Sequence[T], count: int
) -> Iterator[Iterator[R]]:
    """The results as they come, from `count` workers of one core each. None outlives the block."""
    # joblib.Parallel would keep its workers, and take threads inside a user's own loop.
    from joblib.externals.loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(launch.THREAD_VARIABLES, "1")
    pool = ProcessPoolExecutor(count, initializer=_follow, initargs=(os.getpid(),), env=one_thread)

    def as_they_come() -> Iterator[R]:
        # None is handed over before a worker is free, since loky fails to drop those that wait.
        futures = (pool.submit(function, item) for item in items)
        running = set(itertools.islice(futures, count))
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
            running.update(itertools.islice(futures, len(done)))

    try:
        yield as_they_come()
    except BrokenExecutor:
        raise SolverError(
            "A worker process died, perhaps for lack of memory. Set OMP_NUM_THREADS lower, for "
            "fewer of them; with 1 there are none."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it, however it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
