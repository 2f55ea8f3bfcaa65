"""A whole solve: its checks, its mesh, the run, and its error bar."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from .. import checks, limits, progress
from .._types import Cells, PetscOptions
from ..cell import CellSolution
from ..diffusion.checkpoint import predates_chosen_meshes
from ..diffusion.evolve import Observers
from ..diffusion.loads import Survey
from ..exceptions import InputError
from ..fields import Solution
from ..fields.errorbar import ErrorBar
from ..fractional import TimeGrid, methods
from ..parallel import WORLD, Comm, warn
from ..problem import Box, Problem
from ..problem.domains import Resolution, resolution_for
from . import ladder, verdict
from .comparison import Comparison
from .parts import Part, shares
from .pilot import Pilot
from .refinement import Judged, climb
from .scales import Fine, Homogenized, Scale, usual_elements, whole_cells
from .trial import Setting, Trial

DEFAULT_ACCURACY = 1e-3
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

    @property
    def accuracy(self) -> float:
        return self.asked.accuracy or DEFAULT_ACCURACY

    @property
    def chooses(self) -> bool:
        """A box without cells is meshed to the accuracy; a mesh file only if that is given."""
        domain = self.problem.domain
        if isinstance(domain, Box):
            return self.asked.cells is None
        return self.asked.accuracy is not None and not self.asked.refine and domain._given is None

    def run(
        self,
        petsc_options: PetscOptions,
        observers: Observers,
        cell: CellSolution | None = None,
        estimate: bool = False,
        estimating: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> Solution:
        """The homogenized problem if a `cell` is given, otherwise the fine one.

        `estimating` is entered for the work that only serves the error bar.
        """
        scale, setting = self._scale(cell), self._setting(petsc_options)
        pilot = Pilot(self.problem, self.times, self.method)
        comparison = Comparison(scale, setting, pilot, self.accuracy)
        stepped = self.method.name != "krylov"
        legacy = stepped and predates_chosen_meshes(observers.checkpoint, self.comm)
        judged = None
        with progress.stage(f"{scale.name} problem"):
            if self.chooses and len(pilot.times) and not legacy:
                judged = self._choose(comparison)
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
            unmeshed = self.asked.cells is None and not self.asked.refine
            if len(pilot.times) and (estimate or unmeshed or self.asked.accuracy is not None):
                with estimating():
                    self._assess(solution, trial, judged, comparison, estimate)
            else:
                trial.destroy()
                solution.error = ErrorBar({"mesh": np.zeros(1)}) if estimate else None
        return solution

    def run_from(
        self, variants: list[Problem], petsc_options: PetscOptions, cell: CellSolution | None = None
    ) -> list[Solution]:
        """Problems that differ in initial data alone, from one assembly and factorisation."""
        scale, initials = self._scale(cell), [variant.initial for variant in variants]
        with progress.stage(f"{scale.name} problem"):
            trial = Trial(scale, self.resolution, self._setting(petsc_options), initials)
            trial.accept()
            solutions = [
                trial.solve(self.times, self.method, which=k) for k in range(len(variants))
            ]
            trial.destroy()
        for solution, variant in zip(solutions, variants):
            solution.problem = variant
        return solutions

    def _scale(self, cell: CellSolution | None) -> Scale:
        return Fine(self.problem) if cell is None else Homogenized.of(self.problem, cell)

    def _setting(self, petsc_options: PetscOptions) -> Setting:
        comm = self.problem.domain._comm(self.comm)
        survey = Survey(self.problem.domain.bounds, comm)
        return Setting(self.times, self.method, comm, petsc_options, survey)

    def _choose(self, comparison: Comparison) -> Judged:
        survey = comparison.setting.survey
        assert survey is not None
        rungs = ladder.build(
            comparison.scale, self.resolution.degree, self.times, self.accuracy, survey
        )
        return climb(rungs, comparison)

    def _given(self, scale: Scale, setting: Setting, chosen: Judged | None) -> Trial:
        """The trial on the mesh that was given, or on the chosen one halved `refine` times."""
        if chosen is None:
            return Trial(scale, self.resolution, setting)
        chosen.trial.destroy()
        resolution = chosen.trial.resolution
        for _ in range(self.asked.refine):
            _require_memory(self, scale.name, resolution := resolution.halved())
        return Trial(scale, resolution, setting)

    def _assess(
        self,
        solution: Solution,
        trial: Trial,
        judged: Judged | None,
        comparison: Comparison,
        estimate: bool,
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
            parts = {"mesh": mesh.widened(trial.model.rounding / 4 * np.abs(reading.mass))}
            parts["time"] = pilot.time_error(solution, reading)
            if estimate and (cell := comparison.cell_error()) is not None:
                parts["cell"] = Part.within(cell)
        if estimate:
            solution.error = ErrorBar({k: pilot.everywhere(e) for k, e in shares(parts).items()})
        promised = judged is not None or self.asked.accuracy is not None
        bars = {"mesh": self.accuracy if promised or self.asked.cells is None else verdict.LARGE}
        cures = verdict.CURES | {"mesh": self._mesh_cure(solution, judged is not None)}
        verdict.report(
            trial.scale.name, parts, reading, pilot.times, bars, cures, trial.setting.comm
        )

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
        if domain._given is None:
            return "Raise refine, or give accuracy instead; at early times, grade the mesh."
        return "Refine the mesh, at early times toward its sides."


def prepare(
    problem: Problem,
    times: TimeGrid,
    mesh: Meshing,
    fine: bool,
    method: str = "auto",
    tolerance: float = methods.DEFAULT_TOLERANCE,
    comm: Comm = WORLD,
) -> Job:
    checks.kind("problem", problem, Problem, "Problem(...)")
    domain, alpha = problem.domain, problem.alpha
    default: Cells = _EVEN_CELLS[domain.dim]
    if fine:
        periods = np.ptp(domain.bounds, axis=0) / problem.medium.period.lengths(problem.period)
        default = whole_cells(periods * usual_elements(problem.medium))
    chosen = methods.choose(method, tolerance, alpha, times, *problem.time_dependence())
    if mesh.accuracy is not None and not 1e-9 <= checks.number("accuracy", mesh.accuracy) <= 0.5:
        raise InputError(
            f"accuracy is a relative error, from 1e-9 to 0.5, not {mesh.accuracy:g}. "
            "For 0.1%, give 1e-3."
        )
    if mesh.cells is not None and not isinstance(domain, Box):
        warn("The domain is a mesh, so cells is ignored. Use refine to make it finer.", comm)
    resolution = resolution_for(domain, mesh.cells, mesh.refine, mesh.degree, default)
    job = Job(problem, times, replace(mesh, refine=int(mesh.refine)), resolution, chosen, comm)
    _require_memory(job, "fine" if fine else "homogenized", resolution)
    return job


def _require_memory(job: Job, name: str, resolution: Resolution) -> None:
    domain, alpha = job.problem.domain, job.problem.alpha
    nodes, saves = domain._nodes(resolution), len(job.times.save_times(alpha))
    limits.require_memory(
        f"The {name} problem on {nodes:,.0f} nodes",
        limits.solve_bytes(nodes, domain.dim, resolution.degree, saves),
        "Use fewer cells or save times, or more machines.",
        whole=domain._whole_bytes(resolution),
    )
    job.method.require_memory(alpha, job.times.nodes(alpha), nodes)
