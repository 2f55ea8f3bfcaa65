"""Pictures of one field: sampled on a raster for Matplotlib, or rendered by PyVista."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..meshes.data import midpoints
from ..meshes.space import Space
from ..plumbing import atomic
from ..plumbing.parallel import Comm, on_root, warn
from ..plumbing.types import Array
from .units import AxisScale, Units

# The relative height at which a 3-D box is sliced. It avoids the middle, which is often a plane
# of nodes or of symmetry.
CUT = 0.47
# Along the longer side of a raster.
_PIXELS = 320
# What PyVista can write.
_RASTER_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def limits(values: Array) -> tuple[float, float]:
    """The range to show. Values that differ by rounding alone are shown as a constant."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if high - low <= 1e-9 * size:
        margin = 0.1 * size or 1.0
        return low - margin, high + margin
    return low, high


@dataclass(frozen=True)
class Raster:
    """The centres of pixels that cover a box. In 3-D they lie in a plane of constant x3.

    Only rank 0 holds the points.
    """

    bounds: Array
    shape: tuple[int, ...]
    points: Array

    @classmethod
    def over(cls, bounds: Array, comm: Comm, planes: tuple[float, float] | None = None) -> "Raster":
        """The raster of the box with the corners `bounds`.

        `planes` is (x3, spacing), for a family of parallel planes. If it is given, a 3-D box is
        sliced at the one nearest to the usual height.
        """
        size = bounds[1] - bounds[0]
        counts = np.maximum(np.rint(_PIXELS * size[:2] / size[:2].max()), 32).astype(int)
        shape = (6 * _PIXELS,) if len(size) == 1 else tuple(counts.tolist())
        points = bounds[0] + midpoints(size, (*shape, 1)[: len(size)])
        if len(size) == 3:
            height = bounds[0, 2] + CUT * size[2]
            if planes is not None:
                first, spacing = planes
                nearest = first + spacing * round((height - first) / spacing)
                height = nearest if bounds[0, 2] < nearest < bounds[1, 2] else height
            points[:, 2] = height
        return cls(bounds, shape, points if comm.rank == 0 else points[:0])

    def draw(
        self,
        axes: Any,
        values: Array,
        title: str,
        letter: str = "x",
        units: Units = Units(),  # noqa: B008 - it is immutable
        **style: Any,
    ) -> None:
        """Draw values at `points` on Matplotlib axes. NaN is left grey."""
        from matplotlib import colormaps

        if len(self.bounds[0]) == 3:
            title += f", {letter}₃ = {units.show_length(self.points[0, 2])}"
        axes.set_title(title, fontsize="medium", y=1.0)
        axes.ticklabel_format(style="plain", useOffset=False)
        across = units.length_axis(*self.bounds[:, 0])
        axes.set_xlabel(across.label(f"{letter}₁"))
        low, high = limits(values)
        low, high = style.pop("vmin", low), style.pop("vmax", high)
        scale = AxisScale.of(low, high, units.value)
        if len(self.shape) == 1:
            axes.plot(across(self.points[:, 0]), scale(values))
            margin = 0.05 * (high - low)
            axes.set(ylabel=scale.inverse(), ylim=scale([low - margin, high + margin]))
            axes.locator_params(nbins=5)
            return
        up = units.length_axis(*self.bounds[:, 1])
        width, height = np.ptp(self.bounds[:, :2], axis=0)
        # Draw to scale, but limit the aspect ratio so that a thin domain stays visible.
        shape = np.clip(height / width, 1 / 4, 4)
        extent = np.r_[across(self.bounds[:, 0]), up(self.bounds[:, 1])]
        image = axes.imshow(
            scale(values).reshape(self.shape).T,
            origin="lower",
            extent=extent,
            aspect=shape * (extent[1] - extent[0]) / (extent[3] - extent[2]),
            cmap=colormaps[style.pop("cmap", "viridis")].with_extremes(bad="0.85"),
            vmin=scale(low),
            vmax=scale(high),
            interpolation_stage="data",  # Faster than resampling the four colour channels.
            **style,
        )
        axes.set_ylabel(up.label(f"{letter}₂"))
        bar = axes.figure.colorbar(image, cax=axes.inset_axes([1.04, 0, 0.05, 1]))
        bar.ax.ticklabel_format(style="plain", useOffset=False)
        bar.set_label(scale.inverse(), labelpad=1)
        axes.locator_params(nbins=4)


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults in place of the user's, since margins and labels rely on them."""
    from matplotlib import style

    # A $ in a user's label is no formula. In the vector file, text stays text that can be edited.
    ours = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "fracdiff-homog"}
    with style.context(["default", ours]):
        yield


