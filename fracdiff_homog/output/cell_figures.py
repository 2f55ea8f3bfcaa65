"""Figures of a periodic medium and its cell. All ranks sample them, and rank 0 draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..cell import AnyCell, GradedSolution
from ..fields import pictures
from ..fields.pictures import Raster
from ..fields.units import Units
from ..media import Microstructure, conductivity
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from . import cutaway
from .figures import Gallery
from .tables import show_eps

# κ(x/ε) is drawn over at most this many periods. More would show only the raster's aliasing.
_MOST_PERIODS = 16
# Up to this many values of κ are shown as phases, each with a colour and a line in a legend.
_PHASE_COLOURS = ("#2b7bba", "#f0a030", "#3aa655", "#c8453c", "#8c6bb1", "#5fc4d1")
_SOLID = "0.85"


def cutting_planes(medium: Microstructure, eps: float) -> tuple[float, float]:
    """The planes of constant x3 that slice each period as the picture of the cell does.

    Returns the x3 of one of them, and their spacing.
    """
    period = medium.period
    return pictures.CUT * period.size[-1] * period.scale(eps), period.lengths(eps)[-1]


def draw_medium(
    gallery: Gallery,
    medium: Microstructure,
    cell: AnyCell | None,
    eps: float | None = None,
    bounds: Array | None = None,
    name: str = "medium",
) -> None:
    """Draw κ on the cell and over the domain, and the correctors.

    For a graded medium, the cell is the one at the middle of the domain.
    """
    typical, comm = medium.frozen[0], gallery.comm
    box = np.array([np.zeros(medium.dim), medium.period.size])
    raster, unit = Raster.over(box, comm), 1 / medium.period.scale(1)
    kappa = _kappa(typical, raster.points, unit, comm)
    drawn = [(raster, kappa, "κ(y)", "y")]
    if eps is not None and bounds is not None and typical.layout.is_box:
        upper = np.minimum(bounds[1], bounds[0] + _MOST_PERIODS * medium.period.lengths(eps))
        wide = Raster.over(np.array([bounds[0], upper]), comm, planes=cutting_planes(medium, eps))
        title = f"κ(x/ε), ε = {show_eps(eps)}"
        drawn.append((wide, _kappa(medium, wide.points, eps, comm), title, "x"))
    if cell is not None and cell.has_correctors:
        chi = cell.corrector_field.typical_correctors(raster.points)
        chi = np.where(np.isnan(kappa)[:, None], np.nan, chi)  # The solid is left grey.
        drawn += [(raster, c, f"χ{'₁₂₃'[j]}(y)", "y") for j, c in enumerate(chi.T)]

    def draw(axes: Array) -> None:
        for into, (where, values, title, letter) in zip(axes[0], drawn):
            units = replace(gallery.units, value="") if letter == "x" else Units()
            style = _kappa_style(values) if title.startswith("κ") else {"cmap": "RdBu_r"}
            where.draw(into, values, title, letter, units, **style)

    gallery.add(name, f"The medium: {typical.description}.", 1, len(drawn), draw)
    if medium.dim == 3:
        faces = cutaway.Faces(box, comm)
        on_faces = _kappa(typical, faces.points, unit, comm)
        caption = "The cell, with a corner cut away."
        gallery.add(f"{name}_3d", caption, 1, 1, lambda axes: _draw_cell(faces, on_faces, axes))


def _kappa(medium: Microstructure, x: Array, eps: float, comm: Comm) -> Array:
    """The magnitude of κ at the points x, with NaN in the solid."""
    with together(comm):
        kappa = conductivity.magnitude(medium.tiled(eps).sample(x)[0]) if len(x) else np.empty(0)
    return np.where(kappa > 0, kappa, np.nan)


def _kappa_style(kappa: Array) -> dict[str, Any]:
    """Beside a solid, the colours start at its κ of 0."""
    from_zero = np.isnan(kappa).any() and not np.isnan(kappa).all()
    return {"cmap": "cividis"} | ({"vmin": 0.0, "vmax": np.nanmax(kappa)} if from_zero else {})


def _draw_cell(faces: cutaway.Faces, kappa: Array, axes: Array) -> None:
    from matplotlib import cm, colors, patches

    into, is_solid = pictures.enlarged(axes), np.isnan(kappa)
    levels = np.unique(kappa[~is_solid])[::-1]
    if len(levels) > len(_PHASE_COLOURS):
        scale = cm.ScalarMappable(colors.Normalize(levels[-1], levels[0]), "cividis")
        painted = scale.to_rgba(kappa)
        into.figure.colorbar(scale, cax=into.inset_axes([1.04, 0.1, 0.05, 0.8]), label="κ")
    else:
        painted = colors.to_rgba_array(_PHASE_COLOURS)[(kappa[:, None] < levels).sum(axis=1)]
        phases = [*zip(levels, _PHASE_COLOURS), *[(0, _SOLID)] * int(is_solid.any())]
        keys = [patches.Patch(color=colour, label=f"κ = {k:.3g}") for k, colour in phases]
        into.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    painted[is_solid] = colors.to_rgba(_SOLID)
    faces.draw(into, painted, "y")


def draw_effective(gallery: Gallery, cell: GradedSolution) -> None:
    """The diagonal of κ*(x), and ⟨c⟩(x)."""
    raster, units = Raster.over(cell.medium.bounds, gallery.comm), replace(gallery.units, value="")
    with together(gallery.comm):
        tensors, capacity, _ = cell.coefficients(raster.points)
    drawn = {f"κ*{2 * '₁₂₃'[k]}(x)": tensors[:, k, k] for k in range(cell.medium.dim)}
    drawn["⟨c⟩(x)"] = capacity

    def draw(axes: Array) -> None:
        for into, (title, values) in zip(axes[0], drawn.items()):
            # In single precision, rounding errors in a constant do not show as a pattern.
            raster.draw(into, values.astype(np.float32), title, "x", units, cmap="cividis")

    gallery.add("effective", "The homogenized coefficients.", 1, len(drawn), draw)


def draw_subvolumes(gallery: Gallery, found: Mapping[str, Any]) -> None:
    def draw(axes: Array) -> None:
        sides = [np.prod(size["shape"]) ** (1 / len(size["shape"])) for size in found["sizes"]]
        means, scatters = (
            np.array([s[k] for s in found["sizes"]], float) for k in ("mean", "scatter")
        )
        for j in np.flatnonzero(~np.isnan(means[0])):
            axes[0, 0].errorbar(sides, means[:, j], scatters[:, j], capsize=3, label=f"x{j + 1}")
        axes[0, 0].set(xlabel="voxels along a side", ylabel="κ*")
        axes[0, 0].legend(frameon=False)

    gallery.add("subvolumes", "κ* of blocks, and its standard deviation.", 1, 1, draw)


def draw_dispersion(gallery: Gallery, cell: Mapping[str, Any]) -> None:
    directions = sorted({each["direction"] for each in cell["dispersion"]})
    at_rest = np.diag(np.array(cell["estimate"], float))

    def draw(axes: Array) -> None:
        for panel, direction in zip(axes[0], directions):
            own = [each for each in cell["dispersion"] if each["direction"] == direction]
            own.sort(key=lambda each: each["peclet"])
            peclets = [each["peclet"] for each in own]
            values, errors = (
                np.array([np.diag(each[key]) for each in own], float).T
                for key in ("tensor", "uncertainty")
            )
            for j in np.flatnonzero(values.all(axis=1)):
                label = f"{'along' if j + 1 == direction else 'across'}, x{j + 1}"
                panel.errorbar(peclets, values[j], errors[j], marker="o", capsize=3, label=label)
            panel.axhline(at_rest[direction - 1], color="0.5", linestyle=":", label="κ*, at rest")
            panel.set(xscale="log", yscale="log", xlabel="Péclet number", ylabel="D*")
            panel.set_title(f"Flow along x{direction}")
            panel.legend(frameon=False)

    gallery.add("dispersion", "The dispersion D* in a flow.", 1, len(directions), draw)


def draw_memory(gallery: Gallery, memory: Mapping[str, Any]) -> None:
    rates, held = np.array(memory["rates"]), np.array(memory["capacities"])

    def draw(axes: Array) -> None:
        spectrum, curve = axes[0]
        spectrum.stem(rates, held, basefmt=" ")
        spectrum.set(xscale="log", yscale="log", xlabel="rate λ", ylabel="capacity β")
        z = np.geomspace(rates[0] / 100, rates[-1] * 100, 200)
        curve.semilogx(z, memory["mobile"] + (rates / np.add.outer(z, rates)) @ held)
        curve.set(xlabel="z, about 1/tᵅ", ylabel="c*(z)", ylim=(0, None))

    if len(rates):
        caption = "The stores of the cell, and the effective capacity c*(z) at each rate z."
        gallery.add("memory", caption, 1, 2, draw)
