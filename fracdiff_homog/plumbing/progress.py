"""Where long computations say how far they are. Silent unless somebody listens."""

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
    _stages.append(name)
    advance(0)
    try:
        yield
    finally:
        _stages.pop()


def advance(done: int, total: int | None = None) -> None:
    for listener in _listeners:
        listener(", ".join(_stages), done, total)
