"""One run, with its folder, its figures and its report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..cell import GradedSolution
from ..meshes.coordinates import CARTESIAN, volume_dimensions
from ..output import curves, describe, spectra, variations
from ..output.cell_figures import draw_effective, draw_medium, draw_memory
from ..output.curve_figure import draw_curves
from ..output.field_figures import draw_fields
from ..output.figures import Gallery
from ..output.folder import SUMMARY, Destination, Folder
from ..output.report import write_report
from ..output.tables import show_eps
from ..plumbing import progress
from ..plumbing.parallel import Comm
from ..problem import Problem
from ..twoscale.error_norms import difference
from .journal import Journal
from .pipeline import Pipeline, Run
from .plan import Plan
from .spectrum import SpectrumPipeline

type Variations = Callable[[dict[str, Any], Path | None], dict[str, Any]]
"""From a run's summary and a folder for work in progress, what further runs add to the summary."""


def run(
    plan: Plan,
    destination: Destination | None,
    journal: Journal,
    comm: Comm,
    vary: Variations | None = None,
) -> Run:
    if destination is not None and vary is not None:
        destination = replace(destination, products=[variations.SWEEP, variations.BANDS])
    pipeline = (SpectrumPipeline if plan.hertz else Pipeline)(plan, comm, journal)
    with Folder.claim(destination, comm) as folder:
        if folder is None:
            result = pipeline.compute(None)
            _add_variations(result, vary, None, journal)
            return result
        if folder.finished:
            return Run(curves.with_infinities(folder.read(SUMMARY)))
        result = pipeline.compute(folder.path)
        folder.write(SUMMARY, result.summary)  # First, so that a failure in drawing cannot lose it.
        folder.write("curves.csv", (spectra if plan.hertz else curves).as_csv(result.summary))
        _add_variations(result, vary, folder, journal)
        gallery = Gallery(folder, plan.output.units)
        if plan.output.figures:
            with journal.timing("figures"), progress.stage("figures"):
                variations.draw_variations(gallery, result.summary)
                _draw(gallery, plan.problem, result)
        result.summary = journal.summary(result.summary)
        folder.write(SUMMARY, result.summary)
        tables = describe.run_tables(result.summary, 12)
        write_report(
            folder, plan.name, in_words(plan.problem), tables, gallery.figures, result.summary
        )
        folder.finish()
    return result


def _add_variations(
    result: Run, vary: Variations | None, folder: Folder | None, journal: Journal
) -> None:
    if vary is None:
        return
    with journal.timing("variations"):
        added = vary(result.summary, folder.path / "checkpoints" if folder else None)
    result.summary = journal.summary(result.summary | added)
    if folder is not None:
        folder.write(SUMMARY, result.summary)
        if "uncertain" in added:
            folder.write(variations.BANDS, variations.bands_csv(result.summary))
        if "sweep" in added:
            folder.write(variations.SWEEP, variations.sweep_csv(result.summary))


def in_words(problem: Problem) -> str:
    """The sentence that opens the report of a run."""
    period = "" if problem.eps is None else f", with period ε = {show_eps(problem.eps)}"
    domain = problem.domain
    space = (
        f"{domain.dim}-D"
        if domain.coordinates == CARTESIAN
        else f"{domain.coordinates} coordinates"
    )
    process = f"Time-fractional diffusion of order α = {problem.alpha:g}"
    if problem.alpha == 1:
        process = "Ordinary diffusion (α = 1)"
    return f"{process} in {space}{period}. The medium: {problem.description}."


def _draw(gallery: Gallery, problem: Problem, result: Run) -> None:
    if "hertz" in result.summary:
        spectra.draw_spectra(gallery, result.summary)
        return
    dimensions = volume_dimensions(problem.domain.coordinates, problem.domain.dim)
    first = result.homogenized or result.fine
    draw_curves(gallery, result.summary, dimensions, first.nodal.lines if first else None)
    draw_solutions(gallery, "solution", result)
    for k, zone in enumerate(problem.body.periodic):
        is_tiled = problem.domain.coordinates == CARTESIAN and not problem.has_extra_axes
        eps = zone.eps if is_tiled else None
        draw_medium(
            gallery,
            problem.body.media[zone.name],
            result.cell,
            eps,
            zone.bounds,
            f"medium_{k + 1}" if k else "medium",
        )
    if isinstance(result.cell, GradedSolution):
        draw_effective(gallery, result.cell)
    memory = result.summary.get("homogenized", {}).get("memory", {})
    if "mobile" in memory:
        draw_memory(gallery, memory)


def draw_solutions(gallery: Gallery, name: str, result: Run, prefix: str = "") -> None:
    """Draw the run's fields side by side. `prefix` goes before the caption."""
    fine, macro = result.fine, result.homogenized
    corrected = result.corrected or result.first_order
    differences = {}
    named = {"u": fine, "u₀": macro, "U₁": corrected}
    caption = "The fine solution u." if fine else "The homogenized solution u0."
    if not result.summary.get("microstructure", True) and not (fine and macro):
        named, caption = {"u": fine or macro}, "The solution u."
    elif fine and corrected:
        differences["u − U₁"] = difference(fine, corrected)
        caption = "The fine solution u, the homogenized u0, the first-order U1, and U1's error."
    elif macro and corrected:
        differences["U₁ − u₀"] = difference(corrected, macro)
        caption = (
            "The homogenized solution u0 and, on a window, the first-order U1 and its correction."
        )
    if result.corrected:
        caption += " U1 has its boundary layers."
    fields = {title: field for title, field in named.items() if field is not None}
    draw_fields(gallery, name, prefix + caption, fields | differences, centred=differences)
