"""The paper's nine tables and its figures, with the work that tables share done once."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ..cell import CellSolution, homogenize
from ..equations.fine import FineEquation
from ..equations.homogenized import HomogenizedEquation
from ..equations.zone_cells import by_zone
from ..fields import Solution
from ..fields.hdf5 import FORMAT
from ..fractional import TimeGrid
from ..output.cell_figures import draw_medium
from ..output.field_figures import draw_initial
from ..output.figures import Figure, Gallery
from ..output.folder import SUMMARY, Destination, Folder
from ..output.rate_figure import NORM_TITLES, draw_convergence
from ..output.report import write_report
from ..output.tables import Table, show, show_eps
from ..plumbing import checks, progress
from ..plumbing.parallel import Comm
from ..problem import Box, Problem
from ..solving.driver import run_from
from ..solving.plan import MeshRequest, SolveOptions, plan_solve
from ..twoscale import errors, first_order
from . import experiments
from .experiments import EXPERIMENTS, INITIAL, NORMS, PRINTED, Coefficient
from .journal import Journal
from .pipeline import Run
from .run import draw_solutions
from .study import observed_rates

_DOMAIN = Box([1.0, 1.0])
_TIMES = TimeGrid(1.0, experiments.STEPS, experiments.TIMES)


def reproduce(
    tables: Sequence[int], quick: bool, destination: Destination | None, comm: Comm
) -> dict[str, Any]:
    """Compute these tables, or all if none is named, and return the summary."""
    journal = Journal(comm)
    numbers = sorted(
        {checks.choice("table", number, EXPERIMENTS) for number in tables or EXPERIMENTS}
    )
    with Folder.claim(destination, comm) as folder:
        if folder is not None and folder.finished:
            return folder.read(SUMMARY)
        done = {
            n: folder.read(f"runs/{n}.json")
            for n in numbers
            if folder and folder.has(f"runs/{n}.json")
        }
        runner = _TableRunner([n for n in numbers if n not in done], quick, folder, journal, comm)
        with warnings.catch_warnings():
            # The text of --quick says so already.
            warnings.filterwarnings("ignore", "The fine mesh is too coarse")
            done |= runner.compute()
        entries = [_entry(number, done) for number in numbers]
        results = {"quick": quick, "tables": entries}
        if folder is None:
            return journal.summary(results)
        folder.write(SUMMARY, journal.summary(results))
        gallery = Gallery(folder)
        with journal.timing("figures"):
            used = dict.fromkeys(EXPERIMENTS[number].initial for number in numbers)
            draw_initial(gallery, [INITIAL[text] for text in used], _DOMAIN.bounds)
            _draw_rates(gallery, entries)
        drawn = [
            Figure(folder.path / name, text) for n in numbers for name, text in done[n]["figures"]
        ]
        figures = gallery.figures[:1] + drawn + gallery.figures[1:]
        folder.write(SUMMARY, summary := journal.summary(results))
        title = "Hu and Li's experiments, recomputed"
        write_report(folder, title, lead(quick), paper_tables(entries), figures, summary)
        folder.finish()
    return summary


def lead(quick: bool) -> str:
    """The paragraph that introduces the tables."""
    meshes = (
        "This is the quick version: a mesh of 128², too coarse for ε = 1/32, and a matching cell "
        "mesh, so expect only the trends to agree"
        if quick
        else "Q1 elements on 512² for u and u0, and on 64² for the cell"
    )
    return (
        "The error of the first-order approximation U1 on the unit square, with α = 0.9 and 100 L1 "
        f"steps, beside the values printed in arXiv:1903.08534. {meshes}. H¹ is the seminorm."
    )


class _TableRunner:
    """Computes tables, sharing work between them.

    Tables with the same κ share u0. Those that also have the same ε share the factorisation of the
    fine problem.
    """

    def __init__(
        self, numbers: list[int], quick: bool, folder: Folder | None, journal: Journal, comm: Comm
    ) -> None:
        self._quick, self._folder, self._journal, self._comm = quick, folder, journal, comm
        self._cells = 128 if quick else 512
        self._groups: dict[Coefficient, dict[float, list[int]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for number in numbers:
            self._groups[EXPERIMENTS[number].kappa][EXPERIMENTS[number].eps].append(number)
        self._cell = cache(
            lambda kappa, cells: homogenize(
                experiments.medium(kappa), cells, estimate=False, comm=comm
            )
        )

    def compute(self) -> dict[int, dict[str, Any]]:
        done = {}
        for kappa, by_eps in self._groups.items():
            # u0, by the initial data and the cell's mesh.
            macros: dict[tuple[str, int], Solution] = {}
            for eps, numbers in by_eps.items():
                with progress.stage(f"table {' and '.join(map(str, numbers))}"):
                    cells = round(self._cells * eps) if self._quick else 64
                    with self._journal.timing("cell"):
                        cell = self._cell(kappa, cells)
                    problems = {EXPERIMENTS[n].initial: _problem(n) for n in numbers}
                    new = {a: p for a, p in problems.items() if (a, cells) not in macros}
                    if new:
                        solved = self._solve(list(new.values()), cell)
                        macros |= {(a, cells): macro for a, macro in zip(new, solved)}
                    # Holding these until the next table keeps their mesh cached for it.
                    self._fines = self._solve(list(problems.values()), None)
                    for number, initial, fine in zip(numbers, problems, self._fines):
                        macro = macros[initial, cells]
                        macro.problem = fine.problem  # u0 does not depend on ε.
                        done[number] = self._finish(number, cell, macro, fine)
        return done

    def _solve(self, problems: list[Problem], cell: CellSolution | None) -> list[Solution]:
        """Solve problems that differ only in their initial data: homogenized if given a `cell`."""
        with self._journal.timing("fine" if cell is None else "homogenized"):
            problem, options = problems[0], SolveOptions(MeshRequest(self._cells), comm=self._comm)
            equation = (
                HomogenizedEquation(problem, by_zone(problem, cell))
                if cell
                else FineEquation(problem)
            )
            return run_from(plan_solve(equation, _TIMES, options), problems)

    def _finish(
        self, number: int, cell: CellSolution, macro: Solution, fine: Solution
    ) -> dict[str, Any]:
        """Compute a table's errors, and save them with its figures so that a run can resume."""
        with self._journal.timing("errors"):
            corrected = first_order(macro, cell).on(fine)
            computed = {
                "kappa_eff_diagonal": float(cell.tensor[0, 0]),
                "fine_l2": fine.l2.tolist(),
                "homogenized_l2": macro.l2.tolist(),
                **errors(fine, corrected).as_dict(),
            }
        record: dict[str, Any] = {"format": FORMAT, "computed": computed, "figures": []}
        if self._folder is not None:
            gallery, experiment = Gallery(self._folder), EXPERIMENTS[number]
            if experiment.follows is None:
                # Only the largest period is drawn, since the smaller ones would look the same.
                with self._journal.timing("figures"), progress.stage("figures"):
                    if number != 7:  # Table 7 has the medium of table 1.
                        medium = experiments.medium(experiment.kappa)
                        draw_medium(
                            gallery,
                            medium,
                            cell,
                            experiment.eps,
                            _DOMAIN.bounds,
                            f"table{number}_medium",
                        )
                    result = Run({}, cell, macro, fine, corrected)
                    draw_solutions(gallery, f"table{number}_solution", result, f"Table {number}. ")
            record["figures"] = [
                [str(Path("figures", f.path.name)), f.caption] for f in gallery.figures
            ]
            self._folder.write(f"runs/{number}.json", record)
        return record


