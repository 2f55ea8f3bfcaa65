"""The curves of one problem after another, where they take steps in time.

Steps that were chosen afresh would make the curves jump as the parameters change. So each solve
repeats those of the last, for as long as they suit it.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ...discrete.equation import ScaledEquation
from ...discrete.system import discretize
from ...engines.solver import TimeSolver
from ...error_control.fronts import local_depths
from ...fractional.controller import StepPlan
from ...plumbing.types import Array
from ...problem.meshers import Resolution
from ...solving.plan import SolvePlan
from .readout import Readout

# Steps serve until the depth of the fronts has changed by this factor, or α by this much. They may
# then be far shorter than they need be.
_OTHER_DEPTH, _OTHER_ALPHA = 2.0, 0.2


@dataclass
class _Known:
    """The steps for one mesh and one number of times, and the problem that they began with."""

    depth: float
    alpha: float
    steps: StepPlan = field(default_factory=StepPlan)
    aim: float | None = None

    def is_near(self, other: Self) -> bool:
        ratio = max(self.depth / other.depth, other.depth / self.depth)
        return ratio < _OTHER_DEPTH and abs(self.alpha - other.alpha) < _OTHER_ALPHA


class SteppedCurves:
    """Collective."""

    def __init__(self, is_checked: bool) -> None:
        self._is_checked, self._known = is_checked, dict[tuple[Resolution, int], _Known]()
        self.changes = 0
        """How often it has changed its steps."""

    def curves(
        self, plan: SolvePlan, resolution: Resolution, times: Array, readout: Readout
    ) -> dict[str, Array]:
        (saved, which), points = np.unique(times, return_inverse=True), readout.points
        key, known = (resolution, len(saved)), _Known(_depth(plan), plan.equation.alpha)
        if (last := self._known.get(key)) and last.is_near(known):
            known = last
        is_checked = plan.method.is_checked and self._is_checked and known is not last
        method = replace(plan.method, is_checked=is_checked, repeated=known.steps, aim=known.aim)
        with discretize(plan.equation, resolution, plan.setup) as system:
            solver = TimeSolver(system, method.tolerance)
            solution = solver.solve(plan.times.with_save(saved), method)
            solver.add_fraction(solution)
        if solver.steps is not None and solver.steps is not known.steps:
            self.changes += last is not None
            aim = solution.info.get("steps_chosen_for", known.aim)
            self._known[key] = replace(known, steps=solver.steps, aim=aim)
        curves = {name: curve[which] for name, curve in solution.curves.unchecked.items()}
        u = solution.evaluate(points.T, saved) if len(points) else np.empty((len(saved), 0))
        return curves | readout.curves(u[which])


def _depth(plan: SolvePlan) -> float:
    """That of the thinnest front at the end, as a share of the body."""
    equation = plan.equation
    assert isinstance(equation, ScaledEquation)
    share = local_depths(equation, plan.times.end)[0].min() / np.ptp(equation.domain.bounds[:, 0])
    return float(plan.setup.comm.bcast(np.clip(share, 1e-9, 1e9)))
