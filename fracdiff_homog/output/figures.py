"""Figures. Fields are sampled on a raster by all ranks, and drawn by rank 0."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..cell import AnyCell, GradedSolution
from ..exceptions import FracdiffError
from ..fields import Solution, pictures
from ..fields.pictures import Raster
from ..media import Microstructure, conductivity
from ..meshes.data import midpoints
from ..plumbing import callables
from ..plumbing.parallel import on_root, together, warn
from ..plumbing.types import Array
from . import curves
from .folder import Folder
from .tables import show_eps

# κ(x/ε) is drawn over at most this many periods. More would show only the raster's aliasing.
_MOST_PERIODS = 16

NORM_TITLES = {"h1_semi": "H¹ seminorm", "l2": "L² norm"}
# The rates in ε that are drawn beside the errors in each norm.
_GUIDE_SLOPES = {"h1_semi": (0.5, 1), "l2": (1, 2)}


@dataclass(frozen=True)
class Figure:
    path: Path
    caption: str


def _planes(medium: Microstructure, eps: float) -> tuple[float, float]:
    """The planes of constant x3 that slice each period as the picture of the cell does.

    Returns the x3 of one of them, and their spacing.
    """
    period = medium.period
    return pictures.CUT * period.size[-1] * period.scale(eps), period.lengths(eps)[-1]


class Gallery:
    """Draws figures into a folder, and lists them for the report. Collective.

    If a figure cannot be drawn there is a warning, and the job goes on.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder, self._comm = folder, folder.comm
        self.figures: list[Figure] = []

    def add(
        self, name: str, caption: str, rows: int, columns: int, draw: Callable[[Array], object]
    ) -> None:
        """Add a figure with a grid of axes, which `draw` receives on rank 0."""

        def make(path: Path) -> bool:
            figure, axes = pictures.panels(rows, columns)
            draw(axes)
            pictures.save(figure, path)
            return True

        self._attempt(name, caption, make)

    def _attempt(self, name: str, caption: str, make: Callable[[Path], bool]) -> None:
        """Call `make` on rank 0 with the figure's path. It returns whether it wrote the file."""

        def guarded() -> bool:
            try:
                return make(path)
            except FracdiffError:
                raise
            except Exception as error:
                warn(f"The figure {name} could not be drawn: {error}", self._comm)
                return False

        path = self._folder.figure(name)
        if on_root(self._comm, guarded):
            self.figures.append(Figure(path, caption))

    def medium(
        self,
        medium: Microstructure,
        cell: AnyCell | None,
        eps: float | None = None,
        bounds: Array | None = None,
        name: str = "medium",
    ) -> None:
        """Draw κ on the cell and over the domain, and the correctors.

        For a graded medium, the cell is the one at the middle of the domain.
        """
        typical = medium.frozen[0]
        box = np.array([np.zeros(medium.dim), medium.period.size])
        raster, unit = Raster.over(box, self._comm), 1 / medium.period.scale(1)
        kappa = self._kappa(typical, raster.points, unit)
        drawn = [(raster, kappa, "κ(y)", "y", "cividis")]
        if eps is not None and bounds is not None and typical.layout.is_box:
            upper = np.minimum(bounds[1], bounds[0] + _MOST_PERIODS * medium.period.lengths(eps))
            wide = Raster.over(
                np.array([bounds[0], upper]), self._comm, planes=_planes(medium, eps)
            )
            title = f"κ(x/ε), ε = {show_eps(eps)}"
            drawn.append((wide, self._kappa(medium, wide.points, eps), title, "x", "cividis"))
        if cell is not None and cell.has_correctors:
            chi = cell.corrector_field.typical_correctors(raster.points)
            chi = np.where(np.isnan(kappa)[:, None], np.nan, chi)  # The solid is left grey.
            drawn += [(raster, c, f"χ{'₁₂₃'[j]}(y)", "y", "RdBu_r") for j, c in enumerate(chi.T)]

        def draw(axes: Array) -> None:
            for into, (where, values, title, letter, cmap) in zip(axes[0], drawn):
                where.draw(into, values, title, letter, cmap=cmap)

        self.add(name, f"The medium: {typical.description}.", 1, len(drawn), draw)
        if medium.dim == 3:
            self._volume(f"{name}_3d", "kappa", box, lambda y: self._kappa(typical, y, unit))

    def effective(self, cell: GradedSolution) -> None:
        """The diagonal of κ*(x), and ⟨c⟩(x)."""
        raster = Raster.over(cell.medium.bounds, self._comm)
        with together(self._comm):
            tensors, capacity, _ = cell.coefficients(raster.points)
        drawn = {f"κ*{2 * '₁₂₃'[k]}(x)": tensors[:, k, k] for k in range(cell.medium.dim)}
        drawn["⟨c⟩(x)"] = capacity

        def draw(axes: Array) -> None:
            for into, (title, values) in zip(axes[0], drawn.items()):
                # In single precision, rounding errors in a constant do not show as a pattern.
                raster.draw(into, values.astype(np.float32), title, cmap="cividis")

        self.add("effective", "The homogenized coefficients.", 1, len(drawn), draw)

    def _kappa(self, medium: Microstructure, x: Array, eps: float) -> Array:
        """The magnitude of κ at the points x, with NaN in the solid."""
        with together(self._comm):
            kappa = (
                conductivity.magnitude(medium.tiled(eps).sample(x)[0]) if len(x) else np.empty(0)
            )
        return np.where(kappa > 0, kappa, np.nan)

    def fields(
        self,
        name: str,
        caption: str,
        columns: Mapping[str, Solution],
        centred: Collection[str] = (),
    ) -> None:
        """Draw a column for each field, and a row for each of up to three times.

        The fields named in `centred`, such as differences, get a colour scale with white at 0.
        """
        first = next(iter(columns.values()))
        which = np.unique(np.rint(np.linspace(0, len(first.times) - 1, 3)).astype(int)).tolist()
        planes, problem = None, first.problem
        if problem is not None and isinstance(problem.medium, Microstructure) and problem.eps:
            planes = _planes(problem.medium, problem.eps)
        rasters = [
            Raster.over(field.nodal.space.bounds, self._comm, planes=planes)
            for field in columns.values()
        ]
        samples = [
            field.nodal.sample(r.points, which) for field, r in zip(columns.values(), rasters)
        ]

        def draw(axes: Array) -> None:
            for column, (title, raster, values) in enumerate(zip(columns, rasters, samples)):
                for row, k in enumerate(which):
                    style: dict[str, Any] = {}
                    if title in centred:
                        limit = np.abs(np.nan_to_num(values[:, row])).max() or 1.0
                        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
                    label = f"{title}, t = {first.times[k]:.4g}"
                    raster.draw(axes[row, column], values[:, row], label, **style)
            if first.nodal.space.dim > 1 and all(
                np.array_equal(r.bounds, rasters[0].bounds) for r in rasters
            ):
                # Label only the outer axes, since labels take most of the time of drawing.
                for inner in axes[:-1].flat:
                    inner.set(xticks=[], xlabel="")
                for inner in axes[:, 1:].flat:
                    inner.set(yticks=[], ylabel="")

        self.add(name, caption, len(which), len(columns), draw)
        if first.nodal.space.dim == 3:
            title = f"solution at t = {first.times[-1]:.4g}"
            bounds = first.nodal.space.bounds
            self._volume(
                f"{name}_3d", title, bounds, lambda x: first.nodal.sample(x, which[-1:])[:, 0]
            )

    def _volume(
        self, name: str, title: str, bounds: Array, sample: Callable[[Array], Array]
    ) -> None:
        """Render a 3-D field with PyVista, from its values on a coarse grid."""
        size = bounds[1] - bounds[0]
        shape = np.maximum(np.rint(56 * size / size.max()), 2).astype(int)
        points = bounds[0] + midpoints(size, shape.tolist())
        values = sample(points if self._comm.rank == 0 else points[:0])

        def make(path: Path) -> bool:
            import pyvista

            grid = pyvista.ImageData(dimensions=shape + 1, spacing=size / shape, origin=bounds[0])
            grid.cell_data["u"] = values.reshape(shape).ravel(order="F")
            if pictures.render([grid.extract_cells(np.isfinite(grid["u"]))], title, path):
                return True
            warn("There is no OpenGL, so 3-D fields are drawn as slices only.", self._comm)
            return False

        if self._comm.bcast(np.isfinite(values).any()):
            self._attempt(name, f"The {title}, with a corner cut away.", make)

    def initial(self, data: Sequence[Any], bounds: Array) -> None:
        raster = Raster.over(bounds, self._comm)

        def draw(axes: Array) -> None:
            for into, datum in zip(axes[0], data):
                raster.draw(into, callables.sample("initial", datum, raster.points), "a(x)")

        self.add("initial", "The initial data.", 1, len(data), draw)

    def curves(self, summary: Mapping[str, Any]) -> None:
        panels = curves.panels(summary)

        def draw(axes: Array) -> None:
            for into, panel in zip(axes.ravel(), panels):
                curves.draw(into, panel, summary)

        shape = (2, 2) if len(panels) == 4 else (1, len(panels))
        self.add("curves", "The curves against time. curves.csv has their values.", *shape, draw)

    def subvolumes(self, found: Mapping[str, Any]) -> None:
        def draw(axes: Array) -> None:
            sides = [np.prod(size["shape"]) ** (1 / len(size["shape"])) for size in found["sizes"]]
            means, scatters = (
                np.array([s[k] for s in found["sizes"]], float) for k in ("mean", "scatter")
            )
            for j in np.flatnonzero(~np.isnan(means[0])):
                axes[0, 0].errorbar(
                    sides, means[:, j], scatters[:, j], capsize=3, label=f"x{j + 1}"
                )
            axes[0, 0].set(xlabel="voxels along a side", ylabel="κ*")
            axes[0, 0].legend(frameon=False)

        self.add("subvolumes", "κ* of blocks, and its standard deviation.", 1, 1, draw)

    def memory(self, memory: Mapping[str, Any]) -> None:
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
            self.add("memory", caption, 1, 2, draw)

    def convergence(
        self, caption: str, eps: Sequence[float], panels: Mapping[str, Mapping[str, Any]]
    ) -> None:
        """Draw errors against ε on logarithmic axes.

        `panels` has a key of `NORM_TITLES` for each panel, and in it a list of errors for each
        label.
        """

        def draw(axes: Array) -> None:
            ends = np.array([max(eps), min(eps)])
            for into, (norm, lines) in zip(axes[0], panels.items()):
                for (label, errors), marker in zip(lines.items(), itertools.cycle("os^vD")):
                    into.loglog(
                        eps, np.array(errors, dtype=float), marker + "-", label=label, markersize=4
                    )
                # Draw the slopes that theory suggests as guides, below all the curves.
                values = np.array(list(lines.values()), dtype=float)
                for k, slope in enumerate(_GUIDE_SLOPES[norm]):
                    anchor = 0.5 ** (k + 1) * np.nanmin(values / np.power(eps, slope))
                    into.loglog(
                        ends, anchor * ends**slope, (":", "--")[k], color="0.55", linewidth=1
                    )
                    middle = np.sqrt(ends.prod())
                    place = (middle, anchor * middle**slope)
                    into.annotate(f"slope {slope:g}", place, color="0.4", size="small", va="top")
                into.set(xlabel="ε", title=NORM_TITLES[norm])
                into.set_xticks(eps, map(show_eps, eps))
                into.set_xticks([], minor=True)
            axes[0, -1].axis("off")
            axes[0, -1].legend(
                *axes[0, 0].get_legend_handles_labels(), loc="center left", frameon=False
            )

        self.add("convergence", caption, 1, len(panels) + 1, draw)
