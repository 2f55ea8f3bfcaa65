"""Progress reports from long computations. They go nowhere unless a listener is registered."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[str, int, int | None], None]

_listeners: list[Listener] = []
_stages: list[str] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener(label, done, total)` as work goes on; `total` is None if unknown."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Label the work done in this block. The labels of nested stages are joined."""
    _stages.append(name)
    advance(0)
    try:
        yield
    finally:
        _stages.pop()


def advance(done: int, total: int | None = None) -> None:
    """Report that `done` of `total` units of the current stage are finished."""
    for listener in _listeners:
        listener(", ".join(_stages), done, total)


@contextmanager
def muted() -> Iterator[None]:
    """Report nothing of the work in this block, which is one small part of a stage."""
    listeners, _listeners[:] = _listeners[:], []
    try:
        yield
    finally:
        _listeners[:] = listeners
