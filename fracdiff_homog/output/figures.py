"""The figures of a job, as files in its folder."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..exceptions import FracdiffError
from ..fields import pictures
from ..fields.units import Units, show_power
from ..plumbing.parallel import on_root, warn
from ..plumbing.types import Array
from .folder import Folder


@dataclass(frozen=True)
class Figure:
    path: Path
    """That of the PNG file. A vector file of the same name lies beside it."""
    caption: str


class Gallery:
    """Draws figures into a folder, and lists them for the report. Collective.

    If a figure cannot be drawn there is a warning, and the job goes on.
    """

    def __init__(self, folder: Folder, units: Units | None = None) -> None:
        self._folder, self.comm, self.units = folder, folder.comm, units or Units()
        self.figures: list[Figure] = []

    def add(
        self, name: str, caption: str, rows: int, columns: int, draw: Callable[[Array], object]
    ) -> None:
        """Add a figure with a grid of axes, which `draw` receives on rank 0."""
        paths = [self._folder.figure(f"{name}.{kind}") for kind in ("png", "svg")]

        def attempt() -> bool:
            try:
                _save(rows, columns, draw, paths)
            except FracdiffError:
                raise
            except Exception as error:
                warn(f"The figure {name} could not be drawn: {error}", self.comm)
                return False
            return True

        if on_root(self.comm, attempt):
            self.figures.append(Figure(paths[0], caption))


def _save(rows: int, columns: int, draw: Callable[[Array], object], paths: list[Path]) -> None:
    with pictures.own_style(), warnings.catch_warnings():
        # The font may lack the letters of a user's label. The vector file shows them correctly.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, axes = pictures.panels(rows, columns)
        draw(axes)
        for each in figure.axes:
            _plain_logarithmic_ticks(each)
        for path in paths:
            pictures.save(figure, path)


def _plain_logarithmic_ticks(axes: Any) -> None:
    """Write 10⁻³ in plain letters, since formulas are turned off."""
    from matplotlib import ticker

    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), ticker.LogFormatterMathtext):
            low, high = sorted(axis.get_view_interval())
            if high < 100 * low:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            if high < 5 * low:
                axis.set_major_locator(ticker.MaxNLocator(4))
            axis.set_major_formatter(lambda value, _: show_power(value))
            axis.set_minor_formatter(ticker.NullFormatter())
