"""A table of values in time, such as a logged humidity or a dose that is switched off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..plumbing import callables, checks
from ..plumbing.types import Array

INTERPOLATIONS = ("linear", "hold")


@dataclass(frozen=True, init=False, repr=False)
class Signal:
    """A function of time from a table, which a solve follows exactly, with no time steps.

    Give it as the value of a `Dirichlet`, `Flux` or `Transfer`, as a source, or as a g(t) in
    `Separable`. Calling it gives its values at any times.

    `interpolation` is "linear" between the rows, or "hold" to keep each value until the next row.
    Before the first time it has the first value, and after the last time the last. The `times`
    must not fall; one that is listed twice is a jump.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: str

    def __init__(
        self,
        times: Sequence[float] | Array,
        values: Sequence[float] | Array,
        interpolation: str = "linear",
    ) -> None:
        t, g = _column("times", times), _column("values", values)
        if len(t) != len(g):
            raise InputError(
                f"A signal has {len(t)} times and {len(g)} values. Give one value for each time."
            )
        if (falls := np.flatnonzero(np.diff(t) < 0)).size:
            raise InputError(
                f"The times of a signal must not fall, and {t[falls[0] + 1]:g} comes after "
                f"{t[falls[0]]:g}. Sort its rows, or keep only one run of the clock."
            )
        checks.choice("interpolation", interpolation, INTERPOLATIONS)
        self.__dict__.update(times=tuple(t.tolist()), values=tuple(g.tolist()), _table=(t, g))
        self.__dict__.update(interpolation=interpolation)

    def __call__(self, t: float | Array) -> Array:
        times, values = self.__dict__["_table"]
        if self.interpolation == "linear":
            return np.asarray(np.interp(t, times, values))
        return values[np.maximum(np.searchsorted(times, t, side="right") - 1, 0)]

    def switch_times(self, end: float) -> Array:
        """The times up to `end` at which it jumps or bends."""
        times = self.__dict__["_table"][0]
        return times[times <= end]

    def __repr__(self) -> str:
        rows = f"{len(self.times):,} rows from t = {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Signal: {rows}, {self.interpolation}>"


def _column(name: str, given: Sequence[float] | Array) -> Array:
    column = np.array(callables.real(f"The {name} of a signal", given), ndmin=1)
    if column.ndim != 1 or not len(column):
        raise InputError(f"The {name} of a signal must be a list of one number or more.")
    if not np.isfinite(column).all():
        row = int(np.isfinite(column).argmin()) + 1
        raise InputError(f"Entry {row} of a signal's {name} is not finite. Leave that row out.")
    return column


DRIVE = Signal([0.0], [1.0])
"""The g(t) that oscillates in a `spectrum`. In a solve in time it is 1."""
