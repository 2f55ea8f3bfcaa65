"""The summary of a fit for each group: as a sentence, as a table and as fits.csv."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...output.tables import Table, to_csv
from .tables import show_interval, show_r2, verdict_text

Summary = Mapping[str, Any]

_MOST_FAILURES_SHOWN = 5
_VERDICTS = {True: "α < 1", False: "α = 1 will do", None: "none"}


def _fitted(summary: Summary) -> list[Summary]:
    return [fit for fit in summary["groups"].values() if "error" not in fit]


def lead(summary: Summary) -> str:
    fits = _fitted(summary)
    text = f"{len(fits)} of {len(summary['groups'])} groups fitted, {len(summary['poor'])} poorly."
    if "verdict" in fits[0]:
        supported = sum(bool(fit.get("verdict", {}).get("supported")) for fit in fits)
        text += f" The data of {supported} support α < 1."
    return text


def warnings(summary: Summary) -> Iterator[str]:
    if poor := summary["poor"]:
        yield f"The fit is poor for {_groups(poor)}. The warnings of each say why that may be."
    failed = summary["failed"]
    for label in failed[:_MOST_FAILURES_SHOWN]:
        yield f"The group {label} has no fit. {summary['groups'][label]['error']}"
    if others := failed[_MOST_FAILURES_SHOWN:]:
        yield f"There is no fit for {_groups(others)} either."


def _groups(labels: Sequence[str]) -> str:
    return f"the {'groups' if len(labels) > 1 else 'group'} {', '.join(labels)}"


def overview(summary: Summary) -> Table:
    names, rows = list(_fitted(summary)[0]["parameters"]), []
    for label, fit in summary["groups"].items():
        if "error" in fit:
            rows.append([label, *["–"] * (2 * len(names) + 1), "failed"])
            continue
        values = [text for name in names for text in show_interval(fit["parameters"][name])]
        verdict = _VERDICTS[fit["verdict"]["supported"]] if "verdict" in fit else ""
        rows.append([label, *values, show_r2(fit["r2"]), "poor fit" if fit["poor"] else verdict])
    headings = [text for name in names for text in (name, "95% interval")]
    note = f"{lead(summary)} fits.csv has the warnings of each."
    return Table("A fit for each group", ["group", *headings, "R²", "verdict"], rows, note)


def as_csv(summary: Summary) -> str:
    fits = _fitted(summary)
    quantities = [
        (kind, name)
        for kind in ("parameters", "derived")
        for name in dict.fromkeys(name for fit in fits for name in fit[kind])
    ]
    numbers = [k for k in ("squares", "r2", "rmse", "reduced_chi2", "aic") if k in fits[0]]
    laws = list(dict.fromkeys(name for fit in fits for name in fit.get("empirical", {})))

    def row(label: str, fit: Summary) -> Iterator[Any]:
        yield label
        for kind, name in quantities:
            found = fit.get(kind, {}).get(name)
            yield from [None] * 3 if found is None else [found["value"], *found["interval"]]
        yield from map(fit.get, numbers)
        yield from (fit.get("empirical", {}).get(name, {}).get("aic") for name in laws)
        if "error" in fit:
            yield from ["The fit failed.", fit["error"]]
        else:
            yield from [verdict_text(fit), " ".join(fit["warnings"])]

    ranges = [name + end for _, name in quantities for end in ("", "_lower", "_upper")]
    columns = ["group", *ranges, *numbers, *(f"aic_{name}" for name in laws), "verdict", "warnings"]
    return to_csv(columns, (list(row(*each)) for each in summary["groups"].items()))
