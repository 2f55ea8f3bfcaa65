"""The figure of each set of data: the fits, their residuals, and the forecast."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..fitting import FittedData, Forecast, Measurement
from ..plumbing.types import Array
from .figures import Gallery

_BEST, _FICKIAN, _DATA = "C0", "C1", "0.15"


def draw_fit(gallery: Gallery, sets: Sequence[FittedData]) -> None:
    with warnings.catch_warnings():
        # The font may lack the letters of a column's heading. The caption shows it correctly.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for number, fitted in enumerate(sets, start=1):
            caption = (
                f"{fitted.data.source.value} in {fitted.data.name}: the data and the fits, the "
                "residuals, and the forecast. Its band holds the model's true curve at 95%, if the "
                "model is right; new data would scatter around it."
            )
            gallery.add(f"fit_{number}", caption, 1, 3, partial(_draw, fitted))


def _draw(fitted: FittedData, axes: Array) -> None:
    data, (fits, residuals, forecast) = fitted.data, axes[0]
    x = _abscissa(data, data.times, data.positions)
    many = len(x) > 300
    dots: dict[str, Any] = {"linestyle": "", "markersize": 1 if many else 4}

    for k, line in enumerate(fitted.forecasts, start=1):
        _plot_fits(fits, data, line.at(np.flatnonzero(line.times <= data.times.max())))
        along = _plot_fits(forecast, data, line)
        forecast.fill_between(
            along, line.lower, line.upper, color=_BEST, alpha=0.25, linewidth=0, label="95% band"
        )
        if data.positions is not None and len(fitted.forecasts) > 1:
            _label_line(forecast, data, line, along, k / (len(fitted.forecasts) + 1))
    for into in (fits, forecast):
        into.plot(x, data.values, marker="o", color="0.6" if many else _DATA, label="data", **dots)
        into.lines[-1].set_zorder(1 if many else 3)
        handles = {label: h for h, label in zip(*into.get_legend_handles_labels())}
        into.legend(handles.values(), handles, frameon=False, fontsize="small")

    residuals.axhline(0, color="0.7", linewidth=1)
    for curve, colour, marker in ((fitted.fickian, _FICKIAN, "x"), (fitted.value, _BEST, "o")):
        if curve is not None:
            misfit = (data.values - curve) / data.sigma
            residuals.plot(x, misfit, marker=marker, color=colour, **dots)

    source = data.source
    misfit_label = "data − fit" if (data.sigma == 1).all() else "(data − fit) / sigma"
    for into, title, label in (
        (fits, "Fit", source.value),
        (residuals, "Residuals", misfit_label),
        (forecast, "Forecast", source.value),
    ):
        into.set_title(title, fontsize="medium")
        into.set_xlabel(
            _short(source.position if data.is_profiles else source.time), parse_math=False
        )
        into.set_ylabel(_short(label), parse_math=False)
        into.ticklabel_format(scilimits=(-3, 5))
        reach = into.dataLim.x1
        # Use a logarithmic time axis if the data would crowd at the left of a linear one.
        if not data.is_profiles and 0 < np.median(x) < reach / 12:
            into.set_xscale("log", nonpositive="mask")
            into.set_xlim(x[x > 0].min() / 2, reach * 1.3)


def _plot_fits(into: Any, data: Measurement, line: Forecast) -> Array:
    """Plot the best fit, and the fit at α = 1 if there is one. Returns their abscissae."""
    x = _abscissa(data, line.times, line.positions)
    # Positions in 2-D or 3-D have no order along x1, so they are not joined by a line.
    scattered = data.is_profiles and data.positions.shape[1] > 1
    into.plot(x, line.value, "_" if scattered else "-", color=_BEST, label="best fit")
    if line.fickian is not None:
        into.plot(x, line.fickian, "+" if scattered else "--", color=_FICKIAN, label="at α = 1")
    return x


def _label_line(into: Any, data: Measurement, line: Forecast, x: Array, height: float) -> None:
    """Label a line with its time or position, at the fraction `height` of its range of values."""
    assert line.positions is not None
    value = line.times[0] / data.source.time_scale
    if not data.is_profiles:
        value = line.positions[0, 0] / data.source.position_scale
    low, high = np.nanmin(line.value), np.nanmax(line.value)
    k = np.nanargmin(np.abs(line.value - low - height * (high - low)))
    into.annotate(
        f"{'t' if data.is_profiles else 'x'} = {value:.3g}",
        (x[k], line.value[k]),
        (4, 2),
        textcoords="offset points",
        size="x-small",
    )


def _abscissa(data: Measurement, times: Array, positions: Array | None) -> Array:
    """The positions of a profile, or else the times, in the units of the data file."""
    if data.is_profiles and positions is not None:
        return positions[:, 0] / data.source.position_scale
    return times / data.source.time_scale


def _short(heading: str) -> str:
    words = " ".join(heading.split())
    return words if len(words) <= 40 else words[:39] + "…"
