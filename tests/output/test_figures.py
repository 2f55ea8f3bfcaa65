"""What the figures show, read from Matplotlib's own objects."""

import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy.special import erf

import fracdiff_homog as fh
from fracdiff_homog.fields import pictures
from fracdiff_homog.fields.units import Units
from fracdiff_homog.output.tables import show_eps

from support import ROOT, write_case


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


FILM = """\
alpha = 1
initial = 2
[medium]
kappa = 1e-12
[domain]
size = [2e-3, 1e-4]
[boundary]
x1_min = { value = 0 }
x1_max = { transfer = 1e-12, value = 0 }
rest = { flux = 0 }
[time]
save = { from = 86400, to = 864000, count = 10 }
[output]
units = { time = "s", length = "m", value = "mol/m³" }
"""


@pytest.fixture
def film(drawn):
    return fh.run_case(write_case(FILM), "out").summary["homogenized"]


def test_axes_carry_the_units_and_long_times_read_as_days(drawn, film):
    first, *others = drawn["curves"].axes
    assert {axes.get_xlabel() for axes in drawn["curves"].axes} == {"time (days)"}
    assert first.lines[0].get_xdata().tolist() == pytest.approx(range(1, 11))
    assert others[0].get_ylabel() == "amount that has left (10⁻⁷ mol/m)"
    assert others[0].lines[0].get_ydata() * 1e-7 == pytest.approx(film["curves"]["out_x1_min"])


def test_a_small_curve_gets_its_own_panel_and_each_its_error_band(drawn, film):
    _, large, small, *_ = drawn["curves"].axes
    names = [axes.get_legend().get_texts()[0].get_text() for axes in (large, small)]
    assert names == ["x1_min", "x1_max"]
    band = large.collections[0].get_paths()[0].vertices
    at_the_end = band[band[:, 0] == band[:, 0].max(), 1] * 1e-7
    assert np.ptp(at_the_end) == pytest.approx(2 * film["error"]["curves"]["out_x1_min"][-1])


def test_a_body_that_varies_along_one_axis_gets_profiles(drawn, film):
    assert set(drawn) == {"curves", "solution"}
    (axes,) = drawn["solution"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x₁ (mm)", "u (mol/m³)") and not axes.images
    assert axes.lines[0].get_label() == "t = 24 h"
    x, u = axes.lines[0].get_data()
    assert u == pytest.approx(2 * erf(1e-3 * x / np.sqrt(4e-12 * 86400)), abs=5e-3)


@pytest.mark.long
def test_a_report_leads_with_its_curves_and_each_figure_has_a_vector_file():
    label = "$\\frac{<a> & µg"
    settings = {"output.units.value": label}
    fh.run_case(write_case(FILM), "out", settings=settings)
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("The curves against time") < page.index("<table") < page.index("Profiles")
    assert "fractional" not in page.lower()
    assert sorted(path.name for path in Path("out/figures").iterdir()) == [
        f"{name}.{kind}" for name in ("curves", "solution") for kind in ("png", "svg")
    ]
    assert f"u ({label})" in ET.parse("out/figures/solution.svg").getroot().itertext()
    fh.run_case("case.toml", "out", settings={"output.figures": False}, overwrite=True)
    assert not list(Path("out/figures").iterdir())


@pytest.mark.parametrize(
    "unit, longest, label, shown",
    [
        ("s", 100, "t (s)", 100),
        ("s", 86400, "t (h)", 24),
        ("h", 240, "t (days)", 10),
        ("d", 3652.5, "t (years)", 10),
        ("ms", 1e6, "t (ms)", 1e6),
        ("", 1e6, "t", 1e6),
    ],
)
def test_only_a_known_unit_of_time_is_converted(unit, longest, label, shown):
    axis = Units(time=unit).time_axis(longest)
    assert (axis.label("t"), axis(longest)) == (label, pytest.approx(shown))


def test_the_view_of_a_scan_shows_each_phase_and_names_it(drawn, cli):
    np.save("scan.npy", np.random.default_rng(0).integers(0, 2, (8, 8, 8), "u1"))
    assert cli("cell", "scan.npy", "--phase=0=1", "--phase=1=0", "-o", "out").status == 0
    (axes,) = drawn["medium_3d"].axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["κ = 1", "κ = 0"]
    for face in axes.images:
        pixels = face.get_array().reshape(-1, 4)
        assert len(np.unique(pixels[pixels[:, 3] > 0], axis=0)) == 2


def test_data_show_their_sigma(drawn, cli):
    times = np.arange(1.0, 9)
    rows = np.c_[times, 2 * np.sqrt(1e-3 * times / np.pi) + 1e-3 * (-1) ** times, 1e-3 * times]
    np.savetxt("data.csv", rows, delimiter=",", header="t,f,sd", comments="")
    case = """alpha = 1\ninitial = 1\nparameters.D = 1e-2\nmedium.kappa = "D"\ndomain.size = [2]
        fit = { data = "data.csv", time = 1, value = 2, sigma = 3, vary = { D = [1e-5, 1] } }"""
    assert cli("fit", write_case(case), "-o", "out").status == 0
    (bars,) = drawn["fit_1"].axes[0].containers[0].lines[2]
    assert [np.ptp(bar[:, 1]) for bar in bars.get_segments()] == pytest.approx(2e-3 * times)


@pytest.mark.long
def test_a_users_matplotlibrc_changes_no_picture():
    import matplotlib as mpl

    case = "alpha = 1\ninitial = 1\nmedium.kappa = 1\ndomain.size = [1]\ntime.save = [0.001, 0.1]"
    theirs = {"axes.formatter.use_mathtext": True, "text.usetex": True, "font.size": 30}
    for folder, settings in ("plain", {}), ("styled", theirs):
        with mpl.rc_context(settings):
            fh.run_case(write_case(case), folder).homogenized.plot(path=f"{folder}/u.png")
    for name in "figures/curves.png", "figures/solution.png", "u.png":
        assert Path("plain", name).read_bytes() == Path("styled", name).read_bytes()
