"""A cell's volume fractions, its surfaces and the numbers of its pore fluid, as tables."""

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
    axes = [f"x{k + 1}" for k in range(len(estimate))]
    return Table("For a porous-electrode model", ["", *axes], rows, note)


def _with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and error > 1e-5 * value):
        return show(value, ".5g")
    return f"{show_within(value, error)} ± {show_error(error)}"


def _surface_table(cell: Summary) -> Table:
    rows = [[f"phase {name}", show(area, ".3g")] for name, area in cell["specific_surface"].items()]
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
