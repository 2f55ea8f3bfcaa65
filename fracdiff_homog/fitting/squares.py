"""The sum of squares, its derivatives, and the way down to a local minimum."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import scipy

from ..exceptions import FracdiffError
from ..plumbing.types import Array
from .variables import Variable

type Values = Mapping[str, float]
type Model = Callable[[Values], Array]

# The step of differences, in units. It suits a model that is smooth to about 1e-9.
_STEP = 1e-4


class SumOfSquares:
    """S = Σ ((model − observed) / sigma)², at a point: an array of the variables' coordinates.

    Residuals are in units of `size`, so that no tolerance depends on the user's units. They are
    NaN where the model raises one of our errors, and the solver keeps away from such points.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        model: Model,
        observed: Array,
        sigma: Array,
        sketch: Model | None = None,
    ) -> None:
        """A `sketch` is the model to a few percent, for less work."""
        self._sketch = sketch or model
        self.variables, self.model, self.observed, self.sigma = variables, model, observed, sigma
        self.lower = self.point({v.name: v.lower for v in variables})
        self.upper = self.point({v.name: v.upper for v in variables})
        self.start = self.point({v.name: v.start for v in variables})
        self.size = float(np.linalg.norm(observed / sigma)) or 1.0
        self.freedom = len(observed) - len(variables)

    def holding(self, held: Values) -> "SumOfSquares":
        """The same, with some of the variables held at these values."""
        others = [variable for variable in self.variables if variable.name not in held]

        def completed(model: Model) -> Model:
            return lambda values: model({**values, **held})

        model, sketch = completed(self.model), completed(self._sketch)
        return SumOfSquares(others, model, self.observed, self.sigma, sketch)

    def rough(self) -> "SumOfSquares":
        return SumOfSquares(self.variables, self._sketch, self.observed, self.sigma)

    def point(self, values: Values) -> Array:
        return np.array([v.coordinate(values[v.name]) for v in self.variables])

    def values(self, point: Array) -> dict[str, float]:
        return {v.name: v.value(coordinate) for v, coordinate in zip(self.variables, point)}

    def clipped(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

    def residuals(self, point: Array) -> Array:
        with suppress(FracdiffError), np.errstate(all="ignore"):
            residuals = (self.model(self.values(point)) - self.observed) / self.sigma / self.size
            if np.abs(residuals).max() < 1e100:
                return residuals
        return np.full(len(self.observed), np.nan)

    def __call__(self, point: Array) -> float:
        residuals = self.residuals(point)
        return float(np.nan_to_num(residuals @ residuals, nan=np.inf))

    def units(self, point: Array) -> Array:
        """For each coordinate, a change that matters.

        That is 1 for a logarithm. Otherwise it is the value itself, unless that is so near to 0
        that the model does not feel it.
        """
        units, here = np.ones(len(point)), self.residuals(point)
        for k, variable in enumerate(self.variables):
            if not variable.logarithmic:
                width = variable.upper - variable.lower
                units[k] = min(abs(point[k]) or 1e-6 * width, width)
                while units[k] < width:
                    slope = self._slope(self.residuals, point, here, k, units[k], central=False)
                    if (effect := np.linalg.norm(slope) * units[k]) > 0.01:
                        break
                    units[k] = min(units[k] * 0.1 / max(effect, 1e-7), width)
        return units

    def jacobian(
        self, function: Callable[[Array], Array], point: Array, units: Array, central: bool = False
    ) -> Array:
        """The derivatives of a function of the point, by differences within the bounds."""
        for _ in range(2):  # Again if the model refined its mesh on the way, which is a jump.
            here = function(point)
            slopes = [
                self._slope(function, point, here, *each, central) for each in enumerate(units)
            ]
            if np.allclose(function(point), here, rtol=1e-9, atol=0, equal_nan=True):
                break
        return np.reshape(slopes, (len(point), len(here))).T

    def _slope(
        self,
        function: Callable[[Array], Array],
        point: Array,
        here: Array,
        k: int,
        unit: float,
        central: bool,
    ) -> Array:
        slopes = []
        for step in (_STEP * unit, -_STEP * unit):
            there = point + step * (np.arange(len(point)) == k)
            if self.lower[k] <= there[k] <= self.upper[k]:
                slope = (function(there) - here) / step
                if np.isfinite(slope).any():
                    slopes.append(slope)
            if slopes and not central:
                break
        return np.mean(slopes, axis=0) if slopes else np.zeros(len(here))

    def descend(
        self, start: Array, precision: float, most_steps: int = 100, central: bool = False
    ) -> Array:
        """Go down until a step would gain less than `precision` times one datum's variance."""
        if not len(start) or np.isinf(self(start)):
            return start
        units, share = self.units(start), precision / self.freedom

        # SciPy takes its first trust radius from the size of the start, so that is made 1. It also
        # nudges a start off its bound, which is undone: the model might fail there.
        def point(scaled: Array) -> Array:
            moved = np.abs(scaled - 1).max() > 2e-10
            return self.clipped(start + (scaled - 1) * units) if moved else start

        def jacobian(scaled: Array) -> Array:
            there = point(scaled)
            residuals = self.residuals(there)
            slopes = self.jacobian(self.residuals, there, self.units(there), central) * units
            # SciPy would spend two more rounds of solves to see that nothing is left to gain.
            gain = slopes @ np.linalg.lstsq(slopes, residuals)[0]
            if gain @ gain <= share * (residuals @ residuals):
                raise _Arrived(there)
            return slopes

        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    lambda scaled: self.residuals(point(scaled)),
                    np.ones(len(start)),
                    jacobian,
                    bounds=(1 + (self.lower - start) / units, 1 + (self.upper - start) / units),
                    ftol=share,
                    xtol=1e-9,
                    gtol=1e-15,
                    max_nfev=most_steps,
                )
        except _Arrived as arrival:
            return arrival.args[0]
        return point(found.x)


class _Arrived(Exception):
    pass
