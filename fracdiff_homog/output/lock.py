"""The lock that keeps two runs from writing to one folder."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..exceptions import InputError

LOCK = ".fracdiff-homog.lock"

# Try for five seconds, since the ranks of a job that was just killed may still hold the lock.
_TRIES, _PAUSE_SECONDS = 50, 0.1
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock `folder` for the duration of the block.

    The lock is on a regular file that is open for writing, the only kind that works across NFS
    clients.
    """
    path = folder / LOCK
    descriptor = _acquire(path)
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                if _is_at(descriptor, path):
                    # Delete it while it is still ours. Once unlocked, another run may take it.
                    path.unlink()
            os.close(descriptor)


def _acquire(path: Path) -> int | None:
    """The descriptor of the locked file, or None if the folder is read-only."""
    for _ in range(_TRIES):
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            if error.errno not in _UNWRITABLE:
                raise
            if path.exists() and os.access(path.parent, os.W_OK):
                raise InputError(
                    f"{path} belongs to another user's run. Wait for that, or if it was killed, "
                    "delete the file. Or use another -o."
                ) from error
            return None
        if _take(descriptor) and _is_at(descriptor, path):
            return descriptor
        os.close(descriptor)
        time.sleep(_PAUSE_SECONDS)
    raise InputError(f"Another run is writing to {path.parent}. Wait for it, or use another -o.")


def _take(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # These errors mean that it is taken. Any other means that the file system has no locks,
        # and then we go ahead without one.
        return error.errno not in (errno.EAGAIN, errno.EACCES, errno.ESTALE)
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    """Whether the open file is still at `path`. Its last holder may have deleted it meanwhile."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False
