"""`model = "auto"`: the model with memory if that changes a curve, and else the classical one."""

import numpy as np

from ..cell import CellSolution
from ..cell.memory.dual_porosity import spread_of_networks
from ..discrete.term import Trait
from ..equations.homogenized import HomogenizedEquation, why_no_memory
from ..error_control.report import percent
from ..exceptions import InputError
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..model_error.lag import lagging_share
from ..model_error.periodic import FEW_PERIODS, ROUGH_MEMORY, WORTH_A_WARNING
from ..plumbing.parallel import holding_warnings
from ..problem import Box
from .driver import comparison_for
from .plan import SolvePlan

# A lag changes a curve by its own share for each factor e by which that curve has fallen. So one
# below this share of the accuracy does not show in any tail.
_NEGLIGIBLE = 0.01


def with_model(plan: SolvePlan, model: str) -> SolvePlan:
    """A plan that has its cells, for the `model`. Collective."""
    if model == "auto":
        require_no_lag(plan)
        model = "memory" if _memory_changes_a_curve(plan) else "classical"
    return plan.with_memory() if model == "memory" else plan


def needs_memory(plan: SolvePlan) -> bool:
    """Whether more of the capacity lags than the accuracy allows. Collective.

    It needs no solve in time, and errs toward memory.
    """
    return _lag(plan) > plan.accuracy


def require_no_lag(plan: SolvePlan) -> None:
    """Refuse a lag that neither model has: of separate networks, or of slow phases in a problem
    that has no model with memory. Collective.

    Fronts within a few periods do not count: there no homogenized model holds, and a warning says
    so. A lesser lag is a part of the model's error, as that of the sides is.
    """
    equation, most = plan.equation, max(plan.accuracy, WORTH_A_WARNING)
    if not isinstance(equation, HomogenizedEquation):
        return
    for zone in equation.conducting_zones:
        medium, cell = zone.medium, equation.cells[zone.name]
        if isinstance(medium, Medium) and isinstance(cell, CellSolution):
            is_round = equation.domain.coordinates != CARTESIAN
            axes = range(medium.dim if is_round else equation.domain.dim)
            if (spread := spread_of_networks(medium, cell, axes)) > most:
                raise InputError(
                    "The pores form networks that never touch, and each drains at its own pace. "
                    f"One homogenized u0 for all would be too quick by {percent(spread)}. Use a "
                    "larger sample, solve each network alone, or solve the fine problem. To take "
                    "one u0 all the same, set model = 'classical' or 'memory'."
                )
    if (reason := why_no_memory(equation.problem)) is None:
        return
    lag = lagging_share(equation, plan.setup, _NEGLIGIBLE * plan.accuracy, FEW_PERIODS)
    if lag > most:
        raise InputError(
            f"Slow phases or dead ends lag behind the rest with {percent(lag)} of the capacity, "
            f"which the classical model leaves out. {reason} To take the classical model all the "
            "same, set model = 'classical'."
        )


def _lag(plan: SolvePlan) -> float:
    """The lag that the model with memory could mend."""
    equation = plan.equation
    if not isinstance(equation, HomogenizedEquation) or why_no_memory(equation.problem):
        return 0.0
    return lagging_share(equation, plan.setup, _NEGLIGIBLE * plan.accuracy)


def _memory_changes_a_curve(plan: SolvePlan) -> bool:
    """By more than the accuracy, as a rough memory shows on a coarse mesh."""
    equation, domain = plan.equation, plan.equation.domain
    if not plan.times.save_times(equation.alpha)[-1] or _lag(plan) < _NEGLIGIBLE * plan.accuracy:
        return False
    if plan.method.uses_newton or not equation.has(Trait.SEPARABLE):
        return needs_memory(plan)  # Two solves by steps would cost more than the stores do.
    assert isinstance(equation, HomogenizedEquation)
    comparison = comparison_for(plan)
    rough = equation.with_memory(ROUGH_MEMORY, plan.earliest, rough=True)
    tolerance = max(_NEGLIGIBLE * plan.accuracy, plan.method.tolerance)
    with holding_warnings():
        mesh = comparison.meshes(degree=2).at(1) if isinstance(domain, Box) else plan.resolution
        with comparison.solver_on(mesh) as solver:
            sampled = comparison.reference.sample(solver)
    change = comparison.of(rough, tolerance).outputs_on(mesh) - sampled.values
    return bool(sampled.relative(np.abs(change)).max() > plan.accuracy)
