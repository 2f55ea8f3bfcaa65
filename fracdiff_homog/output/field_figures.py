"""Figures of solutions: profiles, maps and 3-D views. All ranks sample them, and rank 0 draws."""

import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..fields import Solution, pictures
from ..fields.pictures import Raster
from ..fields.units import AxisScale
from ..media import Microstructure
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import midpoints
from ..plumbing import callables
from ..plumbing.parallel import on_root, warn
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from .cell_figures import cutting_planes
from .figures import Gallery

_MOST_MAPS, _MOST_PROFILES, _POINTS_OF_A_PROFILE = 3, 7, 1000
# A field is constant along an axis if it changes by less than this share of its range.
_FLAT = 0.01


def draw_fields(
    gallery: Gallery,
    name: str,
    caption: str,
    columns: Mapping[str, Solution],
    centred: Collection[str] = (),
) -> None:
    """Draw a column for each field: profiles if it varies along one axis alone, and else maps.

    The fields named in `centred`, such as differences, get a colour scale with white at 0.
    """
    along = {title: _only_axis(field) for title, field in columns.items()}
    axis = next((axis for axis in along.values() if axis is not None), None)
    maps = dict(columns)
    if axis is not None:
        profiles = {title: maps.pop(title) for title in columns if along[title] == axis}
        _draw_profiles(gallery, name, caption, profiles, axis)
        name, caption = f"{name}_maps", f"The fields that vary along more axes: {', '.join(maps)}."
    if maps:
        _draw_maps(gallery, name, caption, maps, centred)


def _some_times(field: Solution, most: int) -> list[int]:
    return evenly_chosen(np.arange(len(field.times)), most).tolist()


def _sampled(field: Solution, points: Array, which: list[int]) -> Array:
    """The values at these points on rank 0, with a column for each of these times."""
    return field.nodal.sample(points if field.nodal.space.comm.rank == 0 else points[:0], which)


def _only_axis(field: Solution) -> int | None:
    """The axis along which alone a field varies, if there is one and the body fills its box."""
    space, which = field.nodal.space, _some_times(field, _MOST_PROFILES)
    if space.dim == 1:
        return 0
    # A prime number of points, so as not to meet each period at the same place.
    shape = (37 if space.dim == 2 else 13,) * space.dim
    points = space.bounds[0] + midpoints(space.bounds[1] - space.bounds[0], shape)
    values = _sampled(field, points, which)

    def find() -> int | None:
        grid = values.reshape(*shape, len(which))
        changes = np.array([np.ptp(grid, axis=axis).max() for axis in range(space.dim)])
        is_flat = changes <= _FLAT * np.ptp(grid) + 1e-9 * np.abs(grid).max()
        return int(np.argmin(is_flat)) if is_flat.sum() >= space.dim - 1 else None

    return on_root(space.comm, find)


def _draw_profiles(
    gallery: Gallery, name: str, caption: str, columns: Mapping[str, Solution], axis: int
) -> None:
    first, units = next(iter(columns.values())), gallery.units
    # At t = 0 the data may jump at a side, and the elements would show that as a wiggle.
    candidates = [k for k in _some_times(first, 10 * _MOST_PROFILES) if first.times[k] > 0] or [0]
    lines = []
    for field in columns.values():
        low, high = field.nodal.space.bounds
        points = np.tile(low + pictures.CUT * (high - low), (_POINTS_OF_A_PROFILE, 1))
        points[:, axis] = np.linspace(low[axis], high[axis], _POINTS_OF_A_PROFILE)
        lines.append((points[:, axis], _sampled(field, points, candidates)))
    is_radial = first.problem and first.problem.domain.coordinates != CARTESIAN and axis == 0

    def draw(axes: Array) -> None:
        from matplotlib import colormaps

        which = _evenly_apart(lines[0][1])
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(which)))
        for into, title, (x, values) in zip(axes[0], columns, lines):
            across = units.length_axis(x[0], x[-1])
            up = AxisScale.of(*pictures.limits(values), units.value)
            for k, colour in zip(which, colours):
                label = f"t = {units.show_time(first.times[candidates[k]])}"
                into.plot(across(x), up(values[:, k]), color=colour, label=label)
            margin = 0.05 * np.ptp(span := up(pictures.limits(values)))
            into.set(xlabel=across.label("radius" if is_radial else f"x{'₁₂₃'[axis]}"))
            into.set(ylabel=up.label(title), ylim=(span[0] - margin, span[1] + margin))
            into.ticklabel_format(style="plain", useOffset=False)
        axes[0, -1].legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="x-small",
            handlelength=0.8,
            handletextpad=0.4,
            borderaxespad=0.1,
        )

    if first.nodal.space.dim > 1:
        caption += f" Profiles along x{axis + 1}, near the middle of the body."
    gallery.add(name, caption, 1, len(columns), draw)


