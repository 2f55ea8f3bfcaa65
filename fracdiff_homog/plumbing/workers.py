"""Worker processes, for work that calls PETSc, which allows no threads."""

import itertools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager

from ..exceptions import SolverError
from . import launch, limits

_SECONDS_BETWEEN_LOOKS = 0.2


def available() -> int:
    """How many this process may start; with 1, it does the work itself.

    The child of a rank would take itself for that rank, and a pool's daemon may have no children.
    """
    return (
        1 if launch.has_launcher() or multiprocessing.current_process().daemon else limits.cores()
    )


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
