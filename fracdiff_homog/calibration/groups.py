"""A separate fit for each of many groups of data, shared among the ranks or the cores.

The groups are fitted in batches. Those of a batch share their meshes and Krylov bases. The batches
are the same however many processes there are, and so the results are too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

from ..exceptions import FracdiffError, SolverError
from ..fitting import FittedData
from ..output.folder import Destination
from ..plumbing import progress, workers
from ..plumbing.parallel import Comm, holding_warnings, warn
from ..workflow.journal import Journal
from .job import FitJob
from .plan import FitPlan, FitRequest, GroupData
from .report import folder as report
from .report import tables
from .report.figures import draw_groups

# A batch has at most this many groups, and fewer while that leaves fewer batches than this.
_LARGEST_BATCH, _FEWEST_BATCHES = 24, 8


@dataclass(frozen=True, repr=False)
class GroupFits:
    """The results of a fit for each group. `print` shows their table."""

    summary: dict[str, Any]
    """What `fit --json` prints."""
    sets: dict[str, list[FittedData]]
    """For each group that was fitted: its data, with the fitted curves and the forecasts."""

    @property
    def groups(self) -> dict[str, dict[str, Any]]:
        """For each group, the summary of its fit, or else the `error` that stopped it."""
        return self.summary["groups"]

    @property
    def values(self) -> dict[str, dict[str, float]]:
        """For each group that was fitted, the best value of each parameter that varies."""
        return {
            label: {
                name: found["value"] for name, found in self.groups[label]["parameters"].items()
            }
            for label in self.sets
        }

    def __repr__(self) -> str:
        return f"<GroupFits: {tables.group_lead(self.summary)}>"

    def __str__(self) -> str:
        return tables.group_table(self.summary).text()

    def _repr_html_(self) -> str:
        return tables.group_table(self.summary).html()


@dataclass(frozen=True)
class _Outcome:
    """What comes back from the process that fitted a group."""

    summary: dict[str, Any]
    sets: list[FittedData]
    error: FracdiffError | None = None


def fit_groups(
    request: FitRequest, destination: Destination | None, journal: Journal, comm: Comm
) -> GroupFits:
    with report.claim(destination, [report.FITS], comm) as folder:
        with journal.timing("fit"), progress.stage("groups"):
            outcomes = _all_outcomes(request, comm)
        errors = {label: each.error for label, each in outcomes.items() if each.error}
        if len(errors) == len(outcomes):  # Then the fault is the case's, most likely.
            raise next(iter(errors.values()))
        summary = {
            "groups": {label: each.summary for label, each in outcomes.items()},
            "poor": [label for label, each in outcomes.items() if each.summary.get("poor")],
            "failed": list(errors),
        }
        for message in tables.group_warnings(summary):
            warn(message, comm)
        sets = {label: each.sets for label, each in outcomes.items() if each.error is None}
        result = GroupFits(journal.summary(summary), sets)
        if folder is not None:
            report.write_results(folder, result.summary, sets)
            folder.write(report.FITS, tables.fits_csv(summary))
            draw = partial(draw_groups, groups=result.groups, sets=sets)
            lead, table = tables.group_lead(summary), tables.group_table(summary)
            report.finish(folder, request, journal, result.summary, draw, lead, [table])
        return result


def _all_outcomes(request: FitRequest, comm: Comm) -> dict[str, _Outcome]:
    """On every rank, in the order of the groups."""
    assert isinstance(request.data, Mapping)
    groups = list(request.data.items())
    size = min(math.ceil(len(groups) / _FEWEST_BATCHES), _LARGEST_BATCH)
    batches = [dict(groups[first : first + size]) for first in range(0, len(groups), size)]
    found = workers.shared(partial(_fit_batch, request.planner), batches, comm, is_slow=True)
    return {label: outcome for batch in found for label, outcome in batch.items()}


def _fit_batch(
    planner: Callable[[Comm], FitPlan], batch: Mapping[str, GroupData]
) -> dict[str, _Outcome]:
    outcomes, plan = {}, None
    for label, data in batch.items():
        try:
            if isinstance(data, FracdiffError):
                raise data
            with holding_warnings() as held, progress.muted():
                plan = plan or planner(MPI.COMM_SELF)
                fit = FitJob(plan, data, MPI.COMM_SELF).run()
        except Exception as error:  # Whatever stops one group must not stop the others.
            if not isinstance(error, FracdiffError):
                error, plan = SolverError(f"{type(error).__name__}: {error}"), None
            outcomes[label] = _Outcome({"error": str(error)}, [], type(error)(str(error)))
            continue
        # Without the user's functions, which could not be sent to the other ranks.
        sets = [replace(each, data=replace(each.data, curve="", means={})) for each in fit.sets]
        outcomes[label] = _Outcome(fit.summary | {"warnings": list(dict.fromkeys(held))}, sets)
    return outcomes
