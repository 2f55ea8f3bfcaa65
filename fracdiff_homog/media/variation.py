"""How a graded medium changes with x, judged from samples of κ and c, with no cell problem.

If κ(x, y) = A(x) B(y), then κ*(x) = A(x) B*, and one cell problem serves every x, however A jumps.
So κ and c are each divided by a *unit*: A(x) if the coefficient separates like that, and otherwise
a constant. Only where these *reduced* coefficients change with x are new cell problems needed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..exceptions import InputError
from ..meshes import features
from ..meshes.data import kronecker_points
from ..plumbing.types import Array
from . import conductivity

NUDGE = 1e-8
"""A medium is sampled no nearer to a jump in x than this share of its box."""

# The coefficients are tabulated for so many points x, each with so many points y.
_X_POINTS, _Y_POINTS = 96, 1024
# The search for jumps in x is costly, so it follows the coefficients at only this many points y.
_FOLLOWED_Y_POINTS = 8
# A plane on which the cell may jump is tested at this many points x.
_POINTS_ON_A_PLANE = 16
# A change of the jump indicator beyond this, over a fraction of NUDGE, is no smooth change.
_LEAST_JUMP = 1e-5
# The jump indicator is a logarithm, which is −∞ in the solid. This takes its place there, and lies
# far below the values in the pores, which are around 0.
_INDICATOR_IN_SOLID = -30.0


class Variation:
    def __init__(
        self, values: Callable[[Array, Array], tuple[Array, Array]], bounds: Array, dim: int
    ) -> None:
        """`values` gives κ(x, y) and c(x, y), for x in the box with the corners `bounds`."""
        self._values = values
        self._bounds = bounds
        self.places = places_in(bounds, _X_POINTS)
        """Points x that are spread over the box."""
        self._y = places_in(np.outer([0, 1], np.ones(dim)), _Y_POINTS)
        kappa, capacity = self.table(self.places)
        if not capacity.any():
            raise InputError("kappa is 0 everywhere, so nothing can diffuse. Give a positive one.")
        self.porous = not capacity.all()
        # The unit A(x) is the coefficient at one point y: that which lies in a pore most often.
        self._reference = int((capacity > 0).sum(axis=0).argmax())
        self._kappa_separates = _separates(kappa, self._reference)
        self._capacity_separates = _separates(capacity, self._reference)
        self._largest_kappa = np.abs(kappa).max()
        self._largest_capacity = np.abs(capacity).max()

    def table(self, x: Array, y: Array | None = None) -> tuple[Array, Array]:
        """κ(x_i, y_j) and c(x_i, y_j) for all i and j. By default y is spread over the cell."""
        y = self._y if y is None else y
        kappa, capacity = self._values(x.repeat(len(y), axis=0), np.tile(y, (len(x), 1)))
        return kappa.reshape(len(x), len(y), *kappa.shape[1:]), capacity.reshape(len(x), len(y))

    def units(self, x: Array) -> tuple[Array, Array]:
        """The unit of κ and the unit of c at each point x."""
        of_kappa = np.full(len(x), self._largest_kappa)
        of_capacity = np.full(len(x), self._largest_capacity)
        if (self._kappa_separates or self._capacity_separates) and len(x):
            kappa, capacity = self._values(x, np.tile(self._y[self._reference], (len(x), 1)))
            if self._kappa_separates:
                of_kappa = conductivity.magnitude(kappa)
            if self._capacity_separates:
                of_capacity = capacity
        return of_kappa, of_capacity

    def reduced(self, x: Array, y: Array | None = None) -> tuple[Array, Array]:
        """The `table`, divided by the `units`."""
        kappa, capacity = (
            (values.T / np.where(unit > 0, unit, 1.0)).T
            for values, unit in zip(self.table(x, y), self.units(x))
        )
        return kappa, capacity

    def jump_indicator(self, kappa: Array, capacity: Array) -> Array:
        """One number that jumps when κ or c does, and does not depend on the user's units."""
        return _indicator(kappa / self._largest_kappa, capacity / self._largest_capacity)

    def _reduced_indicator(self, x: Array, y: Array | None = None) -> Array:
        """The jump indicator of the reduced coefficients: a row for each x, a column for each y."""
        kappa, capacity = self.reduced(x, y)
        flat = _indicator(kappa.reshape(-1, *kappa.shape[2:]), capacity.ravel())
        return flat.reshape(capacity.shape)

    def moments(self, x: Array) -> Array:
        """A cheap signature of the cell at each x: its indicator's lowest Fourier coefficients."""
        angles = 2 * np.pi * self._y
        waves = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        return self._reduced_indicator(x) @ waves / len(waves)

    @cached_property
    def contrast(self) -> float:
        """The largest range of the jump indicator within one cell: about ln(κ_max / κ_min)."""
        return float(np.ptp(self._reduced_indicator(self.places), axis=1).max())

    @cached_property
    def features(self) -> features.Features:
        """The jumps and other features in x of the reduced coefficients, at a few points y."""
        y = self._y[self._most_different_y()]
        # Irrational weights keep the jumps at different points y from cancelling.
        weights = np.sqrt(np.arange(2, 2 + _FOLLOWED_Y_POINTS))
        # The scan measures changes against the values. The constant keeps it from taking the
        # rounding errors of a sum that is near 0 for features.
        return features.scan(lambda x: 1e3 + self._reduced_indicator(x, y) @ weights, self._bounds)

    def _most_different_y(self) -> list[int]:
        """Points y whose dependence on x differs the most, by farthest-point sampling."""
        along_x = self._reduced_indicator(self.places).T
        chosen = [int(np.ptp(along_x, axis=1).argmax())]
        distances = np.full(len(along_x), np.inf)
        while len(chosen) < _FOLLOWED_Y_POINTS:
            distances = np.minimum(distances, np.abs(along_x - along_x[chosen[-1]]).sum(axis=1))
            distances[chosen] = -1.0
            chosen.append(int(distances.argmax()))
        return chosen

    @cached_property
    def planes(self) -> list[Array]:
        """For each axis, the positions x at which the cell changes abruptly."""
        gaps = NUDGE * np.ptp(self._bounds, axis=0)
        planes = []
        for axis, (found, gap) in enumerate(zip(self.features.planes, gaps)):
            low, high = self._bounds[:, axis]
            inside = found[(found > low + 3 * gap) & (found < high - 3 * gap)]
            abrupt = [x for x in inside if self._cell_jumps(axis, x - 0.1 * gap, x + 0.1 * gap)]
            planes.append(features.distinct(np.array(abrupt), 3 * gap))
        return planes

    def _cell_jumps(self, axis: int, below: float, above: float) -> bool:
        """Whether the coefficients jump at several points y, between two positions on an axis.

        An interface that moves smoothly with x also makes jumps, but at one point y at a time.
        """
        before = self.places[:_POINTS_ON_A_PLANE].copy()
        after = before.copy()
        before[:, axis], after[:, axis] = below, above
        change = np.abs(self._reduced_indicator(after) - self._reduced_indicator(before))
        return bool((change > _LEAST_JUMP).any(axis=0).sum() > 1)

    @cached_property
    def moves(self) -> bool:
        """Whether interfaces in the cell move with x. On a grid, κ*(x) is then a staircase."""
        pairs = zip(self.features.planes, self.planes)
        return self.features.oblique or any(len(found) > len(abrupt) for found, abrupt in pairs)


def places_in(bounds: Array, count: int) -> Array:
    """Points spread evenly over the box between two corners."""
    return bounds[0] + kronecker_points(count, bounds.shape[1], (2, 3, 7)) * np.ptp(bounds, axis=0)


def _indicator(kappa: Array, capacity: Array) -> Array:
    return np.where(capacity > 0, conductivity.jump_indicator(kappa, capacity), _INDICATOR_IN_SOLID)


def _separates(table: Array, reference: int) -> bool:
    """Whether a table has the form A(x) B(y), so that its rows are multiples of each other."""
    units = np.abs(table[:, reference]).reshape(len(table), -1).max(axis=1)
    if not units.all():
        return False
    rows = (table.T / units).T
    return bool(np.allclose(rows, rows[0], rtol=1e-12, atol=0))
