"""What the figures show, read from Matplotlib's own objects."""

from mpi4py import MPI

import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.fields import pictures
from fracdiff_homog.output.tables import show_eps

from support import ROOT


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name, in place of their files."""
    figures = {}

    def keep(figure, path):
        figures[path.stem] = figure
        path.write_bytes(b"")

    monkeypatch.setattr(pictures, "save", keep)
    monkeypatch.setattr(pictures, "render", lambda *_: False)
    return figures


@pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
def test_the_slice_of_a_cube_cuts_its_inclusions(drawn):
    small = {"fine.cells": 8, "homogenized.cells": 4, "output.estimate": False}
    fh.run_case(ROOT / "demos/cube.toml", "out", settings=small)
    for axes in drawn["medium"].axes[:2]:
        # Cubes that fill 1/8 of the volume fill 1/4 of a plane through them.
        assert (axes.images[0].get_array() == 10).mean() == pytest.approx(0.25, abs=0.01)
    heights = {axes.get_title().rpartition(",")[2] for axes in drawn["solution"].axes}
    assert heights == {drawn["medium"].axes[1].get_title().rpartition(",")[2]}


@pytest.mark.parametrize("dim", [1, 2])
def test_si_units_go_into_the_labels_and_not_over_the_title(dim):
    bounds = np.array([[0, 0.5], [2e-6, 0.5 + 2e-6]])[:, :dim]
    raster = pictures.Raster.over(bounds, MPI.COMM_SELF)
    figure, ((axes,),) = pictures.panels(1, 1)
    raster.draw(axes, 2e-6 * raster.points[:, 0], "κ")
    figure.draw_without_rendering()
    every = [axis for each in (axes, *axes.child_axes) for axis in (each.xaxis, each.yaxis)]
    assert not any(axis.get_offset_text().get_text() for axis in every)
    labels = {axis.get_label_text() for axis in every} - {""}
    assert labels == {"x₁ / 10⁻⁶", "× 10⁻¹²", *["(x₂ − 0.5) / 10⁻⁶"][: dim - 1]}
    shown = axes.lines[0].get_ydata() if dim == 1 else axes.images[0].get_array()
    assert shown.max() == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(
    "eps, text", [(1 / 8, "1/8"), (1 / 1024, "1/1024"), (1e-3, "0.001"), (1e-6, "1e-06"), (2, "2")]
)
def test_a_period_is_a_fraction_only_where_people_write_one(eps, text):
    assert show_eps(eps) == text
