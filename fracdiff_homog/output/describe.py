"""The summaries of `run` and `cell` as tables."""

import math
from collections.abc import Collection, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from ..model_error.periodic import FEW_PERIODS
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from . import curves, spectra, variations
from .graded import profile_table
from .porous import has_porous_phases, porous_tables, subvolume_tables
from .tables import Summary, Table, show, show_error, show_within

NAMES = {
    "homogenized": "u0",
    "first_order": "U1",
    "modified": "modified U1",
    "corrected": "corrected U1",
    "flux": "flux",
}


def cell_tables(cell: Summary) -> list[Table]:
    if "profile" in cell:
        return [profile_table(cell)]
    best, errors = _matrix(cell["estimate"]), _matrix(cell["uncertainty"])
    rows = _bound_rows(cell) + _tortuosity_rows(cell)
    if has_porous_phases(cell):  # Then ⟨κ⟩/κ* is not the tortuosity of the pores.
        rows = [[label.replace("tortuosity", "⟨κ⟩/κ*"), *values] for label, *values in rows]
    tables = [tensor_table(cell), Table("Along each axis", ["", *_axes(best)], rows)]
    off_diagonal = np.abs(best - np.diag(np.diag(best)))
    if "principal_axes" in cell and (off_diagonal > np.nan_to_num(errors)).any():
        tables.append(_principal_table(best, errors))
    tables += porous_tables(cell)
    if "subvolumes" in cell:
        tables += subvolume_tables(cell["subvolumes"], has_porous_phases(cell))
    if "memory" in cell:
        tables.append(memory_table(cell["memory"]))
    return tables


def _diagonal(cell: Summary, key: str) -> Array:
    return np.diag(_matrix(cell[key]))


def _has_bracket(cell: Summary) -> bool:
    """Whether the schemes gave a bound on κ*, as they do for an image."""
    return "lower" in cell or "upper" in cell


def _bound_rows(cell: Summary) -> list[list[str]]:
    """The diagonal of κ* from each scheme, between the Reuss and the Voigt bound."""

    def bound(label: str, key: str) -> list[list[str]]:
        if key not in cell:
            return []
        return [[label, *(show(value, ".7g") for value in _diagonal(cell, key))]]

    if _has_bracket(cell):
        between = bound("lower bound (finite volumes)", "lower")
        between += bound("upper bound (finite elements)", "upper")
    else:
        # Unlike a bound, this value is an approximation, so it is cut to its correct digits.
        values = map(show_within, _diagonal(cell, "kappa_eff"), _diagonal(cell, "uncertainty"))
        between = [["finite volumes" if cell["scheme"] == "fv" else "finite elements", *values]]
    return bound("Reuss bound", "reuss") + between + bound("Voigt bound", "voigt")


def _tortuosity_rows(cell: Summary) -> list[list[str]]:
    relative = _relative(_diagonal(cell, "uncertainty"), _diagonal(cell, "estimate"))

    def tortuosities(key: str, tensor: str) -> Array:
        """In JSON both ∞ and "not computed" are null. Where κ* is 0, the direction is blocked."""
        return np.where(_diagonal(cell, tensor) == 0, math.inf, _matrix(cell[key]))

    rows = []
    if not np.isnan(relative).all():
        taus = tortuosities("tortuosity_estimate", "estimate")
        rows.append(["tortuosity (estimate)", *map(_tortuosity, taus, relative)])
    for key, tensor, name in (
        ("tortuosity_fv", "lower", "finite volumes"),
        ("tortuosity_fe", "kappa_eff", "finite elements"),
    ):
        if key in cell:
            taus = tortuosities(key, tensor)
            if _has_bracket(cell):
                shown = [show(tau, ".5g") for tau in taus]
            else:
                shown = [_show_relative(tau, share, 5) for tau, share in zip(taus, relative)]
            rows.append([f"tortuosity ({name})", *shown])
    return rows


