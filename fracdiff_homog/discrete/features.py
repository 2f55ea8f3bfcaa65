"""What is known of the data of one solve, found once for all the meshes that it tries."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fractional import TimeGrid
from ..meshes.features import Features, landmarks_of, scan, scattered
from ..plumbing import callables
from ..plumbing.parallel import Comm, on_root
from ..plumbing.types import Array
from .survey import Survey, finite_values

# The even rows of a survey. A formula needs few, since it says where it acts. A function that seems
# to be 0 gets a closer look.
_ROWS, _ROWS_OF_FORMULA, _CLOSER_LOOK = 256, 32, 16
_POINTS_IN_MEAN = 256
# The steps and the survey each integrate a datum in their own rough way, and may differ by this.
_INTAKE_SLACK = 0.1


class FeatureCache:
    """The jumps and peaks of data in a box, and their pulses in time. Collective."""

    def __init__(self, bounds: Array, comm: Comm) -> None:
        self.bounds, self._comm = bounds, comm
        # Each entry has f itself, so that its id stays its own.
        self._found: dict[tuple[int, bytes], tuple[Any, Features]] = {}
        self._timelines: dict[tuple[int, bytes], Timeline] = {}
        self.unseen: set[str] = set()
        """The names of the functions of x that were 0 wherever they were tried."""

    def __call__(self, f: Any, side: Array | None = None) -> Features:
        """Those of a function of x: in the whole box, or between the corners of a `side`."""
        # A Function on the solve's own mesh is smooth in each cell, and no rank knows all of it.
        if not callable(f) or getattr(f, "is_local", False):
            return Features.none(self.bounds.shape[1])
        box = self.bounds if side is None else side
        if (key := (id(f), box.tobytes())) not in self._found:

            def values(points: Array) -> Array:
                found = callables.real("", callables.call("", f, callables.padded(points)))
                return np.broadcast_to(found.ravel(), len(points))

            def scanned() -> Features:
                marks = landmarks_of(f, box, 0.0, 0.0)
                return _scan(values, box, None if marks is None else marks[:, :-1], marks is None)

            self._found[key] = f, on_root(self._comm, scanned)
        return self._found[key][1]

    def in_time(
        self, f: Any, times: TimeGrid, side: Array | None = None, between_steps: bool = False
    ) -> "Timeline":
        """For a function of x and t. Given steps see it only at their nodes, so it is sampled a
        few times in each, unless the caller wants to know what happens `between_steps`.
        """
        box, rows = self.bounds if side is None else side, _ROWS
        if times.steps is not None and not between_steps:
            rows = min(rows, times.steps // 4 + 1)
        known = self._timelines.get(key := (id(f), box.tobytes()))
        if known is None or known.end < times.end or known.rows < rows:
            known = self._timelines[key] = Timeline(f, box, times, rows, self._comm)
        return known

    def require_intake(self) -> None:
        for timeline in self._timelines.values():
            timeline.require_intake()


class Timeline:
    """A function of x and t in a box: its survey, its features, and how much of it a solve took."""

    def __init__(self, f: Any, box: Array, times: TimeGrid, rows: int, comm: Comm) -> None:
        self._f, self.box, self.end, self.rows, self._comm = f, box, times.end, rows, comm
        self._is_formula = getattr(f, "landmarks", None) is not None
        saves = np.empty(0) if times.steps is not None else np.array(times.save)
        self.survey = on_root(comm, partial(self._surveyed, saves))
        self._at_looks: dict[bytes, list[Features]] = {}
        self._name, self._taken = "", dict[float, float]()

    def _surveyed(self, saves: Array) -> Survey:
        with_rows = partial(Survey.of, self._f, self.box, self.end, saves)
        if self._is_formula:
            return with_rows(_ROWS_OF_FORMULA)
        survey = with_rows(self.rows)
        return with_rows(_CLOSER_LOOK * self.rows) if survey.is_zero else survey

    def __call__(self, times: Array) -> Array:
        """A row for each time, with a weighted mean of f and its value at each witness.

        This and the next four methods answer as those of an `Input` do.
        """
        witnesses, unit = self.survey.witnesses, scattered(_POINTS_IN_MEAN, self.box.shape[1])
        points = np.r_[witnesses, self.box[0] + np.ptp(self.box, axis=0) * unit]
        weights, own = 2 + np.sin(unit @ [3.0, 4.0, 5.0][: unit.shape[1]]), len(witnesses)
        rows = np.zeros((len(times), 1 + own))
        for row, t in zip(rows, [] if self.survey.is_zero else times):
            values = self.indicator(points, t)
            row[:] = values[own:] @ weights, *values[:own]
        return rows

    def landmarks(self, end: float) -> Array:
        return self.survey.stops[self.survey.stops < end]

    def time_scales(self, times: Array) -> Array:
        return self.survey.time_scales(times)

    def telling_times(self, end: float) -> Array:
        return np.minimum(np.r_[self.survey.looks, self.survey.extreme_times], end)

    def is_unseen(self, end: float) -> bool:
        if not self.survey.is_zero:
            return False
        marks = landmarks_of(self._f, self.box, 0.0, end)
        return marks is None or bool(len(marks))  # Without any, a formula has nowhere to hide.

    def indicator(self, points: Array, t: float) -> Array:
        """f, or for a law of u a function that jumps and peaks wherever that does."""
        return self.survey.weights @ finite_values(self._f, callables.padded(points), t)

    def at_looks(self, face: Array | None = None) -> list[Features]:
        """In the whole box, or on a face of it."""
        box = self.box if face is None else face
        if (key := box.tobytes()) not in self._at_looks:
            seeds, closer = np.clip(self.survey.witnesses, *box), not self._is_formula
            self._at_looks[key] = on_root(
                self._comm, lambda: [self._scan(t, box, seeds, closer) for t in self.survey.looks]
            )
        return self._at_looks[key]

    def features(self, t: float) -> Features:
        """They are searched for anew if they move, or are so small that the survey cannot tell."""
        known = Features.joined(self.at_looks())
        if len(self.survey.rows) == 1 or not (self.survey.moves or known.spots):
            return known
        spots = np.reshape(known.spots, (-1, self.box.shape[1]))
        return on_root(self._comm, partial(self._scan, t, self.box, spots, False, bool(len(spots))))

    def _scan(self, t: float, box: Array, seeds: Array, closer: bool, ask: bool = True) -> Features:
        """To `ask` a formula for its landmarks costs more than the scan, and only spots need it."""
        if ask and (marks := landmarks_of(self._f, box, t, t)) is not None:
            seeds = np.r_[seeds, marks[:, :-1]]
        return _scan(partial(self.indicator, t=t), box, seeds, closer)

    def took(self, name: str, t: float, mean: float) -> None:
        """A solve has found this mean of |f| over the box."""
        self._name, self._taken[t] = name, mean

    def require_intake(self) -> None:
        """Refuse a function of which chosen steps have taken in less than the survey saw."""
        taken, self._taken = self._taken, {}
        if self._is_formula or len(taken) < 2:
            return
        times, means = np.transpose(sorted(taken.items()))
        amount, least = np.trapezoid(means, times), self.survey.least_amount(times[0], times[-1])
        if amount < (1 - _INTAKE_SLACK) * least:
            raise InputError(
                f"Part of {self._name} is too narrow to be followed: the solve took in at most "
                f"{amount / least:.0%} of it. Widen that part and lower it in proportion, or write "
                "it as a formula in a case file."
            )


def _scan(values: Any, box: Array, seeds: Array | None, closer: bool) -> Features:
    try:
        return scan(values, box, seeds, closer)
    except (InputError, ValueError):  # f need not be defined outside the domain.
        unknown = Features.none(box.shape[1])
        return replace(unknown, varies=~unknown.varies)
