"""The curves between the save times, for figures. It is one more solve, on the same mesh."""

from dataclasses import replace

import numpy as np

from ..discrete.time_scales import stops_for_steps
from ..engines.solver import TimeSolver
from ..exceptions import SolverError
from ..fields.curves import Kind, Output
from ..fractional.grid import suits_log_axis
from ..plumbing.parallel import holding_warnings, together
from ..plumbing.types import Array
from .plan import SolvePlan

# So many times make a line look smooth. With half as many save times, those alone do.
_TIMES = 120
# The lines are left out where they would cost more than drawing does: beyond so many values of u,
# or so many times fewer if the solve takes steps on the mesh.
_MOST_VALUES, _COST_OF_STEPS = 2e6, 10
# A line takes this share of the run to follow a jump in the data.
_JUMP = 2e-3


def dense_curves(plan: SolvePlan, solver: TimeSolver) -> dict[str, Array] | None:
    """t and each curve, or None if they are not needed or too costly. Collective."""
    saves, system = plan.times.save_times(plan.equation.alpha), solver.system
    cost = _TIMES * system.space.size * system.layers
    cost *= _COST_OF_STEPS if plan.method.steps_on_mesh else 1
    stops = stops_for_steps(plan.equation, plan.setup)
    is_dense = len(saves) > _TIMES / (1 if len(stops) else 2)
    if is_dense or len(stops) > _TIMES or cost > _MOST_VALUES or not saves[-1]:
        return None
    first, last = saves[saves > 0][0], saves[-1]
    times = np.linspace(0, last, _TIMES)
    if suits_log_axis(saves):
        times = np.geomspace(first, last, _TIMES)
    times = np.union1d(times, np.r_[stops, stops + _JUMP * last].clip(times[0], last))
    method = replace(plan.method, is_checked=False, needs_time_error=False)
    try:
        with holding_warnings():
            solution = solver.solve(plan.times.with_save(times), method)
    except SolverError:  # The save times are joined by straight lines then.
        return None
    solver.add_fraction(solution)
    with together(plan.setup.comm):
        curves = plan.own.with_values({**solution.curves.unchecked, "t": solution.times})
    # The mesh was not chosen for the times before the first, and a rate is the first to show that.
    for name in (name for name in curves if Output.named(name).kind is Kind.RATE):
        curves[name] = np.where(solution.times < first, np.nan, curves[name])
    return curves
