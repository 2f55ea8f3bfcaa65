"""How a graded medium changes with x, from its coefficients alone and with no cell problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..exceptions import InputError
from ..meshes import features
from ..plumbing.types import Array
from . import conductivity

NUDGE = 1e-8
"""A medium is sampled no nearer to a jump in x than this share of its box."""

_PLACES, _CELL_POINTS, _WITNESSES = 96, 1024, 8
# The level of the solid, where the logarithm has none. Pores have levels around 0.
_SOLID = -30.0


class Variation:
    """κ and c are each taken in a unit that may depend on x. What is left decides the cells.

    A coefficient of the form A(x) B(y) has the unit A(x), up to a constant, so that nothing is
    left to vary, however A jumps. Any other has a constant unit.
    """

    def __init__(
        self, values: Callable[[Array, Array], tuple[Array, Array]], bounds: Array, dim: int
    ) -> None:
        self._values, self._bounds = values, bounds
        self.places = bounds[0] + _scattered(_PLACES, bounds.shape[1]) * np.ptp(bounds, axis=0)
        self._y = _scattered(_CELL_POINTS, dim)
        kappa, capacity = self._table = self.table(self.places)
        if not capacity.any():
            raise InputError("kappa is 0 everywhere, so nothing can diffuse. Give a positive one.")
        self.porous = not capacity.all()
        self._anchor = int((capacity > 0).sum(axis=0).argmax())
        self._separates = [_separates(each, self._anchor) for each in (kappa, capacity)]
        self._constants = [np.abs(each).max() for each in (kappa, capacity)]

    def table(self, x: Array, y: Array | None = None) -> tuple[Array, Array]:
        """κ and c, with an axis for x and one for points of the cell."""
        y = self._y if y is None else y
        kappa, capacity = self._values(x.repeat(len(y), axis=0), np.tile(y, (len(x), 1)))
        return kappa.reshape(len(x), len(y), *kappa.shape[1:]), capacity.reshape(len(x), len(y))

    def units(self, x: Array) -> tuple[Array, Array]:
        """Those of κ and of c."""
        units = [np.full(len(x), constant) for constant in self._constants]
        if any(self._separates) and len(x):
            kappa, capacity = self._values(x, np.tile(self._y[self._anchor], (len(x), 1)))
            own = conductivity.magnitude(kappa), capacity
            units = [a if separates else b for a, b, separates in zip(own, units, self._separates)]
        return units[0], units[1]

    def reduced(self, x: Array, y: Array | None = None) -> tuple[Array, Array]:
        """The `table` in those units."""
        kappa, capacity = (
            (values.T / np.where(unit > 0, unit, 1.0)).T
            for values, unit in zip(self.table(x, y), self.units(x))
        )
        return kappa, capacity

    def level(self, kappa: Array, capacity: Array) -> Array:
        """One number that jumps when either does, whatever the units."""
        return _level(kappa / self._constants[0], capacity / self._constants[1])

    def _levels(self, x: Array, y: Array | None = None) -> Array:
        kappa, capacity = self.reduced(x, y)
        return _level(kappa.reshape(-1, *kappa.shape[2:]), capacity.ravel()).reshape(capacity.shape)

    def moments(self, x: Array) -> Array:
        """A few means over the cell, in a row for each x, which change where the cell does."""
        turns = 2 * np.pi * self._y
        waves = np.column_stack([np.ones(len(turns)), np.cos(turns), np.sin(turns)])
        return self._levels(x) @ waves / len(waves)

    @cached_property
    def contrast(self) -> float:
        """The range of the levels within one cell."""
        return float(np.ptp(self._levels(self.places), axis=1).max())

    @cached_property
    def features(self) -> features.Features:
        """Those in x of what is left, as a few unlike points of the cell see them."""
        histories = self._levels(self.places).T
        chosen = [int(np.ptp(histories, axis=1).argmax())]
        distances = np.full(len(histories), np.inf)
        while len(chosen) < _WITNESSES:
            distances = np.minimum(distances, np.abs(histories - histories[chosen[-1]]).sum(axis=1))
            distances[chosen] = -1.0
            chosen.append(int(distances.argmax()))
        weights = np.sqrt(np.arange(2, 2 + _WITNESSES))
        # The constant keeps rounding small beside the values.
        return features.scan(
            lambda x: 1e3 + self._levels(x, self._y[chosen]) @ weights, self._bounds
        )

    @cached_property
    def planes(self) -> list[Array]:
        """For each axis, where the cell changes at once. An interface that moves with x reaches
        the points of the cell one by one, and is none of these.
        """
        gaps, planes = NUDGE * np.ptp(self._bounds, axis=0), []
        for axis, found in enumerate(self.features.planes):
            low, high = self._bounds[:, axis] + [3 * gaps[axis], -3 * gaps[axis]]
            real = []
            for plane in found[(found > low) & (found < high)]:
                below, above = self.places[:16].copy(), self.places[:16].copy()
                below[:, axis], above[:, axis] = plane + np.array([-0.1, 0.1]) * gaps[axis]
                jumps = np.abs(self._levels(above) - self._levels(below)) > 1e-5
                if jumps.any(axis=0).sum() > 1:
                    real.append(plane)
            planes.append(features.distinct(np.array(real), 3 * gaps[axis]))
        return planes

    @cached_property
    def moves(self) -> bool:
        """Whether interfaces in the cell move with x, which a cell's grid sees as a staircase."""
        pairs = zip(self.features.planes, self.planes)
        return self.features.oblique or any(len(found) > len(real) for found, real in pairs)


def _scattered(count: int, dim: int) -> Array:
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 7])[:dim]) % 1


def _level(kappa: Array, capacity: Array) -> Array:
    return np.where(capacity > 0, conductivity.jump_indicator(kappa, capacity), _SOLID)


def _separates(table: Array, anchor: int) -> bool:
    """Whether the rows are multiples of each other."""
    units = np.abs(table[:, anchor]).reshape(len(table), -1).max(axis=1)
    if not units.all():
        return False
    rows = (table.T / units).T
    return bool(np.allclose(rows, rows[0], rtol=1e-12, atol=0))
