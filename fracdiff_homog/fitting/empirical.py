"""The usual empirical laws for a release or an uptake, fitted to the same rows as the model.

Each stands in for the fraction F(t), so a burst or an amplitude in the measured curve is fitted
again with it. All are functions of p = (t/τ)^n, whose ln τ and ln n are what the solver moves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..plumbing.types import Array
from .estimate import aic
from .measurement import Measurement
from .squares import Values
from .variables import Variable

type Reading = Callable[[Callable[[Array], Array], Values], Array]
"""The measured curve at the data's rows, from F(t) and the values of the curve's own variables."""

# Columns of the Jacobian that are at a smaller angle belong to parameters that act as one.
_LEAST_ANGLE = 1e-4
_LARGEST_RESIDUAL = 1e50


@dataclass(frozen=True)
class EmpiricalLaw:
    title: str
    formula: str
    saturates: bool
    """Whether F = 1 − exp(−p), or else F = p."""
    exponent: float | None
    """n, unless it is fitted."""

    def fraction(self, times: Array, tau: float, n: float) -> Array:
        power = (times / tau) ** n
        return -np.expm1(-power) if self.saturates else power

    def parameters(self, tau: float, n: float) -> dict[str, float]:
        """As `formula` names them."""
        if self.exponent is not None:
            return {"k": tau**-n}
        return {"tau": tau, "n": n} if self.saturates else {"k": tau**-n, "n": n}


LAWS = {
    "first_order": EmpiricalLaw("first order", "1 − exp(−k t)", saturates=True, exponent=1.0),
    "higuchi": EmpiricalLaw("Higuchi", "k √t", saturates=False, exponent=0.5),
    "korsmeyer_peppas": EmpiricalLaw("Korsmeyer-Peppas", "k t^n", saturates=False, exponent=None),
    "weibull": EmpiricalLaw("Weibull", "1 − exp(−(t/tau)^n)", saturates=True, exponent=None),
}


def empirical_fits(
    data: Measurement, reading: Reading, variables: Sequence[Variable], half_time: float
) -> dict[str, dict[str, Any]]:
    """Each law's `formula`, `parameters`, `squares` and `aic`, which compares with the model's.

    The `variables` start from the model's best values, and τ from its `half_time`.
    """
    with np.errstate(all="ignore"):
        return {name: _fit(law, data, reading, variables, half_time) for name, law in LAWS.items()}


def _fit(
    law: EmpiricalLaw,
    data: Measurement,
    reading: Reading,
    variables: Sequence[Variable],
    half_time: float,
) -> dict[str, Any]:
    own_count = 2 if law.exponent is None else 1
    lower = np.array([variable.coordinate(variable.lower) for variable in variables])
    width = np.array([variable.coordinate(variable.upper) for variable in variables]) - lower

    def unpacked(x: Array) -> tuple[float, float, dict[str, float]]:
        # MINPACK knows no bounds, so each variable is a sine between its own.
        coordinates = lower + width * (1 + np.sin(x[own_count:])) / 2
        values = {each.name: each.value(c) for each, c in zip(variables, coordinates)}
        return half_time * np.exp(x[0]), law.exponent or np.exp(x[1]) / 2, values

    def residuals(x: Array) -> Array:
        tau, n, values = unpacked(x)
        misfit = (reading(lambda t: law.fraction(t, tau, n), values) - data.values) / data.sigma
        return np.where(np.abs(misfit) < _LARGEST_RESIDUAL, misfit, _LARGEST_RESIDUAL)

    shares = (np.array([each.coordinate(each.start) for each in variables]) - lower) / width
    # MINPACK's differences are relative, so nothing may start near 0.
    angles = 2 * np.pi + np.arcsin(np.clip(2 * shares - 1, -0.99, 0.99))
    start = np.r_[1.0, np.full(own_count - 1, 0.1), angles]
    if len(start) >= len(data.values):
        return {"formula": law.formula, "parameters": {}, "squares": math.nan, "aic": math.nan}
    best, _, details, *_ = scipy.optimize.leastsq(residuals, start, full_output=True, factor=1.0)
    tau, n, values = unpacked(best)
    squares = float(details["fvec"] @ details["fvec"])
    own = {name: float(value) for name, value in law.parameters(tau, n).items()}
    values = {f"{name} of curve" if name in own else name: value for name, value in values.items()}
    return {
        "formula": law.formula,
        "parameters": values | own,
        "squares": squares,
        "aic": aic(squares, len(data.values), _independent(residuals, start)),
    }


def _independent(residuals: Callable[[Array], Array], point: Array) -> int:
    """How many parameters count. In top · k √t, the two act as one."""
    if len(point) == 1:
        return 1
    columns = np.array(
        [residuals(point + h) - residuals(point - h) for h in 1e-4 * np.eye(len(point))]
    )
    norms = np.linalg.norm(columns, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(columns / np.where(norms > 0, norms, 1.0), _LEAST_ANGLE))
