"""The computations of one run: cell problems, solves in time, approximations, and errors."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..cell import AnyCell, CellSolution, GradedSolution, homogenize
from ..cell.request import check_request
from ..engines import Checkpoint
from ..engines.newton_stepper import StepFailure
from ..engines.observers import Observers
from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation, check_model
from ..equations.zone_cells import CellMesh, ZoneCells, pulse_of, solve_cells, with_tensor
from ..exceptions import InputError
from ..fields import Solution, Spectrum, at_times
from ..fields.xdmf import SeriesWriter
from ..fractional import TimeGrid
from ..media import Graded, Microstructure
from ..output import curves, describe, spectra
from ..plumbing import atomic, progress
from ..plumbing.parallel import Comm, on_root
from ..plumbing.types import Array
from ..solving import driver, resuming
from ..solving.model_choice import with_model
from ..solving.plan import SolveOptions, SolvePlan, plan_solve
from ..solving.sizes import require_many_bodies
from ..twoscale import boundary_layers, errors, flux, space_time_errors
from ..twoscale.approximation import Approximation
from ..twoscale.error_norms import compare_fluxes
from ..twoscale.first_order import (
    CorrectedFirstOrder,
    FirstOrder,
    ModifiedFirstOrder,
    why_no_first_order,
)
from ..twoscale.theorem import check_exponent_and_start, dense_times
from .journal import Journal
from .plan import Plan
from .window import window_for


@dataclass(repr=False)
class Run:
    """The results of a run. A part that was not computed, or not stored, is None."""

    summary: dict[str, Any] = field(default_factory=dict)
    """What summary.json holds."""
    cell: AnyCell | None = None
    """The solution of the cell problem, if the domain has a single medium."""
    homogenized: Solution | None = None
    """The homogenized solution u0."""
    fine: Solution | None = None
    """The fine solution u, which resolves the microstructure."""
    first_order: Solution | None = None
    """The first-order approximation U1: on the fine mesh if there is one, or else on a window."""
    modified: Solution | None = None
    """The modified first-order approximation, on the fine mesh."""
    corrected: Solution | None = None
    """U1 with its boundary layers."""

    @property
    def spectrum(self) -> Spectrum | None:
        """That of a case with [frequency]: of u0, or else of the fine solution."""
        return (
            next(iter(spectra.by_solve(self.summary).values())) if "hertz" in self.summary else None
        )

    def __repr__(self) -> str:
        return f"<Run with {', '.join(name for name, part in vars(self).items() if part)}>"

    def __str__(self) -> str:
        """The tables that the command prints."""
        if not self.summary.keys() & {"times", "hertz"}:
            return repr(self)
        return "\n".join(table.text() for table in describe.run_tables(self.summary, 6))

    def _repr_html_(self) -> str | None:
        if not self.summary.keys() & {"times", "hertz"}:
            return None
        return "".join(table.html() for table in describe.run_tables(self.summary, 12))


@dataclass(frozen=True)
class RunFiles:
    """Where a run keeps its checkpoints, and its fields if it writes any."""

    folder: Path | None
    fields: bool

    def xdmf(self, name: str) -> Path | None:
        return self.folder / f"{name}.xdmf" if self.folder and self.fields else None

    def checkpoint(self, name: str, seconds: float) -> Checkpoint | None:
        return (
            Checkpoint(self.folder / "checkpoints" / f"{name}.h5", seconds) if self.folder else None
        )


class Pipeline:
    """Carries out a plan. The constructor checks it, so bad input costs no work and no file."""

    def __init__(self, plan: Plan, comm: Comm, journal: Journal) -> None:
        self._plan, self._comm, self._journal = plan, comm, journal
        problem = plan.problem
        self._times = plan.times.reported_times(problem.alpha)
        self._has_u1 = problem.eps is not None and why_no_first_order(problem) is None
        first = float(self._times[self._times > 0].min(initial=plan.times.end))
        self._start = first if plan.theorem is None else self._theorem_start(first)
        self._theta = self._start if plan.theta is None else plan.theta
        if plan.boundary_layers:
            self._require_u1("boundary_layers corrects")
            boundary_layers.require_box(problem)
        self._solves = self._plan_solves()
        media = (
            {"": problem.medium}
            if isinstance(problem.medium, Microstructure)
            else problem.body.media
        )
        for name, medium in media.items():
            if isinstance(asked := plan.cells.get(name, CellMesh()), AnyCell):
                asked.corrector_field.require_medium(medium)
            elif plan.homogenized is not None:
                check_request(medium.frozen[0], asked.cells, asked.degree, "auto")

    def _plan_solves(self) -> dict[str, SolvePlan]:
        plan, times, solves = self._plan, self._times_to_solve(), {}
        if plan.homogenized is not None:
            check_model(plan.problem, plan.model)
        shared = plan.method, plan.tolerance, self._comm, plan.petsc_options, plan.probes
        for kind, mesh in ((HomogenizedEquation, plan.homogenized), (FineEquation, plan.fine)):
            if mesh is not None:
                options = SolveOptions(mesh, *shared, plan.output.estimate, plan.means, plan.own)
                solves[kind.name] = plan_solve(kind(plan.problem), times, options)
                if plan.problem.sizes is not None:
                    require_many_bodies(solves[kind.name])
        return solves

    def _require_u1(self, subject: str) -> None:
        if not self._has_u1:
            reason = why_no_first_order(self._plan.problem) or "while eps is missing"
            raise InputError(f"{subject} U1, and there is none {reason}.")

    def _theorem_start(self, first: float) -> float:
        """The checked start of the theorem's norms, given the `first` save time after 0."""
        plan, end = self._plan, self._plan.times.end
        assert plan.theorem is not None
        if plan.fine is None or plan.homogenized is None:
            raise InputError("[theorem] compares two solves. Add [fine] and [homogenized].")
        if plan.times.steady:
            raise InputError("The norms of [theorem] end at a finite time. Remove inf from save.")
        self._require_u1("[theorem] is about")
        usual = first if first < end else end / 10
        start = usual if plan.theorem.start is None else plan.theorem.start
        check_exponent_and_start(plan.theorem.p, start, end)
        return start

    def _times_to_solve(self) -> TimeGrid:
        """The time grid, with the extra save times that the theorem's norms need."""
        plan = self._plan
        if plan.theorem is None:
            return plan.times
        dense = dense_times(plan.times, plan.problem.alpha, plan.theorem.samples)
        distinct = ~np.isclose(dense[:, None], self._times, rtol=1e-8, atol=0).any(axis=1)
        return plan.times.with_save(np.r_[dense[distinct], self._times])

    def compute(self, path: Path | None) -> Run:
        """Do the run. Fields and checkpoints go to the folder `path`, if one is given.

        If an interrupted run left checkpoints there, it continues from them.
        """
        problem, files = self._plan.problem, RunFiles(path, self._plan.output.fields)
        summary: dict[str, Any] = {
            "alpha": problem.alpha,
            "eps": problem.eps,
            "medium": problem.description,
            "microstructure": bool(problem.body.periodic),
            "times": self._times.tolist(),
        }
        if self._plan.own.curves:
            summary["own_curves"] = list(self._plan.own.curves)
        solved = self._cells(files) if "homogenized" in self._solves else {}
        if (cell := solved.get("")) is not None:
            summary["cell"] = cell.as_dict()
        elif solved:
            summary["cells"] = {name: each.as_dict() for name, each in solved.items()}
        dense = {name: self._solve(name, solved, files) for name in self._solves}
        solutions = {name: at_times(solution, self._times) for name, solution in dense.items()}
        summary |= {name: solution_summary(solution) for name, solution in solutions.items()}

        fields: dict[str, Solution] = {}
        macro, fine = solutions.get("homogenized"), solutions.get("fine")
        if macro is not None and isinstance(cell, CellSolution):
            used = with_tensor(cell, macro.info.get("tensor"))
            assert isinstance(used, CellSolution)
            summary["kappa_eff"] = used.tensor.tolist()
        if macro is not None and fine is not None:
            summary["errors"] = {"homogenized": errors(fine, macro).as_dict()}
        if macro is not None and cell is not None and self._has_u1:
            is_written = path is not None and (files.fields or self._plan.output.figures)
            with self._journal.timing("first_order"), progress.stage("first-order approximation"):
                if fine is not None:
                    fields, found = self._compare_with_fine(fine, macro, cell, files)
                    summary |= {"theta": self._theta, "errors": summary["errors"] | found}
                elif self._plan.boundary_layers or is_written:
                    fields, summary["window"] = self._on_window(macro, cell, files)
            for name, each in fields.items():
                if (file := files.xdmf(name)) is not None:
                    each.write_xdmf(file)
            if self._plan.theorem is not None:
                summary["theorem"] = self._theorem(dense["fine"], dense["homogenized"], cell)
        return Run(self._journal.summary(summary), cell, **solutions, **fields)

    def _cells(self, files: RunFiles) -> ZoneCells:
        """Solve the cell problem of each zone.

        If the domain has a single medium, its cell is written with the fields, and read back on
        resuming.
        """
        plan, stored = self._plan, files.xdmf("cell")
        accuracy = self._solves["homogenized"].accuracy
        with self._journal.timing("cell"):
            if not isinstance(plan.problem.medium, Microstructure):
                return solve_cells(
                    plan.problem, plan.cells, self._comm, plan.petsc_options, accuracy
                )
            if stored and on_root(self._comm, stored.exists):
                return {"": load_cell(stored, plan.problem.medium, self._comm)}
            cell = plan.cells.get("", CellMesh())
            if isinstance(cell, CellMesh):
                cell = homogenize(
                    plan.problem.medium,
                    cell.cells,
                    degree=cell.degree,
                    correctors=plan.problem.eps is not None,
                    accuracy=accuracy,
                    comm=self._comm,
                    petsc_options=plan.petsc_options,
                    **pulse_of(plan.problem, plan.problem.body.zones[0]),
                )
            if stored and (cell.has_correctors or plan.problem.body.is_graded):
                cell.write_xdmf(stored)
        return {"": cell}

    def _homogenized_plan(self, solved: ZoneCells) -> SolvePlan:
        """Beside a fine solution u0 is the paper's, with the κ* that this solution tends to."""
        plan, model = self._solves["homogenized"], self._plan.model
        if "fine" not in self._solves:
            return with_model(plan.with_cells(solved), model)
        plan = plan.with_cells(solved, image_tensor="q1")
        return plan.with_memory() if model == "memory" else plan

    def _solve(self, name: str, solved: ZoneCells, files: RunFiles) -> Solution:
        checkpoint = files.checkpoint(name, self._plan.output.checkpoint_seconds)
        checkpoint = resuming.with_its_defaults(checkpoint, self._comm)
        with self._journal.timing(name):
            plan = self._solves[name] if name == "fine" else self._homogenized_plan(solved)
            is_drawn = files.folder is not None and self._plan.output.figures
            has_lines = is_drawn and name == next(iter(self._solves))
            observers = Observers(None, files.xdmf(name), checkpoint, self._times, has_lines)
            try:
                return driver.run(plan, observers, self._journal.timing)
            except StepFailure as failure:
                if files.folder is not None and (solution := failure.solution) is not None:
                    so_far = {"times": solution.times, name: {"curves": solution.curves.as_dict()}}
                    path, text = files.folder / "curves.csv", curves.as_csv(so_far)
                    on_root(self._comm, partial(atomic.write_text, path, text))
                raise

    def _approximations(
        self, u1: FirstOrder, *, modified: bool, corrected: bool
    ) -> dict[str, Approximation]:
        found: dict[str, Approximation] = {"first_order": u1}
        if modified:
            found["modified"] = ModifiedFirstOrder(u1, self._theta)
        if corrected:
            found["corrected"] = CorrectedFirstOrder(u1.macro, u1.cell)
        return found

    def _compare_with_fine(
        self, fine: Solution, macro: Solution, cell: AnyCell, files: RunFiles
    ) -> tuple[dict[str, Solution], dict[str, Any]]:
        """The approximations on the fine mesh, and their errors."""
        u1, means = FirstOrder(macro, cell), []
        approximations = self._approximations(
            u1, modified=True, corrected=self._plan.boundary_layers
        )
        fields = {name: each.on(fine) for name, each in approximations.items()}
        found = {name: errors(fine, each).as_dict() for name, each in fields.items()}

        def keep(batch: flux.FluxBatch) -> None:
            if files.xdmf("flux"):
                means.append(flux.cell_means(batch))

        if u1.has_flux:
            found["flux"] = compare_fluxes(fine, u1, keep).as_dict()
            _write_flux(files.xdmf("flux"), fine, means)
        return fields, found

    def _on_window(
        self, macro: Solution, cell: AnyCell, files: RunFiles
    ) -> tuple[dict[str, Solution], list[list[float]]]:
        """The approximations on a window, and its corners."""
        u1 = FirstOrder(macro, cell)
        window, cells = window_for(self._plan.problem, self._plan.output)
        approximations = self._approximations(
            u1, modified=False, corrected=self._plan.boundary_layers
        )
        fields = {name: a.window(window[0], window[1], cells) for name, a in approximations.items()}
        if u1.has_flux and (file := files.xdmf("flux")) is not None:
            batches = flux.batches(u1, fields["first_order"])
            _write_flux(file, fields["first_order"], [*map(flux.cell_means, batches)])
        return fields, window.tolist()

    def _theorem(self, fine: Solution, macro: Solution, cell: AnyCell) -> dict[str, Any]:
        assert self._plan.theorem is not None
        with self._journal.timing("theorem"), progress.stage("the theorem's norms"):
            u1 = FirstOrder(macro, cell)
            approximations = self._approximations(u1, modified=True, corrected=False)
            return {
                name: space_time_errors(
                    fine, each, start=self._start, p=self._plan.theorem.p
                ).as_dict()
                for name, each in approximations.items()
            }


def load_cell(path: Path, medium: object, comm: Comm) -> AnyCell:
    """Read the cell solution that a run stored for this medium."""
    if isinstance(medium, Graded):
        return GradedSolution.read(path, medium, comm)
    return CellSolution.load(path, comm)


def solution_summary(solution: Solution) -> dict[str, Any]:
    """A solution's entry in summary.json."""
    numbers = {key: getattr(solution, key).tolist() for key in ("l2", "h1_semi", "mass")}
    numbers |= solution.info | {"curves": solution.curves.as_dict()}
    if infinite := curves.infinite_ends(solution.curves.unchecked):
        numbers["infinite"] = infinite
    if solution.curves.unbounded:
        numbers["unbounded"] = list(solution.curves.unbounded)
    if solution.error is not None:
        numbers["error"] = solution.error.as_dict()
    return numbers


def _write_flux(path: Path | None, field: Solution, means: list[Array]) -> None:
    if path is not None:
        values = np.concatenate(means, axis=1)
        SeriesWriter(
            path,
            field.nodal.space,
            field.times,
            values,
            flux=True,
            open_cells=field.nodal.open_cells,
        )
