"""A whole solve: its checks, its mesh, the run, and its error bar."""

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..cell import memory
from ..diffusion.checkpoint import predates_chosen_meshes
from ..diffusion.evolve import Observers
from ..diffusion.loads import Survey
from ..exceptions import InputError
from ..fields import Solution
from ..fields.errorbar import ErrorBar
from ..fractional import TimeGrid, methods
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..plumbing import checks, limits, progress
from ..plumbing.parallel import WORLD, Comm, warn
from ..plumbing.types import Array, Cells, PetscOptions
from ..problem import Box, Problem
from ..problem.domains import resolution_for
from ..problem.meshers import Resolution
from . import ladder, verdict
from .comparison import Comparison
from .effective import Solved
from .freezing import GradedModelling
from .modelling import Modelling, cure
from .parts import Part, shares
from .pilot import Pilot, Reading
from .probes import Points, Probes
from .refinement import Judged, climb
from .scales import Fine, Homogenized, Scale, usual_elements, whole_cells
from .trial import Setting, Trial

Timing = Callable[[str], AbstractContextManager[object]]

DEFAULT_ACCURACY = 1e-3
MODELS = ("classical", "memory")
# The even grid of a homogenized solve that has nothing to choose by: no save time after 0, or a
# checkpoint of format 1, which was written on this grid.
_EVEN_CELLS = {1: 256, 2: 64, 3: 12}


@dataclass(frozen=True)
class Meshing:
    """The mesh that was asked for."""

    cells: Cells | None = None
    degree: int = 1
    refine: int = 0
    accuracy: float | None = None


