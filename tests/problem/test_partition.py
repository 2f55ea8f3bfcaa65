"""A diffusivity, a partition and an initial value for each layer or region."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import closed_forms
from support import mesh_disc, read_with_vtk, write_case

POLYMER, FOOD = fh.Bulk(1e-14, partition=50), fh.Bulk(1e-12)
PACK = fh.Problem(
    domain=fh.Box([3e-4]),
    medium=fh.Layers([(1e-4, POLYMER), (2e-4, FOOD)]),
    alpha=1,
    initial={"layer 1": 730},
    boundary={"rest": fh.Flux(0)},
)
IN_FOOD = 730 * 1e-4 / (50 * 1e-4 + 2e-4)

CASE = """\
alpha = 1
medium.layers = [
    { thickness = 1e-4, diffusivity = "D", partition = "P", initial = 730 },
    { thickness = 2e-4, diffusivity = 1e-12 },
]
boundary.rest = { flux = 0 }
parameters = { D = 1e-14, P = 50 }
time.save = [0, 10, 1e8]
output.probes = { polymer = [5e-5] }
"""


def test_two_thick_layers_meet_at_the_values_of_crank():
    """Each side of the contact keeps one value, and their ratio is the partition."""
    u = fh.solve(PACK, fh.TimeGrid(500.0))
    food = 730 / (50 + np.sqrt(1e-12 / 1e-14))
    assert_allclose(u.evaluate([[1e-4 - 1e-12, 1e-4 + 1e-12]]), [50 * food, food], rtol=1e-3)
    assert_allclose(u.evaluate([[5e-5]]), 730, rtol=1e-4)


def test_probes_means_and_norms_are_in_the_true_concentration():
    probes, means = {"polymer": [5e-5], "food": [2e-4]}, {"both": lambda x: x[0] < 2e-4}
    u = fh.solve(PACK, fh.TimeGrid(inf, save=[0, 1e3, inf]), probes=probes, means=means)
    assert_allclose(u.curves["polymer"], [730, 730, 50 * IN_FOOD], rtol=1e-4)
    assert_allclose(u.curves["food"][[0, -1]], [0, IN_FOOD], rtol=1e-6)
    assert_allclose(u.curves["both"][[0, -1]], [365, 51 * IN_FOOD / 2], rtol=1e-6)
    assert_allclose(u.mass, 730e-4, rtol=1e-9)
    assert_allclose(u.l2[-1], IN_FOOD * np.sqrt(2500e-4 + 2e-4), rtol=1e-6)


@pytest.mark.parametrize("initial", [730, lambda x: 730 + 0 * x[0]])
def test_a_whole_medium_releases_down_to_its_partition_of_the_bath(initial):
    sides = {"x1_min": fh.Flux(0), "x1_max": fh.Dirichlet(2.0)}
    film = fh.Problem(
        domain=fh.Box([1e-4]), medium=POLYMER, alpha=0.7, initial=initial, boundary=sides
    )
    times = np.array([1e6, 1e8])
    left = closed_forms.box([1e-14 / 1e-4**2], 0.7, times)[1]
    assert_allclose(
        fh.solve(film, fh.TimeGrid(1e8, save=times)).mass, 1e-4 * (100 + 630 * left), 1e-3
    )


def test_a_run_goes_on_from_a_field_that_jumps():
    probes = {"food": [1.5e-4]}
    whole = fh.solve(PACK, fh.TimeGrid(2e4, save=[1e4, 2e4]), probes=probes)
    second = fh.solve(replace(PACK, initial=whole.at(1e4)), fh.TimeGrid(1e4), probes=probes)
    assert_allclose(second.curves["food"], whole.curves["food"][-1], rtol=1e-3)


def test_each_region_of_a_mesh_has_its_own():
    domain = fh.MeshDomain(mesh_disc("disc.msh", h=0.1))
    medium = fh.Regions({"disc": fh.Bulk(1.0, partition=4), "matrix": 1.0})
    problem = replace(PACK, domain=domain, medium=medium, initial={"disc": 8})
    u = fh.solve(
        problem, fh.TimeGrid(50.0, save=[0, 50]), probes={"in": [0.5, 0.5], "out": [0.05, 0.1]}
    )
    area = u.mass[0] / 8
    assert area == pytest.approx(np.pi * 0.35**2, rel=0.02)
    outside = 8 * area / (1 + 3 * area)
    assert_allclose([u.curves["in"], u.curves["out"]], [[8, 4 * outside], [0, outside]], rtol=1e-6)
    assert_allclose(u.to_pyvista().get_data_range("u"), [outside, 4 * outside], rtol=1e-6)


def test_paraview_and_a_stored_run_show_the_true_concentration(cli):
    assert cli("run", write_case(CASE), "-o", "out", "--set", "output.figures=false").status == 0
    assert_allclose(
        fh.load("out").homogenized.evaluate([[5e-5, 2e-4]]), [50 * IN_FOOD, IN_FOOD], 1e-6
    )
    grid = read_with_vtk("out/homogenized.xdmf")[1e8]
    inside = grid.points[:, 0] < 0.999e-4
    assert_allclose(grid["u"][inside], 50 * IN_FOOD, rtol=1e-6)
    assert grid["u"].min() == pytest.approx(IN_FOOD)


@pytest.mark.filterwarnings("ignore:The (data are met|error of the mesh)")  # They have no noise.
def test_a_fit_takes_a_profile_in_the_true_concentration(tmp_path):
    from scipy.special import erf

    x, t, food = np.linspace(9e-5, 9.99e-5, 12), 500.0, 730 / (50 + 10)
    values = 50 * food + (730 - 50 * food) * erf((1e-4 - x) / np.sqrt(4e-14 * t))
    rows = "".join(f"{t},{a:.9g},{b:.9g}\n" for a, b in zip(x, values))
    (tmp_path / "profile.csv").write_text("t,x,c\n" + rows, "utf-8")
    fit = '[fit]\ndata = "profile.csv"\ntime = "t"\nposition = "x"\nvalue = "c"\ncurve = "u"\n'
    fit += "vary = { D = [1e-15, 1e-13], P = [5, 500] }\n"
    found = fh.fit(write_case(CASE + fit), settings={"parameters.P": 20, "parameters.D": 3e-14})
    assert found.values == pytest.approx({"D": 1e-14, "P": 50}, rel=2e-3)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('medium.isotherm="u^2"', ["partition", "law in u"]),
        ('medium.layers.1.diffusivity="1e-14 * (1 + u)"', ["partition", "law in u"]),
        ('medium.layers.1.diffusivity="1e-14 * (2 + sin(2*pi*y1))"', ["cannot use y"]),
        ("medium.layers.1.partition=0", ["partition", "positive"]),
    ],
)
def test_what_would_be_ambiguous_is_refused(cli, setting, words):
    cli("run", write_case(CASE), "--set", setting).refuses(*words)
