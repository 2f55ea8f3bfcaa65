"""The curves of one problem after another, as a fit asks for them."""

import copy
import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ...cell import CellSolution
from ...discrete.equation import Trait
from ...discrete.loads import InputCache
from ...discrete.probes import Means, Points, Probes
from ...engines.methods import DEFAULT_TOLERANCE
from ...equations.fine import FineEquation
from ...equations.homogenized import HomogenizedEquation, check_model
from ...equations.zone_cells import CellMesh
from ...exceptions import InputError, NoReducedModel, SolverError
from ...fractional import TimeGrid
from ...fractional.grid import SAME_TIME
from ...fractional.krylov import spread
from ...plumbing import checks
from ...plumbing.parallel import WORLD, Comm, holding_warnings
from ...plumbing.types import Array, PetscOptions
from ...problem import Problem
from ...problem.meshers import Resolution
from ...solving.driver import run
from ...solving.model_choice import needs_memory, require_no_lag
from ...solving.plan import MeshRequest, SolveOptions, SolvePlan, plan_solve
from .mesh import FrontSizes, KeptMesh
from .reduced import ReducedCurves
from .scaling import CellCache, kappa_scale_factor
from .stepped import SteppedCurves

# By dimension: how many meshes are kept, and how many reduced models. A search comes back to them,
# and so does the next of many curves.
_KEPT = {1: 16, 2: 1, 3: 1}
# By dimension: a basis serves for a κ within this factor of its own. Where a new one is cheap,
# that is better than a large one.
_LARGEST_FACTOR = {1: 1e3, 2: 1e6, 3: 1e6}
# A curve that is only shown needs a basis whose error is this share of the accuracy.
_BELOW_ACCURACY = 1e-3
# The accuracy and the tolerance of a rough forecaster.
_ROUGH_ACCURACY, _ROUGH_TOLERANCE = 0.03, 1e-4
# The error is estimated at about twice these many places and times, and interpolated between.
_MOST_PLACES, _MOST_JUDGED_TIMES = 12, 100


class Scaling(NamedTuple):
    """A problem whose κ is one number."""

    alpha: float
    kappa: float
    others: Hashable
    """It is equal for two calls only if all else is: the problem, its probes and the positions."""


