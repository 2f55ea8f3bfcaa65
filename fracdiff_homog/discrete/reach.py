"""The values of u at which laws are asked: those of the data, and those that u is then driven to.

Elements of degree 2, a strong flow and Newton's iterates all stray beyond them. There each law is
continued along its tangent, so it may be infinite at an end, or have a pole just outside.
"""

import bisect
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..exceptions import InputError
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from ..problem.value_range import ValueRange

# Data that are all 0 still need a range.
_FROM_ZERO = 1e-9
# It first grows by this share of itself, and then doubles its growth, so many times at once.
_FIRST_GROWTH, _MOST_DOUBLINGS = 1e-3, 10
_SAMPLES = 1025


class Reach:
    """It grows by the same pieces whatever asks for them, so a run can be repeated. Collective."""

    def __init__(self, values: ValueRange, comm: Comm) -> None:
        low, high = values.low, values.high
        self._first_growth = _FIRST_GROWTH * (high - low)
        if low == high:
            low, high = sorted((low, float(values.spread(np.ones(1))[0]) if low else _FROM_ZERO))
            self._first_growth = high - low
        self._comm, self._of_data = comm, (low, high)
        self.edges: tuple[float, ...] = low, high
        """Those of its pieces."""
        self.faults = ["", ""]
        """For the lower and the upper end, why it can grow no further there."""
        self._checks: list[tuple[str, Callable[[Array], Array]]] = []

    @property
    def ends(self) -> tuple[float, float]:
        return self.edges[0], self.edges[-1]

    def add_check(self, fault: str, is_valid: Callable[[Array], Array]) -> None:
        """`is_valid` gives the mask of the good ones among values of u that lead away from it."""
        self._checks.append((fault, is_valid))

    def grow(self, end: int, value: float) -> None:
        """At its lower (0) or upper (1) end, toward a value beyond it."""
        sign = 2 * end - 1
        for _ in range(_MOST_DOUBLINGS):
            if self.faults[end] or sign * (value - (old := self.ends[end])) <= 0:
                return
            new = old + sign * max(abs(old - self._of_data[end]), self._first_growth)
            new = self._last_valid(end, old, 0.0 if old * new < 0 else new)
            self.edges = tuple(sorted({*self.edges, new}))

    def _last_valid(self, end: int, good: float, new: float) -> float:
        for _ in range(2):
            u = np.linspace(good, new, _SAMPLES)
            with together(self._comm):
                counts = [_valid_steps(is_valid, u) for _, is_valid in self._checks]
            count, which = self._comm.allreduce((min(counts), int(np.argmin(counts))), MPI.MINLOC)
            if count == _SAMPLES - 1:
                return new
            good, new = float(u[count]), float(u[count + 1])
            self.faults[end] = f"{self._checks[which][0]} beyond u = {good:.4g}"
        return good

    def slope(self, law: Callable[[Array], Array], u: Array) -> Array:
        """By a difference quotient within the reach. A law may give a matrix for each u."""
        low, high = self.ends
        u = np.clip(u, low, high)
        step = np.clip(1e-6 * np.abs(u), 1e-9 * (high - low), high - low)
        below, above = np.maximum(u - step, low), np.minimum(u + step, high)
        return ((law(above) - law(below)).T / (above - below).T).T

    def continued(self, law: Callable[[Array], Array], u: Array) -> Array:
        inside = np.clip(u, *self.ends)
        if (inside == u).all():
            return law(u)
        return law(inside) + (u - inside) * self.slope(law, inside)


def _valid_steps(is_valid: Callable[[Array], Array], u: Array) -> int:
    """How many of the values after the first are good in a row. A law that raises an error, as a
    table does beyond its end, has no value there.
    """

    def fails_by(last: int) -> bool:
        try:
            return not is_valid(u[: last + 1])[1:].all()
        except InputError:
            return True

    steps = range(1, len(u))
    return bisect.bisect_left(steps, True, key=fails_by) if fails_by(len(steps)) else len(steps)
