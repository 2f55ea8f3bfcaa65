"""The curves of a run's summary: as CSV, as a table and as a figure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fields.curves import MASS, Kind, Output, flows_through
from ..plumbing.types import Array
from .tables import show_within, to_csv

Summary = Mapping[str, Any]

# The line style of each solve, in a figure that shows both.
_SOLVES = {"homogenized": "-", "fine": "o"}

# The panel of each kind of curve, by its axis label. The amount that a source added is not drawn.
_PANEL_TITLES = {
    Kind.LOSS: "amount that has left",
    Kind.RATE: "its rate",
    Kind.SIDE_VALUE: "u",
    Kind.PROBE: "u",
}


@dataclass(frozen=True)
class Panel:
    """One set of axes in the figure."""

    title: str
    outputs: list[Output]


def _solves(summary: Summary) -> dict[str, dict[str, Array]]:
    """The curves of each solve that the run made, by its name."""
    return {
        solve: {name: np.array(v, dtype=float) for name, v in summary[solve]["curves"].items()}
        for solve in _SOLVES
        if "curves" in summary.get(solve, {})
    }


def as_csv(summary: Summary) -> str:
    """The text of curves.csv. If the run has both u0 and u, the columns of u begin with fine_."""
    columns = {"t": np.array(summary["times"])}
    for k, curves in enumerate(_solves(summary).values()):
        prefix = "fine_" if k > 0 else ""
        columns |= {prefix + name: curve for name, curve in curves.items()}
    return to_csv(list(columns), np.transpose(list(columns.values())).tolist())


def _is_idle(output: Output, curve: Array) -> bool:
    """Whether it is the amount or the rate of a side through which nothing passes."""
    is_flow = output.side is not None and output.kind in (Kind.LOSS, Kind.RATE)
    return is_flow and not np.nan_to_num(curve).any()


def columns(part: Summary) -> dict[str, list[str]]:
    """One solve's curves as columns of text, each value cut to the digits that its error allows.

    The mass has a table of its own. Closed sides, and sides with an infinite flux, are left out.
    """
    errors = (part.get("error") or {}).get("curves", {})
    left_out = {MASS.name, *flows_through(part.get("unbounded", ()))}
    curves = part.get("curves", {})
    shown = {}
    for output in sorted(map(Output.named, curves), key=_column_group):
        curve = curves[output.name]
        if output.name not in left_out and not _is_idle(output, np.array(curve, dtype=float)):
            bars = errors.get(output.name, [None] * len(curve))
            shown[output.name] = [show_within(value, bar, 6) for value, bar in zip(curve, bars)]
    return shown


def _column_group(output: Output) -> int:
    """The amounts through the sides come after the other curves, and their rates last."""
    return 0 if output.side is None else {Kind.LOSS: 1, Kind.RATE: 2}.get(output.kind, 0)


def panels(summary: Summary) -> list[Panel]:
    """The panels of the figure: the fraction or else the mass, and then the other curves."""
    curves = next(iter(_solves(summary).values()))
    outputs = [Output.named(name) for name in curves]
    fraction = [output for output in outputs if output.kind is Kind.FRACTION]
    first = Panel("fraction, Mₜ/M∞", fraction) if fraction else Panel("mass ∫ c u", [MASS])
    groups: dict[str, list[Output]] = {title: [] for title in _PANEL_TITLES.values()}
    for output in outputs:
        if output.kind in _PANEL_TITLES and not _is_idle(output, curves[output.name]):
            groups[_PANEL_TITLES[output.kind]].append(output)
    return [first, *(Panel(title, group) for title, group in groups.items() if group)]


def _legend_text(output: Output, solve: str, solves: list[str]) -> str:
    """The legend's entry for a line, or "" for none.

    The first panel has one curve, so its legend tells the solves apart. The others name the curves.
    """
    if output.kind in (Kind.MASS, Kind.FRACTION):
        return solve if len(solves) > 1 else ""
    if solve != solves[0]:
        return ""
    if output.kind in (Kind.LOSS, Kind.RATE) and output.side:
        return output.side
    return output.name


def _suits_log_axis(times: Array) -> bool:
    """Whether the times span several decades, and would crowd at the left of a linear axis."""
    later = times[times > 0]
    return len(later) > 1 and later[-1] > 300 * later[0] and np.median(later) < later[-1] / 5


def draw(axes: Any, panel: Panel, summary: Summary) -> None:
    """Draw a panel on Matplotlib axes. If there are both, u0 is drawn as lines and u as dots."""
    times, solves = np.array(summary["times"]), _solves(summary)
    logarithmic = _suits_log_axis(times)
    shown = times > 0 if logarithmic else slice(None)
    lines, texts = [], []
    for k, output in enumerate(panel.outputs):
        for solve, curves in solves.items():
            style = _SOLVES[solve] if len(solves) > 1 else "-"
            if style == "-" and len(times) < 12:
                style = ".-"
            values = curves.get(output.name, np.nan * times)[shown]
            (line,) = axes.plot(times[shown], values, style, color=f"C{k}", markersize=4)
            if text := _legend_text(output, solve, list(solves)):
                lines.append(line)
                texts.append(text)
    if lines:
        for text in axes.legend(lines, texts, frameon=False, fontsize="small").get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="t", ylabel=panel.title, xscale="log" if logarithmic else "linear")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useOffset=False)
    if panel.outputs[0].kind is Kind.RATE and logarithmic:
        rates = [curves[each.name][shown] for curves in solves.values() for each in panel.outputs]
        if (np.array(rates) > 0).all():
            axes.set_yscale("log")
