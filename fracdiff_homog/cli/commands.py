"""What each command calls, and what it prints."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from .. import calibration
from ..calibration.groups import GroupFits
from ..calibration.report.folder import FITTED_CASE
from ..calibration.report.tables import fit_tables, group_table
from ..case import formula, text
from ..case.build import Case
from ..case.resuming import as_begun
from ..cell.constraints.periodic import resolve_backend
from ..exceptions import InputError
from ..media import Graded, Medium
from ..output import describe, rates
from ..output.environment import versions
from ..output.folder import Destination, to_json
from ..output.tables import Table
from ..plumbing import limits
from ..plumbing.parallel import WORLD, together
from ..plumbing.textfiles import existing
from ..readers import meshes as mesh_files
from ..readers import scans
from ..variations.api import run_read_case
from ..workflow import paper as the_paper
from ..workflow.cell import solve_cell, solve_graded_cells
from ..workflow.journal import Journal
from ..workflow.selfcheck import self_check
from ..workflow.study import study as sweep
from .terminal import Terminal


@dataclass(frozen=True)
class Target:
    """The output folder that the command line asks for, if any, and how to treat its contents."""

    path: Path | None
    resume: bool
    overwrite: bool


def _present(terminal: Terminal, document: Any, tables: Sequence[Table], path: Path | None) -> None:
    """Print the JSON `document` if that was asked for, and otherwise the tables."""
    if terminal.json:
        terminal.say(to_json(document).rstrip())
        return
    terminal.show(tables)
    if path is not None:
        fields = ", and the .xdmf files in ParaView" if any(path.glob("*.xdmf")) else ""
        terminal.say(f"The results are in {path}. Open report.html in a browser{fields}.")


def _read(path: Path, settings: list[str], target: Target) -> Case:
    with together(WORLD):
        case = Case.read(path, text.parse_settings(settings))
    return as_begun(case, target.path, WORLD) if target.resume else case


def run(terminal: Terminal, path: Path, settings: list[str], target: Target) -> None:
    journal = Journal(WORLD)
    case = _read(path, settings, target)
    summary = run_read_case(
        case, target.path, target.resume, target.overwrite, journal, WORLD
    ).summary
    _present(terminal, summary, describe.run_tables(summary, 6), target.path)


def fit(terminal: Terminal, path: Path, settings: list[str], target: Target) -> None:
    overrides = text.parse_settings(settings)
    found = calibration.fit(path, target.path, settings=overrides, overwrite=target.overwrite)
    if isinstance(found, GroupFits):
        _present(terminal, found.summary, [group_table(found.summary)], target.path)
        return
    _present(terminal, found.summary, fit_tables(found.summary, found.sets, 6), target.path)
    if target.path is not None and not terminal.json:
        terminal.say(f"The fitted case is {target.path / FITTED_CASE}, ready for `run`.")


def _kind_of(source: Path) -> str:
    if scans.is_image(source):
        return "image"
    if mesh_files.is_mesh(source):
        return "mesh"
    raise InputError(
        f"{existing(source)} is of no kind that can be read. Give a case (.toml), an image "
        f"({' '.join(scans.KINDS)}), a folder of slices, or a mesh "
        f"({' '.join(mesh_files.READERS)}). If it holds bare values, give --raw."
    )


def cell_case(source: Path, phases: list[str], keys: dict[str, Any], settings: list[str]) -> Case:
    """The case that the `cell` command's SOURCE and options describe."""
    with together(WORLD):
        is_case = source.suffix.lower() == ".toml"
        if is_case:
            document = text.read_document(source)
        else:
            is_raw = keys.get("raw") or text.parse_settings(settings).get("medium.raw")
            document = {"medium": {"image" if is_raw else _kind_of(source): str(source)}}
        given = {f"medium.{key}": value for key, value in keys.items() if value is not None}
        for phase in phases:
            label, equals, kappa = phase.partition("=")
            key = f'medium.phases."{label.strip()}"'
            if not equals or not kappa.strip():
                raise InputError(
                    f"--phase takes LABEL=KAPPA, as in 0=1 or 90:255=0, not {phase!r}."
                )
            if key in given:
                raise InputError(f"The phases {label} and {label} overlap. Give each label once.")
            given[key] = text.parse_value(kappa)
        text.override(document, given | text.parse_settings(settings))
        return Case(document, source.parent if is_case else Path(), source.stem)


