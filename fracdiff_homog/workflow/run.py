"""One run: medium → cell solution → solutions in time → first-order field → errors → files."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import progress
from .._types import Array
from ..accuracy.effective import CellMesh, Solved, solve_cells
from ..accuracy.job import Job, prepare
from ..accuracy.scales import elements_a_period, whole_cells
from ..cell import CellSolution, homogenize
from ..cell.effective import check_request
from ..diffusion import Checkpoint
from ..diffusion.evolve import Observers
from ..exceptions import InputError
from ..fields import Solution
from ..fields.xdmf import SeriesWriter
from ..media import Medium
from ..meshes.coordinates import CARTESIAN
from ..output import curves, describe
from ..output.figures import Gallery
from ..output.folder import SUMMARY, Destination, Folder
from ..output.report import write_report
from ..output.tables import show_eps
from ..parallel import Comm, on_root
from ..problem import Problem
from ..twoscale import errors, first_order, flux, space_time_errors
from ..twoscale.approximation import FirstOrder, obstacle
from ..twoscale.distances import compare_fluxes, difference
from ..twoscale.theorem import check_exponent_and_start, dense_times
from .journal import Journal
from .plan import Plan

# The default window has about this many elements a side, by dimension, and this many a period.
_WINDOW = {1: (2048, 32), 2: (256, 32), 3: (40, 10)}


@dataclass(repr=False)
class Run:
    """The results of a run. A part that was not computed, or not stored, is None."""

    summary: dict[str, Any] = field(default_factory=dict)
    """What summary.json holds."""
    cell: CellSolution | None = None
    homogenized: Solution | None = None
    fine: Solution | None = None
    first_order: Solution | None = None
    """U1 on the fine mesh, or without one on a window."""
    modified: Solution | None = None

    def __repr__(self) -> str:
        return f"<Run with {', '.join(name for name, part in vars(self).items() if part)}>"


def run(plan: Plan, destination: Destination | None, comm: Comm) -> Run:
    journal = Journal(comm)
    pipeline = Pipeline(plan, comm, journal)
    with Folder.claim(destination, comm) as folder:
        if folder is None:
            return pipeline.compute(None)
        if folder.finished:
            return Run(folder.read(SUMMARY))
        result = pipeline.compute(folder.path)
        folder.write(SUMMARY, result.summary)  # Before the figures, which must not cost it.
        folder.write("curves.csv", curves.as_csv(result.summary))
        gallery = Gallery(folder)
        if plan.output.figures:
            with journal.timing("figures"), progress.stage("figures"):
                _draw(gallery, plan.problem, result)
        result.summary = journal.summary(result.summary)
        folder.write(SUMMARY, result.summary)
        tables = describe.run_tables(result.summary, 12)
        write_report(
            folder, plan.name, in_words(plan.problem), tables, gallery.figures, result.summary
        )
        folder.finish()
    return result


def in_words(problem: Problem) -> str:
    period = "" if problem.eps is None else f" and period ε = {show_eps(problem.eps)}"
    domain = problem.domain
    space = (
        f"{domain.dim}-D"
        if domain.coordinates == CARTESIAN
        else f"{domain.coordinates} coordinates"
    )
    return (
        f"Time-fractional diffusion in {space}, of order α = {problem.alpha:g}"
        f"{period}. The medium: {problem.body.description}."
    )


class Pipeline:
    """Checks a plan when it is made, so that bad input costs no work and touches no file."""

    def __init__(self, plan: Plan, comm: Comm, journal: Journal) -> None:
        self._plan, self._comm, self._journal = plan, comm, journal
        problem, times = plan.problem, plan.times
        self._times = times.save_times(problem.alpha)
        self._one_cell = isinstance(problem.medium, Medium)
        self._has_u1 = problem.eps is not None and obstacle(problem) is None
        first = float(next(iter(self._times[self._times > 0]), times.end))
        self._theta = first if plan.theta is None else plan.theta
        if plan.theorem is not None:
            if plan.fine is None or plan.homogenized is None:
                raise InputError("[theorem] compares two solves. Add [fine] and [homogenized].")
            if (reason := obstacle(problem)) is not None:
                raise InputError(f"[theorem] is about U1, and there is none {reason}.")
            usual = first if first < times.end else times.end / 10
            self._start = usual if plan.theorem.start is None else plan.theorem.start
            self._theta = self._start if plan.theta is None else plan.theta
            check_exponent_and_start(plan.theorem.p, self._start, times.end)
            dense = dense_times(times, problem.alpha, plan.theorem.samples)
            distinct = ~np.isclose(dense[:, None], self._times, rtol=1e-8, atol=0).any(axis=1)
            times = times.with_save(np.r_[dense[distinct], self._times])
        self._jobs: dict[str, Job] = {
            name: prepare(
                problem, times, mesh, name == "fine", plan.method, plan.tolerance, comm, plan.probes
            )
            for name, mesh in (("homogenized", plan.homogenized), ("fine", plan.fine))
            if mesh is not None
        }
        media = {"": problem.medium} if self._one_cell else problem.body.media
        for name, medium in media.items():
            if isinstance(asked := plan.cells.get(name, CellMesh()), CellSolution):
                asked._require_medium(medium)
            elif plan.homogenized is not None:
                check_request(medium, asked.cells, asked.degree, "auto")

    def compute(self, path: Path | None) -> Run:
        """Fields and checkpoints go to `path`, and a run that was cut short there continues."""
        plan, result, problem = self._plan, Run(), self._plan.problem
        self._path, self._fields = path, path if plan.output.fields else None
        summary: dict[str, Any] = {
            "alpha": problem.alpha,
            "eps": problem.eps,
            "medium": problem.body.description,
            "microstructure": bool(problem.body.periodic),
            "times": self._times.tolist(),
        }
        solved: Solved = {}
        if "homogenized" in self._jobs and not self._one_cell:
            with self._journal.timing("cell"):
                solved = solve_cells(problem, plan.cells, self._comm, plan.petsc_options)
            summary["cells"] = {name: cell.as_dict() for name, cell in solved.items()}
        elif "homogenized" in self._jobs:
            result.cell = self._cell()
            solved = {"": result.cell}
            summary |= {"kappa_eff": result.cell.tensor.tolist(), "cell": result.cell.as_dict()}
        dense = {name: self._solve(name, solved) for name in self._jobs}
        for name, solution in dense.items():
            setattr(result, name, solution := solution._select(self._times))
            norms = {key: getattr(solution, key).tolist() for key in ("l2", "h1_semi", "mass")}
            summary[name] = norms | solution.info
            summary[name]["curves"] = solution.curves.as_dict()
            if solution.curves.unbounded:
                summary[name]["unbounded"] = list(solution.curves.unbounded)
            if solution.error is not None:
                summary[name]["error"] = solution.error.as_dict()
        if result.cell is not None and result.homogenized is not None and self._has_u1:
            with self._journal.timing("first_order"), progress.stage("first-order approximation"):
                approximation = first_order(result.homogenized, result.cell)
                if result.fine is not None:
                    summary |= self._compare(result, result.fine, approximation)
                elif path is not None and (plan.output.fields or plan.output.figures):
                    summary["window"] = self._look(result, approximation)
            for name in ("first_order", "modified"):
                if self._fields is not None and getattr(result, name) is not None:
                    getattr(result, name).write_xdmf(self._fields / f"{name}.xdmf")
        elif result.fine is not None and result.homogenized is not None:
            summary["errors"] = {"homogenized": errors(result.fine, result.homogenized).as_dict()}
        if plan.theorem is not None and result.cell is not None:
            with self._journal.timing("theorem"), progress.stage("the theorem's norms"):
                summary["theorem"] = {
                    name: space_time_errors(
                        dense["fine"],
                        first_order(dense["homogenized"], result.cell, theta=theta),
                        start=self._start,
                        p=plan.theorem.p,
                    ).as_dict()
                    for name, theta in (("first_order", None), ("modified", self._theta))
                }
        result.summary = self._journal.summary(summary)
        return result

    def _cell(self) -> CellSolution:
        plan, stored = self._plan, self._fields and self._fields / "cell.xdmf"
        with self._journal.timing("cell"):
            if stored and on_root(self._comm, stored.exists):
                return CellSolution.load(stored, self._comm)
            cell = plan.cells.get("", CellMesh())
            if not isinstance(cell, CellSolution):
                cell = homogenize(
                    plan.problem.medium,
                    cell.cells,
                    degree=cell.degree,
                    correctors=self._has_u1,
                    comm=self._comm,
                    petsc_options=plan.petsc_options,
                )
            if stored and cell._chi is not None:
                cell.write_xdmf(stored)
        return cell

    def _solve(self, name: str, solved: Solved) -> Solution:
        observers = Observers(
            xdmf=self._fields and self._fields / f"{name}.xdmf", listed=self._times
        )
        if self._path is not None:
            file = self._path / "checkpoints" / f"{name}.h5"
            observers = replace(
                observers, checkpoint=Checkpoint(file, self._plan.output.checkpoint_seconds)
            )
        with self._journal.timing(name):
            return self._jobs[name].run(
                self._plan.petsc_options,
                observers,
                solved,
                self._plan.output.estimate,
                lambda: self._journal.timing("error_bar"),
            )

    def _compare(self, result: Run, fine: Solution, approximation: FirstOrder) -> dict[str, Any]:
        macro, means = approximation.macro, []
        result.first_order = approximation.on(fine)
        result.modified = first_order(macro, approximation.cell, theta=self._theta).on(fine)
        fields = {
            "homogenized": macro,
            "first_order": result.first_order,
            "modified": result.modified,
        }
        found = {name: errors(fine, other).as_dict() for name, other in fields.items()}

        def keep(batch: flux.Batch) -> None:
            if self._fields is not None:
                means.append(flux.cell_means(batch))

        found["flux"] = compare_fluxes(fine, approximation, keep).as_dict()
        self._write_flux(fine, means)
        return {"theta": self._theta, "errors": found}

    def _look(self, result: Run, approximation: FirstOrder) -> list[list[float]]:
        """U1 and its flux on a window: by default the middle, a fixed number of periods wide."""
        problem, output = self._plan.problem, self._plan.output
        side, least = _WINDOW[problem.domain.dim]
        per_period = np.minimum(elements_a_period(problem.medium, least), side)
        lengths, window = problem.medium.period.lengths(problem.period), output.window
        if window is None:
            low, high = problem.domain.bounds
            width = np.minimum(side // per_period * lengths, high - low)
            corner = low + np.floor((high - low - width) / 2 / lengths) * lengths
            window = np.array([corner, corner + width])
        cells = output.window_cells or whole_cells(np.ptp(window, axis=0) / lengths * per_period)
        result.first_order = field = approximation.window(window[0], window[1], cells)
        if self._fields is not None:
            self._write_flux(
                field, [flux.cell_means(b) for b in flux.batches(approximation, field)]
            )
        return window.tolist()

    def _write_flux(self, field: Solution, means: list[Array]) -> None:
        if self._fields is not None:
            path, values = self._fields / "flux.xdmf", np.concatenate(means, axis=1)
            SeriesWriter(
                path, field._space, field.times, values, flux=True, open_cells=field._open_cells
            )


def _draw(gallery: Gallery, problem: Problem, result: Run) -> None:
    gallery.curves(result.summary)
    for k, zone in enumerate(problem.body.periodic):
        assert isinstance(zone.medium, Medium)
        eps = zone.eps if problem.domain.coordinates == CARTESIAN else None
        gallery.medium(zone.medium, result.cell, eps, zone.bounds, "medium" + f"_{k + 1}" * (k > 0))
    draw_solutions(gallery, "solution", result)


def draw_solutions(gallery: Gallery, name: str, result: Run, prefix: str = "") -> None:
    fine, macro, corrected = result.fine, result.homogenized, result.first_order
    named = {"u": fine, "u₀": macro, "U₁": corrected}
    caption = "The fine solution u." if fine else "The homogenized solution u0."
    if not result.summary.get("microstructure", True) and not (fine and macro):
        named, caption = {"u": fine or macro}, "The solution u."
    elif fine and corrected:
        named["u − U₁"] = difference(fine, corrected)
        caption = "The fine solution u, the homogenized u0, the first-order U1, and U1's error."
    elif macro and corrected:
        named["U₁ − u₀"] = difference(corrected, macro)
        caption = (
            "The homogenized solution u0 and, on a window, the first-order U1 and its correction."
        )
    gallery.fields(
        name, prefix + caption, {title: f for title, f in named.items() if f is not None}
    )