def _problem(number: int) -> Problem:
    experiment = EXPERIMENTS[number]
    return Problem(
        domain=_DOMAIN,
        medium=experiments.medium(experiment.kappa),
        eps=experiment.eps,
        alpha=experiments.ALPHA,
        initial=INITIAL[experiment.initial],
    )


def _entry(number: int, done: dict[int, dict[str, Any]]) -> dict[str, Any]:
    """A table's entry in the summary: its data, and the printed and the computed errors."""
    experiment = EXPERIMENTS[number]

    def values(table: int) -> dict[str, Any]:
        printed = {norm: list(row) for norm, row in zip(NORMS, PRINTED[table])}
        return {"printed": printed, "computed": done[table]["computed"]}

    entry = {
        "table": number,
        "kappa": experiment.kappa.text,
        "initial": experiment.initial,
        "eps": experiment.eps,
        "times": list(experiments.TIMES),
        **values(number),
    }
    if (earlier := experiment.follows) is not None and earlier in done:
        eps = [EXPERIMENTS[earlier].eps, experiment.eps]
        entry["rates"] = {"from_table": earlier} | {
            source: {
                norm: [
                    observed_rates(eps, pair)[0]
                    for pair in zip(before[norm], values(number)[source][norm])
                ]
                for norm in ("l2", "h1_semi")
            }
            for source, before in values(earlier).items()
        }
    return entry


def paper_tables(entries: Sequence[dict[str, Any]]) -> list[Table]:
    tables, sources = [], ("computed", "printed")
    for entry in entries:
        rows = [
            [
                f"{t:g}" if source == "computed" else "",
                source,
                *(show(entry[source][norm][k]) for norm in NORMS),
            ]
            for k, t in enumerate(entry["times"])
            for source in sources
        ]
        note = f"κ = {entry['kappa']}; a = {entry['initial']}. {EXPERIMENTS[entry['table']].remark}"
        title = f"Table {entry['table']}: ε = {show_eps(entry['eps'])}"
        tables.append(
            Table(title, ["t", "", "L²", "relative", "H¹", "relative "], rows, note.strip())
        )
    rows = [
        [f"{entry['rates']['from_table']} to {entry['table']}"]
        + [
            show(entry["rates"][source][norm][-1], ".2f")
            for norm in ("l2", "h1_semi")
            for source in sources
        ]
        for entry in entries
        if "rates" in entry
    ]
    columns = ["tables", "L² computed", "L² printed", "H¹ computed", "H¹ printed"]
    if rows:
        tables.append(Table("Rates in ε at t = 1", columns, rows))
    return tables


def _draw_rates(gallery: Gallery, entries: Sequence[dict[str, Any]]) -> None:
    by_number = {entry["table"]: entry for entry in entries}
    chains = {"smooth a": (1, 3, 4), "rough a": (7, 8, 9)}
    chains = {name: chain for name, chain in chains.items() if set(chain) <= set(by_number)}
    panels = {
        norm: {
            f"{name}, {source}": [by_number[number][source][norm][-1] for number in chain]
            for name, chain in chains.items()
            for source in ("computed", "printed")
        }
        for norm in NORM_TITLES
    }
    if chains:
        draw_convergence(
            gallery, "The error of U1 at t = 1 against ε.", [1 / 8, 1 / 16, 1 / 32], panels
        )
