"""The figure of each set of data: the fits, their residuals, and the forecast."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...fields.units import AxisScale, Units
from ...fitting import FittedData, Forecast, Measurement
from ...output.figures import Gallery
from ...plumbing.types import Array

_BEST, _FICKIAN, _DATA = "C0", "C1", "0.15"
# More data than this are drawn small and pale, behind the fit.
_MANY = 300


def draw_fit(gallery: Gallery, sets: Sequence[FittedData]) -> None:
    for number, fitted in enumerate(sets, start=1):
        caption = (
            f"{fitted.data.source.value} in {fitted.data.name}: the data and the fits, the "
            "residuals, and the forecast. Its band holds the model's true curve at 95%, if the "
            "model is right; new data would scatter around it."
        )
        gallery.add(f"fit_{number}", caption, 1, 3, partial(_draw, fitted, gallery.units))


class Abscissa:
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
            self.label = short(source.position)
        elif units.time:
            self._scale = units.time_axis(reach)
            since = f" since {units.show_time(source.start)}" if source.start else ""
            self.label = self._scale.label(f"time{since}")
        else:
            self._scale, self.label = AxisScale(multiple=source.time_scale), short(source.time)

    def __call__(self, points: Measurement | Forecast) -> Array:
        if self._is_position and points.positions is not None:
            return self._scale(points.positions[:, 0])
        return self._scale(points.times)


def within_data(line: Forecast, data: Measurement) -> Forecast:
    return line.at(np.flatnonzero(line.times <= data.times.max()))


def plot_data(into: Any, x: Array, data: Measurement, size: float = 4) -> None:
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
    near = Abscissa(data, units, data.times.max())
    far = Abscissa(data, units, max(line.times.max() for line in fitted.forecasts))

    for k, line in enumerate(fitted.forecasts, start=1):
        _plot_fits(fits, data, within_data(line, data), near)
        along = _plot_fits(forecast, data, line, far)
        forecast.fill_between(
            along, line.lower, line.upper, color=_BEST, alpha=0.25, linewidth=0, label="95% band"
        )
        if data.positions is not None and len(fitted.forecasts) > 1:
            height = k / (len(fitted.forecasts) + 1)
            _label_line(forecast, _line_name(data, line, units), line, along, height)
    for into, abscissa in ((fits, near), (forecast, far)):
        plot_data(into, abscissa(data), data)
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
        into.set(xlabel=abscissa.label, ylabel=short(label))
        into.ticklabel_format(scilimits=(-3, 5))
        x, reach = abscissa(data), into.dataLim.x1
        # Use a logarithmic time axis if the data would crowd at the left of a linear one.
        if not data.is_profiles and 0 < np.median(x) < reach / 12:
            into.set_xscale("log", nonpositive="mask")
            into.set_xlim(x[x > 0].min() / 2, reach * 1.3)


def _plot_fits(into: Any, data: Measurement, line: Forecast, abscissa: Abscissa) -> Array:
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


def short(heading: str, most: int = 40) -> str:
    words = " ".join(heading.split())
    return words if len(words) <= most else words[: most - 1] + "…"
