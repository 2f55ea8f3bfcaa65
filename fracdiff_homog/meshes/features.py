"""Where a function of x jumps, or is narrow: found along lines through a box."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..plumbing.types import Array

Function = Callable[[Array], Array]
"""Points of shape (n, dim) ↦ n values; NaN where there is none."""

# Points along a line, by dimension, and scattered through the box. Primes miss round numbers.
_ALONG = {1: 16_381, 2: 2039, 3: 2039}
_SCATTERED = 20_000
_LINES, _MOST_SPOTS, _MOST_JUMPS, _MOST_PEAKS = 8, 4, 4096, 12
# A function that looks constant is searched with this many times the points.
_CLOSER_LOOK = 17
# Changes below this share of the function's range are ignored.
_NEGLIGIBLE = 1e-4
# A bump is narrow below this share of the box.
_NARROW = 1 / 40


@dataclass(frozen=True)
class Features:
    """Each field has an entry for each axis."""

    planes: list[Array]
    """The positions of the planes across which the function jumps."""
    narrow: list[Array]
    """Rows (position, width): the bumps, and the gaps between jumps, that a mesh could miss."""
    peaks: list[Array]
    """Those of `narrow` that stand in one place, so that a grid can be drawn toward them."""
    varies: Array
    """The mask of the axes along which it is not constant."""
    oblique: bool = False
    """Whether it also jumps across something that is no such plane."""

    @classmethod
    def none(cls, dim: int) -> "Features":
        rows = [np.empty((0, 2))] * dim
        return cls([np.empty(0)] * dim, rows, list(rows), np.zeros(dim, dtype=bool))


def scan(f: Function, bounds: Array, suspicious: bool = False) -> Features:
    """The features of f between two corners, which may be those of a side.

    With `suspicious`, a function that is 0 at all the usual points gets a closer look.
    """
    low, size = bounds[0], bounds[1] - bounds[0]

    def unit(points: Array) -> Array:
        values = f(low + points * size)
        return np.where(np.isfinite(values), values, np.nan)

    axes, dim = np.flatnonzero(size).tolist(), len(size)
    result = Features.none(dim)
    for effort in (1, _CLOSER_LOOK) if len(axes) else ():
        spots = _spots(unit, dim, effort) if len(axes) > 1 else np.empty((0, dim))
        bases = np.r_[spots, _scattered(_LINES if len(axes) > 1 else 1, dim)]
        lines = [_Lines(unit, bases, axis, _ALONG[len(axes)] * effort) for axis in axes]
        if not suspicious or any(np.nan_to_num(each.values).any() for each in lines):
            break
    oblique = False
    for each in lines if len(axes) else ():
        line, place, planar = each.jumps()
        narrow, on_line = each.narrow(line, place)
        merged, lines_met, at_spot = _merged(narrow, on_line < len(spots))
        standing = merged[at_spot | (lines_met >= min(3, len(bases)))]
        offset, length = np.array([low[each.axis], 0]), size[each.axis]
        result.planes[each.axis] = offset[0] + length * distinct(place[planar], 1e-9)
        result.narrow[each.axis] = offset + length * merged
        if len(standing) <= _MOST_PEAKS:
            result.peaks[each.axis] = offset + length * standing
        oblique |= not planar.all()
        result.varies[each.axis] = each.vary
    result.varies[:] |= _varies(unit, dim) | oblique
    return replace(result, oblique=oblique)


def _varies(f: Function, dim: int) -> Array:
    """The mask of the axes along which f changes in the unit box."""
    points = _scattered(512, dim)
    values = f(points)
    moved = [f(np.where(along, np.roll(points, 1, axis=0), points)) for along in np.eye(dim)]
    return ~np.all(np.abs(moved - values) <= 1e-13 * np.abs(values).max(), axis=1)


def distinct(positions: Array, gap: float) -> Array:
    """Sorted, and without those that follow another within `gap`."""
    positions = np.sort(positions)
    return positions[np.diff(positions, prepend=-np.inf) > gap]


def _scattered(count: int, dim: int) -> Array:
    """Evenly spread points of the unit box: multiples of the generalised golden ratio."""
    ratio = (1.6180339887498949, 1.3247179572447460, 1.2207440846057595)[dim - 1]
    turns = np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dim + 1)) + 0.5
    return turns - np.floor(turns)


def _spots(f: Function, dim: int, effort: int) -> Array:
    """A point in each of a few small regions where f stands out."""
    points = _scattered(_SCATTERED * effort, dim)
    values = np.nan_to_num(f(points))
    heights = np.abs(values - np.median(values[::16]))
    standing = np.flatnonzero(heights > 0.1 * heights.max())
    spots: list[Array] = []
    while 0 < len(standing) < 0.25 * len(points) and len(spots) < _MOST_SPOTS:
        spots.append(points[standing[heights[standing].argmax()]])
        standing = standing[np.abs(points[standing] - spots[-1]).max(axis=1) > 0.15]
    return np.reshape(spots, (-1, dim))


class _Lines:
    """f along the lines that run through some points of the unit box, parallel to an axis."""

    def __init__(self, f: Function, bases: Array, axis: int, count: int) -> None:
        self._f, self._bases, self.axis, self._step = f, bases, axis, 1 / count
        # Staggered, so that together the lines find a slab thinner than the step.
        stagger = (np.arange(len(bases))[:, None] + 0.37) / len(bases)
        self._places = np.clip((np.arange(count + 2) - stagger) / count, 1e-9, 1 - 1e-9)
        self.values = self._at(bases, self._places)
        known = self.values[np.isfinite(self.values)]
        self._range = np.ptp(known) if len(known) else 0.0
        if self._range <= 1e-9 * np.abs(known).max(initial=0.0):  # Constant but for rounding.
            self._range = np.inf
        self.vary = bool((np.abs(np.diff(self.values)) > 1e-9 * self._range).any())

    def _at(self, bases: Array, places: Array) -> Array:
        points = np.repeat(bases, places.shape[1], axis=0)
        points[:, self.axis] = places.ravel()
        return self._f(points).reshape(places.shape)

    def jumps(self) -> tuple[Array, Array, Array]:
        """For each jump: its line, its position to rounding, and whether it is across a plane."""
        rises = np.abs(np.diff(self.values))
        beside = np.pad(rises, ((0, 0), (1, 1)), constant_values=np.inf)
        sudden = rises > 3 * np.minimum(beside[:, :-2], beside[:, 2:])
        line, step = np.nonzero(sudden & (rises > _NEGLIGIBLE * self._range))
        if not 0 < len(line) <= _MOST_JUMPS:
            return line[:0], np.empty(0), np.empty(0, dtype=bool)
        bases, rows = self._bases[line], np.arange(len(line))
        left, right = self._places[line, step], self._places[line, step + 1]
        for _ in range(9):
            places = np.linspace(left, right, 17, axis=1)
            left_over = np.nan_to_num(np.abs(np.diff(self._at(bases, places))))
            k = left_over.argmax(axis=1)
            left, right = places[rows, k], places[rows, k + 1]
            if (left_over[rows, k] < 0.1 * rises[line, step]).all():  # Mere slopes.
                break
        heights, place = left_over.max(axis=1), (left + right) / 2
        real = heights > 0.3 * rises[line, step]
        aside = bases + 1e-4 * np.sqrt([2, 3, 5])[: bases.shape[1]] * np.sign(0.5 - bases)
        across = np.abs(np.diff(self._at(aside, place[:, None] + [-1e-11, 1e-11])))[:, 0]
        return line[real], place[real], (across > 0.5 * heights)[real]

    def narrow(self, line: Array, place: Array) -> tuple[Array, Array]:
        """Rows (position, width), and the line of each, given the jumps."""
        gaps = np.diff(place)
        thin = np.flatnonzero((np.diff(line) == 0) & (gaps < 4 * _NARROW))
        between = np.column_stack([place[thin] + gaps[thin] / 2, gaps[thin]])

        # A bump's width is √(range / |f''|) where f'' peaks, away from the jumps and the ends.
        bends = np.nan_to_num(np.abs(np.diff(self.values, 2)))
        bends[:, [0, -1]] = 0
        near = np.rint(place / self._step).astype(int)[:, None] + np.arange(-3, 3)
        bends[line[:, None], np.clip(near, 0, bends.shape[1] - 1)] = 0
        inner = bends[:, 1:-1]
        sharp = inner > self._range * (self._step / _NARROW) ** 2
        on_line, k = np.nonzero(sharp & (inner >= bends[:, :-2]) & (inner > bends[:, 2:]))
        widths = self._step * np.sqrt(self._range / inner[on_line, k])
        bumps = np.column_stack([self._places[on_line, k + 2], widths])
        return np.r_[between, bumps], np.r_[line[thin], on_line]


def _merged(rows: Array, flags: Array) -> tuple[Array, Array, Array]:
    """The narrowest of each run of overlapping rows, the run's length, and if any is flagged."""
    order = np.argsort(rows[:, 0], kind="stable")
    rows, flags = rows[order], flags[order]
    apart = np.diff(rows[:, 0]) > np.minimum(rows[1:, 1], rows[:-1, 1]) / 2
    run = np.r_[0, np.cumsum(apart)][: len(rows)]
    by_width = np.lexsort((rows[:, 1], run))
    _, first, counts = np.unique(run[by_width], return_index=True, return_counts=True)
    return rows[by_width[first]], counts, np.bincount(run, flags) > 0
