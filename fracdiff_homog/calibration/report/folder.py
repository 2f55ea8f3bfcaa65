"""The output folder of a fit, with or without groups."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from ...output.figures import Gallery
from ...output.folder import SUMMARY, Destination, Folder
from ...output.report import write_report
from ...output.tables import Table
from ...plumbing import progress
from ...plumbing.parallel import Comm
from ...workflow.journal import Journal
from ..plan import FitRequest
from .tables import SetsByGroup, forecast_csv, residuals_csv

FITTED_CASE, FITS = "fitted.toml", "fits.csv"
_RESIDUALS, _FORECAST = "residuals.csv", "forecast.csv"


def rival_case(name: str) -> str:
    return f"rival-{name}.toml"


def claim(
    destination: Destination | None, products: Sequence[str], comm: Comm
) -> AbstractContextManager[Folder | None]:
    """`products` are the files besides those of `write_results`."""
    return Folder.claim(
        destination and replace(destination, products=[*products, _RESIDUALS, _FORECAST]), comm
    )


def write_results(folder: Folder, summary: Mapping[str, Any], sets: SetsByGroup) -> None:
    """This comes first, so that a failure in drawing cannot lose them."""
    folder.write(SUMMARY, summary)
    folder.write(_RESIDUALS, residuals_csv(sets))
    folder.write(_FORECAST, forecast_csv(sets))


def finish(
    folder: Folder,
    request: FitRequest,
    journal: Journal,
    summary: dict[str, Any],
    draw: Callable[[Gallery], None],
    lead: str,
    tables: Sequence[Table],
) -> None:
    """Write the figures and the report. Their time and their warnings join the summary."""
    gallery = Gallery(folder, request.output.units)
    if request.output.figures:
        with journal.timing("figures"), progress.stage("figures"):
            draw(gallery)
    summary.update(journal.summary(summary))
    folder.write(SUMMARY, summary)
    write_report(folder, request.name, lead, tables, gallery.figures, summary)
    folder.finish()
