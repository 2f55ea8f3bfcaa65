"""The curves of a run's summary: as CSV, as a table and as a figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..fields.curves import Kind, Output, flows_through
from ..plumbing.types import Array
from .tables import show_within, to_csv

Summary = Mapping[str, Any]
Panel = tuple[str, dict[str, str]]
"""A title, and the label of each curve in it."""

_SOLVES = {"homogenized": "-", "fine": "o"}


def _solves(summary: Summary) -> dict[str, dict[str, Array]]:
    return {
        solve: {name: np.array(v, dtype=float) for name, v in summary[solve]["curves"].items()}
        for solve in _SOLVES
        if "curves" in summary.get(solve, {})
    }


def as_csv(summary: Summary) -> str:
    """Beside those of u0, the columns of u begin with fine_."""
    columns = {"t": np.array(summary["times"])}
    for k, curves in enumerate(_solves(summary).values()):
        columns |= {"fine_" * k + name: curve for name, curve in curves.items()}
    return to_csv(list(columns), np.transpose(list(columns.values())).tolist())


def _is_idle(name: str, curve: Array) -> bool:
    """Whether it is the amount or the rate of a side through which nothing passes."""
    output = Output.named(name)
    is_flow = output.side is not None and output.kind in (Kind.LOSS, Kind.RATE)
    return is_flow and not np.nan_to_num(curve).any()


def columns(part: Summary) -> dict[str, list[str]]:
    """The curves but for the mass and closed sides, rates last, in the digits that are right."""
    errors, shown = (part.get("error") or {}).get("curves", {}), {}
    left_out = flows_through(part.get("unbounded", ()))
    for name, curve in part.get("curves", {}).items():
        if name not in ("mass", *left_out) and not _is_idle(name, np.array(curve, dtype=float)):
            doubts = errors.get(name, [None] * len(curve))
            shown[name] = [show_within(value, doubt, 6) for value, doubt in zip(curve, doubts)]
    return {name: shown[name] for name in sorted(shown, key=_column_group)}


def _column_group(name: str) -> int:
    output = Output.named(name)
    return 0 if output.side is None else {Kind.LOSS: 1, Kind.RATE: 2}.get(output.kind, 0)


def panels(summary: Summary) -> list[Panel]:
    curves = next(iter(_solves(summary).values()))
    lead = "fraction" if "fraction" in curves else "mass"
    groups: dict[str, dict[str, str]] = {
        {"fraction": "fraction, Mₜ/M∞", "mass": "mass ∫ c u"}[lead]: {lead: ""},
        "amount that has left": {},
        "its rate": {},
        "u": {},
    }
    for name, curve in curves.items():
        output = Output.named(name)
        if output.kind in (Kind.MASS, Kind.FRACTION, Kind.GAIN) or _is_idle(name, curve):
            continue
        if output.kind is Kind.LOSS:
            groups["amount that has left"][name] = output.side or name
        elif output.kind is Kind.RATE:
            groups["its rate"][name] = output.side or name
        else:
            groups["u"][name] = name
    return [(title, labels) for title, labels in groups.items() if labels]


def draw(axes: Any, panel: Panel, summary: Summary) -> None:
    """u0 is a line and u dots, unless there is only one of them."""
    (title, labels), times, solves = panel, np.array(summary["times"]), _solves(summary)
    later = times[times > 0]
    logarithmic = len(later) > 1 and later[-1] > 300 * later[0] and np.median(later) < later[-1] / 5
    shown = times > 0 if logarithmic else slice(None)
    lines, texts = [], []
    for k, (name, label) in enumerate(labels.items()):
        for solve, curves in solves.items():
            style = _SOLVES[solve] if len(solves) > 1 else "-"
            style = ".-" if style == "-" and len(times) < 12 else style
            values = curves.get(name, np.nan * times)[shown]
            (line,) = axes.plot(times[shown], values, style, color=f"C{k}", markersize=4)
            if text := (label if solve == next(iter(solves)) else "") or (
                solve if len(solves) > 1 and not label else ""
            ):
                lines.append(line)
                texts.append(text)
    if lines:
        for text in axes.legend(lines, texts, frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="t", ylabel=title, xscale="log" if logarithmic else "linear")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useOffset=False)
    if title == "its rate" and logarithmic:
        rates = np.array([curves[name][shown] for curves in solves.values() for name in labels])
        if (rates > 0).all():
            axes.set_yscale("log")
