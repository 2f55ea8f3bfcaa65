"""Threads, for array work that releases the interpreter's lock. They must not call MPI or PETSc."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from . import limits


def mapped[T, R](function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The results in order, computed on the cores that this process may use."""
    items = list(items)
    if len(items) < 2 or (cores := limits.cores()) == 1:
        return [function(item) for item in items]
    return list(_pool(cores).map(function, items))


@contextmanager
def blas_on_one() -> Iterator[None]:
    """After each call, the threads of BLAS spin for a while, on the cores that ours need."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


@cache
def _pool(cores: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores, thread_name_prefix="fracdiff")
