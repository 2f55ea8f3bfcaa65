"""The curves of one problem after another, where they take steps in time.

Steps that were chosen afresh would make the curves jump as the parameters change. So each solve
repeats those of the last, for as long as they suit it.
"""

from dataclasses import replace

import numpy as np

from ...discrete.system import discretize
from ...engines.solver import TimeSolver
from ...fractional.controller import StepPlan
from ...plumbing.types import Array
from ...problem.meshers import Resolution
from ...solving.plan import SolvePlan
from .readout import Readout


class SteppedCurves:
    """Collective."""

    def __init__(self, is_checked: bool) -> None:
        self._is_checked = is_checked
        self._known: dict[tuple[Resolution, int], tuple[StepPlan, float | None]] = {}
        """By the mesh and the number of times: the steps, and the accuracy that they aim at."""
        self.changes = 0
        """How often it has changed its steps."""

    def curves(
        self, plan: SolvePlan, resolution: Resolution, times: Array, readout: Readout
    ) -> dict[str, Array]:
        (saved, which), points = np.unique(times, return_inverse=True), readout.points
        steps, aim = self._known.get(key := (resolution, len(saved)), (StepPlan(), None))
        is_checked = plan.method.is_checked and self._is_checked and key not in self._known
        method = replace(plan.method, is_checked=is_checked, repeated=steps, aim=aim)
        with discretize(plan.equation, resolution, plan.setup) as system:
            solver = TimeSolver(system, method.tolerance)
            solution = solver.solve(plan.times.with_save(saved), method)
            solver.add_fraction(solution)
        self.changes += key in self._known and solver.steps not in (None, steps)
        self._known[key] = solver.steps or steps, solution.info.get("steps_chosen_for", aim)
        curves = {name: curve[which] for name, curve in solution.curves.unchecked.items()}
        u = solution.evaluate(points.T, saved) if len(points) else np.empty((len(saved), 0))
        return curves | readout.curves(u[which])
