"""What every summary records about its own making: format, timings, warnings and versions."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..fields.hdf5 import FORMAT
from ..output.environment import versions
from ..plumbing import parallel


class Journal:
    """Collects the timings and the warnings of one job.

    Open it before the job's files are read, so that it has the warnings about them.
    """

    def __init__(self, comm: parallel.Comm) -> None:
        self._comm, self._start = comm, time.perf_counter()
        self._earlier_warnings = len(parallel.warned)
        self._seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        """Add the time spent in this block to `name`, apart from that of nested blocks."""
        start, counted = time.perf_counter(), sum(self._seconds.values())
        yield
        own = time.perf_counter() - start - (sum(self._seconds.values()) - counted)
        self._seconds[name] = self._seconds.get(name, 0.0) + own

    def summary(self, results: dict[str, Any]) -> dict[str, Any]:
        """The results with that record added. Collective; the timings and warnings are rank 0's."""
        own = {
            "warnings": list(dict.fromkeys(parallel.warned[self._earlier_warnings :])),
            "seconds": self._seconds | {"total": time.perf_counter() - self._start},
            "ranks": self._comm.size,
            "versions": versions(),
        }
        return {"format": FORMAT, **results} | self._comm.bcast(own)
