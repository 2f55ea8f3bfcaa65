"""The summary of a fit, or of one for each group, as sentences, tables and CSV."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...fitting import DataOrigin, FittedData
from ...fitting.empirical import LAWS
from ...fitting.milestones import LEVELS
from ...fitting.optimum import CONFIDENCE_LEVEL
from ...output.tables import Table, show, show_error, show_within, to_csv
from ...plumbing.thinning import evenly_chosen
from ...plumbing.types import Array
from ..explanations import NAMES

Summary = Mapping[str, Any]
SetsByGroup = Mapping[Any, Sequence[FittedData]]
"""A fit without groups has the one label None."""

_MOST_DIGITS, _MOST_FAILURES_SHOWN = 6, 5
_VERDICTS = {True: "α < 1", False: "α = 1 will do", None: "none"}


def fit_tables(summary: Summary, sets: Sequence[FittedData], most_rows: int) -> list[Table]:
    points = sum(described["points"] for described in summary["sets"])
    quality = f"R² {_show_r2(summary['r2'])}, RMSE {summary['rmse']:.3g}"
    if "reduced_chi2" in summary:
        quality += f", χ²/ν {summary['reduced_chi2']:.3g}"
    quality += ": the fit is poor." if summary["poor"] else "."
    memory = ", with memory" if summary.get("model") == "memory" else ""
    tables = [_parameters(f"Best fit to {points:,} data{memory}", summary, [quality])]
    if len(correlations := summary["correlations"]) > 1:
        rows = [[name, *map(_correlation, row.values())] for name, row in correlations.items()]
        tables.append(Table("Correlations", ["", *correlations], rows))
    if fickian := summary.get("fickian"):
        notes = [f"At α = 1: {each}" for each in fickian["warnings"]]
        tables.append(_parameters("The same at α = 1", fickian, notes))
        tables += [_rivals(summary)] if summary.get("rivals") else []
        verdict = summary["verdict"]["text"].replace(". To rule", ".\nTo rule")
        tables[-1] = replace(tables[-1], note=f"{tables[-1].note}\n{verdict}")
    if summary["derived"]:
        tables.append(_derived(summary["derived"], sets[0].data.source))
    if "empirical" in summary:
        tables.append(_empirical(summary))
    of_rivals = {k: iter(rival["forecast"]) for k, rival in summary.get("rivals", {}).items()}
    for fitted, described in zip(sets, summary["sets"]):
        title = f"Forecast of {fitted.data.source.value}"
        title += (
            f" in {fitted.data.name}" if len(sets) > 1 and fitted.data.name not in title else ""
        )
        for line in described["forecast"]:
            others = {"at α = 1": line["fickian"]} if "fickian" in line else {}
            others |= {name: next(lines)["value"] for name, lines in of_rivals.items()}
            tables.append(_forecast(title, fitted, line, others, most_rows))
    return tables


def lead(summary: Summary) -> str:
    varied, names = ", ".join(summary["parameters"]), ", ".join(s["name"] for s in summary["sets"])
    return f"A least-squares fit of {varied} to {names}. {_verdict_text(summary)}".strip()


def _verdict_text(summary: Summary) -> str:
    """What a fit says of α, unless it is poor, which comes first."""
    if "verdict" in summary:
        return summary["verdict"]["text"]
    return "The fit is poor." if summary["poor"] else ""


def _show_r2(r2: float) -> str:
    """With enough nines to show how far it is from 1."""
    return show(r2, f"z.{int(np.clip(1.5 - np.log10(max(1 - r2, 1e-9)), 3, 7)) if r2 > 0 else 3}f")


def _show_interval(found: Summary) -> tuple[str, str]:
    """A value and its interval, in the digits that the width of that allows."""
    low, high = found["interval"]
    error = (high - low) / 5
    return _digits(found["value"], error), f"{_digits(low, error)} to {_digits(high, error)}"


def _derived(derived: Summary, source: DataOrigin) -> Table:
    rows = [[name, *_show_interval(found)] for name, found in derived.items()]
    note = ""
    if any(name.partition(" ")[0] in LEVELS for name in derived):
        note = "By t50 and t90 the fitted curve has made 50% and 90% of its whole change."
        if source.time_scale != 1:
            note += " They are in the case's units of time."
    return Table("Derived", ["", "value", "95% interval"], rows, note)


def _compared(fit: Summary) -> list[str]:
    """The parameters, the sum of squares and the AIC of one of several models."""
    values = {k: v["value"] if isinstance(v, Mapping) else v for k, v in fit["parameters"].items()}
    listed = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    return [listed, show(fit["squares"], ".4g"), show(fit["aic"], ".1f")]


def _rivals(summary: Summary) -> Table:
    rows = [
        [name, *_compared(fit)] for name, fit in {"best fit": summary, **summary["rivals"]}.items()
    ]
    return Table("Ordinary explanations, at α = 1", ["", "parameters", "squares", "AIC"], rows)


def _empirical(summary: Summary) -> Table:
    rows = [["this model", "", *_compared(summary)]] + [
        [LAWS[name].title, law["formula"], *_compared(law)]
        for name, law in summary["empirical"].items()
    ]
    note = "All are fitted to the same rows, and the lowest AIC is the best."
    return Table("Empirical laws", ["", "fraction", "parameters", "squares", "AIC"], rows, note)


def _parameters(title: str, estimate: Summary, notes: Sequence[str] = ()) -> Table:
    rows = []
    for name, found in estimate["parameters"].items():
        error, width = found["stderr"], np.ptp(found["interval"])
        low, high = (
            _digits(end, min(error, width / 5)) if closed else f"({end:.3g})"
            for end, closed in zip(found["interval"], found["closed"])
        )
        on_bound = found["value"] in found["interval"]
        value = show(found["value"], ".6g") if on_bound else _digits(found["value"], error)
        rows.append([name, value, show_error(error), f"{low} to {high}"])
    note = f"Sum of squares {estimate['squares']:.4g}, AIC {show(estimate['aic'], '.1f')}."
    if not all(all(found["closed"]) for found in estimate["parameters"].values()):
        note += " An end in brackets is set by a bound, not by the data."
    if (widening := round(estimate["widening"], 1)) > 1:
        note += f"\nThe errors are up to {widening:g} times those of independent noise alone."
    columns = ["", "value", "std. error", "95% interval"] if rows else [""]
    return Table(title, columns, rows, "\n".join([note, *notes]))


def _digits(value: float, error: float) -> str:
    """A value down to the place of its error's first digit, but with at least two digits."""
    if not math.isfinite(value):
        return show(value)
    return _within(value, min(error, abs(value) / 10))


