"""An input g(t), as polynomial pieces between the times at which it switches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ..exceptions import InputError
from ..plumbing.types import Array
from .grid import SAME_TIME

ORDER = 14
"""Points on a piece. They integrate g times a kernel to 1e-11 from one piece's length away."""
POINTS, WEIGHTS = legendre.leggauss(ORDER)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(POINTS, ORDER - 1)).T
"""From values at the points, along the last axis, to the coefficients of their interpolant."""

# A piece is also looked at just inside its ends, so that no jump hides beside one.
_ENDS = (1 - 1e-9) * np.array([-1.0, 1.0])
_AT_ENDS = legendre.legvander(_ENDS, ORDER - 1).T
# A piece is resolved once its error, times its length, is this share of max |g| times t.
_RESOLVED = 1e-13
# The search for pulses samples g at times that differ by this share, and so finds any that long.
_SEARCH_SPACING = 1e-5
_MOST_SPLITS = 200_000


@dataclass(frozen=True)
class Pieces:
    """g between each two `edges`, as values at Gauss points: a row for each piece."""

    edges: Array
    values: Array
    times: Array
    """Those among the edges that were asked for."""

    @cached_property
    def coefficients(self) -> Array:
        """In Legendre polynomials, for each piece mapped to [−1, 1]."""
        return self.values @ TO_LEGENDRE

    def ending_at(self, times: Array) -> Array:
        """The numbers of the pieces, for times that are among the edges."""
        return np.searchsorted(self.edges, times) - 1

    def at(self, numbers: Array, times: Array) -> Array:
        """The polynomials of these pieces, each at its own time."""
        low, high = self.edges[numbers], self.edges[numbers + 1]
        local = (2 * times - low - high) / (high - low)
        return legendre.legval(local, self.coefficients[numbers].T, tensor=False)

    @cached_property
    def time_scales(self) -> Array:
        """At each time, how long g would take to cross its range at its recent pace; at most t.

        After a full step it is the time since that step, and for sin ωt about 2/ω. It sets the
        depth of the thinnest front, as t does for constant data.
        """
        times, local = self.times, np.r_[-1, POINTS, 1]
        values = self.coefficients @ legendre.legvander(local, ORDER - 1).T
        last, scales = self.ending_at(times), times.copy()
        # A pole at t = 0 would make the range infinite, so the first instants do not count.
        counted = np.where((self.edges[1:] > 1e-3 * times[0])[:, None], values, values[last[0], -1])
        highest = np.maximum.accumulate(counted.max(axis=1))[last]
        extent = np.maximum(
            highest - np.minimum.accumulate(counted.min(axis=1))[last], 1e-6 * np.abs(highest)
        )
        for back in np.unique(np.r_[0, np.geomspace(1, len(values), 24)].astype(int)):
            piece = np.maximum(last - back, 0)
            low, high = self.edges[piece, None], self.edges[piece + 1, None]
            lags = times[:, None] - high + (high - low) * (1 - local) / 2
            changes = np.abs(counted[piece] - values[last, -1:])
            paces = np.divide(changes, lags, out=np.zeros_like(lags), where=lags > 0).max(axis=1)
            np.divide(extent, paces, out=scales, where=paces * scales > extent)
        return scales


