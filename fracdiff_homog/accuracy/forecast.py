"""The curves of one problem after another, as a fit asks for them."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy

from ..cell import CellSolution
from ..diffusion.amounts import ModalAmounts, Stencil
from ..diffusion.ledger import Ledger
from ..exceptions import InputError, SolverError
from ..fields import Solution
from ..fractional import TimeGrid
from ..fractional.grid import SAME_TIME
from ..fractional.methods import DEFAULT_TOLERANCE
from ..plumbing import callables
from ..plumbing.parallel import WORLD, Comm, holding_warnings, total
from ..plumbing.types import Array, PetscOptions
from ..problem import Box, Problem
from ..problem.meshers import Resolution
from . import ladder, likeness
from .comparison import Comparison
from .effective import CellMesh
from .job import Job, Meshing, prepare
from .pilot import Pilot
from .probes import Points, Probes
from .scales import Scale
from .trial import Trial

# Many times are interpolated from this many to a decade, which leaves about 1e-7.
_TIMES_A_DECADE = 32
# By dimension: how much thinner than it has to the mesh resolves fronts, and how much thicker they
# may become before a coarser one is chosen.
_MARGIN, _SPARE = {1: 10.0, 2: 2.0, 3: 1.5}, {1: 1e4, 2: 30.0, 3: 8.0}
# A basis serves for a κ within this factor of its own.
_FURTHEST = 1e6
# The accuracy and the tolerance of a rough forecaster.
_ROUGH_ACCURACY, _ROUGH_TOLERANCE = 0.03, 1e-4


class Forecaster:
    """It keeps its mesh while that resolves the fronts, so that curves are smooth in the data, and
    its Krylov basis while only α and the scale of κ change. Collective.

    It is exact in time, and takes `steps` only for data that need them.
    """

    def __init__(
        self,
        mesh: Meshing | None = None,
        *,
        fine: bool = False,
        model: str = "classical",
        cells: Mapping[str, CellMesh | CellSolution] | None = None,
        steps: TimeGrid | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        comm: Comm = WORLD,
        petsc_options: PetscOptions = None,
    ) -> None:
        self._asked = mesh or Meshing(degree=1 if fine else 2)
        self._fine, self._steps, self._comm, self._options = fine, steps, comm, petsc_options
        self._model = model
        self._cells = likeness.CellCache(cells or {}, comm, petsc_options, self._asked.accuracy)
        self._tolerance, self._rough = tolerance, False
        self._mesh: _Mesh | None = None
        self._basis: _Basis | None = None
        self._mesh_warnings: list[str] = []
        self.rebuilds = 0
        """How many bases it has built."""
        self.generation = 0
        """How many meshes it has chosen."""
        self.warnings: list[str] = []
        """Those of the last call."""

    def rough(self) -> "Forecaster":
        """Another, right to a few percent, for a look at values that may be far off."""
        other = copy.copy(self)
        other._rough, other._tolerance = True, max(self._tolerance, _ROUGH_TOLERANCE)
        other._mesh = other._basis = None
        return other

    def __call__(
        self, problem: Problem, times: Array, probes: Points = None, positions: Array | None = None
    ) -> dict[str, Array]:
        """Every curve at any times from 0 on; with a row of `positions` for each, u there too."""
        times = np.asarray(times, dtype=float)
        if not (np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
            raise InputError("The times must be 0 or later, and at least one must be after 0.")
        places, place_of = _distinct(positions, problem)
        with holding_warnings() as held:
            job = self._job(problem, times, probes)
            scale = job.scale({} if self._fine else self._cells(problem))
            resolution = self._resolution(job, scale)
            points = np.r_[job.probes.points, places]
            if job.times.steps is None:
                curves, u = self._exactly(job, scale, resolution, times, points)
            else:
                curves, u = self._by_steps(job, scale, resolution, times, points)
        self.warnings = list(dict.fromkeys(self._mesh_warnings + held))
        curves |= dict(zip(job.probes.names, u.T))
        if positions is not None:
            curves["u"] = u[np.arange(len(times)), len(job.probes.names) + place_of]
        return curves

    def _job(self, problem: Problem, times: Array, probes: Points) -> Job:
        later = times[times > 0]
        first, last = later.min(), later.max()
        few = np.geomspace(first, last, 2 + int(np.log10(last / first)))
        grid = TimeGrid(last, save=few)
        if self._steps is not None and problem.time_dependence()[1] is not None:
            if last > self._steps.end * (1 + SAME_TIME):
                raise InputError(
                    f"The steps end at {self._steps.end:g}, before the time {last:g}. Raise end."
                )
            grid = self._steps.with_save(few)
        job = prepare(
            problem,
            grid,
            self._asked,
            self._fine,
            "auto",
            self._tolerance,
            self._comm,
            probes,
            self._model,
        )
        if self._rough and job.chooses:
            return replace(job, asked=replace(job.asked, accuracy=_ROUGH_ACCURACY))
        return job

    def _resolution(self, job: Job, scale: Scale) -> Resolution:
        if not job.chooses:
            return job.resolution
        problem, first = job.problem, job.times.save_times(job.problem.alpha)[0]
        lengths = np.ptp(problem.domain.bounds, axis=0)
        depths = np.concatenate([*map(np.divide, ladder.local_depths(scale, first), lengths)])
        if self._mesh is not None and (kept := self._mesh.moved(scale, depths)) is not None:
            return kept
        margin = _MARGIN[problem.domain.dim] if job.times.steps is None and not self._rough else 1.0
        earlier = max(first * margin ** (-2 / problem.alpha), 1e-200)
        wide = replace(job, times=job.times.with_save(np.r_[earlier, job.times.save]))
        pilot = Pilot(problem, wide.times, job.method)
        judged = wide.choose(Comparison(scale, wide.setting(self._options), pilot, job.accuracy))
        judged.trial.destroy()
        resolution = judged.trial.resolution
        for _ in range(self._asked.refine):
            resolution = resolution.halved()
        off = judged.reading.relative(judged.error)[:, pilot.times >= first].max()
        self._mesh_warnings = [
            f"The mesh stopped at its budget, and the curves may be off by {100 * off:.2g}%."
        ][: bool(off > job.accuracy)]
        self._mesh = _Mesh(resolution, scale, np.minimum(depths, 1.0) / margin)
        self.generation += 1
        return resolution

    def _exactly(
        self, job: Job, scale: Scale, resolution: Resolution, times: Array, points: Array
    ) -> tuple[dict[str, Array], Array]:
        basis, speed = self._basis, None
        if basis is not None and basis.trial.resolution == resolution:
            speed = likeness.speed(basis.trial, scale)
        if basis is not None and speed is not None and 1 / _FURTHEST < speed < _FURTHEST:
            try:
                return basis.curves(job, speed, times, points)
            except SolverError:  # It has grown for times that are no longer wanted.
                pass
        if basis is not None:
            self._basis = None
            basis.trial.destroy()
        self._basis = _Basis(Trial(scale, resolution, job.setting(self._options)))
        self.rebuilds += 1
        return self._basis.curves(job, 1.0, times, points)

    def _by_steps(
        self, job: Job, scale: Scale, resolution: Resolution, times: Array, points: Array
    ) -> tuple[dict[str, Array], Array]:
        saved, which = np.unique(times, return_inverse=True)
        trial = Trial(scale, resolution, job.setting(self._options))
        trial.accept()
        solution = trial.solve(job.times.with_save(saved), job.method)
        trial.destroy()
        curves = {name: curve[which] for name, curve in solution.curves.unchecked.items()}
        return curves, _at(solution, points)[which]


class _Mesh:
    """A chosen mesh, with the depths of the fronts that it resolves, as shares of the domain."""

    def __init__(self, resolution: Resolution, scale: Scale, depths: Array) -> None:
        self._resolution, self._depths = resolution, depths
        self._domain, self._stops = scale.problem.domain, ladder.stops(scale)

    def moved(self, scale: Scale, depths: Array) -> Resolution | None:
        """The same mesh stretched to another problem's interfaces, unless it does not suit it."""
        if len(depths) != len(self._depths):
            return None
        ratios = np.minimum(depths, 1.0) / self._depths
        if ratios.min() < 1 or ratios[self._depths.argmin()] > _SPARE[self._domain.dim]:
            return None
        if not isinstance(scale.problem.domain, Box):
            return self._resolution if scale.problem.domain is self._domain else None
        axes = []
        for nodes, old, new in zip(self._resolution.nodes, self._stops, ladder.stops(scale)):
            if len(old) != len(new):
                return None
            stretch = np.diff(new) / np.ptp(new) / (np.diff(old) / np.ptp(old))
            if stretch.max() > 2:
                return None
            axes.append(np.array(nodes) if np.array_equal(old, new) else np.interp(nodes, old, new))
        return Resolution.of_nodes(axes, self._resolution.degree)


