"""The summary of a fit as tables, and its curves as CSV."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..fitting import DataOrigin, FittedData
from ..fitting.measurement import evenly_chosen
from ..plumbing.types import Array
from .tables import Table, show, show_error, show_within, to_csv

Summary = Mapping[str, Any]

_MOST_DIGITS = 6


def fit_tables(summary: Summary, sets: Sequence[FittedData], most_rows: int) -> list[Table]:
    points = sum(described["points"] for described in summary["sets"])
    tables = [_parameters(f"Best fit to {points:,} data", summary)]
    if len(correlations := summary["correlations"]) > 1:
        rows = [[name, *map(_correlation, row.values())] for name, row in correlations.items()]
        tables.append(Table("Correlations", ["", *correlations], rows))
    if fickian := summary.get("fickian"):
        notes = [*fickian["warnings"], summary["verdict"]["text"]]
        tables.append(_parameters("The same at α = 1", fickian, notes))
    for fitted, described in zip(sets, summary["sets"]):
        title = f"Forecast of {fitted.data.source.value}"
        title += f" in {fitted.data.name}" if len(sets) > 1 else ""
        tables += [_forecast(title, fitted, line, most_rows) for line in described["forecast"]]
    return tables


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


def _forecast(title: str, fitted: FittedData, line: Summary, most_rows: int) -> Table:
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
    size = np.abs(fitted.data.values).max()
    with np.errstate(invalid="ignore"):
        errors = np.fmax((upper - lower) / 8, 1e-4 * size)
    rows = []
    for k in evenly_chosen(np.arange(len(labels)), most_rows):
        value, low, high, *others = (
            _within(line[key][k], errors[k])
            for key in ("value", "lower", "upper", "fickian")
            if key in line
        )
        rows.append([labels[k], value, f"{low} to {high}", *others])
    columns = [heading, "best fit", "95% band"] + (["at α = 1"] if "fickian" in line else [])
    return Table(title, columns, rows)


def _place(x: Sequence[float], source: DataOrigin) -> str:
    return ", ".join(f"{coordinate / source.position_scale:.4g}" for coordinate in x)


def residuals_csv(sets: Sequence[FittedData]) -> str:
    def columns(fitted: FittedData) -> dict[str, Any]:
        data = fitted.data
        return {
            "set": data.name,
            "column": data.source.value if data.source.columns is None else data.source.columns,
            "row": data.source.rows,
            **_where(data.times, data.positions),
            "measured": data.values,
            "sigma": data.sigma,
            "fit": fitted.value,
            "residual": data.values - fitted.value,
            "fickian": fitted.fickian,
        }

    return _stacked([columns(fitted) for fitted in sets])


def forecast_csv(sets: Sequence[FittedData]) -> str:
    return _stacked(
        [
            {
                "set": fitted.data.name,
                **_where(line.times, line.positions),
                "fit": line.value,
                "lower": line.lower,
                "upper": line.upper,
                "fickian": line.fickian,
            }
            for fitted in sets
            for line in fitted.forecasts
        ]
    )


def _where(times: Array, positions: Array | None) -> dict[str, Array | None]:
    """The columns t, x1, x2 and x3, with None for a coordinate that the data lack."""
    coordinates = [] if positions is None else list(positions.T)
    return {"t": times} | dict(zip(("x1", "x2", "x3"), [*coordinates, None, None, None]))


def _stacked(blocks: Sequence[Mapping[str, Any]]) -> str:
    """CSV from blocks of rows, each given by columns. A column that is always None is left out."""
    names = [name for name in blocks[0] if any(block[name] is not None for block in blocks)]

    def rows() -> Iterator[Sequence[Any]]:
        for block in blocks:
            yield from zip(*(np.broadcast_to(block[k], len(block["t"])).tolist() for k in names))

    return to_csv(names, rows())
