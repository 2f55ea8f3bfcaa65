"""The profile interval of a function g of the parameters: its range over all of them with τ ≤ t.

g becomes one more variable, which a stiff extra residual ties to its formula. The usual profile of
that variable then follows the valley of S, however it curves.
"""

import math
from collections.abc import Callable

import numpy as np

from ..plumbing.types import Array
from .estimate import Estimate
from .optimum import Optimum
from .profiles import interval_ends
from .squares import SumOfSquares, Values
from .variables import Variable

# The tie yields by this share of g's standard error, which narrows the interval by half its square.
_SLACK = 0.1
# The extra variable's bounds are this many standard errors away.
_REACH = 1e4
_NAME = "the derived value"  # No parameter has spaces in its name.


def derived_interval(estimate: Estimate, g: Callable[[Values], float]) -> tuple[float, float]:
    optimum, squares = estimate.optimum, estimate.optimum.squares
    points = [optimum.point, *(end.point for ends in estimate.ends for end in ends)]
    known = np.array([g(squares.values(point)) for point in points])
    if not np.ptp(known) > 0:
        return float(known[0]), float(known[0])
    # A product of powers is linear in the logarithms, which are the solver's coordinates.
    coordinate = np.log if (known > 0).all() else np.positive

    def at(point: Array) -> Array:
        return coordinate(np.array([g(squares.values(point))]))

    gradient = squares.jacobian(at, optimum.point, optimum.scales)[0]
    spread = float(np.ptp(coordinate(known)))
    error = min(float(np.linalg.norm(gradient @ optimum.covariance_factor)), spread) or spread
    centre = float(at(optimum.point)[0])

    def model(values: Values) -> Array:
        own = {name: value for name, value in values.items() if name != _NAME}
        return np.r_[squares.model(own), (coordinate(g(own)) - centre) / error - values[_NAME]]

    tied = SumOfSquares(
        [*squares.variables, Variable(_NAME, -_REACH, _REACH, 0.0, logarithmic=False)],
        model,
        np.r_[squares.observed, 0.0],
        np.r_[squares.sigma, _SLACK / estimate.scatter],
        constant_residuals=squares.constant_residuals,
        scatter=squares.scatter,
    )
    extended = Optimum.at(tied, np.r_[optimum.point, 0.0])
    ends = interval_ends(extended, len(optimum.point), optimum.quantile(gradient), False)
    found = [g(squares.values(end.point[:-1])) for end in ends]
    found = [value for value in (*known, *found) if math.isfinite(value)]
    return float(min(found)), float(max(found))
