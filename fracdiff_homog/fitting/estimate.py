"""A whole fit: the global search, the optimum, and a confidence interval for each variable."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..plumbing import progress
from ..plumbing.types import Array
from .optimum import Optimum
from .profiles import IntervalEnd, LowerMinimumFound, profile_intervals
from .search import search
from .squares import SumOfSquares, Values
from .variables import Variable

type WarmUp = Callable[[Values], object]

# A fit starts again whenever a profile finds a lower minimum. It gives up after this many rounds.
_MOST_ROUNDS = 6
# A model that refines its mesh changes S. A change below this share of s² leaves a fit valid.
_TOLERATED_DRIFT = 0.05
# With some variables held, the free fit is a poor start if S has grown by this factor, because the
# others may then have a second minimum.
_POOR_START_FACTOR = 4
# One variable has one minimum, so it needs a search only if the curve is far off and may be flat.
# This is the S of a curve that misses the data by a fifth of their norm.
_FAR_OFF = 0.2**2
# The data's scatter and the fit with priors are found in turn, so many times.
_ROUNDS_OF_WEIGHING = 4


@dataclass(frozen=True)
class Parameter:
    """The fitted value of one parameter, and its uncertainty."""

    value: float
    stderr: float
    """The standard error in the linearized model; ∞ if that does not determine the parameter."""
    interval: tuple[float, float]
    """The 95% profile interval, within the bounds."""
    closed: tuple[bool, bool]
    """For each end of the interval, whether the data set it, rather than a bound."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """The best values of some parameters, and their uncertainties."""

    optimum: Optimum
    ends: list[tuple[IntervalEnd, IntervalEnd]]
    """The lower and the upper end of each variable's profile interval."""
    residuals: Array
    """(observed − model) / sigma."""
    settled: bool = True
    """False if the fit was still finding lower minima when it gave up."""

    @property
    def values(self) -> dict[str, float]:
        return self.optimum.squares.values(self.optimum.point)

    @property
    def parameters(self) -> dict[str, Parameter]:
        found = {}
        variables = self.optimum.squares.variables
        errors = self.optimum.standard_errors * self.widenings
        for variable, error, (low, high) in zip(variables, errors, self.ends):
            value = self.values[variable.name]
            found[variable.name] = Parameter(
                value=value,
                stderr=float(error * value if variable.logarithmic else error),
                interval=(variable.value(low.coordinate), variable.value(high.coordinate)),
                closed=(bool(low.closed), bool(high.closed)),
            )
        return found

    @property
    def widenings(self) -> list[float]:
        """Each standard error over that of even, independent noise and an exact model."""
        return [self.optimum.widening(axis)[0] for axis in np.eye(len(self.values))]

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        rows = zip(self.values, self.optimum.correlations.tolist())
        return {name: dict(zip(self.values, row)) | {name: 1.0} for name, row in rows}

    @property
    def squares(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def aic(self) -> float:
        """Akaike's criterion, n ln(S/n) + 2p. The lower, the better."""
        return aic(self.squares, len(self.residuals), len(self.values))

    @property
    def on_bounds(self) -> list[Variable]:
        """The variables whose best value is one of their bounds."""
        variables, values = self.optimum.squares.variables, self.values
        return [each for each in variables if values[each.name] in (each.lower, each.upper)]

    @property
    def scatter(self) -> float:
        """s, the estimated standard deviation of one residual, in units of sigma."""
        return math.sqrt(self.optimum.variance) * self.optimum.squares.data_norm

    def allowing_for(self, shift: float) -> "Estimate":
        """With intervals that also hold an error of the model, whose norm is `shift` times s."""
        # An interval reaches about two standard deviations.
        optimum = replace(self.optimum, noise=self.optimum.noise.plus((shift / 2) ** 2))
        return replace(self, optimum=optimum, ends=profile_intervals(optimum, False))

    def as_dict(self) -> dict[str, Any]:
        parameters = {
            name: vars(found) | {"interval": list(found.interval), "closed": list(found.closed)}
            for name, found in self.parameters.items()
        }
        return {
            "parameters": parameters,
            "squares": self.squares,
            "degrees_of_freedom": self.optimum.squares.degrees_of_freedom,
            "correlations": self.correlations,
            "aic": self.aic,
            "widening": max(self.widenings, default=1.0),
        }

    def __repr__(self) -> str:
        shown = (f"{k} = {p.value:.4g} ± {p.stderr:.2g}" for k, p in self.parameters.items())
        return f"<Estimate {', '.join(shown)}>"


def aic(squares: float, rows: int, parameters: int) -> float:
    return (rows * math.log(squares / rows) if squares else -math.inf) + 2 * parameters


def weighed_against_priors(squares: SumOfSquares) -> SumOfSquares:
    """With the `scatter` that the data have round their best fit, which itself depends on that."""
    if squares.rows == len(squares.observed):
        return squares
    unasked = {each.name: each.start for each in squares.variables if not each.is_asked}
    plain = replace(squares.holding(unasked), scatter=0.0)
    with progress.stage("search"):
        point = squares.point(plain.values(search(plain)[0]) | unasked)
        squares = replace(squares, scatter=0.0)
        for _ in range(_ROUNDS_OF_WEIGHING):
            scatter = math.sqrt(Optimum.variance_of(squares, squares(point))) * squares.data_norm
            squares = replace(squares, scatter=scatter)
            point = squares.minimize(point, _TOLERATED_DRIFT)
    starts = [replace(each, start=each.value(c)) for each, c in zip(squares.variables, point)]
    return replace(squares, variables=starts)


def estimate(
    squares: SumOfSquares, start: Array | None = None, warm_up: WarmUp | None = None
) -> Estimate:
    """Minimize S and find the intervals. Without a `start`, the whole range is searched for one.

    A model may refine its mesh when it is asked for new times, which would change S after the fit.
    So `warm_up` is called near the optimum, to ask for everything that will be needed later. That
    comes before any other accurate solve, so that the mesh is chosen only once.
    """
    with progress.stage("search"):
        starts = search(squares) if start is None else [start]
        if warm_up is not None:
            warm_up(squares.values(starts[0]))
        start = min(starts, key=squares)
        if warm_up is not None and start is not starts[0]:
            warm_up(squares.values(start))
    with progress.stage("intervals"):
        for round_number in range(1, _MOST_ROUNDS + 1):
            may_restart = round_number < _MOST_ROUNDS
            optimum = Optimum.from_start(squares, start)
            try:
                ends = profile_intervals(optimum, stop_at_lower_minimum=may_restart)
            except LowerMinimumFound as lower:
                start = lower.point
                continue
            start = optimum.point
            # The intervals hold only if the model did not refine its mesh while they were found.
            if abs(squares(start) - optimum.minimum) < _TOLERATED_DRIFT * optimum.variance:
                break
    residuals = -squares.residuals(optimum.point) * squares.data_norm
    return Estimate(optimum, ends, residuals, settled=may_restart)


def estimate_nested(
    squares: SumOfSquares, held: Values, warm_up: WarmUp | None = None
) -> tuple[Estimate, Estimate]:
    """The fit of all the variables, and the fit with some of them `held` at given values."""
    free = estimate(squares, warm_up=warm_up)
    restricted = squares.holding(held)
    start = _restricted_start(free, restricted, held)
    poor = _POOR_START_FACTOR * free.optimum.minimum if len(start) > 1 else _FAR_OFF
    if len(start) > 0 and restricted(start) > poor:
        with progress.stage("search"):
            start = min(search(restricted, start), key=restricted)
    nested = estimate(restricted, start)

    # Holding variables cannot lower S. If it did, the free fit had stopped in a local minimum.
    within_bounds = all(
        variable.lower <= held[variable.name] <= variable.upper
        for variable in squares.variables
        if variable.name in held
    )
    if within_bounds and free.optimum.is_beaten_by(nested.optimum.minimum):
        free = estimate(squares, squares.point(nested.values | dict(held)))
    return free, nested


def _restricted_start(free: Estimate, restricted: SumOfSquares, held: Values) -> Array:
    """A start for the other variables, once some are moved from the optimum to `held` values.

    It is the minimum of the linearized model, unless leaving the others unchanged fits better.
    """
    optimum, squares = free.optimum, free.optimum.squares
    is_held = np.array([variable.name in held for variable in squares.variables])
    held_shift = (squares.point(free.values | dict(held)) - optimum.point)[is_held]
    scales = optimum.scales[~is_held]
    compensation = np.linalg.lstsq(
        optimum.r_factor[:, ~is_held] * scales,
        -optimum.r_factor[:, is_held] @ held_shift,
        rcond=1e-6,
    )[0]
    unchanged = optimum.point[~is_held]
    predicted = restricted.clipped(unchanged + compensation * scales)
    return min(predicted, unchanged, key=restricted.coarse())