def tensor_table(cell: Summary) -> Table:
    """The estimate of κ* ± its uncertainty."""
    best, errors = _matrix(cell["estimate"]), _matrix(cell["uncertainty"])
    axes, note = _axes(best), cell["medium"]
    if "rho" in cell:
        note += f", at α = {cell['alpha']:g} and ρ = ε²/η^α = {cell['rho']:.4g}"
    # Errors beyond the ninth digit of the diagonal would only clutter the table.
    scales = np.sqrt(np.abs(np.outer(np.diag(best), np.diag(best))))
    best = np.where((errors < 1e-9 * scales) & (np.abs(best) <= errors), 0.0, best)
    errors = np.where(errors < 1e-9 * scales, 0.0, errors)
    rows = [[axis, *map(_with_error, *row)] for axis, *row in zip(axes, best, errors)]
    if (np.isnan(errors) & ~np.isnan(best)).any():
        note += ". The uncertainty is unknown"
        if cell["scheme"] == "fv":
            note += ": finite volumes give a lower bound, and the scheme 'both' a bracket"
    return Table("Effective tensor κ*", ["", *axes], rows, note)


def _principal_table(best: Array, errors: Array) -> Table:
    values, vectors = np.linalg.eigh((best + best.T) / 2)
    # An eigenvalue's error is at most the norm of the tensor's error (Weyl). An eigenvector turns
    # by about that norm over the gap to the next eigenvalue (Davis–Kahan).
    error, rows = float(np.linalg.norm(errors)), []
    for k in reversed(range(len(values))):
        gap, axis = np.abs(np.delete(values, k) - values[k]).min(), vectors[:, k]
        turn = error / gap if gap > 0 else math.inf
        places = int(np.clip(np.ceil(-np.log10(turn)), 1, 4)) if turn > 0 else 4
        axis = axis * np.sign(axis[np.abs(axis).argmax()])
        value = max(values[k], 0.0)
        rows.append([show_within(value, error, 7), *(show(x, f"z.{places}f") for x in axis)])
    return Table("Principal axes", ["κ*", *_axes(best)], rows)


def _used_tensor(cell: Summary, choice: str | None) -> list[Table]:
    """The estimate of κ*, and also the tensor that the run used, if its digits differ."""
    if "profile" in cell:
        return [profile_table(cell)]
    keys = ("upper" if "upper" in cell else "kappa_eff", "estimate", "uncertainty")
    used, best, errors = (_matrix(cell[key]) for key in keys)
    tables, diagonal = [tensor_table(cell)], np.diag(errors)
    shown = [[*map(show_within, np.diag(tensor), diagonal)] for tensor in (used, best)]
    if "lower" in cell and "upper" in cell:
        rows = [[key, *(show(x, ".7g") for x in np.diag(cell[key]))] for key in ("lower", "upper")]
        used_bound = {"estimate": "their middle", "fv": "the lower bound"}.get(choice or "q1")
        note = (
            f"The run uses {used_bound or 'the upper bound'}. More cells than voxels narrow them."
        )
        tables.append(Table("Bounds on κ* of the voxels", tables[0].columns, rows, note))
    elif shown[0] != shown[1] and choice != "estimate":
        note = "The run uses the tensor of the finite elements, which goes with the correctors."
        tables.append(Table("κ* in this run", tables[0].columns, [["diagonal", *shown[0]]], note))
    return tables


def _solution_columns(part: Summary, times: list[float], periodic: bool) -> dict[str, list[str]]:
    """The norms and the mass at each time, with the mass's error and its parts if known."""
    norms = {"L² norm": part["l2"], "H¹ seminorm": part["h1_semi"]}
    if not (error := part.get("error")):
        return _in_full(norms | {"mass": part["mass"]})
    errors = _matrix(error["mass"])
    relative = _relative(errors, _matrix(part["mass"]))
    # At t = 0 the mass is exact, but the norms are those of the data's projection, whose error is
    # not estimated. So show few digits of them.
    relative[np.equal(times, 0)] = 0.1
    columns = {
        name: [_show_relative(value, share, 5) for value, share in zip(values, relative)]
        for name, values in norms.items()
    }
    columns["mass"] = [
        show_within(mass, bar, 5 if math.isnan(bar) else 9)
        for mass, bar in zip(part["mass"], errors)
    ]
    for name, values in {"±": error["mass"], **error.get("parts", {})}.items():
        if periodic or name not in ("cell", "model"):
            columns[name] = [*map(show_error, [None] * len(errors) if values is None else values)]
    return columns


