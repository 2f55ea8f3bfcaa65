"""The figure of a run's curves against time, with their error bands."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fields.curves import MASS, Kind, Output
from ..fields.units import AxisScale, Units
from ..fractional.grid import suits_log_axis
from ..plumbing.types import Array
from .curves import by_solve, is_idle
from .figures import Gallery
from .tables import Summary

# A curve gets a panel of its own if it would fill less than this share of the height of another.
_FLATTENED = 1 / 15
_MOST_PANELS_OF_A_KIND = 3


@dataclass(frozen=True)
class Panel:
    """One set of axes in the figure."""

    title: str
    unit: str
    outputs: list[Output]


def draw_curves(
    gallery: Gallery, summary: Summary, dimensions: int, lines: Mapping[str, Array] | None = None
) -> None:
    """`dimensions` are those of the body's volume, which is 3 for a sphere. `lines` has t and the
    first solve's curves at many more times.
    """
    if not np.isfinite(np.array(summary["times"])).any():
        return
    panels = list(_panels(summary, gallery.units, dimensions))
    rows = math.ceil(len(panels) / 3)

    def draw(axes: Array) -> None:
        for into, panel in zip(axes.flat, panels):
            _draw(into, panel, summary, gallery.units, lines)
        for spare in axes.flat[len(panels) :]:
            spare.remove()

    caption = "The curves against time. curves.csv has their values."
    if any(_errors(summary, solve) for solve in by_solve(summary)):
        caption += " Each lies in the band of its error bar, which may be thinner than the line."
    if np.isinf(np.array(summary["times"])[-1]):
        caption += " A dotted line is the steady state, where that is finite."
    gallery.add("curves", caption, rows, math.ceil(len(panels) / rows), draw)


def _errors(summary: Summary, solve: str) -> dict[str, Array]:
    error = summary[solve].get("error")
    bars = {MASS.name: error["mass"], **error.get("curves", {})} if error else {}
    return {name: np.array(bar, dtype=float) for name, bar in bars.items()}


def _panels(summary: Summary, units: Units, dimensions: int) -> Iterator[Panel]:
    """The user's own, the fraction or else the mass, and the others but for what a source added."""
    solve, curves = next(iter(by_solve(summary).items()))
    outputs = [out for out in map(Output.named, curves) if not is_idle(out, curves[out.name])]
    for own in (each for each in outputs if each.name in summary.get("own_curves", ())):
        yield Panel(own.name, "", [own])
    outputs = [each for each in outputs if each.name not in summary.get("own_curves", ())]
    if fraction := [output for output in outputs if output.kind is Kind.FRACTION]:
        yield Panel("fraction, Mₜ/M∞", "", fraction)
    else:
        yield Panel("mass ∫ c u", units.amount(dimensions), [MASS])
    for title, unit, kinds in (
        ("amount that has left", units.amount(dimensions), [Kind.LOSS, Kind.TAKEN]),
        ("its rate", units.rate(dimensions), [Kind.RATE]),
        ("u", units.value, [Kind.SIDE_VALUE, Kind.PROBE]),
    ):
        alike = [output for output in outputs if output.kind in kinds]
        for group in _by_size(alike, curves, _errors(summary, solve)):
            yield Panel(title, unit, group)


def _by_size(
    outputs: list[Output], curves: Mapping[str, Array], errors: Mapping[str, Array]
) -> list[list[Output]]:
    """Groups of curves that can share an axis. One that changes by no more than its error can."""
    known = {out: np.nan_to_num(curves[out.name], posinf=0.0, neginf=0.0) for out in outputs}
    rounding = 1e-9 * max((np.abs(curve).max() for curve in known.values()), default=0.0)
    groups: list[list[Output]] = []
    for output in sorted(outputs, key=lambda out: -np.ptp(known[out])):
        change = np.ptp(known[output])
        is_noise = change <= max(rounding, 2 * np.nan_to_num(errors.get(output.name, 0.0)).max())
        for k, group in enumerate(groups, start=1):
            height = np.ptp([known[each] for each in (*group, output)])
            if is_noise or change >= _FLATTENED * height or k == _MOST_PANELS_OF_A_KIND:
                group.append(output)
                break
        else:
            groups.append([output])
    return [sorted(group, key=outputs.index) for group in groups]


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


def _draw(
    axes: Any, panel: Panel, summary: Summary, units: Units, lines: Mapping[str, Array] | None
) -> None:
    """If there are both, u0 is drawn as lines and u as dots."""
    times, solves = np.array(summary["times"]), by_solve(summary)
    shown = np.isfinite(times)
    logarithmic, across = suits_log_axis(times[shown]), units.time_axis(times[shown][-1])
    shown &= (times > 0) | (not logarithmic)
    values = {
        (output, solve): curves.get(output.name, np.nan * times)[shown]
        for output in panel.outputs
        for solve, curves in solves.items()
    }
    every = np.array(list(values.values()))
    is_decay = panel.outputs[0].kind is Kind.RATE and logarithmic and (every > 0).all()
    finite = every[np.isfinite(every)]
    up = AxisScale(unit=panel.unit)
    if len(finite) and not is_decay:
        up = AxisScale.of(0, np.abs(finite).max(), panel.unit)
    legend = {}
    for (output, solve), curve in values.items():
        colour, x = f"C{panel.outputs.index(output)}", across(times[shown])
        is_first = solve == next(iter(solves))
        style = "o" if not is_first else ".-" if len(times) < 12 else "-"
        if is_first and lines is not None and output.name in lines:
            axes.plot(x, up(curve), "." if style == ".-" else " ", color=colour, markersize=4)
            (line,) = axes.plot(across(lines["t"]), up(lines[output.name]), color=colour)
        else:
            (line,) = axes.plot(x, up(curve), style, color=colour, markersize=4)
        steady = solves[solve].get(output.name, np.nan * times)[-1]
        if is_first and np.isinf(times[-1]) and np.isfinite(steady) and not is_decay:
            axes.axhline(up(steady), color=colour, linestyle=":", linewidth=1)
        if text := _legend_text(output, solve, list(solves)):
            legend[text] = line
        if (bar := _errors(summary, solve).get(output.name)) is not None:
            band = up(curve - bar[shown]), up(curve + bar[shown])
            axes.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0)
    if legend:
        axes.legend(legend.values(), legend, frameon=False, fontsize="small")
    axes.locator_params(nbins=5)
    axes.ticklabel_format(axis="y", style="plain", useOffset=False)
    axes.set(xlabel=across.label("time"), ylabel=up.label(panel.title))
    if logarithmic:
        axes.set(xscale="log")
    if is_decay:
        axes.set(yscale="log", ylim=(finite.min() / 2, finite.max() * 2))
