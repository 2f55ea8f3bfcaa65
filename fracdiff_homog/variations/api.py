"""The public `run_case` and `sweep`."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case import load
from ..case.build import Case
from ..case.resuming import as_begun
from ..discrete.probes import Means, Points
from ..fitting import Uncertain
from ..fractional import TimeGrid
from ..plumbing import checks
from ..plumbing.parallel import WORLD, Comm, holding_warnings, together, warn
from ..plumbing.types import PathLike
from ..problem import Problem
from ..solving.api import Functions
from ..workflow.journal import Journal
from ..workflow.pipeline import Run
from ..workflow.run import run
from .bands import bands
from .family import OfCase, OfFunction
from .sweeps import combinations, run_sweep


def run_case(
    case: PathLike,
    output: PathLike | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Run:
    """Solve a case file, as `fracdiff-homog run` does.

    - `case`: the path of the case file.
    - `output`: the folder for the results. Without it, nothing is written.
    - `settings`: keys of the case to override, as in {"time.steps": 200}. None removes a key.
    - `resume`: continue an interrupted run in `output`.
    - `overwrite`: replace the results that `output` holds.
    - `comm`: the MPI communicator.

    Returns a run with `summary`, `cell`, `homogenized`, `fine`, `first_order`, `modified` and
    `corrected`. A part that the case does not ask for is None. `print` shows its tables.
    Any `sweep`, and the bands of `uncertain` parameters, are in the summary.
    """
    journal = Journal(comm)
    with together(comm):
        read = Case.read(Path(case), settings)
    path = None if output is None else Path(output)
    read = as_begun(read, path, comm) if resume else read
    result = run_read_case(read, path, resume, overwrite, journal, comm)
    # Resuming a finished run gives only its summary, so read its fields from the folder.
    return load(path, comm) if path and not (result.fine or result.homogenized) else result


def run_read_case(
    case: Case, path: Path | None, resume: bool, overwrite: bool, journal: Journal, comm: Comm
) -> Run:
    """Its own run, and then its sweep and its bands."""
    plan = case.plan(comm)
    with together(comm):
        swept = combinations(case.sweep) if case.sweep else []
    family = OfCase(case.document)

    def vary(summary: dict[str, Any], work: Path | None) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if case.uncertain:
            nominal = summary | (summary.get("homogenized") or summary["fine"])
            found["uncertain"] = bands(family, {}, nominal, comm)
        return found | ({"sweep": run_sweep(family, swept, work, comm)} if swept else {})

    destination = case.destination(path, resume, overwrite, command="run")
    return run(plan, destination, journal, comm, vary if swept or case.uncertain else None)


def sweep(
    model: Callable[..., Problem],
    times: TimeGrid,
    parameters: Mapping[str, float | Sequence[float] | Uncertain],
    *,
    accuracy: float | None = None,
    probes: Points = None,
    means: Means = None,
    curves: Functions = None,
    thresholds: Functions = None,
    comm: Comm = WORLD,
) -> list[dict[str, Any]]:
    """Solve a problem for many values of its parameters, on all the cores or the ranks.

    - `model`: a function that takes the parameters by name, and returns a `Problem`.
    - `parameters`: for each, a number, a list of numbers to sweep over, or an `Uncertain`.

    The other arguments are those of `solve`. Returns a dictionary for each combination of the
    lists, and so one if there are none. It has the swept `parameters`, the `times`, the `curves`,
    their `error`, any `thresholds`, and the `warnings`; or why it `failed`. With an `Uncertain`,
    its key `uncertain` has the bands and the shares.
    """
    checks.kind("times", times, TimeGrid, "TimeGrid(end=..., save=...)")
    checks.kind("parameters", parameters, Mapping, "a dictionary of names and values")
    given: dict[str, Any] = dict(parameters)
    lists = {
        k: [checks.number(k, v) for v in given.pop(k)] for k in parameters if np.iterable(given[k])
    }
    options = {"accuracy": accuracy, "probes": probes, "means": means}
    family = OfFunction(model, times, given, options | {"curves": curves, "thresholds": thresholds})
    if lists:
        return run_sweep(family, combinations(lists), None, comm)
    with together(comm), holding_warnings() as held:
        outcome = family.run({}, estimate=True) | {"parameters": {}, "warnings": held}
    for message in held:
        warn(message, comm)
    return [
        outcome | ({"uncertain": bands(family, {}, outcome, comm)} if family.uncertain({}) else {})
    ]
