"""Interpolation in x on boxes, each with nested Chebyshev–Lobatto points along its axes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...plumbing.types import Array

type Point = tuple[float, ...]

# A box is bisected rather than given more points than this along an axis.
_MOST = 17
# From 5 points to 9, the error of a smooth function falls by more than this, and a kink's by 2.
_SMOOTH = 5.0


@dataclass(frozen=True)
class ChebyshevBox:
    low: Point
    high: Point
    counts: tuple[int, ...]
    """The points along each axis: 2^k + 1, or 1 if nothing varies along it."""
    before: tuple[float, ...]
    """The error along each axis when it had half the points."""

    @classmethod
    def of(
        cls, low: Sequence[float], high: Sequence[float], counts: Sequence[int]
    ) -> "ChebyshevBox":
        return cls(tuple(low), tuple(high), tuple(counts), (np.inf,) * len(counts))

    def nodes(self, axis: int) -> Array:
        """A node has the same value, to the bit, at every count and in the next piece."""
        share = (1 + _lobatto(self.counts[axis])) / 2
        return self.low[axis] * (1 - share) + self.high[axis] * share

    @property
    def points(self) -> list[Point]:
        return [*itertools.product(*(self.nodes(k).tolist() for k in range(len(self.counts))))]

    def weights_along(self, axis: int, x: Array) -> Array:
        """The Lagrange polynomials of an axis, in a row for each position."""
        t = 2 * (x - self.low[axis]) / (self.high[axis] - self.low[axis]) - 1
        count = self.counts[axis]
        return chebvander(np.clip(t, -1, 1), count - 1) @ _analysis(count)

    def weights(self, x: Array) -> Array:
        """Those of all its `points`."""
        factors = [self.weights_along(axis, along) for axis, along in enumerate(x.T)]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), -1), factors)

    def tails(self, values: Array) -> Array:
        """The error along each axis, by the last coefficients, for each column of nodal values."""
        tails = np.zeros((len(self.counts), values.shape[1]))
        for axis, count in enumerate(self.counts):
            if count > 1:
                lines = np.moveaxis(values.reshape(*self.counts, -1), axis, 0)
                last = _analysis(count)[-max(count // 4, min(2, count - 2)) :]
                sums = np.abs(np.tensordot(last, lines, 1)).sum(axis=0)
                tails[axis] = 2 * sums.reshape(-1, values.shape[1]).max(axis=0)
        return tails

    def refined(self, errors: Array) -> list["ChebyshevBox"]:
        """Along the axis with the largest error."""
        axis = int(errors.argmax())
        count, error = self.counts[axis], float(errors[axis])

        def put[T](old: tuple[T, ...], new: T) -> tuple[T, ...]:
            return (*old[:axis], new, *old[axis + 1 :])

        if count < 9 or (count < _MOST and error < self.before[axis] / _SMOOTH):
            more = put(self.counts, 2 * count - 1)
            return [replace(self, counts=more, before=put(self.before, error))]
        middle, half = (
            float(self.nodes(axis)[count // 2]),
            replace(self, counts=put(self.counts, 5)),
        )
        return [
            replace(half, high=put(self.high, middle)),
            replace(half, low=put(self.low, middle)),
        ]


def points_of(pieces: Sequence[ChebyshevBox]) -> list[Point]:
    return sorted({point for piece in pieces for point in piece.points})


def refine(
    pieces: list[ChebyshevBox], judge: Callable[[list[ChebyshevBox]], list[Array]], budget: int
) -> list[ChebyshevBox]:
    """Until no error is above 1, or until more would take over `budget` points in all.

    `judge` gives each piece's errors along its axes, as multiples of what is allowed.
    """
    used = set(points_of(pieces))
    while True:
        # Rounded, so that equal errors are taken in the same order on any machine.
        errors, after = [each.round(6) for each in judge(pieces)], [[piece] for piece in pieces]
        for k in sorted(range(len(pieces)), key=lambda k: -errors[k].max()):
            if errors[k].max() > 1:
                parts = pieces[k].refined(errors[k])
                if len(more := used.union(points_of(parts))) <= budget:
                    after[k], used = parts, more
        if (finer := [piece for each in after for piece in each]) == pieces:
            return pieces
        pieces = finer


def located(pieces: Sequence[ChebyshevBox], x: Array) -> Iterator[tuple[int, Array]]:
    """The index of each piece with those of the points that are nearest to it, in batches."""
    nearest, which = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    for k, piece in enumerate(pieces if len(pieces) > 1 else ()):
        distances = np.abs(x - np.clip(x, piece.low, piece.high)).sum(axis=1)
        which[distances < nearest], nearest = k, np.minimum(nearest, distances)
    for k in np.unique(which).tolist():
        own, size = np.flatnonzero(which == k), 1 + 2**19 // int(np.prod(pieces[k].counts))
        yield from ((k, own[start : start + size]) for start in range(0, len(own), size))


def _lobatto(count: int) -> Array:
    return np.sin(np.pi * (np.arange(count) / (count - 1) - 0.5)) if count > 1 else np.zeros(1)


def _analysis(count: int) -> Array:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(_lobatto(count), count - 1))
