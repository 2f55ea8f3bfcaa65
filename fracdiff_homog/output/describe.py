"""The summaries of `run` and `cell` as tables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .tables import Table, show

Summary = Mapping[str, Any]

NAMES = {"homogenized": "u0", "first_order": "U1", "modified": "modified U1", "flux": "flux"}


def cell_tables(cell: Summary) -> list[Table]:
    axes = [f"x{i + 1}" for i in range(len(cell["kappa_eff"]))]
    diagonals = {
        label: [show(cell[key][i][i], ".7g") for i in range(len(axes))]
        for key, label in (
            ("reuss", "Reuss bound"),
            ("lower", "lower bound (finite volumes)"),
            ("upper", "upper bound (finite elements)"),
            ("voigt", "Voigt bound"),
        )
        if key in cell
    }
    # JSON has one null for "blocked" and for "not computed".
    tortuosity = [
        math.inf if row[i] == 0 else tau
        for i, (row, tau) in enumerate(zip(cell["kappa_eff"], cell["tortuosity"]))
    ]
    scheme = "finite volumes" if cell["scheme"] == "fv" else "finite elements"
    diagonals[f"tortuosity ({scheme})"] = [show(tau, ".5g") for tau in tortuosity]
    tables = [
        tensor_table(cell["kappa_eff"], cell["medium"]),
        Table("Along each axis", ["", *axes], [[k, *row] for k, row in diagonals.items()]),
    ]
    if "principal_axes" in cell and np.count_nonzero(cell["kappa_eff"]) > len(axes):
        principal = zip(cell["principal_values"], cell["principal_axes"])
        rows = [[show(value, ".7g"), *(show(x, ".4f") for x in axis)] for value, axis in principal]
        tables.append(Table("Principal axes", ["κ*", *axes], rows))
    shares = {f"phase {name}": share for name, share in cell.get("volume_fractions", {}).items()}
    if cell["porosity"] < 1:
        shares |= {"porosity": cell["porosity"], "open porosity": cell["open_porosity"]}
    if shares:
        rows = [[name, show(share, ".5f")] for name, share in shares.items()]
        tables.append(Table("Volume fractions", ["", "share"], rows))
    return tables


def tensor_table(tensor: list[list[float | None]], note: str = "") -> Table:
    axes = [f"x{i + 1}" for i in range(len(tensor))]
    rows = [[axis, *(show(value, ".9g") for value in row)] for axis, row in zip(axes, tensor)]
    return Table("Effective tensor κ*", ["", *axes], rows, note)


def run_tables(summary: Summary, most_rows: int) -> list[Table]:
    times = summary["times"]
    shown = np.unique(np.rint(np.linspace(0, len(times) - 1, most_rows)).astype(int))
    note = "summary.json has all the times." if len(shown) < len(times) else ""

    def by_time(title: str, columns: Mapping[str, list[float]]) -> Table:
        rows = [[f"{times[k]:.6g}", *(show(c[k]) for c in columns.values())] for k in shown]
        return Table(title, ["t", *columns], rows, note)

    tables = (
        [tensor_table(summary["kappa_eff"], summary["medium"])] if "kappa_eff" in summary else []
    )
    if "lower" in (cell := summary.get("cell", {})):
        bounds = [
            [name, *(show(x, ".7g") for x in np.diag(cell[name]))] for name in ("lower", "upper")
        ]
        used = "The run uses the upper bound. More cells than voxels narrow the bracket."
        tables.append(Table("Bounds on κ* of the voxels", tables[0].columns, bounds, used))
    for name, title in (("homogenized", "Homogenized solution u0"), ("fine", "Fine solution u")):
        if part := summary.get(name):
            method = "exact in time" if part["steps"] is None else f"{part['steps']:,} steps"
            title += f": {part['nodes']:,} nodes, {method}, {part['method']}"
            norms = {"L² norm": part["l2"], "H¹ seminorm": part["h1_semi"], "mass": part["mass"]}
            tables.append(by_time(title, norms))
    if errors := summary.get("errors"):
        columns = {
            "l2": "L²",
            "rel_l2": "relative",
            "h1_semi": "H¹ semi",
            "rel_h1_semi": "relative ",
        }
        first = {label: errors["first_order"][key] for key, label in columns.items()}
        others = {
            f"H¹ of {NAMES[k]}": errors[k]["rel_h1_semi"] for k in ("homogenized", "modified")
        }
        others = {"L² of u0": errors["homogenized"]["rel_l2"], **others}
        others["L² of the flux"] = errors["flux"]["rel_l2"]
        tables += [by_time("Error of U1", first), by_time("Other relative errors", others)]
    if theorem := summary.get("theorem"):
        keys, one = ("h1", "caputo_h_minus1", "total"), theorem["first_order"]
        rows = [
            [NAMES[name], *(show(norms[key]) for key in keys)] for name, norms in theorem.items()
        ]
        title = f"The theorem's norms, with p = {one['p']:g} and s = {one['start']:g}"
        tables.append(Table(title, ["", "e in Lᵖ(H¹)", "∂ᵅe in Lᵖ(H⁻¹)", "sum"], rows))
    return tables
