"""Formulas that use u, t or tau."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fracdiff_homog as fh
from fracdiff_homog.case.build import Case

from support import write_case

FILM = """
alpha = 0.6
domain.size = [1]
boundary = { x1_min = { value = 1 }, x1_max = { flux = 0 } }
time.save = [0.01, 0.1, 1]
output.figures = false
"""
Y, U = np.random.default_rng(0).random((2, 3, 20))


def problem_of(kappa, more=""):
    text = f"alpha = 1\nsignals.rh = {{ times = [0, 1], values = [1, 3] }}\n{more}\n"
    return Case.read(Path(write_case(f"{text}[medium]\neps = 0.1\nkappa = {kappa}"))).problem


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ('"3 * (2 + y1) * exp(2*u) / (1 + t)"', 3 * (2 + Y[0]) * np.exp(2 * U[0]) / 1.5),
        ('"where(y1 < 0.5, 2*exp(u), exp(u)/3)"', np.where(Y[0] < 0.5, 2, 1 / 3) * np.exp(U[0])),
        ('"exp(y2 - u + 1) * rh"', np.exp(Y[1] - U[0] + 1) * 2),
        (
            '"-2 * sqrt((1 + y1) * u) * log(u/2)"',
            -2 * np.sqrt((1 + Y[0]) * U[0]) * np.log(U[0] / 2),
        ),
        ('"u^2 + y1 * u^2"', (1 + Y[0]) * U[0] ** 2),
        ('[["(2 + y1)*u", "-0.5*u"], ["-0.5*u", "u"]]', (2 + Y[0]) * U[0]),
    ],
)
def test_a_product_of_a_cell_and_a_law_is_recognised(formula, expected):
    problem = problem_of(formula)
    k = problem.medium.kappa(Y)
    assert problem.medium.varying is None
    assert_allclose((k if k.ndim == 1 else k[0, 0]) * problem.kappa_factor(0.5, U[0]), expected)


@pytest.mark.long
@pytest.mark.parametrize(
    "formula",
    [
        '"1 + y1*u"',
        '"where(u < 0.5, 1 + y1, 2)"',
        '[["exp(u)", 0], [0, "1 + y1"]]',
        '"1 + x1*y1*t"',
    ],
)
def test_any_other_has_only_the_fine_solve(formula):
    problem, times = problem_of(formula, "initial = 1"), fh.TimeGrid(0.01, 2)
    with pytest.raises(fh.InputError, match="Solve the fine problem alone"):
        fh.solve(problem, times)
    with pytest.warns(fh.FracdiffWarning, match="too coarse"):
        assert 0 < fh.solve_fine(problem, times, 4).mass[0] < 1


def test_a_parameter_called_tau_keeps_its_meaning():
    assert problem_of('"tau + y1"', "parameters.tau = 2").medium.kappa(Y) == pytest.approx(2 + Y[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("lines", "mass"),
    [
        ('medium.kappa = "exp(2*u)"', [0.565311, 0.897755, 0.978576]),
        ('medium = { kappa = 1, isotherm = "u + 5*u/(1 + 4*u)" }', [0.437692, 0.873171, 1.57760]),
        ('source = "4*u*(1 - u)"\nmedium.kappa = 0.01', [0.030231, 0.079602, 0.69519]),
    ],
)
def test_a_run_has_the_mass_of_the_table_and_its_files_keep_it(lines, mass, cli):
    said = cli("run", write_case(FILM + lines), "-o", "out", "--json").json["homogenized"]
    assert_allclose(said["mass"], mass, rtol=1e-3)
    assert np.all(np.abs(np.subtract(said["mass"], mass)) < 3 * np.array(said["error"]["mass"]))
    assert fh.Solution.read_xdmf("out/homogenized.xdmf").mass.tolist() == said["mass"]


@pytest.mark.long
def test_a_shape_takes_a_factor_and_the_run_has_u1_and_its_flux(cli):
    medium = '[medium]\nshape = "laminate"\nphases = { a = 1, b = 4 }\nkappa_factor = "1 + u"\n'
    text = f"{FILM}fine.cells = 64\nhomogenized.cells = 16\n{medium}eps = 0.125\n"
    said = cli("run", write_case(text), "--json", "--set=time.accuracy=0.01").json
    errors = said["errors"]
    assert said["kappa_eff"] == [[pytest.approx(1.6)]] and said["fine"]["accuracy"] == 0.01
    assert errors["first_order"]["rel_h1_semi"][1] < errors["homogenized"]["rel_h1_semi"][1] / 4
    assert errors["flux"]["rel_l2"][1] < 0.1


@pytest.mark.long
def test_a_pulsing_case_has_its_cell_and_u1(cli):
    medium = '[medium]\nkappa = "0.05*(1 + 0.9*sin(2*pi*(y1 - tau)))"\neps = 0.25\neta = "1/32"\n'
    text = FILM.replace("[0.01, 0.1, 1]", "[0.24]\ntime.accuracy = 0.03").replace("false", "true")
    case = write_case(f"{text}fine.cells = 64\nhomogenized.cells = 16\n{medium}")
    assert cli("cell", case, "--json").json["kappa_eff"] == [[pytest.approx(0.05 * 0.7494, 1e-3)]]
    errors = cli("run", case, "-o", "out", "--json").json["errors"]
    assert errors["first_order"]["h1_semi"][0] < errors["homogenized"]["h1_semi"][0]
    assert fh.load("out").cell.info["rho"] == pytest.approx(0.5)
    cli("run", case, "--set=medium.eta=").refuses("tau", "Give the period eta")


@pytest.mark.long
def test_a_run_that_blows_up_keeps_its_curves_and_its_fields(cli):
    text = 'alpha = 1\ninitial = 1\nsource = "u^2"\nmedium.kappa = 1\ndomain.size = [1]\n'
    text += "boundary.rest.flux = 0\ntime.save = [0.25, 2]\n"
    cli("run", write_case(text), "-o", "out").refuses("stopped at t =", "blows up", status=1)
    assert fh.Solution.read_xdmf("out/homogenized.xdmf").mass == pytest.approx([4 / 3], rel=1e-3)
    assert Path("out/curves.csv").read_text().splitlines()[1].startswith("0.25,1.33")


@pytest.mark.parametrize(("key", "words"), [("medium.langmuir", "isotherm"), ("monod", "source")])
def test_an_unknown_key_for_a_law_points_to_the_right_one(key, words, cli):
    cli("run", write_case(FILM + "medium.kappa = 1"), "--set", f"{key}=1").refuses(words)


@pytest.mark.exhaustive
def test_a_fit_tells_a_kappa_that_depends_on_u_from_anomalous_diffusion():
    """The data are from finite volumes in Kirchhoff's variable, and SciPy's BDF."""
    D, beta, length, cells = 1e-12, 1.5, 1e-4, 200

    def rates(t, u):
        potential = D * np.exp(beta * np.r_[0, u]) / beta
        fluxes = np.diff(potential) * np.r_[2, np.ones(cells - 1)]
        return np.diff(np.r_[fluxes, 0]) * (cells / length) ** 2

    times = np.linspace(120, 7200, 60)
    u = solve_ivp(rates, (0, 7200), np.ones(cells), "BDF", times, rtol=1e-7, atol=1e-9).y
    data = np.random.default_rng(0).normal(1 - u.mean(axis=0), 0.003)
    np.savetxt("drying.csv", np.c_[times, data], delimiter=",")
    Path("case.toml").write_text(
        """
        alpha = "order"
        initial = 1
        parameters = { order = 0.8, D = 5e-12, beta = 0 }
        medium.kappa = "D * exp(beta*u)"
        domain.size = [1e-4]
        boundary = { x1_min = { value = 0 }, x1_max = { flux = 0 } }
        [fit]
        data = "drying.csv"
        vary = { order = [0.3, 1], D = [1e-14, 1e-10], beta = [-3, 5] }
        """
    )
    result = fh.fit("case.toml")
    assert not result.verdict.supported and result.parameters["order"].interval[1] == 1
    for name, truth in {"D": D, "beta": beta}.items():
        found = result.fickian.parameters[name]
        assert abs(found.value - truth) < 3 * found.stderr < 0.1 * truth
