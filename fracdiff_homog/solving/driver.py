"""The road that every solve takes: equation → discrete system → engine → solution.

Error control wraps it from outside, to choose the mesh before and to judge the result after.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from ..discrete.equation import Equation, ScaledEquation
from ..discrete.features import FeatureCache
from ..discrete.loads import InputCache
from ..discrete.probes import Probes
from ..discrete.system import discretize
from ..engines import Checkpoint
from ..engines.newton_stepper import StepFailure
from ..engines.observers import Observers
from ..engines.solver import TimeSolver
from ..equations.of_problem import ProblemEquation
from ..error_control.comparison import Comparison
from ..error_control.reference import ReferenceSolver
from ..error_control.refinement import RefinementResult, refine_until
from ..error_control.spectra import SpectrumReference
from ..exceptions import InputError, NoReducedModel
from ..fields import Solution, at_times, hdf5
from ..fields.errorbar import ErrorBar
from ..fractional import TimeGrid
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings, warn
from ..plumbing.types import Array
from ..problem import Box, Problem
from ..problem.meshers import Resolution
from . import resuming
from .assessment import Assessment
from .data_error import add_data_error, require_intake
from .lines import dense_curves
from .own_curves import Named
from .plan import SolveOptions, SolvePlan, plan_solve
from .sizes import solve_sizes
from .steady import solve_steady, with_steady_state

Timing = Callable[[str], AbstractContextManager[object]]


def solve(
    equation: Equation, times: TimeGrid, options: SolveOptions, observers: Observers | None = None
) -> Solution:
    """Collective."""
    return run(plan_solve(equation, times, options), observers)


def run(
    plan: SolvePlan, observers: Observers | None = None, timing: Timing = nullcontext
) -> Solution:
    """`timing` is entered, by name, for the work that only serves the error bar. Collective."""
    observers = observers or Observers()
    if not plan.times.steady:
        return _in_time(plan, observers, timing)
    if plan.own.thresholds and not plan.times.save:
        raise InputError("A threshold is looked for up to the last finite save time. Add one.")
    solution = solve_steady(plan, lambda late: _by_any_method(late, Observers(), timing))
    replace(plan.own, thresholds={}).add_to(solution)
    if plan.times.save:
        course = _in_time(plan.at_times(plan.times.with_save(plan.times.save)), observers, timing)
        solution = with_steady_state(course, solution)
    observers.write(solution)
    return solution


def _in_time(plan: SolvePlan, observers: Observers, timing: Timing) -> Solution:
    saves = plan.times.save_times(plan.equation.alpha)
    if plan.own.thresholds:
        near = [_times_around(name, plan) for name in plan.own.thresholds]
        plan = plan.at_times(plan.times.with_save(np.concatenate([saves, *near])))
        if observers.xdmf_times is None:
            observers = replace(observers, xdmf_times=saves)
    solution = _by_any_method(plan, observers, timing)
    if plan.own.curves or plan.own.thresholds:
        plan.own.add_to(solution)
    return at_times(solution, saves) if plan.own.thresholds else solution


def _times_around(threshold: str, plan: SolvePlan) -> Array:
    """Those that the solve has to save as well, so that its accuracy covers the crossing."""

    def curves_at(times: Array) -> Named:
        grid = plan.times.with_save(times)
        if grid.steps is None:
            grid = TimeGrid(times[-1], save=times, accuracy=grid.accuracy)
        search = replace(plan.at_times(grid), estimate=False, checks_error=False)
        with holding_warnings(), progress.stage(f"the threshold {threshold}"):
            return _by_any_method(search, Observers(), nullcontext).curves.unchecked

    saves, end = plan.times.save_times(plan.equation.alpha), plan.times.end
    with holding_warnings():
        times = plan.own.bracket(threshold, curves_at, np.union1d(saves, [end]))["t"]
    if len(times) > 2:  # It holds from the start, or never.
        return times[[0, -1]]
    return np.linspace(2 * times[0] - times[1], 2 * times[1] - times[0], 7).clip(0, end)


def _by_any_method(plan: SolvePlan, observers: Observers, timing: Timing) -> Solution:
    if plan.equation.problem is not None and plan.equation.problem.sizes is not None:
        return solve_sizes(plan, observers, partial(_by_any_method, timing=timing))
    try:
        return _run(plan, observers, timing)
    except NoReducedModel:
        if plan.method.fallback is None:
            raise
        return _run(replace(plan, method=plan.method.fallback), observers, timing)


def _run(plan: SolvePlan, observers: Observers, timing: Timing) -> Solution:
    if observers.checkpoint is not None:
        plan = resuming.with_its_tensor(plan, observers.checkpoint)
    comparison = comparison_for(plan) if plan.chooses_mesh or plan.checks_error else None
    if observers.checkpoint is not None:
        plan = resuming.adapted(plan, observers.checkpoint)
        if comparison and observers.checkpoint.defaults != hdf5.DEFAULTS:
            comparison.is_sparing = False  # Its files are for the meshes of release 1.2.
    with progress.stage(f"{plan.equation.name} problem"), _keeping_results(observers):
        with _on_its_mesh(plan, comparison, observers.checkpoint) as (solver, chosen):
            if not (chosen and chosen.follows_fronts):
                for message in solver.system.resolution_warnings:
                    warn(message, plan.setup.comm)
            solution = _solution(plan, solver, chosen, observers)
            require_intake(solver.system.samplers)
            if observers.wants_lines:
                with timing("figures"):
                    solution.nodal.lines = dense_curves(plan, solver)
            if comparison is None or not plan.checks_error:
                solution.error = ErrorBar({"mesh": np.zeros(1)}) if plan.estimate else None
                return solution
            with timing("error_bar"):
                assessment = Assessment(plan, comparison, solver, solution, chosen)
                doubts = [
                    share for each in solver.system.samplers for share in each.doubts.values()
                ]
        with timing("error_bar"), progress.stage("error bar"):  # With the matrices freed.
            solution.error = assessment.finish(partial(timing, "model_error"))
    add_data_error(plan, solution, doubts)
    return solution


@contextmanager
def _keeping_results(observers: Observers) -> Iterator[None]:
    """If the steps fail, the file gets what was saved by then, on whichever mesh that was."""
    try:
        yield
    except StepFailure as failure:
        if failure.solution is not None:
            observers.write(failure.solution)
        raise


def run_from(plan: SolvePlan, variants: list[Problem]) -> list[Solution]:
    """Problems that differ in initial data alone, from one assembly and factorisation."""
    solutions = []
    with (
        progress.stage(f"{plan.equation.name} problem"),
        discretize(plan.equation, plan.resolution, plan.setup) as system,
    ):
        for variant in variants:
            solver = TimeSolver(system.starting_from(variant.initial_u), plan.method.tolerance)
            solutions.append(solver.solve(plan.times, plan.method))
            solutions[-1].problem = variant
    return solutions


def comparison_for(plan: SolvePlan) -> Comparison:
    assert isinstance(plan.equation, ScaledEquation)
    kind = SpectrumReference if plan.is_spectrum else ReferenceSolver
    reference = kind(plan.equation, plan.setup, plan.method)
    return Comparison(plan.equation, plan.setup, reference, plan.accuracy, plan.method.tolerance)


def halved_as_asked(plan: SolvePlan, chosen: Resolution) -> Resolution:
    for _ in range(plan.request.refine):
        plan.require_memory(chosen := chosen.halved())
    return chosen


@contextmanager
def _on_its_mesh(
    plan: SolvePlan, comparison: Comparison | None, checkpoint: Checkpoint | None
) -> Iterator[tuple[TimeSolver, RefinementResult | None]]:
    """The solver on the mesh that was given; or on the chosen one, with how that was judged."""
    resolution = plan.resolution
    if plan.chooses_mesh and comparison is not None:
        with refine_until(comparison, resolution.degree, plan.require_memory, checkpoint) as chosen:
            system = chosen.solver.system
            resolution = halved_as_asked(plan, system.resolution)
            if checkpoint is not None:
                resolution = resuming.mesh_to_continue_on(
                    plan, checkpoint, resolution, system.space.cell_total
                )
            if resolution == system.resolution:
                for message in chosen.warnings:
                    warn(message, plan.setup.comm)
                yield chosen.solver, chosen
                return
    with discretize(plan.equation, resolution, plan.setup) as system:
        yield TimeSolver(system, plan.method.tolerance), None


def _solution(
    plan: SolvePlan, solver: TimeSolver, chosen: RefinementResult | None, observers: Observers
) -> Solution:
    """The solve by which the mesh was chosen may already be the one that was asked for."""
    solution = chosen.sampled.solution if chosen else None
    is_costly = plan.method.uses_newton and observers.watch is None
    if chosen and solution is not None and (is_costly or not observers.follow):
        for message in chosen.sampled.warnings:
            warn(message, plan.setup.comm)
    else:
        if plan.method.steps_on_mesh:
            solver.system.pencil.release()  # The reference solve's factorisations do not serve.
        solution = solver.solve(plan.times, plan.method, observers)
    solver.add_fraction(solution)
    if plan.method.uses_newton:  # With its curves, which alone have the mass of an isotherm.
        observers.write(solution)
    plan.setup.probes.warn_if_lost(solution)
    if solution.problem is not None:
        # Without the inputs' quadratures, which the solution would otherwise keep in memory.
        lean = replace(plan, setup=replace(plan.setup, inputs=InputCache()))
        solution.nodal.solve_again = partial(_on_moved_box, lean, solver.system.resolution)
    return solution


def _on_moved_box(plan: SolvePlan, resolution: Resolution, moved: Problem) -> Solution:
    """The same solve for a problem on a slightly different box, with the mesh stretched to it."""
    equation, box = plan.equation, plan.equation.domain
    assert isinstance(equation, ProblemEquation) and isinstance(box, Box)
    ends = zip(box.mesher.axes(resolution), box.bounds.T, moved.domain.bounds.T)
    stretched = Resolution.of_nodes([np.interp(*axis) for axis in ends], resolution.degree)
    features = FeatureCache(moved.domain.bounds, plan.setup.comm)
    setup = replace(plan.setup, features=features, probes=Probes.of(None, moved.domain))
    with discretize(equation.for_problem(moved), stretched, setup) as system:
        return TimeSolver(system, plan.method.tolerance).solve(plan.times, plan.method)
