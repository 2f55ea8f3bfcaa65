"""One fit, with its folder, its figure and its report."""

from dataclasses import replace

from ...output.figures import Gallery
from ...output.folder import SUMMARY, Destination, Folder
from ...output.report import write_report
from ...plumbing import progress
from ...plumbing.parallel import Comm
from ...workflow.journal import Journal
from ..job import Fit, FitJob
from ..plan import FitPlan
from . import tables as fit_tables
from .figures import draw_fit

FITTED_CASE, RESIDUALS, FORECAST = "fitted.toml", "residuals.csv", "forecast.csv"


def fit(plan: FitPlan, destination: Destination | None, journal: Journal, comm: Comm) -> Fit:
    with journal.timing("fit"):
        job = FitJob(plan, comm)
    if destination is not None:
        products = [RESIDUALS, FORECAST] + ([FITTED_CASE] if plan.fitted_case else [])
        destination = replace(destination, products=products)
    with Folder.claim(destination, comm) as folder:
        with journal.timing("fit"):
            result = job.run()
        result = replace(result, summary=journal.summary(result.summary))
        if folder is None:
            return result
        folder.write(SUMMARY, result.summary)  # First, so that a failure in drawing cannot lose it.
        folder.write(RESIDUALS, fit_tables.residuals_csv({None: result.sets}))
        folder.write(FORECAST, fit_tables.forecast_csv({None: result.sets}))
        if plan.fitted_case is not None:
            end = float(job.forecast_times(result.values)[-1])
            folder.write(FITTED_CASE, plan.fitted_case(result.values, end))
        return _report(result, plan, folder, journal)


def _report(result: Fit, plan: FitPlan, folder: Folder, journal: Journal) -> Fit:
    gallery = Gallery(folder, plan.units)
    if plan.figures:
        with journal.timing("figures"), progress.stage("figures"):
            draw_fit(gallery, result.sets)
    folder.write(SUMMARY, summary := journal.summary(result.summary))
    names = ", ".join(fitted.data.name for fitted in result.sets)
    lead = f"A least-squares fit of {', '.join(result.values)} to {names}."
    lead += f" {fit_tables.verdict_text(summary)}"
    tables = fit_tables.fit_tables(summary, result.sets, 12)
    write_report(folder, plan.name, lead.strip(), tables, gallery.figures, summary)
    folder.finish()
    return replace(result, summary=summary)