def _within(value: float, error: float) -> str:
    """Like `show_within`, but without an exponent below 10,000: 100, not 1.0e+02."""
    text = show_within(value, error, _MOST_DIGITS)
    return f"{float(text):.0f}" if text.endswith(("e+01", "e+02", "e+03")) else text


def _correlation(r: float) -> str:
    """Two decimal places, or four if it is close to ±1."""
    return format(r, "z.2f" if abs(r) < 0.99 or r == 1 else ".4f")


def _forecast(
    title: str, fitted: FittedData, line: Summary, others: Summary, most_rows: int
) -> Table:
    source, lower, upper = fitted.data.source, np.array(line["lower"]), np.array(line["upper"])
    times = [f"{t / source.time_scale:.6g}" for t in line["times"]]
    places = [_place(x, source) for x in line.get("positions", [])]
    heading, labels = (source.position, places) if fitted.data.is_profiles else (source.time, times)
    if fitted.data.is_profiles:
        title += f", at {source.time} = {times[0]}"
    elif places:
        title += f", at {source.position} = {places[0]}"
    # The width of the band decides how many digits are shown. It may shrink to 0, as when all has
    # been released, so the accuracy of the solves sets a floor.
    size = np.abs(line["value"]) if fitted.data.part else np.abs(fitted.data.values).max()
    with np.errstate(invalid="ignore"):
        errors = np.fmax((upper - lower) / 8, 1e-4 * size)
    rows = []
    for k in evenly_chosen(np.arange(len(labels)), most_rows):
        curves = line["value"], lower, upper, *others.values()
        value, low, high, *rest = (_within(curve[k], errors[k]) for curve in curves)
        rows.append([labels[k], value, f"{low} to {high}", *rest])
    columns = [heading, "best fit", "95% band", *others]
    return Table(title, columns, rows)


def _place(x: Sequence[float], source: DataOrigin) -> str:
    return ", ".join(f"{coordinate / source.position_scale:.4g}" for coordinate in x)


def residuals_csv(groups: SetsByGroup) -> str:
    def columns(fitted: FittedData) -> dict[str, Any]:
        data = fitted.data
        return {
            "set": data.name,
            "column": data.source.value if data.source.columns is None else data.source.columns,
            "row": data.source.rows,
            **_where(data.times, data.positions, data.part),
            "measured": data.values,
            "sigma": data.sigma,
            "fit": fitted.value,
            "residual": data.values - fitted.value,
            "fickian": fitted.fickian,
        }

    return _stacked(
        [{"group": label} | columns(fitted) for label, sets in groups.items() for fitted in sets]
    )


