"""Threads, for array work that releases the interpreter's lock. They must not call MPI or PETSc."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from . import limits


def mapped[T, R](function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The results in order, computed on the cores that this process may use.

    The function must not call this one in turn, since it would wait for its own thread.
    """
    items = list(items)
    if len(items) < 2 or (cores := limits.cores()) == 1:
        return [function(item) for item in items]
    return list(_pool(cores).map(function, items))


@contextmanager
def blas_on_one() -> Iterator[None]:
    """After each call, the threads of BLAS spin for a while, on the cores that ours need."""
    with _libraries().limit(limits=1):
        yield


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _pool(cores: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, thread_name_prefix="fracdiff")


# A forked process has none of its parent's threads, and would wait for them for ever.
os.register_at_fork(after_in_child=_pool.cache_clear)
