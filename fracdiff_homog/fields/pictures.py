"""Pictures of one field: sampled on a raster for Matplotlib, or rendered by PyVista."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import atomic
from .._types import Array
from ..meshes.data import midpoints
from ..parallel import Comm, on_root, warn
from .solution import Solution


@dataclass(frozen=True)
class Raster:
    """Pixels over a box, held by rank 0 alone. In 3-D they lie in the plane halfway up x3."""

    bounds: Array
    shape: tuple[int, ...]
    points: Array

    @classmethod
    def over(cls, bounds: Array, comm: Comm, pixels: int = 320) -> "Raster":
        size = bounds[1] - bounds[0]
        counts = np.maximum(np.rint(pixels * size[:2] / size[:2].max()), 32).astype(int)
        shape = (6 * pixels,) if len(size) == 1 else tuple(counts.tolist())
        # Just off the middle, which is so often a plane of nodes or of symmetry.
        points = bounds[0] + midpoints(size, (*shape, 1)[: len(size)]) * [1, 1, 0.94][: len(size)]
        return cls(bounds, shape, points if comm.rank == 0 else points[:0])

    def draw(self, axes: Any, values: Array, title: str, letter: str = "x", **style: Any) -> None:
        """Draw values at `points` on Matplotlib axes. NaN is left grey."""
        from matplotlib import colormaps

        axes.set_xlabel(f"{letter}₁")
        if len(self.bounds[0]) == 3:
            title += f", {letter}₃ = {self.points[0, 2]:.3g}"
        axes.set_title(title, fontsize="medium", y=1.0)
        axes.ticklabel_format(scilimits=(-2, 3))
        if len(self.shape) == 1:
            axes.plot(self.points[:, 0], values)
            return
        colours = colormaps[style.pop("cmap", "viridis")].with_extremes(bad="0.85")
        extent = self.bounds[:, :2].T.ravel()
        image = axes.imshow(
            values.reshape(self.shape).T, origin="lower", extent=extent, cmap=colours, **style
        )
        axes.set_ylabel(f"{letter}₂")
        bar = axes.figure.colorbar(image, cax=axes.inset_axes([1.04, 0, 0.05, 1]))
        bar.ax.ticklabel_format(scilimits=(-2, 3), useOffset=False)
        bar.ax.yaxis.set_offset_position("left")
        axes.locator_params(nbins=4)


def panels(rows: int, columns: int) -> tuple[Any, Array]:
    """A figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    # Margins in inches: a layout engine would take longer than all the drawing.
    width, height = 4.2 * columns, 3.5 * rows
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        0.75 / width, 0.55 / height, 1 - 0.8 / width, 1 - 0.4 / height, 0.58, 0.37
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Any, path: Path) -> None:
    with atomic.replacing(path) as draft:
        figure.savefig(draft, format=path.suffix.lstrip(".") or "png", dpi=100)


def render(pieces: Sequence[Any], title: str, path: Path | None) -> bool:
    """Render PyVista datasets with an array `u`, on screen or to `path`. Says whether it worked.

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
        # The child is no member of this MPI job.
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


def plot_solution(solution: Solution, index: int, path: Path | None) -> None:
    space, t = solution._space, solution.times[index]
    title, fallback = f"u at t = {t:g}", path or Path("u.png")
    if space.dim > 1 and fallback.suffix.lower() in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
        pieces = space.comm.gather(solution.to_pyvista(t))
        target = path if _has_display() else fallback
        if on_root(space.comm, lambda: render([p for p in pieces if p.n_cells], title, target)):
            if path is None and target is not None:
                warn(f"There is no display, so the picture is in {fallback}.", space.comm)
            return
    raster = Raster.over(space.bounds, space.comm)
    values = solution._sample(raster.points, [index])[:, 0]

    def draw() -> None:
        figure, axes = panels(1, 1)
        raster.draw(axes[0, 0], values, title)
        save(figure, fallback)

    on_root(space.comm, draw)
    if path is None:
        warn(f"No window could be opened, so the picture is in {fallback}.", space.comm)