def pore_options(
    permeability: bool, peclet: str | None, active: list[str] | None
) -> dict[str, Any]:
    """Those that were given, as `homogenize` takes them."""
    numbers = [] if peclet is None else peclet.strip("[] ").split(",")
    peclets = [formula.constant(number, "--peclet") for number in numbers]
    given = {"permeability": permeability, "peclet": peclets, "active": active}
    return {name: value for name, value in given.items() if value}


def cell(
    terminal: Terminal,
    case: Case,
    scheme: str,
    directions: list[int] | None,
    memory: bool,
    blocks: bool,
    pores: dict[str, Any],
    target: Target,
) -> None:
    journal = Journal(WORLD)
    with together(WORLD):
        medium, output = case.medium, case.output
    if isinstance(medium, Graded):
        if blocks:
            raise InputError("--subvolumes takes blocks of an image, and this medium is graded.")
        if memory:
            raise InputError("The memory is that of one periodic medium, and this one is graded.")
        with together(WORLD):
            medium = medium.within(case.domain.bounds)
        asked = {"scheme": scheme, "directions": directions, **case.graded_options, **pores}
        destination = case.destination(*astuple(target), command="cell")
        summary = solve_graded_cells(
            medium, case.cell_mesh, asked, output, destination, journal, WORLD
        )
        _present(terminal, summary, describe.cell_tables(summary), target.path)
        return
    if not isinstance(medium, Medium):
        raise InputError(
            "cell takes one periodic medium, and this case has layers, regions or a kappa in x. "
            "`run` reports κ* of each part that has a microstructure."
        )
    destination = case.destination(*astuple(target), command="cell")
    options = case.file.petsc_options
    eps = (case.file.medium.eps or medium.eps or 1.0) if memory or case.model == "memory" else None
    summary = solve_cell(
        medium,
        case.cell_mesh,
        scheme,
        directions,
        options,
        output,
        destination,
        journal,
        WORLD,
        eps,
        blocks,
        {**(case.pulse or {}), **pores},
    )
    _present(terminal, summary, describe.cell_tables(summary), target.path)


def study(
    terminal: Terminal,
    path: Path,
    settings: list[str],
    periods: list[str],
    orders: list[str],
    cells_per_period: int,
    target: Target,
) -> None:
    journal = Journal(WORLD)
    case = _read(path, settings, target)
    plan = case.plan(WORLD)
    eps = [formula.constant(value, "--eps") for value in periods]
    eps = eps or [plan.problem.period / k for k in (1, 2, 4)]
    alphas = [formula.constant(value, "--alpha") for value in orders]
    asked = {"eps": eps, "alpha": alphas, "cells_per_period": cells_per_period}
    destination = case.destination(*astuple(target), command="study", study=asked)
    summary = sweep(plan, eps, alphas, cells_per_period, destination, journal, WORLD)
    _present(terminal, summary, rates.study_tables(summary), target.path)


def paper(terminal: Terminal, tables: list[int], quick: bool, target: Target) -> None:
    identity = {"command": "paper", "tables": sorted(set(tables)), "quick": quick}
    destination = (
        Destination(target.path, identity, target.resume, target.overwrite) if target.path else None
    )
    entries = the_paper.reproduce(tables, quick, destination, WORLD)["tables"]
    if not terminal.json:
        terminal.say(the_paper.lead(quick) + "\n")
    _present(terminal, entries, the_paper.paper_tables(entries), target.path)


def info(terminal: Terminal) -> None:
    solvers = [
        name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)
    ]
    backends = {
        "periodic constraints": resolve_backend("auto").replace("mpc", "dolfinx_mpc"),
        "solvers": ", ".join([*solvers, "gamg"]),
        "ranks": WORLD.size,
        "memory limit": f"{limits.memory() / 1e9:.1f} GB",
    }
    errors = self_check(WORLD)
    sections: dict[str, dict[str, Any]] = {
        "Versions": versions(),
        "Back ends": backends,
        "Self-check: passed": {f"{name}, error": f"{error:.1e}" for name, error in errors.items()},
    }
    tables = [
        Table(title, ["", ""], [[k, str(v)] for k, v in rows.items()])
        for title, rows in sections.items()
    ]
    _present(
        terminal, {"versions": versions(), "backends": backends, "self_check": errors}, tables, None
    )