def forecast_csv(groups: SetsByGroup) -> str:
    return _stacked(
        [
            {
                "group": label,
                "set": fitted.data.name,
                **_where(line.times, line.positions, fitted.data.part),
                "fit": line.value,
                "lower": line.lower,
                "upper": line.upper,
                "fickian": line.fickian,
                **{name: line.rivals.get(name) for name in NAMES},
            }
            for label, sets in groups.items()
            for fitted in sets
            for line in fitted.forecasts
        ]
    )


def _where(times: Array, positions: Array | None, part: str | None) -> dict[str, Array | None]:
    """The columns t or hertz, x1, x2 and x3, with None for a coordinate that the data lack."""
    coordinates = [] if positions is None else list(positions.T)
    when = {"t": None, "hertz": times} if part else {"t": times, "hertz": None}
    return when | dict(zip(("x1", "x2", "x3"), [*coordinates, None, None, None]))


def _stacked(blocks: Sequence[Mapping[str, Any]]) -> str:
    """CSV from blocks of rows, each given by columns. A column that is always None is left out."""
    names = [name for name in blocks[0] if any(block[name] is not None for block in blocks)]

    def rows() -> Iterator[Sequence[Any]]:
        for block in blocks:
            yield from zip(*(np.broadcast_to(block[k], len(block["fit"])).tolist() for k in names))

    return to_csv(names, rows())


def _fitted(summary: Summary) -> list[Summary]:
    return [fit for fit in summary["groups"].values() if "error" not in fit]


def group_lead(summary: Summary) -> str:
    fits = _fitted(summary)
    text = f"{len(fits)} of {len(summary['groups'])} groups fitted, {len(summary['poor'])} poorly."
    if "rivals" in fits[0]:
        supported = sum(bool(fit.get("verdict", {}).get("supported")) for fit in fits)
        text += f" The data of {supported} support α < 1."
    return text


def group_warnings(summary: Summary) -> Iterator[str]:
    if poor := summary["poor"]:
        yield f"The fit is poor for {_groups(poor)}. The warnings of each say why that may be."
    failed = summary["failed"]
    for label in failed[:_MOST_FAILURES_SHOWN]:
        yield f"The group {label} has no fit. {summary['groups'][label]['error']}"
    if others := failed[_MOST_FAILURES_SHOWN:]:
        yield f"There is no fit for {_groups(others)} either."


def _groups(labels: Sequence[str]) -> str:
    return f"the {'groups' if len(labels) > 1 else 'group'} {', '.join(labels)}"


def group_table(summary: Summary) -> Table:
    names, rows = list(_fitted(summary)[0]["parameters"]), []
    for label, fit in summary["groups"].items():
        if "error" in fit:
            rows.append([label, *["–"] * (2 * len(names) + 1), "failed"])
            continue
        values = [text for name in names for text in _show_interval(fit["parameters"][name])]
        verdict = _VERDICTS[fit["verdict"]["supported"]] if "verdict" in fit else ""
        if verdict == _VERDICTS[False] and fit["verdict"]["p_value"] < 1 - CONFIDENCE_LEVEL:
            verdict += f" with {' or '.join(fit['verdict']['rivals'])}"
        rows.append([label, *values, _show_r2(fit["r2"]), "poor fit" if fit["poor"] else verdict])
    headings = [text for name in names for text in (name, "95% interval")]
    note = f"{group_lead(summary)} fits.csv has the warnings of each."
    return Table("A fit for each group", ["group", *headings, "R²", "verdict"], rows, note)


def fits_csv(summary: Summary) -> str:
    fits = _fitted(summary)
    quantities = [
        (kind, name)
        for kind in ("parameters", "derived")
        for name in dict.fromkeys(name for fit in fits for name in fit[kind])
    ]
    numbers = [k for k in ("squares", "r2", "rmse", "reduced_chi2", "aic") if k in fits[0]]
    others = {
        k: kind for kind in ("empirical", "rivals") for fit in fits for k in fit.get(kind, {})
    }

    def row(label: str, fit: Summary) -> Iterator[Any]:
        yield label
        for kind, name in quantities:
            found = fit.get(kind, {}).get(name)
            yield from [None] * 3 if found is None else [found["value"], *found["interval"]]
        yield from map(fit.get, numbers)
        yield from (fit.get(kind, {}).get(name, {}).get("aic") for name, kind in others.items())
        if "error" in fit:
            yield from ["The fit failed.", fit["error"]]
        else:
            yield from [_verdict_text(fit), " ".join(fit["warnings"])]

    ranges = [name + end for _, name in quantities for end in ("", "_lower", "_upper")]
    columns = [
        "group",
        *ranges,
        *numbers,
        *(f"aic_{name}" for name in others),
        "verdict",
        "warnings",
    ]
    return to_csv(columns, (list(row(*each)) for each in summary["groups"].items()))