def _evenly_apart(profiles: Array) -> Array:
    """Some of the columns, with the first and the last, that differ about equally in turn."""
    if profiles.shape[1] <= _MOST_PROFILES:
        return np.arange(profiles.shape[1])
    way = np.r_[0, np.cumsum(np.nansum(np.abs(np.diff(profiles)), axis=0))]
    stations = np.linspace(0, way[-1], _MOST_PROFILES)[:-1]
    return np.union1d(np.abs(way - stations[:, None]).argmin(axis=1), [len(way) - 1])


def _draw_maps(
    gallery: Gallery,
    name: str,
    caption: str,
    columns: Mapping[str, Solution],
    centred: Collection[str],
) -> None:
    """A column for each field, and a row for each of some times. One field's times form a row."""
    first, units = next(iter(columns.values())), gallery.units
    which, planes, problem = _some_times(first, _MOST_MAPS), None, first.problem
    if problem is not None and isinstance(problem.medium, Microstructure) and problem.eps:
        planes = None if problem.has_extra_axes else cutting_planes(problem.medium, problem.eps)
    rasters = [
        Raster.over(field.nodal.space.bounds, gallery.comm, planes=planes)
        for field in columns.values()
    ]
    samples = [field.nodal.sample(r.points, which) for field, r in zip(columns.values(), rasters)]

    def draw(axes: Array) -> None:
        by_time = axes.reshape(len(which), len(columns))
        for column, (title, raster, values) in enumerate(zip(columns, rasters, samples)):
            for row, k in enumerate(which):
                style: dict[str, Any] = {}
                if title in centred:
                    limit = np.abs(np.nan_to_num(values[:, row])).max() or 1.0
                    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
                label = f"{title}, t = {units.show_time(first.times[k])}"
                raster.draw(by_time[row, column], values[:, row], label, "x", units, **style)
        if all(np.array_equal(r.bounds, rasters[0].bounds) for r in rasters):
            # Label only the outer axes, since labels take most of the time of drawing.
            for inner in axes[:-1].flat:
                inner.set(xticks=[], xlabel="")
            for inner in axes[:, 1:].flat:
                inner.set(yticks=[], ylabel="")

    shape = (len(which), len(columns)) if len(columns) > 1 else (1, len(which))
    gallery.add(name, caption, *shape, draw)
    if first.nodal.space.dim == 3:
        _draw_volume(gallery, f"{name}_3d", first)


def _draw_volume(gallery: Gallery, name: str, field: Solution) -> None:
    """Render the last state with PyVista, from its values on a coarse grid."""
    low, high = field.nodal.space.bounds
    shape = np.maximum(np.rint(56 * (high - low) / (high - low).max()), 2).astype(int)
    points = low + midpoints(high - low, shape.tolist())
    values = _sampled(field, points, [len(field.times) - 1]).ravel()
    picture: list[Array] = []

    def render() -> bool:
        if not np.isfinite(values).any():
            return False
        import PIL.Image
        import pyvista

        grid = pyvista.ImageData(dimensions=shape + 1, spacing=(high - low) / shape, origin=low)
        grid.cell_data["u"] = values.reshape(shape).ravel(order="F")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "view.png")
            if pictures.render([grid.extract_cells(np.isfinite(grid["u"]))], "", path):
                picture.append(np.asarray(PIL.Image.open(path)))
            else:
                warn("There is no OpenGL, so 3-D fields are drawn as slices only.", gallery.comm)
        return bool(picture)

    def draw(axes: Array) -> None:
        from matplotlib import cm, colors

        into, span = pictures.enlarged(axes), pictures.limits(values)
        scale = AxisScale.of(*span, gallery.units.value)
        into.imshow(picture[0])
        into.axis("off")
        key = cm.ScalarMappable(colors.Normalize(*scale(span)), "viridis")
        bar = into.inset_axes([1.0, 0.1, 0.04, 0.8])
        into.figure.colorbar(key, cax=bar, label=scale.label("u"))

    if on_root(gallery.comm, render):
        time = gallery.units.show_time(field.times[-1])
        gallery.add(name, f"The solution at t = {time}, with a corner cut away.", 1, 1, draw)


def draw_initial(gallery: Gallery, data: Sequence[Any], bounds: Array) -> None:
    raster = Raster.over(bounds, gallery.comm)

    def draw(axes: Array) -> None:
        for into, datum in zip(axes[0], data):
            raster.draw(into, callables.sample("initial", datum, raster.points), "a(x)")

    gallery.add("initial", "The initial data.", 1, len(data), draw)
