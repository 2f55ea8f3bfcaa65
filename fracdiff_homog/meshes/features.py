"""Finding the jumps and the narrow bumps of a function of x, by sampling it along lines.

Meshes put nodes on the jumps, and quadrature looks more closely at the bumps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..plumbing import callables
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array

Function = Callable[[Array], Array]
"""Maps points of shape (n, dim) to n values, with NaN where it is undefined."""

# Sample points along each line, by dimension. Primes keep them off round coordinates, where users
# put their jumps.
_POINTS_ON_LINE = {1: 16_381, 2: 2039, 3: 2039}
# Lines along each axis, besides those through outliers.
_LINES = 8
# Points scattered through the box, to find small regions that the lines would miss.
_SCATTERED = 20_000
# At most this many such regions get lines of their own.
_MOST_OUTLIERS = 4
# A function with more jumps than this along an axis is treated as noise, with no jumps to follow.
_MOST_JUMPS = 4096
# A grid is graded toward at most this many peaks along an axis. With more, it is graded to none.
_MOST_PEAKS = 12
# A closer search scatters this many times the points. So many more go on its lines
# too, if the function seems to be constant.
_CLOSER_LOOK = 17
# By dimension: a spot is narrower than this share of the box, so that lines and Gauss points may
# miss it. Each gets lines of its own, up to some number.
_SPOT, _MOST_SPOTS = {1: 2 / 16_381, 2: 0.01, 3: 0.03}, 64
# Jumps below this fraction of the function's range are ignored.
_NEGLIGIBLE = 1e-4
# A bump is narrow if its width is below this fraction of the box.
_NARROW = 1 / 40


@dataclass(frozen=True)
class Features:
    """The jumps and narrow bumps of a function. Each list has an entry for each axis."""

    planes: list[Array]
    """The positions of the planes across which the function jumps."""
    narrow: list[Array]
    """Rows (position, width): the bumps, and the gaps between jumps, that a mesh could miss."""
    peaks: list[Array]
    """The rows of `narrow` at a fixed position along the axis, where a grid can be graded."""
    varies: Array
    """The mask of the axes along which it is not constant."""
    oblique: bool = False
    """Whether it also jumps across a surface that is curved, or not normal to an axis."""
    spots: tuple[Array, ...] = ()
    """A point on each bump that is so small that only a landmark or luck has led to it."""
    least_mean: float = 0.0
    """The mean of |f| over the samples, less four standard errors."""

    @classmethod
    def none(cls, dim: int) -> "Features":
        rows = [np.empty((0, 2))] * dim
        return cls([np.empty(0)] * dim, rows, list(rows), np.zeros(dim, dtype=bool))

    @property
    def is_smooth(self) -> bool:
        return not (self.oblique or any(map(len, [*self.planes, *self.narrow])))

    @classmethod
    def joined(cls, parts: "Sequence[Features]", least: int = 1) -> "Features":
        """Those of several functions. Planes and peaks count if at `least` so many have them."""

        def shared(name: str) -> list[Array]:
            by_axis = zip(*(getattr(each, name) for each in parts))
            found = [np.unique(np.concatenate(a), axis=0, return_counts=True) for a in by_axis]
            return [rows[counts >= (1 if name == "narrow" else least)] for rows, counts in found]

        return cls(
            shared("planes"),
            shared("narrow"),
            shared("peaks"),
            np.logical_or.reduce([each.varies for each in parts]),
            any(each.oblique for each in parts),
            tuple(spot for each in parts for spot in each.spots),
        )


def scan(f: Function, bounds: Array, seeds: Array | None = None, closer: bool = False) -> Features:
    """The features of f in the box with the corners `bounds`, which may be flat, as a side is.

    `seeds` are points at which f may have a spot. A `closer` search takes many more samples.
    """
    low, size = bounds[0], bounds[1] - bounds[0]

    def unit(points: Array) -> Array:
        values = f(low + points * size)
        return np.where(np.isfinite(values), values, np.nan)

    axes, dim = np.flatnonzero(size).tolist(), len(size)
    result = Features.none(dim)
    if not axes:  # The side of a 1-D domain is a point.
        return replace(result, varies=_varies(unit, dim))
    efforts = (1, _CLOSER_LOOK) if closer else (1,)
    points = scattered(_SCATTERED * efforts[-1] if len(axes) > 1 else 0, dim)
    values = np.nan_to_num(unit(points)) if len(points) else np.empty(0)
    outliers, candidates = _outliers(points, values)
    if seeds is not None:
        candidates = np.r_[candidates, (seeds - low) / np.where(size > 0, size, 1.0)]
    spots = _spots(unit, candidates, axes)
    outliers = np.r_[spots, outliers]
    bases = np.r_[outliers, scattered(_LINES if len(axes) > 1 else 1, dim)]
    for effort in efforts:
        count = _POINTS_ON_LINE[len(axes)] * effort
        lines = [_LineSamples(unit, bases, axis, count, len(spots)) for axis in axes]
        if any(each.vary for each in lines):
            break
    oblique = False
    for each in lines:
        line, place, planar = each.jumps()
        narrow, on_line = each.narrow(line, place)
        merged, lines_met, at_outlier = _merged(narrow, on_line < len(outliers))
        # A bump is a peak if it lies at an outlier, or if several lines meet it at one position.
        standing = merged[at_outlier | (lines_met >= min(3, len(bases)))]
        # Back from the unit box: a position is shifted and scaled, and a width only scaled.
        offset, length = np.array([low[each.axis], 0]), size[each.axis]
        result.planes[each.axis] = offset[0] + length * distinct(place[planar], 1e-9)
        result.narrow[each.axis] = offset + length * merged
        if len(standing) <= _MOST_PEAKS:
            result.peaks[each.axis] = offset + length * standing
        oblique |= not planar.all()
        result.varies[each.axis] = each.vary
    result.varies[:] |= _varies(unit, dim) | oblique
    sizes = np.abs(values if len(values) else np.nan_to_num(lines[0].values[-1, 1:-1]))
    least = sizes.mean() - 4 * np.hypot.reduce(sizes - sizes.mean()) / len(sizes)
    return replace(result, oblique=oblique, spots=tuple(low + spots * size), least_mean=least)


def landmarks_of(f: Any, bounds: Array, start: float, end: float) -> Array | None:
    """Rows (x, t) at which a formula switches or peaks. None if f is no formula."""
    if (find := getattr(f, "landmarks", None)) is None:
        return None
    dim = bounds.shape[1]
    return np.delete(find(np.c_[callables.padded(bounds).T, [start, end]]), np.s_[dim:3], axis=1)


def _varies(f: Function, dim: int) -> Array:
    """The mask of the axes along which f changes in the unit box."""
    points = scattered(512, dim)
    values = f(points)
    moved = [f(np.where(along, np.roll(points, 1, axis=0), points)) for along in np.eye(dim)]
    return ~np.all(np.abs(moved - values) <= 1e-13 * np.abs(values).max(), axis=1)


def distinct(positions: Array, gap: float) -> Array:
    """The positions in order, without any that lies within `gap` of the one before."""
    positions = np.sort(positions)
    return positions[np.diff(positions, prepend=-np.inf) > gap]


def scattered(count: int, dim: int) -> Array:
    """A low-discrepancy sequence in the unit box, from powers of the generalised golden ratio."""
    ratio = (1.6180339887498949, 1.3247179572447460, 1.2207440846057595)[dim - 1]
    turns = np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dim + 1)) + 0.5
    return turns - np.floor(turns)


def _outliers(points: Array, values: Array) -> tuple[Array, Array]:
    """A point in each of a few small regions where f is far from its median; and more such points,
    for all of those regions.
    """
    if not len(points):
        return points, points
    heights = np.abs(values - np.median(values[::16]))
    standing = every = np.flatnonzero(heights > 0.1 * heights.max())
    if len(standing) >= 0.25 * len(points):
        return points[:0], points[:0]
    outliers: list[Array] = []
    while len(standing) and len(outliers) < _MOST_OUTLIERS:
        outliers.append(points[standing[heights[standing].argmax()]])
        standing = standing[np.abs(points[standing] - outliers[-1]).max(axis=1) > 0.15]
    candidates = points[evenly_chosen(every, _SCATTERED // 4)]
    return np.reshape(outliers, (-1, points.shape[1])), candidates


def _spots(f: Function, points: Array, axes: list[int]) -> Array:
    """One of these points on each spot: there f is above or below its values on both sides, and
    nearly as much so as four times further away. A smooth f differs far more from those. The rim of
    a large region is no spot, though a line may only graze it.
    """
    if not len(points):
        return points
    points, width = np.clip(points, 1e-9, 1 - 1e-9), _SPOT[len(axes)]
    values, (heights, edges) = f(points), np.zeros((2, len(points)))
    for axis in axes:
        beside = np.tile(points, (4, 1, 1))
        beside[..., axis] += width * np.array([[-1], [1], [-4], [4]])
        # Beyond the box, the other side counts twice.
        beside = np.where((beside < 0) | (beside > 1), 2 * points - beside, beside)
        rises = np.nan_to_num(values - f(beside.reshape(-1, points.shape[1])).reshape(4, -1))
        near, far = np.abs(rises[:2]).min(axis=0), np.abs(rises[2:]).min(axis=0)
        is_spot = (np.sign(rises[0]) == np.sign(rises[1])) & (near > far / 2)
        heights = np.maximum(heights, np.where(is_spot & (near > 1e-9 * np.abs(values)), near, 0))
        edges = np.maximum(edges, np.where(is_spot, 0, np.abs(rises[:2]).max(axis=0) - near))
    heights[edges > heights / 2] = 0
    order = np.argsort(-heights)[: np.count_nonzero(heights > _NEGLIGIBLE * heights.max())]
    _, first = np.unique(np.floor(points[order] / width), axis=0, return_index=True)
    return points[order[np.sort(first)[:_MOST_SPOTS]]]


class _LineSamples:
    """Samples of f along lines parallel to an axis, through the points `bases` of the unit box."""

    def __init__(self, f: Function, bases: Array, axis: int, count: int, hit: int) -> None:
        """The first `hit` lines have a sample at their very base."""
        self._f, self._bases, self.axis, self._step = f, bases, axis, 1 / count
        # Each line's points are offset differently, so that together they find a slab that is
        # thinner than the step.
        stagger = (np.arange(len(bases))[:, None] + 0.37) / len(bases)
        stagger[:hit, 0] = -bases[:hit, axis] * count % 1
        self._places = np.clip((np.arange(count + 2) - stagger) / count, 1e-9, 1 - 1e-9)
        self.values = self._at(bases, self._places)
        known = self.values[np.isfinite(self.values)]
        self._range = np.ptp(known) if len(known) else 0.0
        if self._range <= 1e-9 * np.abs(known).max(initial=0.0):
            # f is constant up to rounding. With an infinite range, no change counts as a feature.
            self._range = np.inf
        self.vary = bool((np.abs(np.diff(self.values)) > 1e-9 * self._range).any())

    def _at(self, bases: Array, places: Array) -> Array:
        points = np.repeat(bases, places.shape[1], axis=0)
        points[:, self.axis] = places.ravel()
        return self._f(points).reshape(places.shape)

    def jumps(self) -> tuple[Array, Array, Array]:
        """For each jump: its line, its position, and whether it is across a plane normal to it."""
        rises = np.abs(np.diff(self.values))
        beside = np.pad(rises, ((0, 0), (1, 1)), constant_values=np.inf)
        # A step is a candidate for a jump if f changes much more there than in a step beside it.
        sudden = rises > 3 * np.minimum(beside[:, :-2], beside[:, 2:])
        line, step = np.nonzero(sudden & (rises > _NEGLIGIBLE * self._range))
        if not 0 < len(line) <= _MOST_JUMPS:
            return line[:0], np.empty(0), np.empty(0, dtype=bool)
        bases, rows = self._bases[line], np.arange(len(line))
        left, right = self._places[line, step], self._places[line, step + 1]
        # Narrow each interval down to its steepest sixteenth, until only rounding is left. Across
        # a jump the difference stays, while on a steep slope it shrinks with the interval.
        for _ in range(9):
            places = np.linspace(left, right, 17, axis=1)
            differences = np.nan_to_num(np.abs(np.diff(self._at(bases, places))))
            k = differences.argmax(axis=1)
            left, right = places[rows, k], places[rows, k + 1]
            if (differences[rows, k] < 0.1 * rises[line, step]).all():
                break
        heights, place = differences.max(axis=1), (left + right) / 2
        is_jump = heights > 0.3 * rises[line, step]
        # The jump is across a plane if a line slightly to the side meets it at the same position.
        aside = bases + 1e-4 * np.sqrt([2, 3, 5])[: bases.shape[1]] * np.sign(0.5 - bases)
        across = np.abs(np.diff(self._at(aside, place[:, None] + [-1e-11, 1e-11])))[:, 0]
        return line[is_jump], place[is_jump], (across > 0.5 * heights)[is_jump]

    def narrow(self, line: Array, place: Array) -> tuple[Array, Array]:
        """The narrow features as rows (position, width), and the line on which each was found.

        They are the short gaps between the given jumps, and the smooth bumps.
        """
        gaps = np.diff(place)
        thin = np.flatnonzero((np.diff(line) == 0) & (gaps < 4 * _NARROW))
        between = np.column_stack([place[thin] + gaps[thin] / 2, gaps[thin]])

        # A smooth bump is a local maximum of |f''|, and its width is √(range / |f''|). Second
        # differences at the jumps and at the ends of a line are left out.
        curvatures = np.nan_to_num(np.abs(np.diff(self.values, 2)))
        curvatures[:, [0, -1]] = 0
        near = np.rint(place / self._step).astype(int)[:, None] + np.arange(-3, 3)
        curvatures[line[:, None], np.clip(near, 0, curvatures.shape[1] - 1)] = 0
        inner = curvatures[:, 1:-1]
        sharp = inner > self._range * (self._step / _NARROW) ** 2
        on_line, k = np.nonzero(sharp & (inner >= curvatures[:, :-2]) & (inner > curvatures[:, 2:]))
        widths = self._step * np.sqrt(self._range / inner[on_line, k])
        at, step = self._places[on_line, k + 2], self._step
        while (is_thin := widths < 2 * step).any() and step > 1e-10:  # Shorter steps measure those.
            step /= 4
            closer = self._at(self._bases[on_line[is_thin]], at[is_thin, None] + [-step, 0, step])
            curvature = np.nan_to_num(np.abs(np.diff(closer, 2)[:, 0])) / self._range
            widths[is_thin] = np.minimum(widths[is_thin], step / np.sqrt(curvature + 1e-300))
        return np.r_[between, np.column_stack([at, widths])], np.r_[line[thin], on_line]


def _merged(rows: Array, flags: Array) -> tuple[Array, Array, Array]:
    """Merge rows (position, width) that overlap.

    Returns for each group its narrowest row, its number of rows, and whether any is flagged.
    """
    order = np.argsort(rows[:, 0], kind="stable")
    rows, flags = rows[order], flags[order]
    apart = np.diff(rows[:, 0]) > np.minimum(rows[1:, 1], rows[:-1, 1]) / 2
    run = np.r_[0, np.cumsum(apart)][: len(rows)]
    by_width = np.lexsort((rows[:, 1], run))
    _, first, counts = np.unique(run[by_width], return_index=True, return_counts=True)
    return rows[by_width[first]], counts, np.bincount(run, flags) > 0