@dataclass(frozen=True)
class Job:
    """A solve whose arguments have been checked, and that has cost nothing yet."""

    problem: Problem
    times: TimeGrid
    asked: Meshing
    resolution: Resolution
    """The mesh, unless the solver chooses one."""
    method: methods.Method
    comm: Comm
    fine: bool
    probes: Probes
    model: str

    @property
    def accuracy(self) -> float:
        return self.asked.accuracy or DEFAULT_ACCURACY

    @property
    def chooses(self) -> bool:
        """A box without cells is meshed to the accuracy; a mesh file only if that is given."""
        domain = self.problem.domain
        if isinstance(domain, Box):
            return self.asked.cells is None
        return self.asked.accuracy is not None and not self.asked.refine and domain.mesher.refinable

    def run(
        self,
        petsc_options: PetscOptions,
        observers: Observers,
        cells: Solved | None = None,
        estimate: bool = False,
        timing: Timing = nullcontext,
    ) -> Solution:
        """The homogenized problem needs the `cells` of the zones that have a microstructure.

        `timing` is entered, by name, for the work that only serves the error bar.
        """
        scale, setting = self.scale(cells), self.setting(petsc_options)
        pilot = Pilot(self.problem, self.times, self.method)
        comparison = Comparison(scale, setting, pilot, self.accuracy)
        stepped = self.method.name != "krylov"
        legacy = stepped and predates_chosen_meshes(observers.checkpoint, self.comm)
        judged = None
        with progress.stage(f"{scale.name} problem"):
            if self.chooses and len(pilot.times) and not legacy:
                judged = self.choose(comparison)
            if judged is None or self.asked.refine:
                trial = self._given(
                    scale, replace(setting, survey=None) if legacy else setting, judged
                )
                judged = None
            else:
                trial = judged.trial
            trial.accept()
            solution = judged.reading.solution if judged else None
            if solution is None or observers.follow:
                if stepped:
                    trial.model.pencil.release()
                solution = trial.solve(self.times, self.method, observers)
            trial.add_fraction(solution)
            if isinstance(scale, Homogenized) and not self.fine:
                solution.nodal.again = partial(self._again, scale, trial.resolution, petsc_options)
            self.probes.warn_if_lost(solution)
            unmeshed = self.asked.cells is None and not self.asked.refine
            if len(pilot.times) and (estimate or unmeshed or self.asked.accuracy is not None):
                with timing("error_bar"):
                    self._assess(solution, trial, judged, comparison, estimate, timing)
            else:
                trial.destroy()
                solution.error = ErrorBar({"mesh": np.zeros(1)}) if estimate else None
        return solution

    def run_from(
        self, variants: list[Problem], petsc_options: PetscOptions, cells: Solved | None = None
    ) -> list[Solution]:
        """Problems that differ in initial data alone, from one assembly and factorisation."""
        scale, initials = self.scale(cells), [variant.initial for variant in variants]
        with progress.stage(f"{scale.name} problem"):
            trial = Trial(scale, self.resolution, self.setting(petsc_options), initials)
            trial.accept()
            solutions = [
                trial.solve(self.times, self.method, which=k) for k in range(len(variants))
            ]
            trial.destroy()
        for solution, variant in zip(solutions, variants):
            solution.problem = variant
        return solutions

    def _again(
        self, scale: Homogenized, resolution: Resolution, options: PetscOptions, other: Problem
    ) -> Solution:
        domain = self.problem.domain
        assert isinstance(domain, Box)
        ends = zip(domain.mesher.axes(resolution), domain.bounds.T, other.domain.bounds.T)
        stretched = Resolution.of_nodes([np.interp(*axis) for axis in ends], resolution.degree)
        job = replace(self, problem=other, probes=Probes.of(None, other.domain))
        trial = Trial(replace(scale, problem=other), stretched, job.setting(options))
        solution = trial.solve(self.times, self.method)
        trial.destroy()
        return solution

    def scale(self, cells: Solved | None) -> Scale:
        if self.fine and self.problem.body.periodic:
            return Fine(self.problem)
        scale = Homogenized.of(self.problem, cells or {}, "fine" if self.fine else "homogenized")
        if self.fine or self.model == "classical":
            return scale
        alpha = self.problem.alpha
        earliest = np.r_[self.times.nodes(alpha), self.times.end][1] ** alpha
        return scale.with_memory(max(min(self.accuracy, memory.TOLERANCE), 1e-8), earliest)

    def setting(self, petsc_options: PetscOptions) -> Setting:
        comm = self.problem.domain.mesher.comm(self.comm)
        survey = Survey(self.problem.domain.bounds, comm)
        return Setting(self.times, self.method, comm, petsc_options, survey, self.probes)

    def choose(self, comparison: Comparison) -> Judged:
        survey = comparison.setting.survey
        assert survey is not None
        rungs = ladder.build(
            comparison.scale,
            self.resolution.degree,
            self.times,
            self.accuracy,
            survey,
            self.probes.points,
        )
        return climb(rungs, comparison, partial(self.require_memory, scale=comparison.scale))

    def require_memory(self, resolution: Resolution, scale: Scale | None = None) -> None:
        """Refuse a mesh on which the run would not fit. The `scale` knows the stores."""
        domain, alpha = self.problem.domain, self.problem.alpha
        nodes, saves = domain.mesher.nodes(resolution), len(self.times.save_times(alpha))
        stores = 0 if scale is None else scale.store_count
        coarser = "Raise accuracy" if self.chooses else "Use fewer cells"
        limits.require_memory(
            f"The {'fine' if self.fine else 'homogenized'} problem on {nodes:,.0f} nodes"
            + (f" with {stores} stores" if stores else ""),
            limits.solve_bytes(nodes, domain.dim, resolution.degree, saves, stores),
            f"{coarser}, or use fewer save times or more machines.",
            whole=domain.mesher.whole_bytes(resolution),
        )
        self.method.require_memory(alpha, self.times.nodes(alpha), nodes * (1 + stores))

    def _given(self, scale: Scale, setting: Setting, chosen: Judged | None) -> Trial:
        """The trial on the mesh that was given, or on the chosen one halved `refine` times."""
        if chosen is None:
            self.require_memory(self.resolution, scale)
            return Trial(scale, self.resolution, setting)
        chosen.trial.destroy()
        resolution = chosen.trial.resolution
        for _ in range(self.asked.refine):
            self.require_memory(resolution := resolution.halved(), scale)
        return Trial(scale, resolution, setting)

    def _assess(
        self,
        solution: Solution,
        trial: Trial,
        judged: Judged | None,
        comparison: Comparison,
        estimate: bool,
        timing: Timing,
    ) -> None:
        """Warn of the errors that are large, and with `estimate` give the solution its bar."""
        pilot = comparison.pilot
        with progress.stage("error bar"):
            reading = judged.reading if judged else pilot.read(trial, solution)
            trial.destroy()
            if judged is None:
                mesh = comparison.mesh_error(trial.resolution, reading)
            else:
                mesh = Part.within(judged.error)
            parts = {"mesh": mesh.widened(trial.model.rounding / 4 * np.abs(reading.values))}
            parts["time"] = pilot.time_error(solution, reading)
            if estimate and (cell := comparison.cell_error()) is not None:
                parts["cell"] = Part.within(cell)
            with timing("model_error"):
                model, periods = self._model_error(comparison, reading, estimate)
        if estimate:
            shared = shares(parts) | ({} if model is None else {"model": model})
            solution.error = _error_bar(shared, pilot, trial.final_change)
            if not self.fine:
                unknown = ("model",) if model is None else ()
                solution.error = replace(solution.error, unknown=unknown, periods=periods)
        promised = self.asked.cells is None or self.asked.accuracy is not None
        cures = verdict.CURES | {"mesh": self._mesh_cure(solution, judged is not None)}
        limit = self.accuracy if promised else None
        name = f"{trial.scale.name} solution" if self.problem.body.periodic else "solution"
        verdict.report(name, parts, reading, pilot, limit, cures, trial.setting.comm)

    def _model_error(
        self, comparison: Comparison, reading: Reading, estimate: bool
    ) -> tuple[Array | None, Array | None]:
        """That of homogenization, with a warning if it is large, and the periods crossed."""
        periodic, times = self.problem.body.periodic, comparison.pilot.times
        if self.fine or any(zone.eps is None for zone in periodic):
            return None, None
        graded = self.problem.body.is_graded
        modelling = (GradedModelling if graded else Modelling)(comparison, reading)
        advice = GradedModelling.cure if graded else partial(cure, self.problem)
        if not (estimate or modelling.may_matter()):
            return None, None
        causes, crossed = modelling.causes(), modelling.periods(times)
        error = reduce(operator.add, causes.values()).size
        verdict.report_model(
            error, reading, times, lambda k: advice(causes, k, crossed[k]), comparison.setting.comm
        )
        saved = self.times.save_times(self.problem.alpha)
        return error, modelling.periods(saved) if periodic else None

    def _mesh_cure(self, solution: Solution, chosen: bool) -> str:
        domain = self.problem.domain
        if chosen:
            return (
                f"accuracy = {self.accuracy:g} was not reached with {solution.info['nodes']:,} "
                f"nodes, within its budget of {limits.chosen_nodes(domain.dim):,.0f}. Set "
                f"{limits.NODES_VARIABLE} higher, or raise accuracy or the first save time."
            )
        if isinstance(domain, Box):
            return "Raise cells, or leave it out for a mesh that is chosen to meet accuracy."
        if domain.mesher.refinable:
            return "Raise refine, or give accuracy instead; at early times, grade the mesh."
        return "Refine the mesh, at early times toward its sides."


