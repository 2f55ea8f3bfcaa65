"""Laws of u as tables, linear between knots that crowd where a law bends or jumps.

A table gives a jump or an infinite slope a finite one, on which Newton's method can work.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ..plumbing.types import Array
from .reach import Reach

TABLE_ERROR = 1e-7
"""The relative error that a table may leave in a law."""
# A piece of the reach starts with so many intervals. They are split until the slope changes by at
# most the second number from one to the next, or the error is the third, of a typical rise.
_INTERVALS, _BEND, _FLOOR = 1024, 8e-4, 1e-12
# A jump is this share of |u| wide, so that rounding in u moves the law by no more than that.
JUMP_WIDTH = 1e-8
_MOST_PARTS, _MOST_KNOTS = 64, 200_000


class Polyline(NamedTuple):
    """It goes on straight beyond its ends."""

    knots: Array
    values: Array
    slopes: Array

    @classmethod
    def through(cls, knots: Array, values: Array) -> Self:
        return cls(knots, values, np.diff(values) / np.diff(knots))

    def __call__(self, u: Array) -> Array:
        k = interval_of(self.knots, u)
        return self.values[k] + self.slopes[k] * (u - self.knots[k])

    def slope(self, u: Array) -> Array:
        return self.slopes[interval_of(self.knots, u)]


def interval_of(knots: Array, u: Array) -> Array:
    return knots[1:-1].searchsorted(u, "right")


def summed_from_zero(knots: Array, rises: Array) -> Array:
    """The values that are 0 at the knot nearest to u = 0, and so keep their digits as u fades."""
    k = int(np.abs(knots).argmin())
    return np.concatenate([-rises[:k][::-1].cumsum()[::-1], [0.0], rises[k:].cumsum()])


class Knots:
    """Those of one law, over all of the reach as it grows.

    `rises` gives the law's rise between each two of some knots: a row for each of its variants,
    as at several times. `finest` is the narrowest interval near u = 0, as a share of a piece.
    """

    def __init__(self, reach: Reach, rises: Callable[[Array], Array], finest: float) -> None:
        self._reach, self._rises, self._finest = reach, rises, finest
        self._piece, self._joined = cache(self._refined), cache(self._join)

    def __call__(self) -> Array:
        return self._joined(self._reach.edges)

    def _join(self, edges: tuple[float, ...]) -> Array:
        pieces = [self._piece(*each)[:-1] for each in itertools.pairwise(edges)]
        return np.concatenate([*pieces, edges[-1:]])

    def _refined(self, low: float, high: float) -> Array:
        count = int(np.clip((high - low) / (JUMP_WIDTH * max(abs(low), abs(high))), 1, _INTERVALS))
        knots, floor = np.linspace(low, high, count + 1), None
        while len(knots) < _MOST_KNOTS:
            widths, rises = np.diff(knots), self._rises(knots)
            if floor is None:
                floor = _FLOOR * count * np.median(np.abs(rises), axis=1, keepdims=True) + 1e-300
            bends = np.pad(np.abs(np.diff(rises / widths)), ((0, 0), (1, 1)))
            misses = np.maximum(bends[:, :-1], bends[:, 1:]) * widths
            wanted = np.minimum(misses / (_BEND * np.abs(rises) + floor), np.sqrt(misses / floor))
            least = JUMP_WIDTH * np.abs(knots[1:]) + self._finest * (high - low)
            parts = np.minimum(np.ceil(wanted.max(axis=0)), np.floor(widths / least))
            parts = np.clip(parts, 1, _MOST_PARTS)
            if (parts == 1).all():
                break
            numbers = np.r_[0, parts.cumsum()]
            which = np.arange(len(parts)).repeat(parts.astype(int))
            within = (np.arange(numbers[-1]) - numbers[which]) / parts[which]
            knots = np.r_[knots[which] + within * widths[which], high]
        return knots

    def variation(self) -> Polyline:
        """How far the law has moved up and down, scaled to rise as much as u does in all."""
        knots = self()
        moves = np.abs(self._rises(knots)).sum(axis=0)
        scale = (knots[-1] - knots[0]) / (moves.sum() or 1.0)
        return Polyline.through(knots, scale * summed_from_zero(knots, moves))


class GraphCoordinates:
    """A parameter along the graphs of the laws at each node: u plus their variations.

    All the laws have bounded slopes in it, however steep they are in u.
    """

    def __init__(self, laws: Sequence[tuple[Knots, Array]], size: int) -> None:
        """Each law has the mask of the nodes at which it acts, which come first in a vector."""
        self._kinds: list[tuple[Array | slice, Polyline, Polyline]] = []
        variations = [knots.variation() for knots, _ in laws]
        masks = np.transpose([mask for _, mask in laws]).reshape(-1, max(len(laws), 1))
        kinds, kind_of_nodes = np.unique(masks, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            if own := [*itertools.compress(variations, kind)]:
                u = np.unique(np.concatenate([each.knots for each in own]))
                w, first = np.unique(u + sum(each(u) for each in own), return_index=True)
                nodes = np.flatnonzero(kind_of_nodes.ravel() == number)
                lines = Polyline.through(u[first], w), Polyline.through(w, u[first])
                self._kinds.append((slice(None) if len(nodes) == size else nodes, *lines))

    def of(self, u: Array) -> Array:
        w = u.copy()
        for nodes, forward, _ in self._kinds:
            w[nodes] = forward(u[nodes])
        return w

    def inverse(self, w: Array) -> Array:
        u = w.copy()
        for nodes, _, backward in self._kinds:
            u[nodes] = backward(w[nodes])
        return u

    def slope(self, u: Array) -> Array:
        slopes = np.ones(len(u))
        for nodes, forward, _ in self._kinds:
            slopes[nodes] = forward.slope(u[nodes])
        return slopes
