"""The `model` part of the error bar, against fine solves."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import media_cases
from support import write_case

CASES = media_cases.varied()
QUICK = ("contrast 100", "touching holes", "an early front", "a blocked direction")
IN_CI = ("slow inclusions", "a source", "a film", "a period cut short", "micrometres")


@pytest.mark.long
@pytest.mark.exhaustive(but=QUICK + IN_CI)
@pytest.mark.parametrize("name", CASES)
def test_it_is_within_a_factor_of_3_and_warns_of_5_percent(name):
    with warnings.catch_warnings(action="ignore"):
        fine = CASES[name].fine().mass
    for model in ("classical", "memory"):
        with warnings.catch_warnings(record=True, action="always") as caught:
            u0 = CASES[name].homogenized(estimate=True, model=model)
        true, part = np.abs(u0.mass / fine - 1), u0.error.parts["model"] / fine
        assert (np.abs(np.log(part / true))[true > 0.01] < np.log(3)).all()
        assert (part[true < 0.002] < 0.02).all()
        assert true.max() < 0.05 or any("Through the model" in str(w.message) for w in caught)


@pytest.mark.long
def test_the_warning_names_the_cure_even_without_an_error_bar():
    with pytest.warns(fh.FracdiffWarning, match="Through the model.*model = 'memory'"):
        CASES["slow inclusions"].homogenized()
    with pytest.warns(fh.FracdiffWarning, match="crossed only 0.028 periods"):
        u0 = CASES["an early front"].homogenized(estimate=True)
    assert_allclose(u0.error.periods, 20 * np.sqrt(u0.times * 2 / 101))


def test_the_warning_offers_no_boundary_layers_where_they_would_be_refused():
    both = CASES["cut quick inclusions"]
    layered = replace(both.problem, medium=fh.Layers([(0.5, both.problem.medium)] * 2), eps=1 / 4)
    cells = dict.fromkeys(["layer 1", "layer 2"], both.cell())
    with pytest.warns(fh.FracdiffWarning, match=r"sides cut the cell.*Solve the fine problem\.$"):
        fh.solve_homogenized(layered, cells, fh.TimeGrid(10.0), estimate=True)


@pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
@pytest.mark.parametrize("name", ["cut quick inclusions", "a laminate"])
def test_where_no_slab_can_be_solved_it_is_cruder_but_of_the_right_size(name):
    both = CASES[name]
    layered = replace(both.problem, medium=fh.Layers([(0.5, both.problem.medium)] * 2))
    cells = dict.fromkeys(["layer 1", "layer 2"], both.cell())
    u0 = fh.solve_homogenized(layered, cells, both.times, estimate=True)
    ratios = u0.error.parts["model"] / np.abs(u0.mass - both.fine().mass)
    assert (ratios > 1 / 5).all() and (ratios < 5).all()


@pytest.mark.long
def test_without_eps_the_output_says_that_nothing_can_be_said(cli):
    case = write_case('alpha = 1\ninitial = 1\nmedium.kappa = "2 + sin(2*pi*y1)"\ntime.end = 0.1')
    error = cli("run", case, "--json").json["homogenized"]["error"]
    assert error["parts"]["model"] is None and error["mass"][0] > 0
    assert "model's own error is unknown" in cli("run", case, "--overwrite").out


@pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
@pytest.mark.parametrize("initial", [0.0, 2.0])
def test_what_is_prescribed_has_no_error_and_raises_no_alarm(initial):
    laminate = fh.Medium.laminate([1, 0.1], [0.5, 0.5], dim=1)
    sides = {"x1_min": fh.Flux(1.0), "x1_max": fh.Flux(-1.0)}
    layers = fh.Layers([(1, 1.0), (1, laminate, 0.1)])
    problem = fh.Problem(
        domain=fh.Box([2]), medium=layers, alpha=1, initial=initial, boundary=sides
    )
    u0 = fh.solve(problem, fh.TimeGrid(100, save=[1, 100]), estimate=True)
    assert_allclose(u0.curves["out_x1_max"], [1, 100])
    assert_allclose([u0.error.mass, u0.error.curves["out_x1_max"]], 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
def test_a_prescribed_flux_has_no_model_error_beside_a_side_that_has():
    laminate = fh.Medium.laminate([1, 0.1], [0.5, 0.5], dim=1)
    sides = {"x1_min": fh.Flux(1.0)}
    problem = fh.Problem(domain=fh.Box([1]), medium=laminate, eps=0.25, alpha=1, boundary=sides)
    bars = fh.solve(problem, fh.TimeGrid(2.0), estimate=True).error.curves
    assert bars["out_x1_min"] < 1e-6 < 1e-3 < bars["out_x1_max"]
