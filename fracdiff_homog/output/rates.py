"""A study's summary as tables, CSV, LaTeX, a figure and a report."""

from collections.abc import Iterator, Mapping
from typing import Any

from .describe import NAMES
from .figures import Gallery
from .folder import SUMMARY, Folder
from .rate_figure import NORM_TITLES, draw_convergence
from .report import write_report
from .tables import Summary, Table, show, show_eps, to_csv


def _sweeps(summary: Summary) -> list[Summary]:
    """The runs and rates of each α."""
    return summary.get("by_alpha", [summary])


def _curves(sweep: Summary, norm: str) -> Iterator[tuple[str, list[float], list[float]]]:
    """Each approximation that has this norm, with its errors at the last time and their rates."""
    for name, errors in sweep["runs"][0]["errors"].items():
        if norm in errors:
            values = [run["errors"][name][norm][-1] for run in sweep["runs"]]
            yield name, values, sweep["rates"][name][norm]


def study_tables(summary: Summary) -> list[Table]:
    def table(title: str, curves: list[tuple[str, list[float], list[float]]], note: str) -> Table:
        columns = [label for name, _, _ in curves for label in (NAMES[name], "rate")]
        rows = [
            [show_eps(eps)]
            + [
                text
                for _, values, rates in curves
                for text in (show(values[k], ".2e"), show(rates[k - 1] if k else None, ".2f"))
            ]
            for k, eps in enumerate(summary["eps"])
        ]
        return Table(title, ["ε", *columns], rows, note)

    tables = []
    for sweep in _sweeps(summary):
        where, medium = f"α = {sweep['alpha']:g}", sweep["runs"][0]["medium"]
        for norm, label in NORM_TITLES.items():
            title = f"Errors in the {label} at t = {summary['times'][-1]:g}, {where}"
            tables.append(table(title, list(_curves(sweep, norm)), medium))
        if theorem := sweep["rates"].get("theorem"):
            curves = [
                (n, [run["theorem"][n]["total"] for run in sweep["runs"]], r)
                for n, r in theorem.items()
            ]
            tables.append(table(f"Errors in the theorem's norm, {where}", curves, medium))
    return tables


def _csv(summary: Summary) -> str:
    rows: list[Mapping[str, Any]] = []
    for sweep in _sweeps(summary):
        for k, eps in enumerate(summary["eps"]):
            row = {"alpha": sweep["alpha"], "eps": eps, "t": summary["times"][-1]}
            for norm in NORM_TITLES:
                for name, values, rates in _curves(sweep, norm):
                    row |= {
                        f"{name}_{norm}": values[k],
                        f"{name}_{norm}_rate": rates[k - 1] if k else None,
                    }
            rows.append(row | {"format": summary["format"]})
    return to_csv(list(rows[0]), (list(row.values()) for row in rows))


def _figure_lines(sweeps: list[Summary], norm: str) -> dict[str, list[float]]:
    """The errors to draw, by label. With several α, the modified U1 would crowd the figure."""
    lines = {}
    for sweep in sweeps:
        for name, errors, _ in _curves(sweep, norm):
            if len(sweeps) == 1 and name != "flux":
                lines[NAMES[name]] = errors
            elif name not in ("flux", "modified"):
                lines[f"{NAMES[name]}, α = {sweep['alpha']:g}"] = errors
    return lines


def write_study(folder: Folder, summary: Summary, name: str, figures: bool) -> None:
    tables, sweeps, gallery = study_tables(summary), _sweeps(summary), Gallery(folder)
    folder.write(SUMMARY, summary)
    folder.write("study.csv", _csv(summary))
    header = f"% fracdiff-homog format {summary['format']}\n"
    folder.write("study.tex", header + "\n".join(table.latex() for table in tables))
    if figures and len(summary["eps"]) > 1:
        panels = {norm: _figure_lines(sweeps, norm) for norm in NORM_TITLES}
        draw_convergence(
            gallery, f"Errors against ε at t = {summary['times'][-1]:g}.", summary["eps"], panels
        )
    lead = (
        f"How the errors fall with the period ε, on matched meshes of "
        f"{' × '.join(map(str, summary['cells_per_period']))} elements a period. A rate is "
        "log(e₁/e₂)/log(ε₁/ε₂) between a row and the one above."
    )
    write_report(folder, f"{name}: convergence in ε", lead, tables, gallery.figures, summary)
