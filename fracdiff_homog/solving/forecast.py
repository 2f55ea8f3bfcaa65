"""The curves of one problem after another, as a fit asks for them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..cell import CellSolution
from ..discrete.equation import Trait
from ..discrete.loads import InputCache
from ..discrete.probes import Points, Probes
from ..discrete.system import DiscreteSystem
from ..discrete.time_scales import shortest_time
from ..engines.methods import DEFAULT_TOLERANCE
from ..engines.solver import TimeSolver
from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation, check_model
from ..equations.of_problem import ProblemEquation
from ..equations.zone_cells import CellMesh
from ..error_control.fronts import layer_widths, local_depths
from ..error_control.refinement import refine_until
from ..exceptions import InputError, SolverError
from ..fractional import TimeGrid
from ..fractional.grid import SAME_TIME
from ..plumbing import callables
from ..plumbing.parallel import WORLD, Comm, holding_warnings, warn
from ..plumbing.types import Array, PetscOptions
from ..problem import Box, Problem
from ..problem.domains import Resolution
from .driver import comparison_for, halved_as_asked
from .plan import MeshRequest, SolveOptions, SolvePlan, plan_solve
from .reuse import CellCache, kappa_scale_factor
from .stepped_forecast import SteppedForecast

# Many times are interpolated from this many to a decade, which leaves about 1e-7.
_TIMES_A_DECADE = 32
# By dimension. A mesh is chosen for fronts this much thinner than those of the present problem, so
# that it serves the next ones too; and it is kept until they are this much thicker.
_THINNER, _THICKER = {1: 10.0, 2: 2.0, 3: 1.5}, {1: 1e4, 2: 30.0, 3: 8.0}
# Earlier times cost more steps, so with Newton's stepper it is at most this much thinner.
_THINNER_BY_STEPS = 2.0
# It also serves Péclet numbers that are higher by this factor. The error of a travelling front
# grows like its cube, at most.
_HIGHER_PECLET = 2.0
# A basis serves for a κ within this factor of its own.
_LARGEST_FACTOR = 1e6
# A curve that is only shown needs a basis whose error is this share of the accuracy.
_BELOW_ACCURACY = 1e-3
# The accuracy and the tolerance of a rough forecaster.
_ROUGH_ACCURACY, _ROUGH_TOLERANCE = 0.03, 1e-4


class Forecaster:
    """It keeps its mesh while that resolves the fronts, so that curves are smooth in the data, and
    its reduced model while only α and the scale of κ change. Collective.

    It is exact in time, and takes `steps`, or else chooses them, only where that is not possible.
    """

    def __init__(
        self,
        mesh: MeshRequest | None = None,
        *,
        fine: bool = False,
        model: str = "classical",
        cells: Mapping[str, CellMesh | CellSolution] | None = None,
        steps: TimeGrid | None = None,
        step_accuracy: float | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        comm: Comm = WORLD,
        petsc_options: PetscOptions = None,
    ) -> None:
        mesh = mesh or MeshRequest(degree=1 if fine else 2)
        self._options = SolveOptions(mesh, "auto", tolerance, comm, petsc_options)
        self._fine, self._model, self._steps, self._is_rough = fine, model, steps, False
        self._step_accuracy, self._stepped = step_accuracy, SteppedForecast(is_checked=True)
        self._cells = CellCache(cells or {}, comm, petsc_options, mesh.accuracy)
        self._inputs = InputCache()
        self._mesh: _ChosenMesh | None = None
        self._reduced: _ReducedForecast | None = None
        self._rounds: dict[bytes, int] = {}
        """For each set of times, how many rounds its last Krylov basis took."""
        self.rebuilds = 0
        """How many reduced models it has built."""
        self._meshes = 0
        self.warnings: list[str] = []
        """Those of the last call."""

    @property
    def generation(self) -> int:
        """How often it has changed its mesh or its steps, each of which makes the curves jump."""
        return self._meshes + self._stepped.changes

    def rough(self) -> "Forecaster":
        """Another, right to a few percent, for a look at values that may be far off."""
        other, tolerance = copy.copy(self), max(self._options.tolerance, _ROUGH_TOLERANCE)
        other._is_rough, other._options = True, replace(self._options, tolerance=tolerance)
        other._mesh = other._reduced = None
        other._rounds, other._stepped = {}, SteppedForecast(is_checked=False)
        return other

    def __call__(
        self,
        problem: Problem,
        times: Array,
        probes: Points = None,
        positions: Array | None = None,
        smooth: bool = True,
    ) -> dict[str, Array]:
        """Every curve at any times from 0 on; with a row of `positions` for each, u there too.

        Unless they have to be `smooth` enough for an optimizer, a smaller basis serves.
        """
        times = np.asarray(times, dtype=float)
        if not (np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
            raise InputError("The times must be 0 or later, and at least one must be after 0.")
        places, place_of_row = _distinct(positions, problem)
        with holding_warnings() as warnings:
            plan = self._plan(problem, times, probes)
            resolution = self._chosen_mesh(plan) if plan.chooses_mesh else plan.resolution
            points, names = np.r_[plan.setup.probes.points, places], plan.setup.probes.names
            if plan.times.steps is None and not plan.method.uses_newton:
                enough = 0.0 if smooth else _BELOW_ACCURACY * plan.accuracy
                curves, u = self._exactly(plan, resolution, times, points, enough)
            else:
                curves, u = self._stepped.curves(plan, resolution, times, points)
        of_mesh = self._mesh.warnings if self._mesh else []
        self.warnings = list(dict.fromkeys(of_mesh + warnings))
        curves |= dict(zip(names, u.T))
        if positions is not None:
            curves["u"] = u[np.arange(len(times)), len(names) + place_of_row]
        return curves

    def _plan(self, problem: Problem, times: Array, probes: Points) -> SolvePlan:
        """With constant data and no flow, one time a decade is enough to choose a mesh by."""
        equation = FineEquation(problem) if self._fine else HomogenizedEquation(problem)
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
        plan = plan_solve(equation, grid, replace(self._options, probes=probes))
        plan = replace(plan, setup=replace(plan.setup, inputs=self._inputs))
        if self._is_rough and plan.chooses_mesh:
            plan = replace(plan, request=replace(plan.request, accuracy=_ROUGH_ACCURACY))
        if self._is_rough:
            plan = replace(plan, method=replace(plan.method, accuracy=_ROUGH_ACCURACY))
        return plan if self._fine else plan.with_cells(self._cells(problem), self._model)

    def _chosen_mesh(self, plan: SolvePlan) -> Resolution:
        equation = plan.equation
        assert isinstance(equation, ProblemEquation)
        first, lengths = (
            plan.times.save_times(equation.alpha)[0],
            np.ptp(equation.domain.bounds, axis=0),
        )
        shortest = shortest_time(equation, plan.setup)
        depths = np.concatenate([*map(np.divide, local_depths(equation, shortest), lengths)])
        depths = np.minimum(depths, 1.0)
        layers = np.minimum(layer_widths(equation).min(axis=1) / lengths, 1.0)
        if self._mesh is not None and (kept := self._mesh.stretched_to(equation, depths, layers)):
            return kept
        thinner = _THINNER[equation.domain.dim]
        if plan.method.uses_newton:
            thinner = min(thinner, _THINNER_BY_STEPS)
        elif plan.times.steps is not None or self._is_rough:
            thinner = 1.0
        earlier = max(shortest * thinner ** (-2 / equation.alpha), 1e-200)
        times = plan.times.with_save(np.r_[earlier, plan.times.save])
        comparison = comparison_for(replace(plan, setup=replace(plan.setup, times=times)))
        if layers.min() < 1:
            comparison.accuracy /= _HIGHER_PECLET**3
        with refine_until(comparison, plan.resolution.degree, plan.require_memory) as chosen:
            errors = chosen.sampled.relative(chosen.error.size)[
                :, comparison.reference.times >= first
            ]
        warnings = chosen.sampled.warnings
        if errors.max() > plan.accuracy:
            off = f"{100 * errors.max():.2g}%"
            warnings.append(f"The mesh stopped at its budget, and the curves may be off by {off}.")
        resolution = halved_as_asked(plan, chosen.solver.system.resolution)
        self._mesh = _ChosenMesh(resolution, equation, depths / thinner, layers, warnings)
        self._meshes += 1
        return resolution

    def _exactly(
        self, plan: SolvePlan, resolution: Resolution, times: Array, points: Array, enough: float
    ) -> tuple[dict[str, Array], Array]:
        if (known := self._reduced) is not None:
            serves = known.system.resolution == resolution and known.system.covers(plan.setup)
            factor = kappa_scale_factor(known.system, plan.equation) if serves else None
            if factor is not None and 1 / _LARGEST_FACTOR < factor < _LARGEST_FACTOR:
                try:
                    return known.curves(plan, factor, times, points, enough)
                except SolverError:  # Its basis is full of vectors for times no longer wanted.
                    pass
            self._reduced = None
            known.system.free()
        self._reduced = _ReducedForecast(plan, resolution, self._rounds)
        self.rebuilds += 1
        return self._reduced.curves(plan, 1.0, times, points, enough)


@dataclass(frozen=True)
class _ChosenMesh:
    resolution: Resolution
    equation: ProblemEquation
    """The one that it was chosen for."""
    depths: Array
    """Those of the fronts that it resolves, as shares of the domain."""
    layers: Array
    """For each axis, 1 over the Péclet number that it was chosen for; at most 1."""
    warnings: list[str]

    def stretched_to(
        self, other: ProblemEquation, depths: Array, layers: Array
    ) -> Resolution | None:
        """The mesh with its nodes moved to another problem's interfaces, if it suits that one."""
        if len(depths) != len(self.depths):
            return None
        peclet_ratios, thicker = self.layers / layers, _THICKER[other.domain.dim]
        if peclet_ratios.max() > _HIGHER_PECLET or peclet_ratios.min() < 1 / thicker:
            return None
        ratios = depths / self.depths
        if ratios.min() < 1 or ratios[self.depths.argmin()] > thicker:
            return None
        if not isinstance(other.domain, Box):
            return self.resolution if other.domain is self.equation.domain else None
        axes, breaks = [], (self.equation.medium_scales.breaks, other.medium_scales.breaks)
        for nodes, old, new in zip(self.resolution.nodes, *breaks):
            if len(old) != len(new):
                return None
            if (np.diff(new) / np.ptp(new) > 2 * np.diff(old) / np.ptp(old)).any():
                return None
            axes.append(np.array(nodes) if np.array_equal(old, new) else np.interp(nodes, old, new))
        return Resolution.of_nodes(axes, self.resolution.degree)


