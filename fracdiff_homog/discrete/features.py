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
# to be 0, or has very brief pulses, gets a closer look.
_ROWS, _ROWS_OF_FORMULA, _CLOSER_LOOK = 256, 32, 16
_POINTS_IN_MEAN = 256


class FeatureCache:
    """The jumps and peaks of data in a box, and their pulses in time. Collective."""

    def __init__(self, bounds: Array, comm: Comm) -> None:
        self.bounds, self._comm = bounds, comm
        # Each entry has f itself, so that its id stays its own.
        self._found: dict[tuple[int, bytes], tuple[Any, Features]] = {}
        self._timelines: dict[tuple[int, bytes], Timeline] = {}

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
            known = self._timelines[key] = Timeline(f, box, self.bounds, times, rows, self._comm)
        return known


class Timeline:
    """A function of x and t in a box: its survey, and its features at any time."""

    def __init__(
        self, f: Any, box: Array, domain: Array, times: TimeGrid, rows: int, comm: Comm
    ) -> None:
        """The `box` is that of the `domain`, or one of its faces."""
        self._f, self.box, self.end, self.rows, self._comm = f, box, times.end, rows, comm
        self._is_formula = getattr(f, "landmarks", None) is not None
        saves = np.empty(0) if times.steps is not None else np.array(times.save)
        self.survey, self._is_unseen = on_root(comm, partial(self._surveyed, domain, saves))
        self._at_looks: dict[bytes, list[Features]] = {}
        self._latest_spots: tuple[Array, ...] = ()

    def _surveyed(self, domain: Array, saves: Array) -> tuple[Survey, bool]:
        """The survey, and whether f was never seen to differ from 0 though it may."""
        f, end = self._f, self.end
        survey = Survey.of(
            f, self.box, end, saves, _ROWS_OF_FORMULA if self._is_formula else self.rows
        )
        # A side's function that is 0 there alone, as an exact solution often is, hides nothing.
        is_zero = survey.is_zero and Survey.of(f, domain, end, saves, 1).is_zero
        if not (is_zero or survey.is_too_coarse):
            return survey, False
        if (marks := landmarks_of(f, self.box, 0.0, end)) is not None:
            return survey, is_zero and bool(len(marks))
        survey = Survey.of(f, self.box, end, saves, _CLOSER_LOOK * self.rows)
        return survey, survey.is_zero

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
        return self._is_unseen

    def indicator(self, points: Array, t: float, name: str = "") -> Array:
        """f, or for a law of u a function that jumps and peaks wherever that does."""
        return self.survey.weights @ finite_values(self._f, callables.padded(points), t, name=name)

    def at_looks(self, face: Array | None = None) -> list[Features]:
        """In the whole box, or on a face of it."""
        box = self.box if face is None else face
        if (key := box.tobytes()) not in self._at_looks:
            seeds = np.clip(self.survey.witnesses, *box)
            self._at_looks[key] = on_root(
                self._comm, lambda: [self._scan(t, box, seeds) for t in self.survey.looks]
            )
        return self._at_looks[key]

    def features(self, t: float) -> Features:
        """They are searched for anew if they move, or are so small that the survey cannot tell."""
        known = Features.joined(self.at_looks())
        if len(self.survey.rows) == 1:
            return self.at_looks()[0]
        if not (self.survey.moves or known.spots):
            return known
        seeds = np.reshape([*known.spots, *self._latest_spots], (-1, self.box.shape[1]))
        found = on_root(self._comm, partial(self._scan, t, self.box, seeds, bool(known.spots)))
        self._latest_spots = found.spots or self._latest_spots
        return found

    def _scan(self, t: float, box: Array, seeds: Array, for_spots: bool = True) -> Features:
        """Spots cost more than the rest: the landmarks of a formula, or else a closer look."""
        if for_spots and (marks := landmarks_of(self._f, box, t, t)) is not None:
            seeds = np.r_[seeds, marks[:, :-1]]
        return _scan(partial(self.indicator, t=t), box, seeds, for_spots and not self._is_formula)


def _scan(values: Any, box: Array, seeds: Array | None, closer: bool) -> Features:
    try:
        return scan(values, box, seeds, closer)
    except (InputError, ValueError):  # f need not be defined outside the domain.
        unknown = Features.none(box.shape[1])
        return replace(unknown, varies=~unknown.varies)