def _model_note(part: Summary, times: list[float]) -> str:
    """A note on when the homogenized model's own error is unknown or may be large."""
    error = part.get("error") or {}
    if error.get("parts", {}).get("model", 0) is None:
        return (
            "Without eps, with a flow, or in a medium that pulses or is graded and nonlinear, the "
            "model's own error is unknown, so ± leaves it out."
        )
    early = [
        t
        for t, n in zip(times, error.get("periods", []))
        if t > 0 and n is not None and n < FEW_PERIODS
    ]
    if early:
        return f"Up to t = {early[-1]:.4g} a front has crossed fewer than {FEW_PERIODS:g} periods."
    return ""


def memory_table(memory: Summary) -> Table:
    rows = [
        [str(k), show(rate, ".4g"), show(held, ".4g")]
        for k, (rate, held) in enumerate(zip(memory["rates"], memory["capacities"]), 1)
    ]
    rows.append(["mobile", "∞", show(memory["mobile"], ".4g")])
    note = (
        f"c*(z) = c_m + Σ β λ/(z + λ), to {memory['tolerance']:g} on the cell's mesh. The rates "
        f"are for eps = {memory['eps']:g}, and go as 1/eps²."
    )
    return Table("Memory", ["", "rate λ", "capacity β"], rows, note)


def _in_full(columns: Mapping[str, list[float]]) -> dict[str, list[str]]:
    return {name: [*map(show, values)] for name, values in columns.items()}


def _axes(tensor: Sized) -> list[str]:
    return [f"x{i + 1}" for i in range(len(tensor))]


def _matrix(values: Any) -> Array:
    """An array from JSON, with NaN for null."""
    return np.array(values, dtype=float)


def _relative(errors: Array, values: Array) -> Array:
    """The relative errors, or NaN where a value is 0."""
    return np.divide(errors, np.abs(values), out=np.full_like(errors, np.nan), where=values != 0)


def _show_relative(value: float | None, share: float, most: int) -> str:
    """A value in at most `most` digits, cut to those that its relative error `share` allows."""
    finite = value is not None and math.isfinite(value)
    return show_within(value, abs(value) * min(share, 1.0) if value and finite else None, most)


def _with_error(value: float, error: float) -> str:
    text = show_within(value, error)
    return f"{text} ± {show_error(error)}" if error > 0 else text


def _tortuosity(tau: float, share: float) -> str:
    if not math.isfinite(tau) or not share > 1e-5:
        return show(tau, ".5g")
    # τ is proportional to 1/κ*, so a large error gives an asymmetric range.
    if share > 0.3:
        return f"{tau / (1 + share):.2g} to " + (f"{tau / (1 - share):.2g}" if share < 1 else "∞")
    return _with_error(tau, tau * share / (1 - share))


def run_tables(summary: Summary, most_rows: int) -> list[Table]:
    """The tables of a run. Those over time show at most `most_rows` of the times."""
    tables = (spectra.tables if "hertz" in summary else _tables_in_time)(summary, most_rows)
    tables += variations.band_tables(summary, most_rows) if "uncertain" in summary else []
    return tables + ([variations.sweep_table(summary, most_rows)] if "sweep" in summary else [])


def _tables_in_time(summary: Summary, most_rows: int) -> list[Table]:
    by_time = _TimeRows(summary["times"], most_rows)
    periodic = summary.get("microstructure", True)
    choice = summary.get("homogenized", {}).get("tensor")
    tables = _used_tensor(summary["cell"], choice) if periodic and "cell" in summary else []
    for zone, cell in summary.get("cells", {}).items():
        own = _used_tensor(cell, (choice or {}).get(zone))
        tables += [replace(table, title=f"{table.title}: {zone}") for table in own]
    titles = {"homogenized": "Homogenized solution u0", "fine": "Fine solution u"}
    has_both = all(name in summary for name in titles)
    for name, title in titles.items():
        if part := summary.get(name):
            heading = title if periodic or has_both else "Solution u"
            tables += _solution_tables(
                heading, part, periodic, by_time, summary.get("own_curves", ())
            )
    if errors := summary.get("errors"):
        tables += _error_tables(errors, by_time)
    if theorem := summary.get("theorem"):
        tables.append(_theorem_table(theorem))
    return tables


