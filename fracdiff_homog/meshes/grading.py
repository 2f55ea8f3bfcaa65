"""One axis of a grid: nodes on given planes, and elements that shrink toward given fronts."""

from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .features import distinct

# As shares of the axis: the least size of an element at a front, and the least gap between planes.
_THINNEST, _SAME_PLANE = 1e-6, 1e-8


@dataclass(frozen=True)
class Axis:
    """A coarse division of an interval. Level k splits each of its elements into k.

    It is a map from s, which counts elements, to x. So the levels are one family, on which the
    error falls at the order of the elements.
    """

    x: Array
    s: Array

    @classmethod
    def graded(
        cls, low: float, high: float, width: float, planes: Array, fronts: Array, growth: float
    ) -> "Axis":
        """Elements at most `width` wide, and at most size + growth · distance for each front.

        `fronts` has the rows (position, size below, size above). Each of `planes` gets a node.
        """
        gap = _SAME_PLANE * max(high - low, abs(low), abs(high))
        inner = distinct(planes[(planes > low + gap) & (planes < high - gap)], gap)
        stops = np.r_[low, inner, high]
        halves = np.reshape(
            [(at, side, size) for at, *sizes in fronts for side, size in zip((-1, 1), sizes)],
            (-1, 3),
        )
        place, sign, size = halves[halves[:, 2] < width].T
        size = np.maximum(size, gap * (_THINNEST / _SAME_PLANE))

        # dx/ds is the least of the sizes; it is integrated over steps on which it changes little.
        x = [stops]
        for at, side, least in zip(place, sign, size):
            steps = np.arange(np.log(max(width / least, 1.0)) * 16 + 1) / 16
            x.append(at + side * least / growth * np.expm1(steps))
        nodes = np.unique(np.clip(np.concatenate(x), low, high))
        middles, sizes = (nodes[1:] + nodes[:-1]) / 2, np.full(len(nodes) - 1, width)
        for at, side, least in zip(place, sign, size):
            distance = side * (middles - at)
            np.minimum(sizes, least + growth * distance, out=sizes, where=distance >= 0)
        s = np.r_[0, np.cumsum(np.diff(nodes) / sizes)]

        # Stretch s so that a whole number of elements lies between each two stops.
        at_stops = s[np.searchsorted(nodes, stops)]
        whole = np.maximum(np.ceil(np.diff(at_stops) - 1e-3), 1)
        return cls(nodes, np.array(np.interp(s, at_stops, np.r_[0, np.cumsum(whole)])))

    @property
    def count(self) -> int:
        return round(self.s[-1])

    def nodes(self, level: int) -> Array:
        found = np.interp(np.arange(self.count * level + 1) / level, self.s, self.x)
        even = np.linspace(self.x[0], self.x[-1], len(found))
        # An even grid to the bit, so that it is shared with others of its size.
        return even if np.abs(found - even).max() < 1e-9 * (even[1] - even[0]) else found
