"""A run's sweep, and its bands from uncertain parameters: as tables, CSV and figures."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..fields.curves import Kind, Output
from ..fields.units import AxisScale, Units
from ..fractional.grid import suits_log_axis
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from .curves import is_idle
from .figures import Gallery
from .tables import Summary, Table, show, show_within, to_csv

SWEEP, BANDS = "sweep.csv", "bands.csv"
# Below this share of its curve's largest median, the edge of a band has no right digits.
_UNRESOLVED = 1e-4
_EDGES = ("lower", "median", "upper")
_MOST_CURVES, _MOST_NAMED = 3, 8
_SINGLE = {"thresholds": "{}", "lags": "lag of {}"}


def _axis(part: Summary) -> tuple[str, Array]:
    return (
        ("hertz", _array(part["hertz"]))
        if "hertz" in part
        else ("t", _array(part["times"], np.inf))
    )


def _array(values: Any, missing: float = np.nan) -> Array:
    return np.array([missing if each is None else each for each in values], dtype=float)


def _shown(curves: Summary, own: Sequence[str]) -> list[str]:
    """The user's own curves; or else the likeliest to have been measured."""
    order = [Kind.PROBE, Kind.SIDE_VALUE, Kind.FRACTION, Kind.LOSS, Kind.MASS]
    outputs = [Output.named(k) for k, curve in curves.items() if _array(curve).any()]
    outputs = [each for each in outputs if not is_idle(each, _array(curves[each.name]))]
    ranked = [each.name for kind in order for each in outputs if each.kind is kind]
    mine = [name for name in curves if name in own or name[:-3] in own]
    return (mine or ranked or [*curves])[:_MOST_CURVES]


def _shown_with_bands(summary: Summary) -> list[str]:
    medians = {name: band["median"] for name, band in summary["uncertain"]["curves"].items()}
    return _shown(medians, summary.get("own_curves", ()))


def _band_cells(band: Summary, k: int | None = None) -> list[str]:
    """The median, the band, and the parameter with the largest share."""
    low, median, high = (band[key] if k is None else band[key][k] for key in _EDGES)
    shares = {name: own if k is None else own[k] for name, own in band["shares"].items()}
    shares = {name: share for name, share in shares.items() if share is not None and share >= 0}
    is_wide = None in (low, high) or high - low > 0.05 * abs(high)
    edges = np.abs([] if k is None else _array(band["median"]))
    least = _UNRESOLVED * edges[np.isfinite(edges)].max(initial=0.0)

    def shown(x: float | None) -> str:
        if k is None and x in (None, math.inf):
            return "beyond the end"
        return "≈ 0" if x and abs(x) < least else show(x, "z.3g" if is_wide else "z.5g")

    low, median, high = map(shown, (low, median, high))
    most = max(shares, key=shares.__getitem__, default=None)
    return [median, f"{low} to {high}", f"{most}, {shares[most]:.0%}" if most else ""]


def band_tables(summary: Summary, most_rows: int) -> list[Table]:
    found, (heading, along) = summary["uncertain"], _axis(summary)
    columns, rows = (
        ["median", "95% band", "most of its variance"],
        evenly_chosen(np.arange(len(along)), most_rows),
    )
    tables = [
        Table(
            f"{name}, with the uncertain parameters",
            [heading, *columns],
            [[show(along[k], ".6g"), *_band_cells(found["curves"][name], k)] for k in rows],
        )
        for name in _shown_with_bands(summary)
    ]
    single = [
        [words.format(name), *_band_cells(band)]
        for kind, words in _SINGLE.items()
        for name, band in found.get(kind, {}).items()
    ]
    if single:
        tables.append(Table("Times, with the uncertain parameters", ["", *columns], single))
    shares = sorted(found["shares"].items(), key=lambda item: -item[1])
    note = f"Each is a mean over all the curves. From {found['runs']} runs; {BANDS} has every band."
    cells = [[name, f"{share:.0%}"] for name, share in shares]
    return [*tables, Table("What matters most", ["", "share of the variance"], cells, note)]


def bands_csv(summary: Summary) -> str:
    heading, along = _axis(summary)
    columns = {heading: along} | _band_columns(summary["uncertain"])
    return to_csv(list(columns), np.transpose([*columns.values()]).tolist(), infinite=True)


def _band_columns(found: Summary) -> dict[str, Array]:
    curves = found.get("curves", {})
    return {f"{name}_{key}": _array(band[key]) for name, band in curves.items() for key in _EDGES}


def _solved(summary: Summary) -> list[Summary]:
    return [run for run in summary["sweep"] if "failed" not in run]


def _singles(run: Summary) -> dict[str, float]:
    """Its thresholds and its lags."""
    return {
        words.format(name): np.inf if value is None else value
        for kind, words in _SINGLE.items()
        for name, value in run.get(kind, {}).items()
    }


def _errors(run: Summary) -> Summary:
    bar = run.get("error") or {}
    return {"mass": bar["mass"], **bar.get("curves", {})} if bar else {}


def sweep_table(summary: Summary, most_rows: int) -> Table:
    runs, first = summary["sweep"], _solved(summary)[0]
    names, singles = _shown(first["curves"], summary.get("own_curves", ())), [*_singles(first)]

    def row(run: Summary) -> list[str]:
        cells = [f"{value:.6g}" for value in run["parameters"].values()]
        if "failed" in run:
            return [*cells, "failed", *["–"] * (len(names) + len(singles))]
        ends = [(run["curves"].get(k, [None])[-1], _errors(run).get(k, [None])[-1]) for k in names]
        cells += [show(_axis(run)[1][-1], ".6g"), *(show_within(*end, 6) for end in ends)]
        return cells + [show(_singles(run).get(name), ".5g") for name in singles]

    rows = [row(runs[k]) for k in evenly_chosen(np.arange(len(runs)), 4 * most_rows)]
    columns = [*first["parameters"], _axis(first)[0], *names, *singles]
    return Table("Sweep", columns, rows, f"{SWEEP} has every run, curve and time.")