class _Basis:
    """A trial's Krylov basis, and what each of its modes adds to the curves."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self._size, self._points = trial, -1, np.empty((0, 0))

    def curves(
        self, job: Job, speed: float, times: Array, points: Array
    ) -> tuple[dict[str, Array], Array]:
        """For the job's α, and with κ `speed` times as large."""
        trial, alpha = self.trial, job.problem.alpha
        trial.accept()
        system = replace(trial.equations[0].system, alpha=alpha)
        few = job.times.nodes(alpha)
        if not system.inputs:  # Only κ t^α counts.
            few = np.r_[0, np.exp(np.clip(np.log(few[1:]) + np.log(speed) / alpha, -690, 690))]
        trial.reduction.solve(system, few, np.arange(1, len(few)), stepped=False)
        if self._size != len(trial.reduction.space) or not np.array_equal(points, self._points):
            self._project(points)
        saved, which = np.unique(times[times > 0], return_inverse=True)
        count = 4 + int(_TIMES_A_DECADE * np.log10(saved[-1] / saved[0]))
        if len(saved) <= count or system.inputs:
            table = self._table(alpha, speed, saved)[which]
        else:
            grid = np.geomspace(saved[0], saved[-1], count)
            spline = scipy.interpolate.CubicSpline(np.log(grid), self._table(alpha, speed, grid))
            table = spline(np.log(times[times > 0]))
        return self._named(job.problem, times, table)

    def _project(self, points: Array) -> None:
        trial, model, reduction = self.trial, self.trial.model, self.trial.reduction
        self._size, self._points = len(reduction.space), points
        self._ledger = Ledger(trial.equations[0], reduction.solve_steady)
        self._modal = ModalAmounts(self._ledger, reduction, model.space.comm)
        # The first row is that of the level and the fixed values, which do not change.
        still = model.expand(np.full(model.pencil.local_size, reduction.offset), 0.0)
        moving = [model.with_ghosts(model.unknowns.expand(v)) for v in reduction.space.basis]
        fields = np.array([still, *moving])
        shapes = Solution(
            model.space,
            np.arange(len(fields)),
            fields[:, : model.space.local],
            open_cells=model.open_cells,
        )
        mass = total(model.space.comm, model.owned(fields) @ model.weights)
        rows = np.column_stack([mass, _at(shapes, points)])
        self._still, self._moving = rows[0], reduction.modes()[1].T @ rows[1:]

    def _table(self, alpha: float, speed: float, times: Array) -> Array:
        """Columns for the amounts, their rates times t, the mass, and u at the points."""
        stencil = Stencil.exact(times)
        y = np.zeros((len(stencil.nodes), len(self._modal.modes.rates)))
        y[stencil.wanted] = self._modal.respond(alpha, stencil, False, speed)
        amounts, rates = stencil.combined(self._modal.amounts(y))
        others = self._still + y[stencil.which[:, 0], : self._size] @ self._moving
        return np.column_stack([amounts, rates * times[:, None], others])

    def _named(
        self, problem: Problem, times: Array, table: Array
    ) -> tuple[dict[str, Array], Array]:
        later, size = times > 0, self._ledger.size
        whole = np.zeros((len(times), table.shape[1]))
        whole[later] = table
        amounts, rates, (mass, *u) = whole[:, :size], whole[:, size : 2 * size], whole.T[2 * size :]
        initial = self.trial.equations[0].initial_mass
        curves = {"mass": np.where(later, mass, initial)}
        if self.trial.final_change is not None:
            curves["fraction"] = (curves["mass"] - initial) / self.trial.final_change
        curves |= self._ledger.curves(amounts, rates / np.where(later, times, np.nan)[:, None])
        values = np.reshape(u, (-1, len(times))).T
        values[~later] = callables.sample("initial", problem.initial, self._points)
        return curves, values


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


def _at(solution: Solution, points: Array) -> Array:
    if not len(points):
        return np.empty((len(solution.times), 0))
    return solution.evaluate(points.T, solution.times)
