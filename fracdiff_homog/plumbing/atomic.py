"""Writing files so that they are either complete or absent, with a clear message on failure."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..exceptions import InputError, SolverError

PARTIAL = ".partial"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError that arises while writing `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        if error.errno in _DISK_FULL:
            raise SolverError(
                f"There is no space to write {path} ({os.strerror(error.errno)}). Free some, or "
                "write to another disk. What was saved before is intact."
            ) from error
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}). Choose a folder that you may "
            "write to."
        ) from error


def partial(path: Path) -> Path:
    """The temporary name that a file has until it is complete."""
    return path.with_name(path.name + PARTIAL)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` only if the block succeeds."""
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial(path)
            partial(path).replace(path)
        finally:
            with suppress(OSError):
                partial(path).unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def reserve(path: Path, size: int) -> None:
    """Have the disk set aside `size` bytes for a file, so that filling it cannot fail."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, max(size, 1))
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise
