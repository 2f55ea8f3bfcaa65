"""A fit's forward model: from a problem and some times to its curves."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...cell import CellSolution
from ...discrete.loads import InputCache
from ...discrete.probes import Means, Points
from ...discrete.term import SELF_ADJOINT, Trait
from ...engines.transfer_function import UniformStore
from ...equations.fine import FineEquation
from ...equations.homogenized import HomogenizedEquation, check_model
from ...equations.zone_cells import CellMesh
from ...exceptions import InputError, NoReducedModel, SolverError
from ...fractional import TimeGrid
from ...fractional.grid import SAME_TIME
from ...fractional.krylov import spread
from ...plumbing import checks
from ...plumbing.parallel import holding_warnings, together
from ...plumbing.types import Array
from ...problem import Problem
from ...solving.driver import run
from ...solving.many_bodies import ManyBodies
from ...solving.model_choice import needs_memory, require_no_lag
from ...solving.plan import SolveOptions, SolvePlan, plan_solve
from .cache import ModelCache, Scaling
from .mesh import FrontSizes
from .readout import Readout, distinct_places
from .reduced import ReducedCurves
from .scaling import ScaledCells
from .stepped import SteppedCurves

# The accuracy and the tolerance of a rough model.
_ROUGH_ACCURACY, _ROUGH_TOLERANCE = 0.03, 1e-4
# The error is estimated at about twice these many places and times, and interpolated between.
_MOST_PLACES, _MOST_JUDGED_TIMES = 12, 100


class Instrumented(NamedTuple):
    """A problem, with the points and the regions in which u is followed."""

    problem: Problem
    probes: Points = None
    means: Means = None


class ForwardModel:
    """Solves one problem after another, sharing their meshes and bases (see cache.py). Collective.

    It is exact in time, and takes `steps`, or else chooses them, only where that is not possible.
    """

    _KIND = ReducedCurves

    def __init__(
        self,
        options: SolveOptions,
        *,
        fine: bool = False,
        model: str = "auto",
        cells: Mapping[str, CellMesh | CellSolution] | None = None,
        steps: TimeGrid | None = None,
        step_accuracy: float | None = None,
    ) -> None:
        self._options, self._fine, self._model, self._is_rough = options, fine, model, False
        self._steps, self._step_accuracy = steps, step_accuracy
        self.has_memory = model == "memory"
        """With "auto", memory is taken for good once it is needed, so the curves jump only once."""
        self._falls_back = False
        """Likewise it keeps to steps, once the reduced model has failed."""
        self._cells, self._inputs = ScaledCells(cells or {}, options), InputCache()
        self.cache, self._stepped = ModelCache(self._KIND, False), SteppedCurves(is_checked=True)
        self.warnings: list[str] = []
        """Those of the last call."""
        self.solved: dict[Any, Any] = {}
        """For the simulations that share its results."""

    @property
    def jumps(self) -> int:
        """How often it has changed its mesh, steps or model, which makes the curves jump."""
        return self.cache.mesh_changes + self._stepped.changes + self.has_memory + self._falls_back

    @cached_property
    def rough(self) -> "ForwardModel":
        """Another, right to a few percent, for a look at values that may be far off."""
        other, tolerance = copy.copy(self), max(self._options.tolerance, _ROUGH_TOLERANCE)
        other._is_rough, other._options = True, replace(self._options, tolerance=tolerance)
        other.cache, other._stepped = ModelCache(self._KIND, True), SteppedCurves(is_checked=False)
        other.solved = {}
        return other

    def __call__(
        self,
        build: Callable[[], Instrumented],
        times: Array,
        positions: Array | None = None,
        smooth: bool = True,
        scaling: Scaling | None = None,
        store: UniformStore | None = None,
    ) -> dict[str, Array]:
        """Every curve at any times from 0 on; with a row of `positions` for each, u there too.

        Unless they have to be `smooth` enough for an optimizer, a smaller basis serves. To `build`
        and plan the problem takes five times as long as its curves, which `scaling` may save. A
        `store` is added at no cost, if the problem `takes_a_uniform_store`.
        """
        if not (np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
            raise InputError("The times must be 0 or later, and at least one must be after 0.")
        curves = None
        if scaling and not self._falls_back:
            with suppress(SolverError), holding_warnings():
                curves = self.cache.solve_scaled(scaling, times, smooth, store)
        if curves is None:
            with together(self._options.comm):
                problem, probes, means = build()
            if problem.sizes is not None:
                return self._of_many_bodies(problem, times, probes or means, positions, smooth)
            with holding_warnings() as held:
                plan = self._plan(problem, times, probes, means)
                readout = Readout(problem, plan.setup.probes, positions).with_store(store)
                curves = self._solve(plan, times, readout, smooth, scaling)
            entry = self.cache.entries[0]
            entry.warnings = [*(entry.mesh.warnings if entry.mesh else []), *held]
        self.warnings = self.cache.entries[0].warnings
        return curves

    def _of_many_bodies(
        self, problem: Problem, times: Array, places: Any, positions: Array | None, smooth: bool
    ) -> dict[str, Array]:
        if places or positions is not None:
            raise InputError(
                "Probes, means and profiles are not supported with a spread of sizes: each size "
                "has its own u. Leave one out."
            )

        def solve(body: Problem, at: Array) -> dict[str, Array]:
            return self(lambda: Instrumented(body), at, None, smooth)

        return ManyBodies(problem).curves(solve, times)

    def _solve(
        self, plan: SolvePlan, times: Array, readout: Readout, smooth: bool, scaling: Scaling | None
    ) -> dict[str, Array]:
        if plan.times.steps is None and not plan.method.uses_newton:
            try:
                if not self._falls_back:
                    return self.cache.solve(plan, times, readout, smooth, scaling)
            except NoReducedModel:
                if plan.method.fallback is None:
                    raise
                # A search fails at values that are far off, and need not be smooth.
                self._falls_back = not self._is_rough
            plan = replace(plan, method=plan.method.fallback or plan.method)
        if readout.store is not None:
            raise SolverError("Only the reduced model can add a store to its curves.")
        resolution = self.cache.mesh_for(plan, FrontSizes.of(plan))
        return self._stepped.curves(plan, resolution, times, readout)

    def meets_accuracy(self, problem: Problem, times: Array) -> bool:
        """Whether the accuracy covers all of the error: it chooses the mesh and any steps, and
        nothing is homogenized.
        """
        with holding_warnings():
            plan = self._plan(problem, times, None, None)
        return plan.chooses_mesh and plan.times.steps is None and not self.homogenizes(problem)

    def homogenizes(self, problem: Problem) -> bool:
        return bool(problem.body.periodic) and not self._fine

    def is_autonomous(self, problem: Problem) -> bool:
        """Whether the problem is linear, with data that are constant in time."""
        with holding_warnings():
            equation = self._equation(problem)
        return not equation.input_count and equation.has(Trait.AUTONOMOUS | Trait.SEPARABLE)

    def takes_a_uniform_store(self, problem: Problem) -> bool:
        """Whether its curves come from a `TransferFunction`."""
        with holding_warnings():
            is_symmetric = self._equation(problem).has(SELF_ADJOINT)
        return is_symmetric and self.is_autonomous(problem) and not self._falls_back

    def takes_sizes(self, problem: Problem) -> bool:
        return self._steps is None and not (self._fine and problem.body.periodic)

    def _equation(self, problem: Problem) -> FineEquation | HomogenizedEquation:
        return FineEquation(problem) if self._fine else HomogenizedEquation(problem)

    def errors(
        self, built: Instrumented, times: Array, positions: Array | None
    ) -> dict[str, dict[str, Array]]:
        """For each cause, what a run on the same mesh gives as the error of each curve of a call.

        That run's warnings become `warnings`.
        """
        problem, probes, means = built
        places, place_of_row = distinct_places(positions, problem)
        judged = places[spread(len(places), _MOST_PLACES)] if len(places) else places
        at_places = {f"u at {checks.point(place)}, {k}": place for k, place in enumerate(judged)}
        with holding_warnings() as self.warnings:
            plan = self._plan(problem, times, {**(probes or {}), **at_places}, means)
            if self._model == "auto":  # Only here, since a search passes through any values.
                require_no_lag(plan)
            if problem.sizes is None:
                resolution = self.cache.mesh_for(plan, FrontSizes.of(plan))
                plan = replace(plan, resolution=resolution, chooses_mesh=False)
            later = np.unique(times[times > 0])
            saves = plan.times.with_save(later[spread(len(later), _MOST_JUDGED_TIMES)])
            solution = run(replace(plan.at_times(saves), estimate=True, checks_error=True))
        assert solution.error is not None
        found = {}
        for cause, curves in solution.error.by_cause.items():
            errors = {
                k: np.interp(times, solution.times, e) * (times > 0) for k, e in curves.items()
            }
            if positions is not None:  # Each row takes the error at the nearest judged place.
                nearest = scipy.spatial.KDTree(judged).query(places)[1][place_of_row]
                of_places = np.array([errors.pop(name, 0 * times) for name in at_places])
                errors["u"] = of_places[nearest, np.arange(len(times))]
            found[cause] = errors
        return found

    def _plan(self, problem: Problem, times: Array, probes: Points, means: Means) -> SolvePlan:
        """With constant data and no flow, one time a decade is enough to choose a mesh by."""
        equation = self._equation(problem)
        if not self._fine:
            check_model(problem, self._model)
        first, last = times[times > 0].min(), times.max()
        few = np.geomspace(first, last, 2 + int(np.log10(last / first)))
        if equation.input_count or not equation.has(Trait.SYMMETRIC):
            few = np.unique(times[times > 0])
        grid = TimeGrid(last, save=few, accuracy=None if self._is_rough else self._step_accuracy)
        if self._steps is not None and not equation.has(Trait.SEPARABLE):
            if last > self._steps.end * (1 + SAME_TIME):
                raise InputError(
                    f"The steps end at {self._steps.end:g}, before the time {last:g}. Raise end."
                )
            grid = self._steps.with_save(few)
        plan = plan_solve(equation, grid, replace(self._options, probes=probes, means=means))
        plan = replace(plan, setup=replace(plan.setup, inputs=self._inputs))
        if self._is_rough and plan.chooses_mesh:
            plan = replace(plan, request=replace(plan.request, accuracy=_ROUGH_ACCURACY))
        if self._is_rough:
            plan = replace(plan, method=replace(plan.method, accuracy=_ROUGH_ACCURACY))
        if self._fine:
            return plan
        plan = plan.with_cells(self._cells(problem))
        self.has_memory = self.has_memory or (self._model == "auto" and needs_memory(plan))
        return plan.with_memory() if self.has_memory else plan
