"""SIGTERM ends a command with the status 128 + 15, at whatever point it comes."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

from ..exceptions import Interrupted

# A library may swallow the exception. By this time the ranks would have agreed to stop.
_UNWINDING_SECONDS = 10


def hold_back() -> None:
    """Let SIGTERM wait until the command has started.

    PETSc sets a handler of its own as it loads, which reports a crash. And a rank that left before
    MPI has started would leave the others waiting.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


@contextmanager
def unwinding() -> Iterator[None]:
    """Let SIGTERM raise `Interrupted` in this block, so that drafts, locks and workers are removed.

    That happens once, since a queue may signal both mpirun and the ranks. After the block the
    command's outcome stands.
    """
    if signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, []):
        yield  # Another program has called the command, and its signals are its own.
        return
    stops: list[Interrupted] = []

    def stop(number: int, _: object) -> None:
        if not stops:
            stops.append(Interrupted("Stopped by SIGTERM.", number))
            signal.signal(signal.SIGALRM, lambda *_: os._exit(stops[0].exit_status))
            signal.alarm(_UNWINDING_SECONDS)
            raise stops[0]

    signal.signal(signal.SIGTERM, stop)
    try:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        if stops:  # Whatever a library has made of it.
            signal.alarm(0)
            raise stops[0]