def _error_bar(parts: dict[str, Array], pilot: Pilot, final_change: float | None) -> ErrorBar:
    whole = np.sum(list(parts.values()), axis=0)
    curves = {name: pilot.everywhere(error) for name, error in zip(pilot.names, whole)}
    of_mass = curves.pop("mass")
    if final_change is not None:
        curves = {"fraction": of_mass / abs(final_change)} | curves
    return ErrorBar({name: pilot.everywhere(part[0]) for name, part in parts.items()}, curves)


def prepare(
    problem: Problem,
    times: TimeGrid,
    mesh: Meshing,
    fine: bool,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
    probes: Points = None,
    model: str = "classical",
) -> Job:
    checks.kind("problem", problem, Problem, "Problem(...)")
    domain, alpha = problem.domain, problem.alpha
    if checks.choice("model", model, MODELS) == "memory":
        if problem.body.is_graded and not fine:
            raise InputError(
                "The model with memory is for periodic media, and this one is graded. Leave model "
                "out, or divide the body into layers that each have a periodic medium."
            )
        for zone in problem.body.periodic:
            if zone.eps is None:
                raise InputError("The model with memory needs eps, which sets its rates. Give it.")
    default = _fine_cells(problem) if fine else _EVEN_CELLS[domain.dim]
    if (axis := problem.body.axis) is not None:
        default = list(checks.counts("cells", default, domain.dim))
        default[axis] = max(default[axis], len(problem.body.zones))
    chosen = methods.choose(method, tolerance, alpha, times, *problem.time_dependence())
    if mesh.accuracy is not None and not 1e-9 <= checks.number("accuracy", mesh.accuracy) <= 0.5:
        raise InputError(
            f"accuracy is a relative error, from 1e-9 to 0.5, not {mesh.accuracy:g}. "
            "For 0.1%, give 1e-3."
        )
    if mesh.cells is not None and not isinstance(domain, Box):
        warn("The domain is a mesh, so cells is ignored. Use refine to make it finer.", comm)
    resolution = resolution_for(domain, mesh.cells, mesh.refine, mesh.degree, default)
    asked, points = replace(mesh, refine=int(mesh.refine)), Probes.of(probes, domain)
    job = Job(problem, times, asked, resolution, chosen, comm, fine, points, model)
    # A chosen mesh is checked once it is known, but a fine one is at least the default.
    if not job.chooses or (fine and problem.body.periodic):
        job.require_memory(resolution)
    if isinstance(domain, Box) and axis is not None:
        return replace(
            job, resolution=resolution.following(domain.mesher, axis, problem.body.planes(axis))
        )
    return job


def _fine_cells(problem: Problem) -> Cells:
    """The even grid that resolves every period."""
    domain = problem.domain
    if domain.coordinates != CARTESIAN and problem.body.periodic:
        raise InputError(
            f"A microstructure has no fine solve in {domain.coordinates} coordinates: a periodic "
            "medium is not symmetric round a radius, though its κ* may be. Solve the homogenized "
            "problem alone; for concentric layers, give kappa as a function of x1."
        )
    if not all(medium.frozen[0].layout.is_box for medium in problem.body.media.values()):
        raise InputError(
            "The fine solve cannot follow a cell that is not a box. Solve the homogenized problem "
            "alone, or mesh a rectangular cell of the same lattice."
        )
    media = [(problem.body.media[zone.name], zone.period) for zone in problem.body.periodic]
    if domain.coordinates == CARTESIAN and isinstance(problem.medium, Medium) and problem.eps:
        media = [(problem.medium, problem.eps)]
    size = np.ptp(domain.bounds, axis=0)
    counts = [size / m.period.lengths(eps) * usual_elements(m) for m, eps in media]
    return whole_cells(np.max(counts, axis=0)) if counts else _EVEN_CELLS[domain.dim]
