"""The figures of a fit: its curves, residuals and forecast; or of all groups side by side."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...fields.units import AxisScale, Units
from ...fitting import FittedData, Forecast, Measurement
from ...output.figures import Gallery
from ...output.spectra import label_nyquist
from ...plumbing.types import Array
from ..explanations import NAMES

_BEST, _FICKIAN, _DATA = "C0", "C1", "0.15"
# More data than this are drawn small and pale, behind the fit.
_MANY = 300
_COLOURS = {False: "C0", True: "C3"}
"""Those of a good fit and of a poor one."""
_MOST_NAMED, _ON_A_PAGE, _IN_A_ROW, _MOST_PAGES = 30, 48, 8, 10

type Fits = Mapping[str, Mapping[str, Any]]


def draw_fit(gallery: Gallery, sets: Sequence[FittedData]) -> None:
    for number, fitted in enumerate(sets, start=1):
        caption = (
            f"{fitted.data.source.value} in {fitted.data.name}: the data and the fits, the "
            "residuals, and the forecast. Its band holds the model's true curve at 95%, if the "
            "model is right; new data would scatter around it."
        )
        gallery.add(f"fit_{number}", caption, 1, 3, partial(_draw, fitted, gallery.units))
    if any(each.data.part for each in sets):
        caption = "Nyquist's figure of the data and the fit."
        gallery.add(
            "nyquist", caption, 1, 1, partial(_draw_nyquist, [e for e in sets if e.data.part])
        )
    elif len(sets) > 1 and len({(each.data.is_profiles, each.data.curve) for each in sets}) == 1:
        gallery.add(
            "fits",
            "All sets of data, with their fits.",
            1,
            1,
            partial(_draw_together, sets, gallery.units),
        )


class _Abscissa:
    """The horizontal axis for some data: the position in a profile, and otherwise the time.

    It is in the case's units if those are known, and else in those of the data file. `reach` is
    the last time to be shown.
    """

    def __init__(self, data: Measurement, units: Units, reach: float) -> None:
        self._is_position, source = data.is_profiles, data.source
        if data.is_profiles and units.length:
            self._scale = units.length_axis(0, np.abs(data.positions[:, 0]).max())
            self.label = self._scale.label("x₁")
        elif data.is_profiles:
            self._scale = AxisScale(multiple=source.position_scale)
            self.label = _short(source.position)
        elif units.time and not data.part:
            self._scale = units.time_axis(reach)
            since = f" since {units.show_time(source.start)}" if source.start else ""
            self.label = self._scale.label(f"time{since}")
        else:
            self._scale, self.label = AxisScale(multiple=source.time_scale), _short(source.time)

    def __call__(self, points: Measurement | Forecast) -> Array:
        if self._is_position and points.positions is not None:
            return self._scale(points.positions[:, 0])
        return self._scale(points.times)


def _within_data(line: Forecast, data: Measurement) -> Forecast:
    return line.at(np.flatnonzero(line.times <= data.times.max()))


def _plot_data(into: Any, x: Array, data: Measurement, size: float = 4) -> None:
    """Dots, with bars of one standard deviation if that was given and they are few."""
    if len(x) > _MANY:
        into.plot(x, data.values, "o", color="0.6", markersize=1, label="data", zorder=1)
    elif data.source.has_sigma:
        bars = data.sigma * np.sqrt(data.source.weight)
        style = {"markersize": size, "elinewidth": 0.8, "color": _DATA, "zorder": 3}
        into.errorbar(x, data.values, bars, fmt="o", label="data ± sigma", **style)
    else:
        into.plot(x, data.values, "o", color=_DATA, markersize=size, label="data", zorder=3)


def _draw(fitted: FittedData, units: Units, axes: Array) -> None:
    data, (fits, residuals, forecast) = fitted.data, axes[0]
    near = _Abscissa(data, units, data.times.max())
    far = _Abscissa(data, units, max(line.times.max() for line in fitted.forecasts))

    for k, line in enumerate(fitted.forecasts, start=1):
        _plot_fits(fits, data, _within_data(line, data), near)
        along = _plot_fits(forecast, data, line, far)
        for name, rival in line.rivals.items():
            colour = f"C{2 + NAMES.index(name)}"
            forecast.plot(along, rival, ":", color=colour, linewidth=1.3, label=f"with a {name}")
        forecast.fill_between(
            along, line.lower, line.upper, color=_BEST, alpha=0.25, linewidth=0, label="95% band"
        )
        if data.positions is not None and len(fitted.forecasts) > 1:
            height = k / (len(fitted.forecasts) + 1)
            _label_line(forecast, _line_name(data, line, units), line, along, height)
    for into, abscissa in ((fits, near), (forecast, far)):
        _plot_data(into, abscissa(data), data)
        handles = {label: h for h, label in zip(*into.get_legend_handles_labels())}
        into.legend(handles.values(), handles, frameon=False, fontsize="small")

    residuals.axhline(0, color="0.7", linewidth=1)
    size = 1 if len(data.values) > _MANY else 4
    for curve, colour, marker in ((fitted.fickian, _FICKIAN, "x"), (fitted.value, _BEST, "o")):
        if curve is not None:
            misfit = (data.values - curve) / data.sigma
            residuals.plot(near(data), misfit, marker, color=colour, markersize=size)

    misfit_label = "data − fit" if (data.sigma == 1).all() else "(data − fit) / sigma"
    for into, title, label, abscissa in (
        (fits, "Fit", data.source.value, near),
        (residuals, "Residuals", misfit_label, near),
        (forecast, "Forecast", data.source.value, far),
    ):
        into.set_title(title, fontsize="medium")
        into.set(xlabel=abscissa.label, ylabel=_short(label))
        into.ticklabel_format(scilimits=(-3, 5))
        x, reach = abscissa(data), into.dataLim.x1
        # Use a logarithmic time axis if the data would crowd at the left of a linear one.
        if not data.is_profiles and 0 < np.median(x) < reach / 12:
            into.set_xscale("log", nonpositive="mask")
            into.set_xlim(x[x > 0].min() / 2, reach * 1.3)


def _draw_nyquist(parts: Sequence[FittedData], axes: Array) -> None:
    for k, (real, imaginary) in enumerate(zip(parts[::2], parts[1::2])):
        axes[0, 0].plot(real.data.values, -imaginary.data.values, "o", color=f"C{k}", markersize=3)
        axes[0, 0].plot(real.forecasts[0].value, -imaginary.forecasts[0].value, color=f"C{k}")
    label_nyquist(axes[0, 0], "Z")


def _draw_together(sets: Sequence[FittedData], units: Units, axes: Array) -> None:
    into, first = axes[0, 0], sets[0].data
    abscissa = _Abscissa(first, units, max(each.data.times.max() for each in sets))
    for k, fitted in enumerate(sets):
        data, style = (
            fitted.data,
            {"color": f"C{k}", "markersize": 1 if len(fitted.value) > _MANY else 4},
        )
        into.plot(abscissa(data), data.values, "os^vD"[k % 5], label=_short(data.name, 24), **style)
        for line in (_within_data(each, data) for each in fitted.forecasts):
            into.plot(abscissa(line), line.value, color=f"C{k}", linewidth=1.2)
    label = first.source.value
    if any(each.data.source.value != label for each in sets):
        label = first.curve if isinstance(first.curve, str) else "the curve"
    into.set(xlabel=abscissa.label, ylabel=_short(label))
    into.ticklabel_format(scilimits=(-3, 5))
    into.legend(frameon=False, fontsize="small")


def _plot_fits(into: Any, data: Measurement, line: Forecast, abscissa: _Abscissa) -> Array:
    """Plot the best fit, and the fit at α = 1 if there is one. Returns their abscissae."""
    x = abscissa(line)
    # Positions in 2-D or 3-D have no order along x1, so they are not joined by a line.
    scattered = data.is_profiles and data.positions.shape[1] > 1
    into.plot(x, line.value, "_" if scattered else "-", color=_BEST, label="best fit")
    if line.fickian is not None:
        into.plot(x, line.fickian, "+" if scattered else "--", color=_FICKIAN, label="at α = 1")
    return x


def _line_name(data: Measurement, line: Forecast, units: Units) -> str:
    """The time of a profile, or the position of a curve, in the units of the other axis."""
    assert line.positions is not None
    if data.is_profiles:
        scale = 1.0 if units.time else data.source.time_scale
        return f"t = {units.show_time(line.times[0] / scale)}"
    scale = 1.0 if units.length else data.source.position_scale
    return f"x = {units.show_length(line.positions[0, 0] / scale)}"


def _label_line(into: Any, text: str, line: Forecast, x: Array, height: float) -> None:
    """Label a line at the fraction `height` of its range of values."""
    low, high = np.nanmin(line.value), np.nanmax(line.value)
    k = np.nanargmin(np.abs(line.value - low - height * (high - low)))
    into.annotate(text, (x[k], line.value[k]), (4, 2), textcoords="offset points", size="x-small")


def _short(heading: str, most: int = 40) -> str:
    words = " ".join(heading.split())
    return words if len(words) <= most else words[: most - 1] + "…"


def draw_groups(gallery: Gallery, groups: Fits, sets: Mapping[str, Sequence[FittedData]]) -> None:
    """`groups` has the summary of each fit, and `sets` the data of those that did not fail."""
    fits = {label: groups[label] for label in sets}
    names = list(dict.fromkeys(name for fit in fits.values() for name in fit["parameters"]))
    rows = math.ceil((len(names) + 1) / 3)
    caption = "Each group's parameters with their 95% intervals, and its R². Poor fits are red."
    shape = rows, math.ceil((len(names) + 1) / rows)
    gallery.add("groups", caption, *shape, partial(_draw_overview, fits, names))
    labels = list(fits)
    if len(labels) > _ON_A_PAGE * _MOST_PAGES:  # Then the worst are the ones to look at.
        labels.sort(key=lambda label: not fits[label]["poor"])
    for page, first in enumerate(range(0, len(labels), _ON_A_PAGE)[:_MOST_PAGES], start=1):
        shown = {label: sets[label] for label in labels[first : first + _ON_A_PAGE]}
        caption = f"The data and the fit of the groups {next(iter(shown))} to {list(shown)[-1]}."
        draw = partial(_draw_page, fits, shown, gallery.units)
        gallery.add(f"groups_{page}", caption + " Poor fits are red.", 1, 1, draw)


def _draw_overview(fits: Fits, names: Sequence[str], axes: Array) -> None:
    places = np.arange(1, len(fits) + 1)
    colours = [_COLOURS[fit["poor"]] for fit in fits.values()]
    missing = {"value": np.nan, "interval": [np.nan, np.nan]}
    for into, name in zip(axes.flat, names):
        found = [fit["parameters"].get(name, missing) for fit in fits.values()]
        values = np.array([each["value"] for each in found])
        into.scatter(places, values, 10, colours, zorder=3)
        if 0 < 30 * np.nanmin(values) < np.nanmax(values):
            into.set_yscale("log")
        if len(fits) > _MOST_NAMED:  # A few wide intervals should not flatten all the rest.
            into.set_ylim(into.get_ylim())
        ends = np.array([each["interval"] for each in found], dtype=float).T
        into.vlines(places, *ends, colours, linewidth=0.8, alpha=0.6)
        into.set_ylabel(_short(name))
    last = axes.flat[len(names)]
    last.scatter(places, np.array([fit["r2"] for fit in fits.values()], dtype=float), 10, colours)
    last.set_ylabel("R²")
    last.ticklabel_format(axis="y", useOffset=False)
    for into in axes.flat[: len(names) + 1]:
        if len(fits) <= _MOST_NAMED:
            labels = [_short(label, 9) for label in fits]
            into.set_xticks(places, labels, rotation=90 * (len("".join(labels)) > 30), size="small")
        else:
            into.set_xlabel("the group's place in fits.csv")
    for spare in axes.flat[len(names) + 1 :]:
        spare.remove()


def _draw_page(
    fits: Fits, sets: Mapping[str, Sequence[FittedData]], units: Units, axes: Array
) -> None:
    """Each group has its own scales."""
    figure, columns = axes[0, 0].figure, min(len(sets), _IN_A_ROW)
    rows = math.ceil(len(sets) / columns)
    figure.clear()
    figure.set_size_inches(width := 1.6 * columns + 0.5, height := 1.45 * rows + 0.2)
    figure.subplots_adjust(
        0.7 / width, 0.4 / height, 1 - 0.15 / width, 1 - 0.25 / height, 0.35, 0.8
    )
    for k, (label, own) in enumerate(sets.items(), start=1):
        into, colour = figure.add_subplot(rows, columns, k), _COLOURS[fits[label]["poor"]]
        abscissa = _Abscissa(own[0].data, units, max(each.data.times.max() for each in own))
        for fitted in own:
            _plot_data(into, abscissa(fitted.data), fitted.data, size=2)
            for line in (_within_data(each, fitted.data) for each in fitted.forecasts):
                into.plot(abscissa(line), line.value, color=colour, linewidth=1.2)
        into.set_title(_short(label, 18), size="small", color=colour, pad=2, y=1.0)
        into.set_xlabel(_short(abscissa.label, 24), size="x-small", labelpad=1)
        into.locator_params(nbins=2)
        into.tick_params(labelsize="x-small", pad=1, length=2)
    figure.supylabel(_short(own[0].data.source.value), size="small", x=0.1 / width)
