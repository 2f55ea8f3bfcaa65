"""A cell's volume fractions, its surfaces, and the numbers of its pore fluid, as tables."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..media.image_facts import VOXELS
from .tables import Summary, Table, show, show_error, show_within

_MOST_INTERFACES = 15


def has_porous_phases(cell: Summary) -> bool:
    """Whether capacities make the porosity differ from the share of the cell that conducts."""
    return not math.isclose(cell.get("fluid_porosity", cell["porosity"]), cell["porosity"])


def porous_tables(cell: Summary) -> Iterator[Table]:
    if "bruggeman" in cell:
        yield _fluid_table(cell)
    if "electrode_tortuosity" in cell:
        yield _electrode_table(cell)
    if "permeability" in cell:
        yield _permeability_table(cell)
    if "dispersion" in cell:
        yield _dispersion_table(cell)
    shares = {f"phase {name}": share for name, share in cell.get("volume_fractions", {}).items()}
    if has_porous_phases(cell):
        shares["porosity, by the capacities"] = cell["fluid_porosity"]
        shares |= {"conducting": cell["porosity"], "conducting and open": cell["open_porosity"]}
    elif cell["porosity"] < 1:
        shares |= {"porosity": cell["porosity"], "open porosity": cell["open_porosity"]}
    if shares:
        rows = [[name, show(share, ".5f")] for name, share in shares.items()]
        yield Table("Volume fractions", ["", "share"], rows)
    if cell.get("interfaces"):
        yield _surface_table(cell)


def _fluid_table(cell: Summary) -> Table:
    estimate, uncertainty = (np.diag(np.array(cell[k], float)) for k in ("estimate", "uncertainty"))
    porosity = cell["fluid_porosity"]
    with np.errstate(all="ignore"):
        share = uncertainty / estimate
        share /= np.maximum(1 - share, 1e-3)  # That of 1/κ*, on its larger side.

    def row(title: str, key: str, errors: Any) -> list[str]:
        values = np.where(estimate == 0, math.inf, np.array(cell[key], float))  # JSON has no ∞.
        return [title, *map(_with_error, values, errors(values))]

    rows = [
        row("MacMullin number", "macmullin", lambda values: values * share),
        row("Bruggeman exponent", "bruggeman", lambda _: np.log1p(share) / -math.log(porosity)),
    ]
    if has_porous_phases(cell):
        rows.insert(0, row("tortuosity", "fluid_tortuosity", lambda values: values * share))
    note = f"κ*/κ of the pores = 1/MacMullin = φ/tortuosity = φ^Bruggeman, with φ = {porosity:.5f}."
    if np.isnan(share[estimate > 0]).any():
        note += " They are of one bound of κ*."
    return Table("For a porous-electrode model", ["", *_axes(cell)], rows, note)


def _axes(cell: Summary) -> list[str]:
    return [f"x{k + 1}" for k in range(len(cell["estimate"]))]


def _electrode_table(cell: Summary) -> Table:
    values, errors = (
        np.array(cell[f"electrode_tortuosity{part}"], float) for part in ("", "_uncertainty")
    )
    is_asked = ~np.isnan(np.diag(np.array(cell["estimate"], float)))
    values[np.isnan(values) & is_asked] = math.inf  # JSON has no ∞.
    note = (
        "The separator is at the lower face. It has one cell to a voxel, and ± reaches finer ones."
    )
    rows = [["τ_e", *map(_with_error, values, errors)]]
    return Table("Electrode tortuosity", ["", *_axes(cell)], rows, note)


def _permeability_table(cell: Summary) -> Table:
    found = {name: np.array(values, float) for name, values in cell["permeability"].items()}
    rows = [
        [axis, *map(_with_error, values, errors)]
        for axis, values, errors in zip(_axes(cell), found["estimate"], found["uncertainty"])
    ]
    if "on_voxels" in found:
        rows.append(["one cell to a voxel", *(show(k, ".5g") for k in np.diag(found["on_voxels"]))])
    note = {
        None: "In units of the square of the cell's side along x1.",
        VOXELS: "In square voxels. For true lengths, give voxel_size.",
        "m": "In m². A darcy is 9.869e-13 m².",
        "": "In the square of the voxel's unit of length.",
    }[cell.get("voxel_unit")]
    return Table("Permeability", ["", *_axes(cell)], rows, note)


def _dispersion_table(cell: Summary) -> Table:
    rows = []
    for each in cell["dispersion"]:
        values, errors = (np.diag(np.array(each[key], float)) for key in ("tensor", "uncertainty"))
        flow = f"x{each['direction']}", show(each["peclet"], ".4g")
        rows.append([*flow, *map(_with_error, values, errors)])
    columns = ["flow along", "Péclet number", *(f"D* {axis}" for axis in _axes(cell))]
    note = "D* takes the place of κ*. Pe = Darcy flux × the sample's length / the fluid's κ."
    return Table("Dispersion", columns, rows, note)


def _with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and error > 1e-5 * abs(value)):
        return show(value + 0.0, ".5g")
    return f"{show_within(value, error)} ± {show_error(error)}"


def _surface_table(cell: Summary) -> Table:
    errors = cell.get("specific_surface_uncertainty", {})
    rows = [
        [f"phase {name}", _with_error(area, errors.get(name, math.nan))]
        for name, area in cell["specific_surface"].items()
    ]
    pairs = sorted(cell["interfaces"].items(), key=lambda pair: -pair[1])
    if len(pairs) > 1:
        rows += [
            [f"between {name.replace('|', ' and ')}", show(area, ".3g")]
            for name, area in pairs[:_MOST_INTERFACES]
        ]
    size, unit = " × ".join(f"{side:g}" for side in cell["voxel_size"]), cell["voxel_unit"]
    note = f"The voxel is {size}{' m' if unit == 'm' else ', in the same unit of length'}."
    if unit == VOXELS:
        note = "Lengths are in voxels. For true ones, give voxel_size."
    if len(pairs) > _MOST_INTERFACES:
        note += " summary.json has all the pairs."
    heading = f"area per volume (1/{unit})" if unit else "area per volume"
    return Table("Surfaces", ["", heading], rows, note)


def subvolume_tables(found: Summary, porous_phases: bool) -> Iterator[Table]:
    scheme = "finite volumes" if found["scheme"] == "fv" else "finite elements"
    share = "conducting share" if porous_phases else "porosity"
    yield _subvolume_table(found, "Subvolumes", "κ*", ("mean", "scatter"), share, scheme)
    if "permeability_scatter" in found:
        keys = "permeability", "permeability_scatter"
        yield _subvolume_table(found, "Their permeability", "k", keys, share, "one cell to a voxel")


def _subvolume_table(
    found: Summary, title: str, symbol: str, keys: tuple[str, str], share: str, method: str
) -> Table:
    def shown(mean: float | None, scatter: float | None) -> str:
        """With digits enough to show a drift of the mean, which is far smaller than the scatter."""
        if mean is None or math.isnan(mean):
            return "–"
        return f"{show(mean, '#.4g')} ± {show(scatter, '.2g')}"

    axes = np.flatnonzero(~np.isnan(np.array(found["scatter"], float)))
    rows = [
        [" × ".join(map(str, size["shape"])), str(size["count"])]
        + [shown(size["porosity"], size["porosity_scatter"])]
        + [shown(size[keys[0]][j], size[keys[1]][j]) for j in axes]
        for size in found["sizes"]
    ]
    note = f"Means ± standard deviations, by {method} with mirrored sides. "
    if np.isnan(whole := np.array(found[keys[1]], float)[axes].max()):
        note += "Some blocks have no solid, so the sample is too small to tell its scatter."
    else:
        note += f"Another sample of the whole size would differ by about {100 * whole:.2g}%."
    columns = ["voxels", "blocks", share, *(f"{symbol} x{j + 1}" for j in axes)]
    return Table(title, columns, rows, note)
