"""The curves of one problem after another, where they take steps in time.

A run's second pass would make its curves jump as the parameters change, and its companion doubles
its cost. So a fit takes the companion's scheme alone, on longer steps. Those are checked against a
run whenever the fronts or α have changed much, and shortened if they miss the accuracy.
"""

from dataclasses import replace

import numpy as np

from ...discrete.equation import ScaledEquation
from ...discrete.system import discretize
from ...engines.methods import Method
from ...engines.solver import TimeSolver
from ...error_control import tuning
from ...error_control.fronts import local_depths
from ...error_control.reference import ReferenceSolver
from ...plumbing.types import Array
from ...problem.meshers import Resolution
from ...solving.plan import SolvePlan
from .readout import Readout

# Steps that leave the error e in a scheme of order 2 leave about e^(3/2) in one of order 3.
_ORDER_RATIO = 2 / 3


class SteppedCurves:
    """Collective."""

    def __init__(self, is_checked: bool) -> None:
        self._is_checked, self._aim = is_checked, np.inf
        """The second is the accuracy that steps are chosen for, as if the order were 2."""
        self._checked: set[tuple[int, int]] = set()
        self.changes = 0
        """How often it has shortened its steps."""

    def curves(
        self, plan: SolvePlan, resolution: Resolution, times: Array, readout: Readout
    ) -> dict[str, Array]:
        (saved, which), points = np.unique(times, return_inverse=True), readout.points
        with discretize(plan.equation, resolution, plan.setup) as system:
            solver, method = TimeSolver(system, plan.method.tolerance), plan.method
            if plan.times.steps is None:
                self._check(plan, solver)
                method = self._method(plan)
            solution = solver.solve(plan.times.with_save(saved), method)
            solver.add_fraction(solution)
            solver.warn_beyond_laws(solution)
        curves = {name: curve[which] for name, curve in solution.curves.unchecked.items()}
        u = solution.evaluate(points.T, saved) if len(points) else np.empty((len(saved), 0))
        return curves | readout.curves(u[which])

    def _method(self, plan: SolvePlan) -> Method:
        aim = min(self._aim, 2 * plan.method.accuracy**_ORDER_RATIO)
        return replace(plan.method, accuracy=aim, is_checked=False)

    def _check(self, plan: SolvePlan, solver: TimeSolver) -> None:
        equation, accuracy = plan.equation, plan.method.accuracy
        assert isinstance(equation, ScaledEquation)
        length = np.ptp(equation.domain.bounds[:, 0])
        depth = np.clip(local_depths(equation, plan.times.end)[0].min() / length, 1e-9, 1e9)
        regime = plan.setup.comm.bcast((round(np.log2(depth)), round(4 * equation.alpha)))
        if not self._is_checked or regime in self._checked:
            return
        self._checked.add(regime)
        reference = ReferenceSolver(equation, plan.setup, plan.method)
        sampled = reference.sample(solver)
        while (method := self._method(plan)).accuracy > accuracy:
            error = reference.time_error(solver.solve(plan.times, method), sampled)
            if not (excess := sampled.relative(np.abs(error.value)).max() / accuracy) > 1:
                return
            self._aim = max(method.accuracy / (tuning.OVERSHOOT * excess) ** _ORDER_RATIO, accuracy)
            self.changes += 1
