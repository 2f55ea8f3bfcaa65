"""The error of homogenization itself, estimated with no fine solve."""

import operator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..cell import CellSolution
from ..equations.homogenized import HomogenizedEquation
from ..error_control.comparison import Comparison
from ..error_control.fronts import layer_widths, local_depths
from ..error_control.reference import SampledOutputs
from ..error_control.report import notable, percent
from ..plumbing.parallel import holding_warnings, warn
from ..plumbing.types import Array
from .graded import GradedModelError
from .periodic import FEW_PERIODS, MEMORY_ADVICE, WORTH_A_WARNING, PeriodicModelError

# A column that is shorter than so many of its cell's dispersivity gets a warning.
_DISPERSION_LENGTHS = 20


@dataclass(frozen=True)
class ModelError:
    error: Array
    """A row for each output, and a column for each save time at which the bar is computed."""
    periods: Array | None
    """How many periods a front has crossed at each save time, if there are any periods."""


def model_error(comparison: Comparison, sampled: SampledOutputs, always: bool) -> ModelError | None:
    """That of a homogenized solve, with a warning if it is large. Collective.

    None if a period is not known, a flow passes through a microstructure, or that pulses, or is
    graded and nonlinear; or if it is plainly small, unless it is wanted `always`.
    """
    equation, times = comparison.equation, comparison.reference.times
    body = equation.problem.body
    if any(zone.eps is None for zone in body.periodic):
        return None
    if body.periodic and equation.problem.velocity is not None:
        _warn_of_flow(comparison, sampled)
        return None
    if equation.problem.eta is not None or (body.is_graded and equation.problem.is_nonlinear):
        _warn_if_early(comparison)
        return None
    estimator = (GradedModelError if body.is_graded else PeriodicModelError)(comparison, sampled)
    if not (always or estimator.may_matter()):
        return None
    causes = estimator.causes()
    error = reduce(operator.add, causes.values()).size
    # Only the mass's error is really estimated. The other curves' errors are scaled from it, and
    # are too rough to warn of.
    shares = notable(error, sampled, comparison.reference, WORTH_A_WARNING)[0]
    if shares.any():
        of_mass = (shares > 0) * error[0] / np.maximum(np.abs(sampled.mass), np.finfo(float).tiny)
        worst = int((of_mass if of_mass.max() > WORTH_A_WARNING else shares).argmax())
        sizes = {name: float(cause.size[0, worst]) for name, cause in causes.items()}
        warn(
            _how_far_off(shares[worst], times[worst])
            + estimator.advice(sizes, estimator.periods(times)[worst]),
            comparison.setup.comm,
        )
    saved = comparison.setup.times.save_times(equation.alpha)
    return ModelError(error, estimator.periods(saved) if body.periodic else None)


def _warn_of_flow(comparison: Comparison, sampled: SampledOutputs) -> None:
    """Of the two causes that can be told with a flow: slow phases, and a flow that is too quick."""
    problem, comm = comparison.equation.problem, comparison.setup.comm
    peclet = (
        max(zone.period for zone in problem.body.periodic)
        / layer_widths(comparison.equation, comparison.setup.times.end).min()
    )
    if problem.column_flows:
        _warn_of_short_columns(comparison)
    elif peclet > 1:
        warn(
            f"The flow crosses a period {peclet:.2g} times as fast as κ* and the dispersivity mix "
            "it, so the microstructure adds a dispersion that the homogenized model leaves out. "
            'Give dispersivity = "cell" or a length, or solve the fine problem.',
            comm,
        )
    if problem.body.is_graded:
        return
    with holding_warnings():
        lag = PeriodicModelError(comparison, sampled).of_missing_memory()
    if (shares := notable(np.abs(lag), sampled, comparison.reference, WORTH_A_WARNING)[0]).any():
        warn(
            _how_far_off(shares.max(), comparison.reference.times[shares.argmax()]) + MEMORY_ADVICE,
            comm,
        )


def _warn_of_short_columns(comparison: Comparison) -> None:
    """A cell's dispersion builds up over some five times the length (D* − κ*)/V."""
    equation = comparison.equation
    assert isinstance(equation, HomogenizedEquation)
    for zone in equation.problem.body.periodic:
        axis, speed = equation.problem.column_flows.get(zone.name, (0, 0.0))
        if speed and isinstance(cell := equation.cells[zone.name], CellSolution):
            length = (equation.constants(zone)[0][axis, axis] - cell.estimate[axis, axis]) / speed
            if (column := np.ptp(zone.bounds[:, axis])) < _DISPERSION_LENGTHS * length:
                warn(
                    f"The column is only {column / length:.2g} times the cell's dispersivity of "
                    f"{length:.3g}, so that dispersion has not built up, and the front is sharper "
                    "than this forecast. It holds for a longer column or a slower flow.",
                    comparison.setup.comm,
                )


def _warn_if_early(comparison: Comparison) -> None:
    """If the first save time comes within a few periods, in space or in time."""
    equation, first = comparison.equation, float(comparison.reference.times[0])
    depth = min(each.min() for each in local_depths(equation, first))
    eta, eps = equation.problem.eta, max(zone.period for zone in equation.problem.body.periodic)
    if depth < eps or (eta is not None and first < FEW_PERIODS * eta):
        cause = f"a front has crossed only {depth / eps:.2g} periods"
        if eta is not None and depth >= eps:
            cause = f"the medium has pulsed only {first / eta:.2g} times"
        warn(
            f"By t = {first:.4g} {cause}, so the homogenized model may be far off there, by an "
            "amount that is not estimated. Solve the fine problem, or look at later times.",
            comparison.setup.comm,
        )


def _how_far_off(share: float, time: float) -> str:
    return (
        "Through the model, the mass of the homogenized solution or its change since t = 0 "
        f"may be off by {percent(share)} at t = {time:.4g}. "
    )
