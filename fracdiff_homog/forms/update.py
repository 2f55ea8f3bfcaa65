"""The user's `update`: what it sets, and the times at which that jumps or peaks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..exceptions import InputError
from ..fractional.inputs import turning_points
from ..plumbing import callables
from ..plumbing.parallel import Comm, together, total
from ..plumbing.types import Array

# It is called at so many even times. If it sets few values, each call is cheap, and it gets more.
_SAMPLES, _FINE_SAMPLES, _FEW_VALUES = 2_000, 10_000, 1_000
# Early on the times differ by this share, and they begin at this share of the first save time.
_EARLY_SPACING, _EARLIEST = 0.01, 1e-3
# Changes below this share of the values may be rounding.
_NOISE = 1e-10
# The pace of change has peaked once it has fallen by about this factor.
_PEAK = 1.2
# An interval may hold a jump if its pace is so many times that of a neighbour. It does, if one half
# always holds this share of the change.
_SUDDEN, _IN_ONE_HALF = 4.0, 0.75
_MOST_HALVINGS = 53  # The bits of a double.
# Two calls with one t may differ by this share, as an iterative solver in it would make them.
_REPEATABLE = 1e-6


@dataclass(frozen=True)
class Observed:
    """What was seen of `update`."""

    stops: Array = field(default_factory=lambda: np.empty(0))
    """Steps that end on each of these miss no pulse that the samples have met."""
    times: Array = field(default_factory=lambda: np.empty(0))
    constants: dict[Any, Array] = field(default_factory=dict)
    """The values of each Constant that changes, with those times along the first axis."""
    briefest: float | None = None
    """The time of a pulse that only luck has shown, since it is shorter than the spacing."""


class _Record(NamedTuple):
    """Distances between values, with a row for each time and a column for each datum."""

    changes: Array
    """To the next time."""
    departures: Array
    """From t = 0."""
    constants: dict[Any, Array]


class Update:
    """`function`(t) may set the `data`, which are Constants and Functions. Collective."""

    def __init__(
        self, function: Callable[[float], object], data: Sequence[Any], comm: Comm
    ) -> None:
        self._function, self._data, self._comm = function, data, comm
        self._arrays = [_owned_values(each, comm) for each in data]
        # The function may communicate, so its failure is told on another communicator.
        self._private_comm = comm.Dup()

    def __call__(self, t: float) -> None:
        with together(self._private_comm, patience=2.0):
            callables.call("update", self._function, t)

    def free(self) -> None:
        self._private_comm.Free()

    def require_repeatable(self, t: float) -> None:
        """Its last call was with t, and u has changed since."""
        before = self._values()
        self(t)
        if (self._distances(self._values(), before) > _REPEATABLE * self._distances(before)).any():
            raise _not_of_time_alone(t)

    def sample(self, set_time: Callable[[float], None], first: float, end: float) -> Observed:
        """From t = 0, where it is now, to `end`. `first` is the first save time after 0."""
        start, counts = self._values(), total(self._comm, np.array([*map(len, self._arrays)]))
        for count in (_SAMPLES, _FINE_SAMPLES):
            times = _sample_times(count, first, end)
            record = self._traverse(set_time, times, start)
            if counts @ record.departures.any(axis=0) > _FEW_VALUES:
                break
        sizes = self._distances(start) + record.departures.max(axis=0)
        stops, jumps, revisited = [np.empty(0)], [], [0]
        for k in np.flatnonzero(record.changes.any(axis=0)).tolist():
            peaks, sudden = _eventful(times, record.changes[:, k], _NOISE * sizes[k])
            found = {n: self._jump(set_time, k, times[n], times[n + 1]) for n in sudden}
            smooth = np.array([n for n in {*peaks, *sudden} if found.get(n) is None], dtype=int)
            jumps.append(np.array([t for t in found.values() if t is not None]))
            stops += [jumps[-1], times[smooth], times[smooth + 1]]
            revisited += [*peaks, *(peaks + 1), *sudden, *(sudden + 1)]
        # A value that is set only from some time on would stay so when a step is taken again.
        record.departures[0] = 0.0  # Even if the second traverse found it otherwise.
        for n in sorted({*revisited, len(times) - 1}, reverse=True):
            set_time(times[n])
            misses = np.abs(self._distances(self._values(), start) - record.departures[n])
            if (misses > _REPEATABLE * sizes).any():
                for array, values in zip(self._arrays, start):
                    array[:] = values
                raise _not_of_time_alone(times[n])
        return Observed(np.concatenate(stops), times, record.constants, _briefest(jumps, times))

    def _traverse(
        self, set_time: Callable[[float], None], times: Array, start: list[Array]
    ) -> _Record:
        squares, last = np.zeros((2, len(times), len(start))), start
        tables: dict[Any, list[Array]] = {each: [] for each in self._data if hasattr(each, "value")}
        for n, t in enumerate(times):
            set_time(t)
            now = self._values()
            squares[:, n], last = (_squares(now, last), _squares(now, start)), now
            for constant, table in tables.items():
                table.append(np.array(constant.value))
        changes, departures = np.sqrt(total(self._comm, squares))
        varying = {c: np.array(rows) for c, rows in tables.items() if np.ptp(rows, axis=0).any()}
        return _Record(changes[1:], departures, varying)

    def _jump(
        self, set_time: Callable[[float], None], k: int, low: float, high: float
    ) -> float | None:
        """The last time before datum k jumps, if it does so between these two."""

        def at(t: float) -> list[Array]:
            set_time(t)
            return self._values()[k : k + 1]

        before, after = at(low), at(high)
        for _ in range(_MOST_HALVINGS):
            between = at(middle := (low + high) / 2)
            left, right = self._distances(between * 2, before + after)
            if max(left, right) < _IN_ONE_HALF * (left + right):
                return None
            if left > right:
                high, after = middle, between
            else:
                low, before = middle, between
        return low

    def _values(self) -> list[Array]:
        """A copy, with 0 for a pole such as that of 1/√t."""
        return [np.where(np.isfinite(each), each, 0.0) for each in self._arrays]

    def _distances(self, these: list[Array], those: list[Array] | None = None) -> Array:
        """From 0, if there are no others."""
        return np.sqrt(total(self._comm, _squares(these, those or [0.0] * len(these))))


def _owned_values(datum: Any, comm: Comm) -> Array:
    """A view of them. Those of a Constant belong to rank 0."""
    if hasattr(datum, "value"):
        return datum.value.reshape(-1)[: None if comm.rank == 0 else 0]
    dofmap = datum.function_space.dofmap
    return datum.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def _squares(these: Sequence[Any], those: Sequence[Any]) -> Array:
    return np.array([(gap := one - other) @ gap for one, other in zip(these, those)])


def _sample_times(count: int, first: float, end: float) -> Array:
    """The even ones are offset, so that they are not in step with data that are periodic."""
    even = (np.arange(round(1 / _EARLY_SPACING), count) + 1 / np.pi) * end / count
    start = _EARLIEST * min(first, even[0])
    early = np.exp(np.arange(np.log(start), np.log(even[0]) - _EARLY_SPACING / 2, _EARLY_SPACING))
    return np.r_[0, early, even, end]


def _eventful(times: Array, changes: Array, noise: float) -> tuple[Array, Array]:
    """The intervals in which the pace of change turns, and those in which it is sudden.

    Unlike the values, the pace shows a pulse on a ramp, and one in a few entries of a Function.
    """
    paces, is_moving = np.maximum(changes, noise) / np.diff(times), changes > noise
    turns = turning_points(np.arange(len(paces)), np.floor(np.log(paces) / np.log(_PEAK)))
    beside = np.minimum(np.r_[paces[1:], np.inf], np.r_[np.inf, paces[:-1]])
    return turns[is_moving[turns]], np.flatnonzero(is_moving & (paces > _SUDDEN * beside))


def _briefest(jumps: list[Array], times: Array) -> float | None:
    for own in jumps:
        spacings = np.interp(own[:-1], times[:-1], np.diff(times))
        if (is_brief := np.diff(own) < 0.9 * spacings).any():
            return float(own[is_brief.argmax()])
    return None


def _not_of_time_alone(t: float) -> InputError:
    return InputError(
        f"update has set different values in two calls with t = {t:g}. It is called at many times, "
        "in any order, so it must depend on t alone, and set each of its values in every call. "
        "Write what depends on u in the form itself, and keep records with watch."
    )
