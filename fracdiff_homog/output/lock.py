"""The lock that keeps two runs from writing to one folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ..exceptions import InputError

LOCK = ".fracdiff-homog.lock"

# The ranks of a job that was just killed may hold the lock a little longer.
_WAIT_SECONDS = 5


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock `folder` for the duration of the block. One that is read-only needs no lock."""
    if not os.access(folder, os.W_OK):
        yield
        return
    try:
        held = FileLock(folder / LOCK).acquire(_WAIT_SECONDS)
    except Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or use another -o. If none is, "
            f"delete {LOCK} there."
        ) from None
    with held:
        try:
            yield
        finally:
            (folder / LOCK).unlink(missing_ok=True)  # Once unlocked, it may be another run's.
