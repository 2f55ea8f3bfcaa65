"""A run of bodies of many sizes: their curves with the error bar, and the fields of one body."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..engines.observers import Observers
from ..equations.of_problem import ProblemEquation
from ..exceptions import InputError
from ..fields import Solution
from ..fields.curves import MASS, Curves, Kind, Output
from ..fields.errorbar import ErrorBar
from ..fractional import TimeGrid
from ..plumbing.parallel import holding_warnings, warn
from ..plumbing.types import Array
from ..problem import Problem, Signal
from .many_bodies import ManyBodies, Named, interpolated, scales_with_time, smooth_grid
from .plan import SolvePlan

# The fields see the bath along straight lines, at these shares of the time from each sample on.
_SHARES = np.union1d(np.geomspace(1e-7, 1, 100), np.linspace(0, 1, 33)[1:])


def require_many_bodies(plan: SolvePlan) -> None:
    assert plan.equation.problem is not None
    ManyBodies(plan.equation.problem)
    for is_asked, what, cure in (
        (plan.setup.probes.outputs, "Probes and means are", "each size has its own u"),
        (plan.times.steps is not None, "Given steps are", "each size needs its own"),
        (plan.equation.resolves_periods, "A fine solve is", "each size has other periods"),
    ):
        if is_asked:
            raise InputError(f"{what} not supported with a spread of sizes: {cure}. Leave one out.")


def solve_sizes(
    plan: SolvePlan, observers: Observers, solve: Callable[[SolvePlan, Observers], Solution]
) -> Solution:
    """`solve` is for a single body. Collective."""
    problem = plan.equation.problem
    assert problem is not None
    require_many_bodies(plan)
    bodies, single = ManyBodies(problem), _SingleBodies(plan, solve)
    times = plan.times.save_times(problem.alpha)
    with holding_warnings() as held:
        in_bath = _bath_times(bodies, times[-1])
        everywhen = np.r_[times, in_bath]
        found = bodies.curves(single.curves(), everywhen) if times[-1] else {}
        errors = _errors(bodies, single, everywhen, found) if plan.estimate and found else {}
        values = [
            c[len(times) :] for k, c in found.items() if Output.named(k).kind is Kind.SIDE_VALUE
        ]
        body = bodies.one_body(Signal(in_bath, values[0]) if values else None)
        own = replace(plan_for(plan, body, plan.times.with_save(times)), estimate=False)
        solution = solve(own, replace(observers, wants_lines=False))
    for message in list(dict.fromkeys(held))[:1]:  # The other sizes' are much the same.
        warn(message, plan.setup.comm)
    curves = {name: curve[: len(times)] for name, curve in found.items()}
    solution = solution.altered(
        problem=problem,
        curves=Curves(curves, solution.curves.unbounded) if curves else solution.curves,
        error=_error_bar(errors, len(times), single.unknown) if errors else None,
    )
    observers.write(solution)
    return solution


def plan_for(plan: SolvePlan, problem: Problem, times: TimeGrid) -> SolvePlan:
    assert isinstance(plan.equation, ProblemEquation)
    return replace(plan, equation=plan.equation.for_problem(problem)).planned_for(times)


def _bath_times(bodies: ManyBodies, end: float) -> Array:
    if bodies.bath is None:
        return np.empty(0)
    samples = bodies.bath[2].samples
    stops = np.union1d([0, end], [t for t in (samples.times if samples else ()) if t < end])
    return np.r_[0, (stops[:-1, None] + np.outer(np.diff(stops), _SHARES)).ravel()]


class _SingleBodies:
    """It solves each once, and gives its curves as they are, or moved by one cause's errors."""

    def __init__(self, plan: SolvePlan, solve: Callable[[SolvePlan, Observers], Solution]) -> None:
        self._plan, self._solve = plan, solve
        self._solved: list[tuple[Array, Named, ErrorBar | None]] = []
        self._calls = 0

    @property
    def causes(self) -> list[str]:
        return list(dict.fromkeys(k for _, _, bar in self._solved if bar for k in bar.by_cause))

    @property
    def unknown(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(k for _, _, bar in self._solved if bar for k in bar.unknown))

    def curves(self, cause: str | None = None) -> Callable[[Problem, Array], Named]:
        """For one pass over the bodies, which always asks for them in the same order."""
        self._calls = 0
        return partial(self._curves, cause)

    def _curves(self, cause: str | None, problem: Problem, times: Array) -> Named:
        if self._calls == len(self._solved):
            self._solved.append(self._new(problem, np.unique(times[times > 0])))
        saved, curves, bar = self._solved[self._calls]
        self._calls += 1
        errors = bar.by_cause.get(cause or "", {}) if bar else {}
        moved = {name: curve + errors.get(name, 0.0) for name, curve in curves.items()}
        if np.isin(times, saved).all():
            return {name: curve[np.searchsorted(saved, times)] for name, curve in moved.items()}
        return interpolated(moved, saved, times)

    def _new(self, problem: Problem, times: Array) -> tuple[Array, Named, ErrorBar | None]:
        is_smooth = scales_with_time(problem) and not problem.is_nonlinear
        times = min(times, smooth_grid(times), key=len) if is_smooth else times
        grid = TimeGrid(times[-1], save=np.r_[0, times], accuracy=self._plan.times.accuracy)
        found = self._solve(plan_for(self._plan, problem, grid), Observers())
        return found.times, found.curves.unchecked, found.error


def _errors(
    bodies: ManyBodies, single: _SingleBodies, times: Array, found: Named
) -> dict[str, Named]:
    """By cause. The bath's own steps count under time, and a spread's cut under the mesh."""

    def change(other: Named) -> Named:
        return {
            k: np.nan_to_num(np.abs(other[k] - curve)) * (times > 0) for k, curve in found.items()
        }

    errors = {cause: change(bodies.curves(single.curves(cause), times)) for cause in single.causes}
    if (sizes := bodies.problem.sizes) is not None and any(sizes.tails):
        wider = ManyBodies(replace(bodies.problem, sizes=sizes.with_heavier_tails()))
        of_cut = change(wider.curves(single.curves(), times))
        errors["mesh"] = {k: e + errors.get("mesh", {}).get(k, 0.0) for k, e in of_cut.items()}
    if bodies.bath is not None:
        of_steps = change(bodies.curves(single.curves(), times, extrapolate=False))
        errors["time"] = {k: e + errors.get("time", {}).get(k, 0.0) for k, e in of_steps.items()}
    return errors


def _error_bar(errors: dict[str, Named], count: int, unknown: tuple[str, ...]) -> ErrorBar:
    by_cause = {cause: {k: e[:count] for k, e in own.items()} for cause, own in errors.items()}
    names = [name for name in next(iter(by_cause.values())) if name != MASS.name]
    curves = {name: np.sum([own[name] for own in by_cause.values()], axis=0) for name in names}
    of_mass = {cause: own[MASS.name] for cause, own in by_cause.items()}
    return ErrorBar(of_mass, curves, unknown, by_cause=by_cause)