def panels(rows: int, columns: int) -> tuple[Any, Array]:
    """A figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    # The margins are fixed, in inches, because automatic layout takes longer than all the drawing.
    width, height = 4.4 * columns, 3.5 * rows
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        0.8 / width, 0.55 / height, 1 - 1.0 / width, 1 - 0.4 / height, 0.68, 0.37
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def enlarged(axes: Array) -> Any:
    """A figure's only axes, made large for a 3-D view, with room on the right for a key."""
    axes[0, 0].figure.set_size_inches(7.5, 6)
    axes[0, 0].set_position([0.05, 0.04, 0.74, 0.92])
    return axes[0, 0]


def save(figure: Any, path: Path) -> None:
    kind = path.suffix.lstrip(".") or "png"
    # Compress lightly: the default level takes a third of the time of making a figure.
    options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    with atomic.replacing(path) as draft:  # At 130 dots per inch a raster keeps all its pixels.
        figure.savefig(draft, format=kind, dpi=100 if kind == "png" else 130, **options)


def render(pieces: Sequence[Any], title: str, path: Path | None) -> bool:
    """Render PyVista datasets with an array `u`, on screen or to `path`. True if that worked.

    With no title there is no colour bar either.
    Without OpenGL, VTK ends the process instead of raising, so it runs in a process of its own.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{k}.vtk")) for k in range(len(pieces))]
        for piece, file in zip(pieces, files):
            piece.save(file)
        picture = Path(folder, "picture" + (path.suffix if path else ""))
        script = Path(__file__).with_name("_render.py")
        command = [sys.executable, "-P", str(script), title, str(picture) if path else "", *files]
        if not _has_display() and shutil.which("xvfb-run"):
            command = ["xvfb-run", "--auto-servernum", *command]
        # Hide the launcher's variables, or the child process would try to join this MPI job.
        mpi = ("OMPI_", "PMI_", "PMIX_", "HYDRA_")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(mpi)}
        try:
            subprocess.run(
                command,
                env=environment,
                capture_output=True,
                check=True,
                timeout=120 if path else None,
            )
        except (OSError, subprocess.SubprocessError):
            return False
        if path is not None and picture.exists():
            with atomic.replacing(path) as draft:
                shutil.copyfile(picture, draft)
        return path is None or picture.exists()


def _has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def _in_notebook() -> bool:
    """A kernel has loaded IPython already."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def plot(
    space: Space,
    title: str,
    piece: Callable[[], Any],
    sample: Callable[[Array], Array],
    path: Path | None,
) -> None:
    """Draw one field: to `path`, or else in a window, in the notebook or to u.png. Collective.

    `piece` gives this rank's part as a PyVista dataset, and `sample` gives the values at points.
    """
    comm = space.comm

    def rendered(target: Path | None) -> bool:
        pieces = comm.gather(piece())
        return on_root(comm, lambda: render([p for p in pieces if p.n_cells], title, target))

    def write(target: Path) -> None:
        """With PyVista if possible, and otherwise with Matplotlib."""
        if space.dim > 1 and target.suffix.lower() in _RASTER_SUFFIXES and rendered(target):
            return
        raster = Raster.over(space.bounds, comm)
        values = sample(raster.points)
        on_root(comm, lambda: _save_raster(raster, values, title, target))

    if path is not None:
        write(path)
    elif space.dim > 1 and on_root(comm, _has_display) and rendered(None):
        pass
    elif on_root(comm, _in_notebook):
        with tempfile.TemporaryDirectory() as folder:
            write(picture := Path(folder, "u.png"))
            on_root(comm, lambda: _show_inline(picture))
    else:
        write(Path("u.png"))
        warn("No window could be opened, so the picture is in u.png.", comm)


def _save_raster(raster: Raster, values: Array, title: str, path: Path) -> None:
    with own_style():
        figure, axes = panels(1, 1)
        raster.draw(axes[0, 0], values, title)
        save(figure, path)


def _show_inline(picture: Path) -> None:
    from IPython.display import Image, display

    display(Image(picture.read_bytes()))