class ForwardModel:
    """It keeps its mesh while that resolves the fronts, so that curves are smooth in the data, and
    its reduced model while only α and the scale of κ change. Collective.

    It is exact in time, and takes `steps`, or else chooses them, only where that is not possible.
    """

    def __init__(
        self,
        mesh: MeshRequest | None = None,
        *,
        fine: bool = False,
        model: str = "auto",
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
        self.has_memory = model == "memory"
        """With "auto", memory is taken for good once it is needed, so the curves jump only once."""
        self._falls_back = False
        """Likewise it keeps to steps, once the reduced model has failed."""
        self._step_accuracy, self._stepped = step_accuracy, SteppedCurves(is_checked=True)
        self._cells = CellCache(cells or {}, comm, petsc_options, mesh.accuracy)
        self._inputs = InputCache()
        self._meshes: list[KeptMesh] = []
        self._reduced: list[ReducedCurves] = []
        self._precedents: list[_Precedent] = []
        """In each of the three, the latest comes first."""
        self._rounds: dict[bytes, int] = {}
        """For each set of times, how many rounds its last Krylov basis took."""
        self.rebuilds = 0
        """How many reduced models it has built."""
        self._mesh_changes = 0
        self._rough: ForwardModel | None = None
        self.warnings: list[str] = []
        """Those of the last call."""

    @property
    def generation(self) -> int:
        """How often it has changed its mesh, steps or model, which makes the curves jump."""
        return self._mesh_changes + self._stepped.changes + self.has_memory + self._falls_back

    def rough(self) -> "ForwardModel":
        """Another, right to a few percent, for a look at values that may be far off."""
        if self._rough is not None:
            return self._rough
        other, tolerance = copy.copy(self), max(self._options.tolerance, _ROUGH_TOLERANCE)
        other._is_rough, other._options = True, replace(self._options, tolerance=tolerance)
        other._meshes, other._reduced, other._precedents = [], [], []
        other._rounds, other._stepped = {}, SteppedCurves(is_checked=False)
        self._rough = other
        return other

    def __call__(
        self,
        problem: Problem,
        times: Array,
        probes: Points = None,
        positions: Array | None = None,
        smooth: bool = True,
        means: Means = None,
        scaling: Scaling | None = None,
    ) -> dict[str, Array]:
        """Every curve at any times from 0 on; with a row of `positions` for each, u there too.

        Unless they have to be `smooth` enough for an optimizer, a smaller basis serves. Given the
        problem's `scaling`, the call becomes a precedent for `similar`.
        """
        times = np.asarray(times, dtype=float)
        if not (np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
            raise InputError("The times must be 0 or later, and at least one must be after 0.")
        places, place_of_row = _distinct(positions, problem)
        with holding_warnings() as warnings:
            plan = self._plan(problem, times, probes, means)
            fronts = FrontSizes.of(plan) if plan.chooses_mesh else None
            points = np.r_[plan.setup.probes.points, places]
            enough = _BELOW_ACCURACY * plan.accuracy
            factor, curves, u = self._solve(plan, fronts, times, points, 0 if smooth else enough)
        mesh = self._meshes[0] if self._meshes else None
        self.warnings = list(dict.fromkeys([*(mesh.warnings if mesh else []), *warnings]))
        readout = _Readout(
            plan.setup.probes.names, points, None if positions is None else place_of_row
        )
        if (
            scaling
            and factor
            and self._reduced[0].is_self_similar
            and plan.equation.has(Trait.SCALES_WITH_KAPPA)
        ):
            first = scaling.kappa * times[times > 0].min() ** scaling.alpha
            least, most = mesh.leeway(fronts) if mesh and fronts else (0.0, math.inf)
            span = first * least**2, first * most**2  # A depth goes as √(κ t^α).
            how = mesh, span, readout, enough, self.warnings
            precedent = _Precedent(scaling.others, self._reduced[0], scaling.kappa / factor, *how)
            self._precedents = [precedent, *self._precedents[: 2 * _KEPT[1]]]
        return readout.curves(curves, u)

    def _solve(
        self, plan: SolvePlan, fronts: FrontSizes | None, times: Array, points: Array, enough: float
    ) -> tuple[float | None, dict[str, Array], Array]:
        """As `_exactly`, or else by steps, and then with no factor."""
        if plan.times.steps is None and not plan.method.uses_newton:
            try:
                if not self._falls_back:
                    return self._exactly(plan, self._mesh_for(plan, fronts), times, points, enough)
            except NoReducedModel:
                if plan.method.fallback is None:
                    raise
                # A search fails at values that are far off, and need not be smooth.
                self._falls_back, self._precedents = not self._is_rough, []
            plan = replace(plan, method=plan.method.fallback or plan.method)
        return None, *self._stepped.curves(plan, self._mesh_for(plan, fronts), times, points)

    def similar(self, scaling: Scaling, times: Array, smooth: bool) -> dict[str, Array] | None:
        """The curves of a problem that differs from an earlier one only in α and in a constant κ.

        Building and planning the problem would take five times as long as its curves do. None if
        no precedent serves, so that it has to be built.
        """
        if not (0 < scaling.alpha <= 1 and scaling.kappa > 0 and times.max() > 0):
            return None
        first = scaling.kappa * times[times > 0].min() ** scaling.alpha
        # The mesh in use comes first, since the curves jump where it changes.
        for each in sorted(self._precedents, key=lambda each: self._meshes[:1] != [each.mesh]):
            factor, largest = (
                scaling.kappa / each.kappa,
                _LARGEST_FACTOR[each.model.system.space.dim],
            )
            if each.others != scaling.others or each.model not in self._reduced:
                continue
            if (
                1 / largest < factor < largest
                and each.first_times[0] <= first <= each.first_times[1]
            ):
                enough = 0.0 if smooth else each.enough
                with suppress(SolverError), holding_warnings():
                    found = each.model.curves(
                        scaling.alpha, factor, times, each.readout.points, enough
                    )
                    if each.mesh is not None:
                        self._switch_to(each.mesh)
                    self.warnings = each.warnings
                    return each.readout.curves(*found)
                return None
        return None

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

    def _equation(self, problem: Problem) -> FineEquation | HomogenizedEquation:
        return FineEquation(problem) if self._fine else HomogenizedEquation(problem)

    def errors(
        self, problem: Problem, times: Array, probes: Points, positions: Array | None, means: Means
    ) -> dict[str, dict[str, Array]]:
        """For each cause, what a run on the same mesh gives as the error of each curve of a call.

        That run's warnings become `warnings`.
        """
        places, place_of_row = _distinct(positions, problem)
        judged = places[spread(len(places), _MOST_PLACES)] if len(places) else places
        at_places = {f"u at {checks.point(place)}, {k}": place for k, place in enumerate(judged)}
        with holding_warnings() as self.warnings:
            plan = self._plan(problem, times, {**(probes or {}), **at_places}, means)
            if self._model == "auto":  # Only here, since a search passes through any values.
                require_no_lag(plan)
            resolution = self._mesh_for(plan, FrontSizes.of(plan) if plan.chooses_mesh else None)
            later = np.unique(times[times > 0])
            saves = plan.times.with_save(later[spread(len(later), _MOST_JUDGED_TIMES)])
            plan = replace(plan, setup=replace(plan.setup, times=saves), resolution=resolution)
            solution = run(replace(plan, chooses_mesh=False, estimate=True, checks_error=True))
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

    def _mesh_for(self, plan: SolvePlan, fronts: FrontSizes | None) -> Resolution:
        if fronts is None:
            return plan.resolution
        for mesh in self._meshes:
            if (resolution := mesh.stretched_to(fronts)) is not None:
                break
        else:
            mesh = KeptMesh.chosen_for(plan, fronts, self._is_rough)
            resolution = mesh.resolution
        self._switch_to(mesh)
        del self._meshes[_KEPT[plan.equation.domain.dim] :]
        return resolution

    def _switch_to(self, mesh: KeptMesh) -> None:
        if self._meshes[:1] != [mesh]:
            self._meshes = [mesh, *(other for other in self._meshes if other is not mesh)]
            self._mesh_changes += 1

    def _exactly(
        self, plan: SolvePlan, resolution: Resolution, times: Array, points: Array, enough: float
    ) -> tuple[float, dict[str, Array], Array]:
        """The factor on the κ of the reduced model that served, the curves, and u at the points."""
        alpha, dim = plan.equation.alpha, plan.equation.domain.dim
        for known in [each for each in self._reduced if each.system.resolution == resolution]:
            serves = known.system.covers(plan.setup)
            factor = kappa_scale_factor(known.system, plan.equation) if serves else None
            if factor is not None and abs(math.log(factor)) > math.log(_LARGEST_FACTOR[dim]):
                continue
            self._reduced.remove(known)
            with suppress(SolverError):  # Its basis is full of vectors for times no longer wanted.
                if factor is not None:
                    found = known.curves(alpha, factor, times, points, enough)
                    self._reduced.insert(0, known)
                    return factor, *found
            known.system.free()
        while len(self._reduced) >= _KEPT[dim]:
            self._reduced.pop().system.free()
        self._reduced.insert(0, ReducedCurves(plan, resolution, self._rounds))
        self.rebuilds += 1
        return 1.0, *self._reduced[0].curves(alpha, 1.0, times, points, enough)


@dataclass(frozen=True)
class _Readout:
    """Where u is wanted: at the probes, and then at the distinct positions of the rows."""

    probes: tuple[str, ...]
    points: Array
    place_of_row: Array | None

    def curves(self, curves: dict[str, Array], u: Array) -> dict[str, Array]:
        curves = curves | dict(zip(self.probes, u.T))
        if self.place_of_row is not None:
            curves["u"] = u[np.arange(len(u)), len(self.probes) + self.place_of_row]
        return curves


@dataclass(frozen=True, eq=False)
class _Precedent:
    """A call that showed a mesh and a reduced model to serve. They do for similar problems too."""

    others: Hashable
    model: ReducedCurves
    kappa: float
    """The model's own."""
    mesh: KeptMesh | None
    first_times: tuple[float, float]
    """The range of κ t^α at the first time, within which the mesh serves."""
    readout: _Readout
    enough: float
    warnings: list[str]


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
