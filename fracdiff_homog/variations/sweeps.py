"""A run for each combination of some parameters' values."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..exceptions import InputError, SolverError
from ..fitting import Values
from ..plumbing import atomic, progress, workers
from ..plumbing.parallel import Comm, warn
from .bands import attempted, bands
from .family import Family, Outcome

_MOST_RUNS, _MOST_SHOWN = 10_000, 5


def combinations(lists: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    """The last parameter changes most quickly."""
    for name in (name for name, values in lists.items() if not len(values)):
        raise InputError(f"The sweep has no values for {name}. List some, or leave it out.")
    if (count := math.prod(map(len, lists.values()))) > _MOST_RUNS:
        raise InputError(f"The sweep has {count:,} combinations, past the limit of {_MOST_RUNS:,}.")
    return [dict(zip(lists, each)) for each in itertools.product(*lists.values())]


def run_sweep(
    family: Family, wanted: Sequence[Values], folder: Path | None, comm: Comm
) -> list[Outcome]:
    """Each has its `parameters` and `warnings`, and any that has failed has why as `failed`.

    They are kept in the `folder` as they come, for a job that is resumed. Collective.
    """
    with progress.stage("sweep"):
        found = workers.shared(partial(_kept_run, family, folder), [*enumerate(wanted)], comm)
    failed = [each for each in found if "failed" in each]
    if len(failed) == len(found):
        raise SolverError(f"No run of the sweep succeeded. {failed[0]['failed']}")
    notes = [f"With {_label(each)} there is no result. {each['failed']}" for each in failed]
    notes += [f"With {_label(each)}: {message}" for each in found for message in each["warnings"]]
    for note in notes[:_MOST_SHOWN]:
        warn(note, comm)
    if len(notes) > _MOST_SHOWN:
        warn(f"The sweep has {len(notes) - _MOST_SHOWN} more warnings, in its summary.", comm)
    return found


def _label(outcome: Outcome) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in outcome["parameters"].items())


def _kept_run(family: Family, folder: Path | None, numbered: tuple[int, Values]) -> Outcome:
    number, values = numbered
    path = folder and folder / f"sweep-{number}.json"
    if path and path.exists():
        return dict(json.loads(path.read_bytes()))
    outcome, held = attempted(partial(with_bands, family, values, MPI.COMM_SELF))
    found: dict[str, Any] = {"failed": outcome} if isinstance(outcome, str) else outcome
    found = {"parameters": dict(values)} | found | {"warnings": list(dict.fromkeys(held))}
    if path and "failed" not in found:
        atomic.write_text(path, json.dumps(found))
    return found


def with_bands(family: Family, values: Values, comm: Comm) -> Outcome:
    """A run, with the key `uncertain` if any parameter is."""
    outcome = family.run(values, estimate=True)
    if family.uncertain(values):
        outcome["uncertain"] = bands(family, values, outcome, comm)
    return outcome
