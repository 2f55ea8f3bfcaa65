"""The sum of squares, its finite-difference Jacobian, and its local minimization."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ..exceptions import FracdiffError
from ..plumbing.types import Array
from .noise import Sequencing
from .variables import Variable

type Values = Mapping[str, float]
type ModelFunction = Callable[[Values], Array]

# The finite-difference step, relative to a coordinate's scale. It suits a model that is smooth to
# about 1e-9.
_DIFFERENCE_STEP = 1e-4
# A residual beyond this counts as a failure of the model, so that its square cannot overflow.
_LARGEST_RESIDUAL = 1e100
# A change by one scale must move the residuals by at least the first share of the data's norm.
# If it does not, the scale is enlarged so as to aim at the second.
_LEAST_EFFECT, _WANTED_EFFECT = 0.01, 0.1
# After a step that gains less than this many times the tolerance, the Jacobian has hardly changed.
_SHORT_STEP = 30
# Steps below this share of the scales would only follow the small jumps of a model that chooses
# its own time steps.
_SHORTEST_STEP = 1e-6


@dataclass(eq=False)
class SumOfSquares:
    """S = Σ ((model − observed) / sigma)², as a function of a point.

    A *point* is an array of the variables' coordinates (see `Variable`), and *values* are the same
    parameters by name. Residuals are divided by `data_norm`, so that no tolerance depends on the
    user's units. They are NaN where the model raises one of our errors, and the solver keeps away
    from such points.
    """

    variables: Sequence[Variable]
    model: ModelFunction
    observed: Array
    sigma: Array
    coarse_model: ModelFunction | None = None
    """A cheaper version of the model, good to a few percent."""
    constant_residuals: Array | Sequence[float] = ()
    """Those of the rows that no variable can change, such as a release of 0 at t = 0. They are
    part of S, but are no degrees of freedom."""
    sequencings: Sequence[Sequencing] = ()
    """Along these, the noise of the other rows may drift."""
    scatter: float = 1.0
    """The noise of the data, in units of sigma. A variable's prior is one more residual after the
    data's, and has to have the same."""

    def __post_init__(self) -> None:
        variables, constant = self.variables, self.constant_residuals
        self.lower = self.point({v.name: v.lower for v in variables})
        self.upper = self.point({v.name: v.upper for v in variables})
        self.start = self.point({v.name: v.start for v in variables})
        self.data_norm = float(np.linalg.norm(self.observed / self.sigma)) or 1.0
        self.constant_part = float(np.sum(np.square(constant))) / self.data_norm**2
        self._priors = {v.name: v.prior for v in variables if v.prior is not None}
        self.rows = len(self.observed) + len(self._priors)
        self.degrees_of_freedom = self.rows - len(constant) - len(variables)

    def holding(self, held: Values) -> Self:
        """S as a function of the other variables, with these held at the given values."""
        return replace(
            self,
            variables=[variable for variable in self.variables if variable.name not in held],
            model=lambda values: self.model({**values, **held}),
            coarse_model=lambda values: (self.coarse_model or self.model)({**values, **held}),
        )

    def with_model(self, model: ModelFunction) -> Self:
        """S of another model of the same data."""
        return replace(self, model=model, coarse_model=None, sequencings=())

    def coarse(self) -> Self:
        """S of the coarse model."""
        return replace(self.with_model(self.coarse_model or self.model), constant_residuals=())

    def point(self, values: Values) -> Array:
        return np.array([v.coordinate(values[v.name]) for v in self.variables])

    def values(self, point: Array) -> dict[str, float]:
        return {v.name: v.value(coordinate) for v, coordinate in zip(self.variables, point)}

    def clipped(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def residuals(self, point: Array) -> Array:
        with suppress(FracdiffError), np.errstate(all="ignore"):
            predicted = self.model(values := self.values(point))
            residuals = (predicted - self.observed) / self.sigma / self.data_norm
            if self._priors:
                scores = [prior.score(values[name]) for name, prior in self._priors.items()]
                residuals = np.r_[residuals, np.multiply(scores, self.scatter / self.data_norm)]
            if np.abs(residuals).max() < _LARGEST_RESIDUAL:
                return residuals
        return np.full(self.rows, np.nan)

    def __call__(self, point: Array) -> float:
        """S at the point; ∞ where the model fails."""
        residuals = self.residuals(point)
        return math.inf if math.isnan(found := float(residuals @ residuals)) else found

    def scales(self, point: Array) -> Array:
        """The typical size of each coordinate, which scales difference steps and trust regions.

        That is 1 for a logarithm. For any other coordinate it is the magnitude of its value, which
        is enlarged if it is so near to 0 that changing it hardly affects the model.
        """
        scales = np.ones(len(point))
        here = self.residuals(point)
        for k, variable in enumerate(self.variables):
            if variable.logarithmic:
                continue
            width = variable.upper - variable.lower
            scales[k] = min(abs(point[k]) or 1e-6 * width, width)
            while scales[k] < width:
                slope = self._derivative(self.residuals, point, here, k, scales[k], central=False)
                effect = np.linalg.norm(slope) * scales[k]
                if effect > _LEAST_EFFECT:
                    break
                scales[k] = min(scales[k] * _WANTED_EFFECT / max(effect, 1e-7), width)
        return scales

    def jacobian(
        self, function: Callable[[Array], Array], point: Array, scales: Array, central: bool = False
    ) -> Array:
        """The derivatives of a function of the point, by finite differences within the bounds."""
        # The model may refine its mesh between two evaluations, and the jump would spoil the
        # differences. They are taken once more if its value at the point has changed.
        for _ in range(2):
            here = function(point)
            columns = [
                self._derivative(function, point, here, k, scale, central)
                for k, scale in enumerate(scales)
            ]
            if (again := function(point)).tobytes() == here.tobytes() or np.allclose(
                again, here, rtol=1e-9, atol=0, equal_nan=True
            ):
                break
        return np.reshape(columns, (len(point), len(here))).T

    def _derivative(
        self,
        function: Callable[[Array], Array],
        point: Array,
        here: Array,
        k: int,
        scale: float,
        central: bool,
    ) -> Array:
        """The derivative along coordinate k, where `here` is the function's value at the point.

        If a bound or a failure of the model blocks one side, the other is used alone.
        """
        slopes = []
        for step in (_DIFFERENCE_STEP * scale, -_DIFFERENCE_STEP * scale):
            there = point.astype(float)
            there[k] += step
            if self.lower[k] <= there[k] <= self.upper[k]:
                slope = (function(there) - here) / step
                if np.isfinite(slope).any():
                    slopes.append(slope)
            if slopes and not central:
                break
        return np.mean(slopes, axis=0) if slopes else np.zeros(len(here))

    def minimize(
        self, start: Array, tolerance: float, most_steps: int = 100, central: bool = False
    ) -> Array:
        """The nearest local minimum, by SciPy's trust-region method.

        It stops when a step would lower S by less than `tolerance` times the variance s².
        """
        if len(start) == 0 or np.isinf(self(start)):
            return start
        scales = self.scales(start)
        relative_tolerance = tolerance / self.degrees_of_freedom

        # SciPy takes its first trust radius from the norm of the start. So it works on
        # 1 + (point − start) / scales, which starts at 1 whatever the units.
        def unscaled(scaled: Array) -> Array:
            # SciPy moves a start on a bound inwards by 1e-10, where the model might fail.
            if np.abs(scaled - 1).max() <= 2e-10:
                return start
            return self.clipped(start + (scaled - 1) * scales)

        last_jacobian, last_gain = np.empty(0), np.inf

        def scaled_jacobian(scaled: Array) -> Array:
            # SciPy would spend two more rounds of solves to see that nothing is left to gain.
            nonlocal last_jacobian, last_gain
            point = unscaled(scaled)
            residuals = self.residuals(point)
            room = (self.lower - point) / scales, (self.upper - point) / scales
            is_near = last_gain < _SHORT_STEP * relative_tolerance and not central
            if is_near and _gain(last_jacobian, residuals, room) <= relative_tolerance:
                raise _Converged(point)
            jacobian = self.jacobian(self.residuals, point, self.scales(point), central) * scales
            last_jacobian, last_gain = jacobian, _gain(jacobian, residuals, room)
            if last_gain <= relative_tolerance:
                raise _Converged(point)
            return jacobian

        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.least_squares(
                    lambda scaled: self.residuals(unscaled(scaled)),
                    np.ones(len(start)),
                    scaled_jacobian,
                    bounds=(1 + (self.lower - start) / scales, 1 + (self.upper - start) / scales),
                    ftol=relative_tolerance,
                    xtol=_SHORTEST_STEP,
                    gtol=1e-15,
                    max_nfev=most_steps,
                )
        except _Converged as converged:
            return converged.point
        return unscaled(found.x)


def _gain(jacobian: Array, residuals: Array, bounds: tuple[Array, Array]) -> float:
    """The share of S that a Gauss–Newton step would remove, within the `bounds` on that step."""
    if not (size := np.linalg.norm(residuals)):
        return 0.0
    step = np.linalg.lstsq(jacobian, -residuals, rcond=None)[0]
    if ((step < bounds[0]) | (step > bounds[1])).any():
        step = scipy.optimize.lsq_linear(jacobian / size, -residuals / size, bounds, "bvls").x
    change = jacobian @ step / size
    return float(-change @ (change + 2 * residuals / size))


class _Converged(Exception):
    """Raised from a callback, to leave SciPy's solver early."""

    def __init__(self, point: Array) -> None:
        self.point = point
