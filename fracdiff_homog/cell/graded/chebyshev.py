"""Interpolation in x on boxes, each with nested Chebyshev–Lobatto points along its axes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...plumbing.types import Array

type Point = tuple[float, ...]

# Along an axis, the points of a box are doubled up to `_TRIAL_POINTS`. They are doubled on to
# `_MOST_POINTS` only if the function looks smooth; otherwise the box is bisected.
_TRIAL_POINTS, _MOST_POINTS, _POINTS_AFTER_BISECTION = 9, 17, 5
# Doubling the points lowers the error of a smooth function by more than this, and a kink's by 2.
_SMOOTH_GAIN = 5.0
# The most interpolation weights that are held at once.
_BATCH_WEIGHTS = 2**19


@dataclass(frozen=True)
class ChebyshevBox:
    """A box between two corners, with a tensor grid of Chebyshev–Lobatto points."""

    low: Point
    high: Point
    counts: tuple[int, ...]
    """The points along each axis: 2^k + 1, or 1 if nothing varies along it."""
    previous_errors: tuple[float, ...]
    """The error along each axis when it had half the points."""

    @classmethod
    def of(
        cls, low: Sequence[float], high: Sequence[float], counts: Sequence[int]
    ) -> "ChebyshevBox":
        return cls(tuple(low), tuple(high), tuple(counts), (np.inf,) * len(counts))

    def nodes(self, axis: int) -> Array:
        """The points along an axis.

        With this formula a point has the same bits at every count, and in a neighbouring box. So
        it can be the key under which its cell problem is kept.
        """
        share = (1 + _lobatto(self.counts[axis])) / 2
        return self.low[axis] * (1 - share) + self.high[axis] * share

    @property
    def points(self) -> list[Point]:
        return [*itertools.product(*(self.nodes(k).tolist() for k in range(len(self.counts))))]

    def weights_along(self, axis: int, x: Array) -> Array:
        """The Lagrange polynomials of an axis, in a row for each position."""
        t = 2 * (x - self.low[axis]) / (self.high[axis] - self.low[axis]) - 1
        count = self.counts[axis]
        return chebvander(np.clip(t, -1, 1), count - 1) @ _to_coefficients(count)

    def weights(self, x: Array) -> Array:
        """The interpolation weights of all its `points`, in a row for each x."""
        factors = [self.weights_along(axis, along) for axis, along in enumerate(x.T)]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), -1), factors)

    def tail_errors(self, values: Array) -> Array:
        """The error of interpolation along each axis, for each column of values at the `points`.

        It is estimated as twice the sum of the last quarter of the Chebyshev coefficients, or of
        the last two, since a symmetric function has every other coefficient 0.
        """
        tails = np.zeros((len(self.counts), values.shape[1]))
        for axis, count in enumerate(self.counts):
            if count > 1:
                lines = np.moveaxis(values.reshape(*self.counts, -1), axis, 0)
                last = _to_coefficients(count)[-max(count // 4, min(2, count - 2)) :]
                sums = np.abs(np.tensordot(last, lines, 1)).sum(axis=0)
                tails[axis] = 2 * sums.reshape(-1, values.shape[1]).max(axis=0)
        return tails

    def refined(self, errors: Array) -> list["ChebyshevBox"]:
        """The box with twice the points along the axis of largest error, or its two halves."""
        axis = int(errors.argmax())
        count, error = self.counts[axis], float(errors[axis])
        looks_smooth = error < self.previous_errors[axis] / _SMOOTH_GAIN
        if count < _TRIAL_POINTS or (count < _MOST_POINTS and looks_smooth):
            counts = _with_entry(self.counts, axis, 2 * count - 1)
            previous_errors = _with_entry(self.previous_errors, axis, error)
            return [replace(self, counts=counts, previous_errors=previous_errors)]
        middle = float(self.nodes(axis)[count // 2])
        half = replace(self, counts=_with_entry(self.counts, axis, _POINTS_AFTER_BISECTION))
        return [
            replace(half, high=_with_entry(self.high, axis, middle)),
            replace(half, low=_with_entry(self.low, axis, middle)),
        ]


def _with_entry[T](entries: tuple[T, ...], axis: int, new: T) -> tuple[T, ...]:
    return (*entries[:axis], new, *entries[axis + 1 :])


def points_of(boxes: Sequence[ChebyshevBox]) -> list[Point]:
    return sorted({point for box in boxes for point in box.points})


def refine(
    boxes: list[ChebyshevBox], excess_of: Callable[[list[ChebyshevBox]], list[Array]], budget: int
) -> list[ChebyshevBox]:
    """Refine the worst boxes first, until all are accurate or `budget` points have been used.

    `excess_of` gives each box's error along each axis, divided by the error that is allowed.
    """
    used = set(points_of(boxes))
    while True:
        # After rounding, boxes with equal errors are taken in the same order on any machine.
        excess = [each.round(6) for each in excess_of(boxes)]
        replacements = [[box] for box in boxes]
        for k in sorted(range(len(boxes)), key=lambda k: -excess[k].max()):
            if excess[k].max() > 1:
                parts = boxes[k].refined(excess[k])
                with_parts = used.union(points_of(parts))
                if len(with_parts) <= budget:
                    replacements[k], used = parts, with_parts
        finer = [box for parts in replacements for box in parts]
        if finer == boxes:
            return boxes
        boxes = finer


def group_by_box(boxes: Sequence[ChebyshevBox], x: Array) -> Iterator[tuple[int, Array]]:
    """In batches: the index of a box, and the indices of points whose nearest box it is."""
    which = np.zeros(len(x), dtype=int)
    if len(boxes) > 1:
        nearest = np.full(len(x), np.inf)
        for k, box in enumerate(boxes):
            distances = np.abs(x - np.clip(x, box.low, box.high)).sum(axis=1)
            which[distances < nearest] = k
            nearest = np.minimum(nearest, distances)
    for k in np.unique(which).tolist():
        own = np.flatnonzero(which == k)
        batch_size = 1 + _BATCH_WEIGHTS // int(np.prod(boxes[k].counts))
        for start in range(0, len(own), batch_size):
            yield k, own[start : start + batch_size]


def _lobatto(count: int) -> Array:
    return np.sin(np.pi * (np.arange(count) / (count - 1) - 0.5)) if count > 1 else np.zeros(1)


def _to_coefficients(count: int) -> Array:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(_lobatto(count), count - 1))
