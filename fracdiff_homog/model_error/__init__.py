"""The error of homogenization itself, estimated with no fine solve."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..error_control.comparison import Comparison
from ..error_control.reference import SampledOutputs
from ..error_control.report import percent
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from .graded import GradedModelError
from .periodic import WORTH_A_WARNING, PeriodicModelError


@dataclass(frozen=True)
class ModelError:
    error: Array
    """A row for each output, and a column for each save time at which the bar is computed."""
    periods: Array | None
    """How many periods a front has crossed at each save time, if there are any periods."""


def model_error(comparison: Comparison, sampled: SampledOutputs, always: bool) -> ModelError | None:
    """That of a homogenized solve, with a warning if it is large. Collective.

    None if a period is not known; or if it is plainly small, unless it is wanted `always`.
    """
    equation, times = comparison.equation, comparison.reference.times
    body = equation.problem.body
    if any(zone.eps is None for zone in body.periodic):
        return None
    estimator = (GradedModelError if body.is_graded else PeriodicModelError)(comparison, sampled)
    if not (always or estimator.may_matter()):
        return None
    causes = estimator.causes()
    error = reduce(operator.add, causes.values()).size
    # Only the mass's error is really estimated. The other curves' errors are scaled from it, and
    # are too rough to warn of.
    shares = sampled.relative(error)[0]
    if shares.max() > WORTH_A_WARNING:
        of_mass = error[0] / np.maximum(np.abs(sampled.mass), np.finfo(float).tiny)
        worst = int((of_mass if of_mass.max() > WORTH_A_WARNING else shares).argmax())
        sizes = {name: float(cause.size[0, worst]) for name, cause in causes.items()}
        warn(
            "Through the model, the mass of the homogenized solution or its change since t = 0 "
            f"may be off by {percent(shares[worst])} at t = {times[worst]:.4g}. "
            + estimator.advice(sizes, estimator.periods(times)[worst]),
            comparison.setup.comm,
        )
    saved = comparison.setup.times.save_times(equation.alpha)
    return ModelError(error, estimator.periods(saved) if body.periodic else None)