class _ReducedForecast:
    """A reduced model that is kept from call to call, and so outside any `with` block."""

    def __init__(self, plan: SolvePlan, resolution: Resolution, rounds: dict[bytes, int]) -> None:
        with holding_warnings() as self._warnings:
            self.system = DiscreteSystem(plan.equation, resolution, plan.setup)
        self._solver = TimeSolver(self.system, plan.method.tolerance)
        self._rounds = rounds

    def curves(
        self, plan: SolvePlan, kappa_factor: float, times: Array, points: Array, enough: float
    ) -> tuple[dict[str, Array], Array]:
        """For the plan's α, and with κ so many times as large: the curves, and u at the points."""
        for message in self._warnings:
            warn(message, plan.setup.comm)
        alpha, model, later = plan.equation.alpha, self._solver.reduced_model, times > 0
        model.basis.first_check = self._rounds.get(times.tobytes(), 0)
        model.grow_for(alpha, plan.times.nodes(alpha)[1:], kappa_factor, enough)
        self._rounds[times.tobytes()] = model.basis.expected_rounds
        size = model.balance.columns
        table = np.zeros((len(times), 2 * size + 1 + len(points)))
        table[later] = self._interpolated(alpha, kappa_factor, times[later], points)
        amounts, rates_times_t, mass, u = np.split(table, [size, 2 * size, 2 * size + 1], axis=1)
        curves = {"mass": np.where(later, mass[:, 0], self.system.initial_mass)}
        if (change := self._solver.final_change) is not None:
            curves["fraction"] = (curves["mass"] - self.system.initial_mass) / change
        rates = rates_times_t / np.where(later, times, np.nan)[:, None]
        u[~later] = callables.sample("initial", plan.equation.initial, points)
        return curves | model.balance.curves(amounts, rates), u

    def _interpolated(
        self, alpha: float, kappa_factor: float, times: Array, points: Array
    ) -> Array:
        """With no inputs and no flow the curves are smooth in log t, so a spline serves."""
        model = self._solver.reduced_model

        def table(at: Array) -> Array:
            found = model.exactly(alpha, at, kappa_factor)
            values = model.mass_and_values(found, at, points)
            return np.column_stack([found.amounts, found.rates * at[:, None], values])

        distinct, which = np.unique(times, return_inverse=True)
        count = 4 + int(_TIMES_A_DECADE * np.log10(distinct[-1] / distinct[0]))
        is_smooth = self.system.pencil.symmetric and not self.system.separated.inputs
        if len(distinct) <= count or not is_smooth:
            return table(distinct)[which]
        grid = np.geomspace(distinct[0], distinct[-1], count)
        return scipy.interpolate.CubicSpline(np.log(grid), table(grid))(np.log(times))


def _distinct(positions: Array | None, problem: Problem) -> tuple[Array, Array]:
    """The different positions, and which of them each one is."""
    if positions is None:
        return np.empty((0, problem.domain.dim)), np.empty(0, dtype=int)
    places, which = np.unique(
        np.reshape(positions, (len(positions), -1)), axis=0, return_inverse=True
    )
    corners = {"lowest position": places.min(axis=0), "highest position": places.max(axis=0)}
    low, high = Probes.of(
        {name: corner.tolist() for name, corner in corners.items()}, problem.domain
    ).points
    return np.clip(places, low, high), which.ravel()
