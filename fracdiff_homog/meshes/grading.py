"""One axis of a graded grid: nodes on given planes, and elements that shrink toward fronts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .features import distinct

# No element at a front is thinner than this fraction of the axis.
_THINNEST = 1e-6
# Planes that are closer than this fraction of the axis count as one.
_SAME_PLANE = 1e-8


@dataclass(frozen=True)
class Axis:
    """A family of graded divisions of an interval, as a piecewise linear map from s to x.

    The coarsest division has its nodes at whole s, and level k at multiples of 1/k. All levels come
    from one map, so their errors fall at the order of the elements, as Richardson extrapolation
    needs.
    """

    x: Array
    s: Array

    @classmethod
    def graded(
        cls,
        low: float,
        high: float,
        width: float,
        planes: Array,
        fronts: Array,
        growth: float,
        trails: Sequence[float] | Array = (np.inf, np.inf),
    ) -> "Axis":
        """The axis from `low` to `high`, with a node on each of `planes`.

        `fronts` has rows (position, element size just below it, size just above it). An element is
        at most `width` wide, and at most size + `growth` · distance for each front. Where fronts
        travel, elements grow no faster than √(trail · distance), with one of `trails` for the way
        down the axis and one for the way up.
        """
        gap = _SAME_PLANE * max(high - low, abs(low), abs(high))
        inner = distinct(planes[(planes > low + gap) & (planes < high - gap)], gap)
        stops = np.r_[low, inner, high]
        # One row for each side of each front: its position, the direction ±1, and the size there.
        halves = np.reshape(
            [(at, side, size) for at, *sizes in fronts for side, size in zip((-1, 1), sizes)],
            (-1, 3),
        )
        place, sign, size = halves[halves[:, 2] < width].T
        size = np.maximum(size, gap * (_THINNEST / _SAME_PLANE))

        # The element size h(x) is the smallest that any front asks for, and s = ∫ dx / h. The
        # midpoint rule takes steps over which h grows by at most 1/16.
        x, trail_of = [stops], dict(zip((-1, 1), trails))
        for at, side, least in zip(place, sign, size):
            widest = width if np.isinf(trail_of[side]) else least + growth * (high - low)
            steps = np.arange(np.log(max(widest / least, 1.0)) * 16 + 1) / 16
            x.append(at + side * least / growth * np.expm1(steps))
        nodes = np.unique(np.clip(np.concatenate(x), low, high))
        middles, sizes = (nodes[1:] + nodes[:-1]) / 2, np.full(len(nodes) - 1, width)
        for at, side, least in zip(place, sign, size):
            distance = side * (middles - at)
            wanted = least + growth * distance
            if np.isfinite(trail := trail_of[side]):
                wanted = np.minimum(wanted, np.maximum(np.sqrt(trail * np.abs(distance)), least))
            np.minimum(sizes, wanted, out=sizes, where=distance >= 0)
        s = np.r_[0, np.cumsum(np.diff(nodes) / sizes)]

        # Stretch s so that a whole number of elements lies between any two planes.
        at_stops = s[np.searchsorted(nodes, stops)]
        whole = np.maximum(np.ceil(np.diff(at_stops) - 1e-3), 1)
        return cls(nodes, np.array(np.interp(s, at_stops, np.r_[0, np.cumsum(whole)])))

    @property
    def count(self) -> int:
        """The number of elements at level 1."""
        return round(self.s[-1])

    def nodes(self, level: int) -> Array:
        found = np.interp(np.arange(self.count * level + 1) / level, self.s, self.x)
        even = np.linspace(self.x[0], self.x[-1], len(found))
        # Make a uniform grid exactly uniform, so that equal grids share one cached space.
        return even if np.abs(found - even).max() < 1e-9 * (even[1] - even[0]) else found
