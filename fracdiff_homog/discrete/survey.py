"""A survey of a datum f(x, t): when it pulses, and a few times that show all that it does.

f is sampled at thousands of times. They take turns among some sets of points, so that a brief pulse
is seen by one set, and a narrow one that lasts by all of them. A formula adds its own landmarks.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..meshes.features import landmarks_of, scattered
from ..plumbing import callables
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from .pulses import NEGLIGIBLE, stops_in_pulses

_SETS, _POINTS_IN_SET, _POINTS_ON_FACE = 16, 384, 4
# A row is one time for each set. Besides the even rows, these are spread geometrically, from this
# share of the whole time.
_EARLY_ROWS = 32
_EARLIEST = 1e-9
# At most so many each of the switches, landmarks and save times are sampled by all the sets.
_MOST_MARKS = 48
# A datum that needs more than so many looks moves, or has too many shapes for a mesh to follow.
_MOST_LOOKS = 8
# A look is needed where this share of f is not a combination of the looks so far.
_NEW_SHAPE = 1e-3
# The times just before and after a switch differ from it by this share.
_BESIDE = 1e-9


@dataclass(frozen=True)
class Survey:
    """A law of u stands for several data at once, one for each of some values of u."""

    weights: Array
    """The factors with which those add up to one function that has the features of all."""
    stops: Array
    """Its switches, and a time in each brief pulse. Steps that end on all of them miss nothing."""
    is_too_coarse: bool
    """Whether it has met a pulse so brief that others like it may lie between its times."""
    looks: Array
    """A few times such that at any other it is a combination of these, unless it `moves`."""
    moves: bool
    witnesses: Array
    """For each look, a point at which it shows something new."""
    extreme_times: Array
    """When it is least, and when greatest."""
    rows: Array
    """The first and the last time of each row."""
    sizes: Array
    """The mean of |f| in each row."""
    changes: Array
    """The mean of its change from each row to the next."""

    @classmethod
    def of(cls, f: Any, bounds: Array, end: float, marked: Array, even_rows: int) -> Self:
        """In the box `bounds`, up to the time `end`. The `marked` times are among the samples."""
        switches = getattr(f, "switch_times", lambda _: np.empty(0))(end)
        landmarks = landmarks_of(f, bounds, 0.0, end)
        if landmarks is None:
            landmarks = np.empty((0, bounds.shape[1] + 1))
        times = np.full((1, _SETS), end)
        if getattr(f, "uses_t", True) and end > 0:
            times = _rows(end, even_rows, switches, np.unique(landmarks[:, -1]), marked)
        points = _sets(bounds, np.unique(landmarks[:, :-1], axis=0))
        values = _sampled(f, points, times)
        largest = np.maximum(values.max(axis=(0, 1, 3)), -values.min(axis=(0, 1, 3)))
        scales = np.divide(1.0, largest, out=np.ones_like(largest), where=largest > 0)
        values *= scales[:, None]
        # Irrational factors keep the data from cancelling.
        factors = np.sqrt(np.arange(1, len(scales) + 1)) / scales[0]
        extremes = [values.min(axis=(2, 3)).argmin(), values.max(axis=(2, 3)).argmax()]
        series = values.reshape(len(times), _SETS, -1)

        def snapshot(t: float) -> Array:
            return (_sampled(f, points, np.full((1, _SETS), t)) * scales[:, None]).reshape(
                _SETS, -1
            )

        def value(k: int, column: int, t: float) -> float:
            datum, point = divmod(column, points.shape[1])
            return (
                scales[datum] * finite_values(f, callables.padded(points[k, [point]]), t)[datum, 0]
            )

        looks, where, moves = _looks(times, series, snapshot)
        stops, briefest = stops_in_pulses(times, series, switches, value)
        return cls(
            factors * scales,
            np.union1d(switches, stops),
            briefest < end / (even_rows * _SETS),
            np.array(looks or [end]),
            moves,
            np.reshape([points[k, j % points.shape[1]] for k, j in where], (-1, bounds.shape[1])),
            times.ravel()[extremes],
            times[:, [0, -1]],
            np.abs(series).mean(axis=(1, 2)),
            np.abs(np.diff(series, axis=0)).mean(axis=(1, 2)),
        )

    @property
    def is_zero(self) -> bool:
        """Whether it was never seen to differ from 0."""
        return not self.sizes.any()

    def time_scales(self, times: Array) -> Array:
        """At each time, how long f would take to change wholly at its recent pace; at most t."""
        scales, peaks = times.copy(), np.maximum.accumulate(self.sizes)
        for k, t in enumerate(times):
            last = np.searchsorted(self.rows[1:, 1], t, side="right")
            pace = (self.changes[:last] / (t - self.rows[:last, 0])).max(initial=0.0)
            scales[k] = min(t, peaks[last] / pace) if pace else t
        return scales


def finite_values(f: Any, x: Array, *time: float, name: str = "") -> Array:
    """A row for each datum that f stands for, with 0 where it is not finite."""
    values = callables.real(name, callables.call(name, f, x, *time))
    values = np.broadcast_to(values, (len(values) if values.ndim > 1 else 1, x.shape[1]))
    return np.where(np.isfinite(values), values, 0.0)


def _rows(end: float, even_rows: int, switches: Array, landmarks: Array, marked: Array) -> Array:
    """The times, with a column for each set."""
    switches, landmarks, marked = (
        evenly_chosen(each[(each > 0) & (each <= end)], _MOST_MARKS)
        for each in (switches, landmarks, marked)
    )
    before, after = np.r_[switches, marked, end] * (1 - _BESIDE), switches * (1 + _BESIDE)
    shared = np.unique(np.r_[before, after[after < end], landmarks])
    spread = np.r_[np.linspace(0, 1, even_rows + 1), np.geomspace(_EARLIEST, 1, _EARLY_ROWS)]
    edges = np.unique(np.r_[end * spread, switches, landmarks, marked])
    staggered = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(_SETS) + 0.5) / _SETS)
    return np.sort(np.r_[staggered, shared.repeat(_SETS).reshape(-1, _SETS)], axis=0)


def _sets(bounds: Array, landmarks: Array) -> Array:
    """The points of each set: its own in the box and on the faces, and then the landmarks."""
    dim, landmarks = bounds.shape[1], evenly_chosen(landmarks, _POINTS_IN_SET)
    inside = scattered(_SETS * _POINTS_IN_SET, dim).reshape(_SETS, -1, dim)
    faces = [
        np.where(np.arange(dim) == axis, end, inside[:, :_POINTS_ON_FACE])
        for axis, end in np.ndindex(dim, 2)
    ]
    own = bounds[0] + np.ptp(bounds, axis=0) * np.concatenate([inside, *faces], axis=1)
    if not np.ptp(bounds, axis=0).any():  # The side of a 1-D domain is a point.
        return own[:, :1]
    return np.concatenate([own, np.tile(landmarks, (_SETS, 1, 1))], axis=1)


def _sampled(f: Any, points: Array, times: Array) -> Array:
    """By row, set, datum and point. If f cannot be called in the whole box, nothing is seen."""
    sets = [*map(callables.padded, points)]
    try:
        values = np.empty((*times.shape, *finite_values(f, sets[0], times[0, 0]).shape))
        for (row, k), t in np.ndenumerate(times):
            values[row, k] = callables.real("", callables.call("", f, sets[k], t))
    except (InputError, ValueError):
        return np.zeros((*times.shape, 1, points.shape[1]))
    return np.nan_to_num(values, copy=False, posinf=0.0, neginf=0.0)


def _looks(times: Array, series: Array, snapshot: Any) -> tuple[list[float], list[Any], bool]:
    """Gram–Schmidt with pivoting: each look is the time that the earlier ones explain least.

    Returns them, the set and the column where each differs most, and whether any more are needed.
    """
    norms = np.einsum("rkj,rkj->rk", series, series)
    left, enough = norms.copy(), _NEW_SHAPE**2 * np.maximum(norms, _NEW_SHAPE**2 * norms.max())
    looks, where, basis = list[float](), list[Any](), np.empty((0, *series.shape[1:]))
    while (is_new := left > enough).any() and len(looks) < _MOST_LOOKS:
        row, k = np.unravel_index((left * is_new).argmax(), left.shape)
        shape = snapshot(times[row, k])
        shape -= np.einsum("bk,bkj->kj", np.einsum("bkj,kj->bk", basis, shape), basis)
        looks.append(float(times[row, k]))
        where.append((k, np.abs(shape[k]).argmax()))
        lengths = np.linalg.norm(shape, axis=1, keepdims=True)
        shape /= np.where(lengths > NEGLIGIBLE * lengths.max(), lengths, np.inf)
        basis = np.r_[basis, shape[None]]
        left -= np.einsum("rkj,kj->rk", series, shape) ** 2
    return looks, where, bool(is_new.any())
