"""The steady state, as the save time ∞; and the time lag of the amounts that grow for ever.

It is a solve of its own, at two times by which all has settled. Without decay it is the same state
for every α, so that solve has α = 1, where u settles exponentially and not like t^−α.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..discrete.system import discretize
from ..discrete.time_scales import all_courses
from ..engines.long_times import settling_time
from ..equations.of_problem import ProblemEquation
from ..exceptions import FracdiffError, InputError
from ..fields import Solution, at_times
from ..fields.curves import MASS, Curves, Kind, Output
from ..fields.errorbar import ErrorBar
from ..fractional import TimeGrid
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings, largest, total, warn
from ..problem import Reservoir
from .plan import SolvePlan

# The first of the two times is this many settling times. The slowest mode is then below e^−24.
_SETTLING_TIMES = 10.0
# With decay alone it is this many times 1/λ.
_LIFETIMES = 25.0
# A slow decay has to take this share for its flow to have digits. But a lag loses digits with the
# time, so that grows by at most the second factor.
_SEEN_DECAY, _LONGEST_FOR_DECAY = 1e-4, 1e5
# At such times rounding may keep a basis from a tolerance below this share of the accuracy.
_TOLERANCE = 1e-3
# u has settled if it changes by less than this share of the accuracy as the time doubles.
_SETTLED = 0.01
# If it has not, the times are made this much longer, so many times.
_LONGER, _MOST_TRIES = 30.0, 3
# An amount grows if it changes by this share of itself, and by more than rounding in the largest.
_GROWTH, _ROUNDING = 1e-6, 1e-11
# Steady flows balance to this share of the largest. So any amount that changes by more grows too.
_BALANCED = 1e-2

_AMOUNTS = (Kind.LOSS, Kind.GAIN, Kind.TAKEN)


def solve_steady(plan: SolvePlan, solve: Callable[[SolvePlan], Solution]) -> Solution:
    """The solution at the one time ∞. Collective."""
    tolerance = max(plan.method.tolerance, _TOLERANCE * plan.accuracy)
    late = replace(_ordinary(plan), method=replace(plan.method, tolerance=tolerance))
    with progress.stage("steady state"):
        time = _long_time(late)
        for _ in range(_MOST_TRIES):
            grid = TimeGrid(2 * time, save=[time, 2 * time], accuracy=plan.times.accuracy)
            try:
                with holding_warnings() as held:
                    found = solve(late.planned_for(grid))
            except FracdiffError as error:
                raise type(error)(
                    f"The steady state takes a solve to t = {2 * time:.3g}. {error} Or remove inf "
                    "from save."
                ) from None
            if _has_settled(found, plan.accuracy):
                break
            time *= _LONGER
        else:
            raise InputError(
                f"No steady state was found: u still changes at t = {found.times[-1]:.3g}. It may "
                "grow for ever, or creep as kappa falls to 0. Save a late time in place of inf."
            )
    for message in held:
        warn(f"In the steady state: {message}", plan.setup.comm)
    return _at_infinity(found, plan)


def _ordinary(plan: SolvePlan) -> SolvePlan:
    """The plan at α = 1, unless there is decay. It is refused if its limit cannot be known."""
    equation = plan.equation
    if not isinstance(equation, ProblemEquation):
        raise InputError("The save time inf needs a Problem. Save a late time instead.")
    problem = equation.problem
    reservoirs = [each for each in problem.boundary.values() if isinstance(each, Reservoir)]
    varying = ["a reservoir is sampled" for each in reservoirs if each.samples]
    varying += [f"{name} varies in time" for name, _ in all_courses(equation, plan.setup)]
    varying += ["the medium pulses"] * (problem.eta is not None)
    if varying:
        raise InputError(
            f"The steady state is found only for constant data, and here {varying[0]}. Save a "
            "late time in place of inf."
        )
    if any(store.order for own in problem.stores_by_zone.values() for store in own):
        raise InputError(
            "There is no steady state: a store with an order never fills. Remove inf from save."
        )
    if problem.decay:
        return plan
    if problem.alpha < 1 and any(each.flush for each in reservoirs):
        raise InputError(
            "For alpha < 1 the flow through a side fades, so a flushed reservoir ends at its fresh "
            "value. For the steady state, give the side that value; or remove inf from save."
        )
    # A slow store changes neither the state nor the lags, and would only make the solve long.
    pace = equation.medium_scales.diffusivity.min() / np.sum(np.ptp(problem.domain.bounds, 0) ** 2)
    ordinary = replace(problem.with_stores_no_slower_than(pace), alpha=1.0)
    return replace(plan, equation=equation.for_problem(ordinary))


def _long_time(plan: SolvePlan) -> float:
    equation, mesh = plan.equation, plan.resolution
    assert equation.problem is not None
    decay = equation.problem.decay
    with holding_warnings(), discretize(equation, mesh, plan.setup) as system:
        flushing = [
            system.pencil.volume / k.stated.flush for k in system.reservoirs if k.stated.flush
        ]
        time = _SETTLING_TIMES * (settling_time(system) + sum(flushing))
        time *= max(equation.problem.sizes.scales) ** 2 if equation.problem.sizes else 1.0
        is_closed = system.pencil.has_constant_nullspace
        load = system.algebraic.load(0.0)
        net, gross = total(plan.setup.comm, np.array([load.sum(), np.abs(load).sum()]))
    has_sink = decay or flushing or any(part.output for part in system.nonlinear_parts)
    if is_closed and not has_sink and abs(net) > _GROWTH * gross:
        raise InputError(
            "There is no steady state in a closed body that is fed or drained. Open a side, or "
            "remove inf from save."
        )
    if decay and (is_closed or equation.alpha < 1 or time > _LIFETIMES / decay):
        return _LIFETIMES / decay
    if decay:
        return float(np.clip(_SEEN_DECAY / decay, time, _LONGEST_FOR_DECAY * time))
    return time if np.isfinite(time) else plan.times.end


def _has_settled(found: Solution, accuracy: float) -> bool:
    comm, (earlier, later) = found.nodal.space.comm, found.nodal.states
    at_first = abs(found.info["initial_mass"]) / (largest(comm, found.mass) or 1.0)
    size = largest(comm, later) * max(1.0, at_first)
    flows = np.abs([*_growing(found.curves).values()])
    is_balanced = not len(flows) or abs(np.diff(found.mass)[0]) <= _BALANCED * flows.max()
    return is_balanced and largest(comm, later - earlier) <= _SETTLED * accuracy * size


def _at_infinity(found: Solution, plan: SolvePlan) -> Solution:
    """An amount that still grows is infinite. Only at α = 1, or with decay, is its rate not 0."""
    is_fading, growing = found.info["alpha"] != plan.equation.alpha, _growing(found.curves)
    last = at_times(found, found.times[-1:])
    curves = {name: curve.copy() for name, curve in last.curves.unchecked.items()}
    errors = {} if last.error is None else {k: e.copy() for k, e in last.error.curves.items()}
    for output in map(Output.named, curves):
        if output.name in growing:
            curves[output.name][:] = np.copysign(np.inf, growing[output.name])
        elif output.kind is not Kind.RATE:
            continue
        elif is_fading or Output.of_side(Kind.LOSS, output.side or "").name not in growing:
            curves[output.name][:] = 0.0
        else:
            continue
        errors |= {output.name: np.zeros(1)} if output.name in errors else {}
    info = found.info | {"alpha": plan.equation.alpha} | _lags(found, growing, is_fading)
    error = last.error and replace(last.error, curves=errors)
    return last.altered(
        times=np.array([np.inf]),
        problem=plan.equation.problem,
        info=info,
        error=error,
        curves=Curves(curves, found.curves.unbounded),
    )


def _growing(curves: Curves) -> dict[str, float]:
    """By name, how much each amount that has no limit has grown from the first time to the last."""
    amounts = {k: v for k, v in curves.unchecked.items() if Output.named(k).kind in _AMOUNTS}
    noise = _ROUNDING * np.abs([curves.unchecked[MASS.name], *amounts.values()]).max()
    changes = {name: later - earlier for name, (earlier, later) in amounts.items()}
    clear = {k: c for k, c in changes.items() if abs(c) > max(_GROWTH * abs(amounts[k][1]), noise)}
    least = _BALANCED * max(map(abs, clear.values()), default=np.inf)
    return {k: change for k, change in changes.items() if k in clear or abs(change) > least}


def _lags(found: Solution, growing: dict[str, float], is_fading: bool) -> dict[str, Any]:
    """Where the straight line of each side's amount meets the time axis.

    The lag is an integral of c u over the rate, so it has the errors of the mass and of the rate.
    """
    outputs = [each for each in map(Output.named, growing) if each.kind is Kind.LOSS and each.side]
    outputs = [each for each in outputs if each.name not in found.curves.meaningless]
    if not outputs:
        return {"lags": {}, "no_lags": "Nothing flows through a side in the steady state."}
    if is_fading:
        return {"lags": {}, "no_lags": "For α < 1 the amounts grow like t^α, at no constant rate."}
    lags, errors, bar = {}, {}, found.error
    for amount in outputs:
        rate = Output.of_side(Kind.RATE, side := amount.side or "").name
        flow = found.curves[rate][-1]
        lags[side] = float(found.times[0] - found.curves[amount.name][0] / flow)
        if bar is not None:
            steps = bar.by_cause.get("time", {}).get(amount.name, [0.0])[0]
            errors[side] = float(
                (bar.mass[0] + steps + abs(lags[side]) * bar.curves[rate][0]) / abs(flow)
            )
    return {"lags": lags} | ({"lag_errors": errors} if errors else {})


def with_steady_state(course: Solution, steady: Solution) -> Solution:
    """The `course` in time and then the steady state, on the mesh of the first. Collective."""
    nodal, other = course.nodal, steady.nodal
    layers = other.states.reshape(-1, other.space.local)
    on_mesh = replace(other, values=layers).on(nodal.space, [*range(len(layers))])
    stored = nodal.stored
    if stored is not None:
        stored = replace(stored, values=np.r_[stored.values, on_mesh[None, 1:]])
    ends, missing = steady.curves.unchecked, np.full(1, np.nan)
    curves = {k: np.r_[v, ends.get(k, missing)] for k, v in course.curves.unchecked.items()}
    lags = {k: steady.info[k] for k in ("lags", "lag_errors", "no_lags") if k in steady.info}
    return course.altered(
        times=np.r_[course.times, np.inf],
        values=np.r_[nodal.values, on_mesh[:1]],
        stored=stored,
        info=course.info | lags,
        error=course.error and steady.error and _joined(course.error, steady.error),
        curves=Curves(curves, course.curves.unbounded),
    )


def _joined(first: ErrorBar, second: ErrorBar) -> ErrorBar:
    """A solve that saves only t = 0 has no errors, and so does not list them."""
    count = len(first.mass)
    parts, curves = (
        {k: np.r_[a.get(k, np.zeros(count)), b.get(k, np.zeros(1))] for k in {**a, **b}}
        for a, b in ((first.parts, second.parts), (first.curves, second.curves))
    )
    periods = None if first.periods is None else np.r_[first.periods, np.inf]
    return ErrorBar(parts, curves, tuple(dict.fromkeys(first.unknown + second.unknown)), periods)