def sweep_csv(summary: Summary) -> str:
    def block(run: Summary) -> dict[str, Any]:
        if "failed" in run:
            return {**run["parameters"], "failed": run["failed"]}
        heading, along = _axis(run)
        columns = {**run["parameters"], heading: along}
        columns |= {name: _array(curve) for name, curve in run["curves"].items()} | _singles(run)
        columns |= {f"{name}_error": _array(bar) for name, bar in _errors(run).items()}
        return columns | _band_columns(run.get("uncertain", {}))

    blocks = [*map(block, summary["sweep"])]
    names = list(dict.fromkeys(name for each in sorted(blocks, key=len)[::-1] for name in each))
    rows = [
        [value[k] if isinstance(value, np.ndarray) else value for value in map(each.get, names)]
        for each in blocks
        for k in range(max(map(np.size, each.values())))
    ]
    return to_csv(names, rows, infinite=True)


def draw_variations(gallery: Gallery, summary: Summary) -> None:
    if "uncertain" in summary and np.isfinite(_axis(summary)[1]).any():
        names = _shown_with_bands(summary)
        caption = "The median and the 95% band that the uncertain parameters give."
        gallery.add(
            "bands", caption, 1, len(names), partial(_draw_bands, summary, names, gallery.units)
        )
    if "sweep" in summary:
        runs = _solved(summary)
        names, singles = (
            _shown(runs[0]["curves"], summary.get("own_curves", ())),
            [*_singles(runs[0])],
        )
        rows = math.ceil((count := len(names) + len(singles)) / 3)
        draw = partial(_draw_sweep, runs, names, singles, gallery.units)
        gallery.add("sweep", "The runs of the sweep.", rows, math.ceil(count / rows), draw)


def _abscissa(into: Any, parts: Sequence[Summary], units: Units) -> list[Array]:
    """Sets the horizontal axis, and gives the places on it of each part's rows."""
    (heading, _), rows = _axis(parts[0]), [_axis(part)[1] for part in parts]
    every = np.unique(np.concatenate(rows))
    every = every[np.isfinite(every)]
    is_log = heading == "hertz" or suits_log_axis(every)
    scale = AxisScale(unit="Hz") if heading == "hertz" else units.time_axis(every[-1])
    into.set(xlabel=scale.label("frequency" if heading == "hertz" else "time"))
    into.set(xscale="log" if is_log else "linear")
    return [np.where(np.isfinite(x) & ((x > 0) | (not is_log)), scale(x), np.nan) for x in rows]


def _draw_bands(summary: Summary, names: Sequence[str], units: Units, axes: Array) -> None:
    for into, name in zip(axes.flat, names):
        low, median, high = (_array(summary["uncertain"]["curves"][name][key]) for key in _EDGES)
        (x,) = _abscissa(into, [summary], units)
        into.plot(x, median, ".-" if len(x) < 12 else "-", label="median")
        into.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% band")
        into.set(ylabel=name)
    axes[0, 0].legend(frameon=False, fontsize="small")


def _draw_sweep(
    runs: Sequence[Summary], names: Sequence[str], singles: Sequence[str], units: Units, axes: Array
) -> None:
    """A curve is drawn against time. A single number is drawn against the first parameter."""
    from matplotlib import colormaps

    colours, panels = colormaps["viridis"](np.linspace(0, 0.85, len(runs))), iter(axes.flat)
    named = set(evenly_chosen(np.arange(len(runs)), _MOST_NAMED).tolist())
    for name, into in zip(names, panels):
        curves = [_array(run["curves"].get(name, np.nan * _axis(run)[1])) for run in runs]
        if np.isfinite(_axis(runs[0])[1]).sum() < 2:
            _draw_against_parameter(into, runs, [curve[0] for curve in curves], name)
            continue
        for k, (run, x) in enumerate(zip(runs, _abscissa(into, runs, units))):
            label = _label(run["parameters"]) if k in named else None
            into.plot(x, curves[k], ".-" if len(x) < 12 else "-", color=colours[k], label=label)
        into.set(ylabel=name)
    if axes[0, 0].get_legend_handles_labels()[1]:
        axes[0, 0].legend(frameon=False, fontsize="x-small")
    for name, into in zip(singles, panels):
        values = [_singles(run).get(name, np.nan) for run in runs]
        _draw_against_parameter(into, runs, values, AxisScale(unit=units.time).label(name))
    for spare in panels:
        spare.remove()


def _label(values: Summary) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in values.items())


def _draw_against_parameter(
    into: Any, runs: Sequence[Summary], values: Sequence[float], label: str
) -> None:
    """With a line for each combination of the other parameters."""
    first, lines = next(iter(runs[0]["parameters"])), dict[str, list[tuple[float, float]]]()
    for run, value in zip(runs, values):
        others = {k: v for k, v in run["parameters"].items() if k != first}
        lines.setdefault(_label(others), []).append((run["parameters"][first], value))
    for words, points in lines.items():
        into.plot(*np.transpose(sorted(points)), "o-", markersize=4, label=words)
    if 1 < len(lines) <= _MOST_NAMED:
        into.legend(frameon=False, fontsize="x-small")
    across = [run["parameters"][first] for run in runs]
    into.set(
        xlabel=first, ylabel=label, xscale="log" if 0 < 20 * min(across) < max(across) else "linear"
    )