class Input:
    """A function of time alone, for an array of times.

    `switches(end)` gives the times up to `end` at which it is known to jump or to bend. Any others
    are searched for, and the search also visits the times of `peaks(end)`. If it `is_table`, it is
    linear between its switches, and there are no others.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        switches: Callable[[float], Array] | None = None,
        is_table: bool = False,
        peaks: Callable[[float], Array] | None = None,
    ) -> None:
        self._function, self._switches, self._is_table = function, switches, is_table
        self._peaks = peaks
        self._found = np.empty(0)
        """Times within the pulses that the search has found."""
        self._searched = (np.inf, 0.0)
        self._latest: dict[bytes, Pieces] = {}
        """For the last few sets of times, since a fit asks for the same ones again and again."""

    def __call__(self, times: Array) -> Array:
        return self._function(times)

    def pieces(self, times: Array) -> Pieces:
        """From 0 to the last of these increasing times, each of which ends a piece."""
        if (key := times.tobytes()) not in self._latest:
            self._latest = dict([*self._latest.items()][-3:]) | {key: self._with_pulses(times)}
        return self._latest[key]

    def _with_pulses(self, times: Array) -> Pieces:
        pieces = self._resolved(times)
        first, last = self._searched
        if not self._is_table and (times[0] < first or times[-1] > last):
            self._searched = min(first, times[0]), max(last, times[-1])
            if len(missed := self._missed_by(pieces, times[0])):
                self._found = np.union1d(self._found, missed)
                pieces = self._resolved(times)
        return pieces

    def just_before(self, times: Array) -> Array:
        """g(t−). A solution at the very time of a switch has not felt it yet."""
        pieces = self.pieces(times)
        return pieces.coefficients[pieces.ending_at(times)].sum(axis=1)

    def telling_times(self, end: float) -> Array:
        """When g is least, and when greatest."""
        pieces = self.pieces(np.array([end]))
        piece, point = np.divmod([pieces.values.argmin(), pieces.values.argmax()], ORDER)
        return pieces.edges[piece] + np.diff(pieces.edges)[piece] * (1 + POINTS[point]) / 2

    def is_unseen(self, end: float) -> bool:
        """Whether g was never seen to differ from 0, though it may between the samples."""
        return self._switches is None and not self.pieces(np.array([end])).values.any()

    def landmarks(self, end: float) -> Array:
        """Its switches, its jumps and its turning points. Steps that end on each miss no pulse."""
        pieces = self.pieces(np.array([end]))
        kept = pieces.edges[1:] > 1e-12 * end  # Before that, g may have a pole.
        low, widths, values = (
            pieces.edges[:-1][kept],
            np.diff(pieces.edges)[kept],
            pieces.values[kept],
        )
        known = self._switches(end) if self._switches else np.empty(0)
        starts, ends = (pieces.coefficients @ _AT_ENDS).T
        gaps = np.abs(starts - np.r_[starts[0], ends[:-1]])[kept]
        is_jump = (gaps > 1e-6 * np.abs(values).max(initial=0.0)) | (widths < 1e-11 * low)
        # Only within the parts between two switches or jumps: at those, a step ends anyway.
        parts = np.cumsum(is_jump | np.isin(low, known)).repeat(ORDER)
        times = low[:, None] + np.outer(widths, (1 + POINTS) / 2)
        return np.r_[known, low[is_jump], turning_points(times.ravel(), values.ravel(), parts)]

    def time_scales(self, times: Array) -> Array:
        return self.pieces(times).time_scales

    def _resolved(self, times: Array) -> Pieces:
        """Pieces between the known switches and the times, halved until g is a polynomial."""
        known = np.r_[self._found, self._switches(times[-1]) if self._switches else []]
        known = known[(known > 0) & (known < times[-1])]
        nearest = times[np.searchsorted(times, known * (1 - SAME_TIME))]
        edges = np.unique(np.r_[0, times, known[np.abs(nearest - known) > SAME_TIME * known]])
        low, high, done, splits = edges[:-1], edges[1:], [], 0
        sizes = None
        while len(low):
            middle, half = (low + high) / 2, (high - low) / 2
            sampled = self(middle[:, None] + half[:, None] * np.r_[POINTS, _ENDS])
            values, largest = sampled[:, :ORDER], np.abs(sampled[:, :ORDER]).max(axis=1)
            if sizes is None:  # The largest |g| so far: later values say nothing of early errors.
                sizes = np.maximum.accumulate(largest)
            coefficients = values @ TO_LEGENDRE
            misfits = np.c_[coefficients[:, -2:], coefficients @ _AT_ENDS - sampled[:, ORDER:]]
            allowed = (
                _RESOLVED * np.maximum(sizes[np.searchsorted(edges, middle) - 1], largest) * high
            )
            rough = np.abs(misfits).max(axis=1) * half > allowed
            rough &= (half > 1e-14 * high) & (high > 1e-40 * times[0]) & (not self._is_table)
            done.append((high[~rough], values[~rough]))
            if (splits := splits + int(rough.sum())) > _MOST_SPLITS:
                raise InputError(
                    f"A g(t) in the data varies too fast to be integrated exactly up to t = "
                    f"{times[-1]:g}. Give steps that resolve it, or end sooner."
                )
            low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
        ends, values = (np.concatenate(column) for column in zip(*done))
        order = np.argsort(ends)
        return Pieces(np.r_[0, ends[order]], values[order], times)

    def _missed_by(self, pieces: Pieces, first: float) -> Array:
        """Times in and around each pulse that has slipped between the Gauss points."""
        last, count = pieces.edges[-1], round(1 / _SEARCH_SPACING)
        stages = [np.linspace(0, first, 2 * count, endpoint=False)[1:]]
        stages.append(np.geomspace(1e-12 * first, 1e-3 * first, 20_000))
        for start in np.arange(np.log(first), np.log(last)):
            stages.append(np.exp(start + (np.arange(count) + 0.37) / count))
        sizes = np.maximum.accumulate(np.abs(pieces.values).max(axis=1))

        def is_missed(times: Array) -> Array:
            numbers = pieces.ending_at(times)
            return np.abs(self(times) - pieces.at(numbers, times)) > 1e-6 * sizes[numbers]

        found = []
        for times in (stage[stage < last] for stage in stages):
            changes = np.flatnonzero(np.diff(is_missed(times), prepend=False, append=False))
            found += [times[changes[changes < len(times)]], times[changes[changes > 0] - 1]]
        if self._peaks is not None and len(peaks := self._peaks(last)):
            found.append(peaks[is_missed(peaks)])
        return np.concatenate(found)


def turning_points(times: Array, values: Array, parts: Array | None = None) -> Array:
    """The times at which sampled values turn from rising to falling or back, within one part."""
    changes = np.diff(values)
    moves = np.flatnonzero(np.abs(changes) > 1e-6 * np.abs(values).max(initial=0.0))
    before, after = moves[:-1], moves[1:]
    turns = np.sign(changes[before]) != np.sign(changes[after])
    if parts is not None:
        turns &= parts[before] == parts[after + 1]
    return times[(before[turns] + 1 + after[turns]) // 2]