class _TimeRows:
    """Makes tables with a row for each of at most `most` evenly chosen times."""

    def __init__(self, times: list[float], most: int) -> None:
        self.times, self.most = times, most
        self._shown = evenly_chosen(np.arange(len(times)), most)
        self.note = "summary.json has all the times." if len(self._shown) < len(times) else ""

    def table(self, title: str, columns: Mapping[str, list[str]]) -> Table:
        rows = [
            [show(self.times[k], ".6g"), *(c[k] for c in columns.values())] for k in self._shown
        ]
        return Table(title, ["t", *columns], rows, self.note)


def _solution_tables(
    title: str, part: Summary, periodic: bool, by_time: _TimeRows, own: Collection[str]
) -> list[Table]:
    """One solve's norms and mass, and then its curves."""
    method = "exact in time" if part["steps"] is None else f"{part['steps']:,} steps"
    if "accuracy" in part:
        method += f" chosen for {part['accuracy']:g}"
    title += f": {part['nodes']:,} nodes, {method}, {part['method']}"
    if periodic and "model" in part:
        title += ", with memory" if part["model"] == "memory" else ", classical model"
    table = by_time.table(title, _solution_columns(part, by_time.times, periodic))
    tables = [replace(table, note=f"{_model_note(part, by_time.times)} {by_time.note}".strip())]
    if columns := list(curves.columns(part, own).items()):
        table = by_time.table("Its curves", dict(columns[: by_time.most - 1]))
        is_cut = by_time.note or len(columns) >= by_time.most
        tables.append(replace(table, note="curves.csv has them all." if is_cut else ""))
    if thresholds := part.get("thresholds"):
        errors, rows = part.get("threshold_errors", {}), []
        for name, t in thresholds.items():
            is_passed, error = t is not None and t < np.inf, errors.get(name)
            when = show_within(t, error, 6) if is_passed else "not by the end"
            rows.append([name, when, f"{error:.1e}" if is_passed and error else ""])
        tables.append(Table("Its thresholds", ["", "first holds at t", "±"], rows))
    if "lags" in part:
        errors = part.get("lag_errors", {})
        rows = [
            [side, show_within(lag, errors.get(side), 6), show_error(errors.get(side))]
            for side, lag in part["lags"].items()
        ]
        heads = ["side", "time lag", "±"] if rows else [""]
        tables.append(Table("Its time lags", heads, rows, part.get("no_lags", "")))
    return tables


def _error_tables(errors: Summary, by_time: _TimeRows) -> list[Table]:
    """The errors of the approximations against the fine solution."""
    of_u0 = errors["homogenized"]
    if "first_order" not in errors:
        norms = {"L²": of_u0["rel_l2"], "H¹": of_u0["rel_h1_semi"]}
        return [by_time.table("Relative errors of u0", _in_full(norms))]
    # The trailing space keeps the two headings "relative" apart as keys.
    labels = {"l2": "L²", "rel_l2": "relative", "h1_semi": "H¹ semi", "rel_h1_semi": "relative "}
    of_u1 = {label: errors["first_order"][key] for key, label in labels.items()}
    others = {
        "L² of u0": of_u0["rel_l2"],
        "H¹ of u0": of_u0["rel_h1_semi"],
        "H¹ of modified U1": errors["modified"]["rel_h1_semi"],
    }
    if "corrected" in errors:
        others["L² of corrected"] = errors["corrected"]["rel_l2"]
        others["H¹ of corrected"] = errors["corrected"]["rel_h1_semi"]
    if "flux" in errors:
        others["L² of the flux"] = errors["flux"]["rel_l2"]
    return [
        by_time.table("Error of U1", _in_full(of_u1)),
        by_time.table("Other relative errors", _in_full(others)),
    ]


def _theorem_table(theorem: Summary) -> Table:
    keys, first = ("h1", "caputo_h_minus1", "total"), theorem["first_order"]
    rows = [[NAMES[name], *(show(norms[key]) for key in keys)] for name, norms in theorem.items()]
    title = f"The theorem's norms, with p = {first['p']:g} and s = {first['start']:g}"
    return Table(title, ["", "e in Lᵖ(H¹)", "∂ᵅe in Lᵖ(H⁻¹)", "sum"], rows)
