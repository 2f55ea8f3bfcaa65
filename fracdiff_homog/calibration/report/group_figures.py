"""The figures of a fit for each group: all their parameters, and a small picture of each fit."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...fields.units import Units
from ...fitting import FittedData
from ...output.figures import Gallery
from ...plumbing.types import Array
from .figures import Abscissa, plot_data, short, within_data

Fits = Mapping[str, Mapping[str, Any]]

_COLOURS = {False: "C0", True: "C3"}
"""Those of a good fit and of a poor one."""
_MOST_NAMED, _ON_A_PAGE, _IN_A_ROW, _MOST_PAGES = 30, 48, 8, 10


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
        into.set_ylabel(short(name))
    last = axes.flat[len(names)]
    last.scatter(places, np.array([fit["r2"] for fit in fits.values()], dtype=float), 10, colours)
    last.set_ylabel("R²")
    last.ticklabel_format(axis="y", useOffset=False)
    for into in axes.flat[: len(names) + 1]:
        if len(fits) <= _MOST_NAMED:
            labels = [short(label, 9) for label in fits]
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
        abscissa = Abscissa(own[0].data, units, max(each.data.times.max() for each in own))
        for fitted in own:
            plot_data(into, abscissa(fitted.data), fitted.data, size=2)
            for line in (within_data(each, fitted.data) for each in fitted.forecasts):
                into.plot(abscissa(line), line.value, color=colour, linewidth=1.2)
        into.set_title(short(label, 18), size="small", color=colour, pad=2, y=1.0)
        into.set_xlabel(short(abscissa.label, 24), size="x-small", labelpad=1)
        into.locator_params(nbins=2)
        into.tick_params(labelsize="x-small", pad=1, length=2)
    figure.supylabel(short(own[0].data.source.value), size="small", x=0.1 / width)
