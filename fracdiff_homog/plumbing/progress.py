"""Progress reports from long computations. Unless a listener is registered, work that lasts shows a
bar in a terminal or a notebook.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from . import launch

Listener = Callable[[str, int, int | None], None]

# In a script, work shows no bar until it has lasted this long.
_QUIET_SECONDS = 2.0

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
def bar(after: float = 0.0) -> Iterator[None]:
    """Show the work of this block on standard error, once it has lasted so many seconds."""
    start, bars, tasks = time.monotonic(), list[Any](), dict[str, Any]()

    def update(label: str, done: int, total: int | None) -> None:
        if time.monotonic() - start < after:
            return
        if not bars:
            bars.append(cleanup.enter_context(_new_bar()))
        if label not in tasks:
            if tasks:
                bars[0].remove_task(tasks.popitem()[1])
            tasks[label] = bars[0].add_task(label, total=None)
        bars[0].update(tasks[label], completed=done, total=total)

    with ExitStack() as cleanup, listening(update):
        update("starting", 0, None)
        yield


def _new_bar() -> Any:
    from rich import progress as rich
    from rich.console import Console

    return rich.Progress(
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )


def _bar_if_unheard() -> AbstractContextManager[None]:
    if _listeners or _stages or multiprocessing.parent_process() or launch.launched()[0]:
        return nullcontext()
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return bar(_QUIET_SECONDS) if is_watched else nullcontext()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Label the work done in this block. The labels of nested stages are joined."""
    with _bar_if_unheard():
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
