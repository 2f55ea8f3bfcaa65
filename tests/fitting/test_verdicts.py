"""What a fit says of its own quality, and which rows count."""

from pathlib import Path

import numpy as np
import pytest
from fitting.films import ODD, ONLY_D, RELEASE, TIMES, film_case, fit, released, table
from pytest import approx
from scipy import optimize, stats

import fracdiff_homog as fh

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
BOTH = RELEASE + "vary = { order = [0.2, 1], D = [1e-9, 100] }\n"


@pytest.mark.long
def test_no_verdict_while_the_fit_at_order_one_is_on_a_bound():
    """The data are Fickian, with a D below its bounds."""
    t = np.geomspace(1e3, 3e6, 20)
    keys = "vary = { order = [0.2, 1], D = [1e-7, 1] }"
    verdict = fit(RELEASE + keys, table(t, released(7e-8, t), 0.005))["verdict"]
    assert verdict["supported"] is None and "has D on a bound" in verdict["text"]


def test_a_flat_line_through_rising_data_is_poor_and_the_clock_is_blamed():
    found = fit(ONLY_D, table(1000 + TIMES, released(1)))
    assert found["poor"] and found["r2"] < 0.01
    assert (
        found["warnings"][0].startswith("The fit is poor") and "time_zero" in found["warnings"][0]
    )


@pytest.mark.long
def test_percentages_against_a_fraction_are_blamed_on_their_units():
    assert "other units" in fit(ONLY_D, table(TIMES, 100 * released(1)))["warnings"][0]


def test_a_sigma_that_is_the_column_of_times_gets_a_warning():
    with pytest.warns(fh.FracdiffWarning, match="sigma is the column of times"):
        fit(ONLY_D + "sigma = 1", table(TIMES, released(1), 0.003))


@pytest.mark.long
def test_an_s_shaped_release_is_poor_and_gets_no_verdict():
    t = np.linspace(0, 30, 16)
    found = fit(BOTH, table(t, 1 / (1 + np.exp(-(t - 15) / 2)), 0.01))
    assert found["verdict"]["supported"] is None and "poor" in found["verdict"]["text"]
    assert "rise late" in found["warnings"][0]


@pytest.mark.long
def test_a_dense_log_that_the_model_misses_is_poor_at_a_higher_r2():
    t = np.linspace(0, 3, 400)
    found = fit(ONLY_D, table(t, -np.expm1(-2 * t), 1e-3))
    assert 0.9 < found["r2"] < 0.99 and found["poor"]


@pytest.mark.long
def test_r2_rmse_and_chi2_are_those_of_the_textbook():
    sigma = np.linspace(0.005, 0.02, 12)
    values = released(1) + sigma * np.random.default_rng(0).normal(size=12)
    found = fit(ONLY_D + "sigma = 3\nweight = 4", table(TIMES, values, sd=sigma))
    misfit = values - released(found["parameters"]["D"]["value"])
    chi2, mean = np.sum((misfit / sigma) ** 2), np.average(values, weights=sigma**-2)
    assert found["reduced_chi2"] == approx(chi2 / 11, rel=1e-3) and not found["warnings"]
    assert found["rmse"] == approx(np.sqrt(np.mean(misfit**2)), rel=1e-3)
    assert 1 - found["r2"] == approx(chi2 / np.sum(((values - mean) / sigma) ** 2), rel=1e-3)
    assert "reduced_chi2" not in fit(ONLY_D, table(TIMES, values))
    (warning,) = fit(ONLY_D + "sigma = 3", table(TIMES, values, sd=sigma / 10))["warnings"]
    assert warning.startswith("χ²/ν")


@pytest.mark.long
def test_a_sigma_of_zero_takes_the_least_of_the_others():
    times, sigma = np.r_[0, TIMES], np.r_[0, 0.01 * np.ones(12)]
    values = np.r_[0, released(1) + 0.01 * np.random.default_rng(0).normal(size=12)]
    plain = fit(ONLY_D + "sigma = 3", table(times, values, sd=sigma))
    assert not plain["warnings"]
    sigma[5] = 0
    found = fit(ONLY_D + "sigma = 3", table(times, values, sd=sigma))
    assert found["parameters"] == plain["parameters"] and "0 in 1 row" in found["warnings"][0]
    assert "reduced_chi2" not in fit(ONLY_D + "sigma = 3", table(times, values, sd=0 * sigma))


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 0.7])
def test_a_row_that_no_parameter_changes_is_no_degree_of_freedom(first):
    def film(order, D, burst=0):
        return fh.Problem(domain=fh.Box([2e-4]), medium=D, alpha=order, initial=1.0)

    def result(start, curve="100 * fraction", **more):
        times, values = [60, 300, 1200, 3600, 14400, 86400], [5.1, 8.4, 14.6, 20.8, 34.5, 61.0]
        data = fh.Measurement([0] * len(start) + times, start + values, curve)
        return fh.fit(film, data=data, vary={"order": (0.2, 1), "D": (1e-16, 1e-8), **more})

    with_row, without = result([first]), result([])
    assert with_row.parameters["order"].interval == approx(
        without.parameters["order"].interval, 1e-4
    )
    assert with_row.summary["degrees_of_freedom"] == 4
    assert with_row.best.squares == approx(without.best.squares + first**2, rel=1e-4)
    if first:
        assert (
            result([first], "burst + 100*fraction", burst=(0, 9)).summary["degrees_of_freedom"] == 4
        )


def test_a_point_on_a_side_with_a_given_value_is_no_degree_of_freedom():
    x = np.linspace(0, 0.5, 8)
    u = 4 / ODD * np.exp(-0.05 * ODD**2) @ np.sin(np.outer(ODD, x))
    case = ONLY_D.replace("[fit]", "[fit]\nposition = 1\nage = 1")
    assert fit(case, table(x, u, 0.01))["degrees_of_freedom"] == 8 - 1 - 1


@pytest.mark.long
@pytest.mark.parametrize(
    "above", ["t,y\n0.1,0\n0.2,0\nRun 2\n", "y,t\n<0.1,1\nn/a,2\n\n", "t,y\n1,2\n3,4\n5,6\n"]
)
def test_rows_picks_one_of_several_tables(above):
    data = above + table(TIMES, released(1), 0.001) + "Run 3\nt,y\n1,broken\n"
    found = fit(ONLY_D + 'rows = [6, 17]\ntime = "t"\nvalue = "y"', data)
    assert found["parameters"]["D"]["value"] == approx(1, rel=5e-3) and found["warnings"] == []


def test_a_bad_cell_within_rows_is_still_refused():
    with pytest.raises(fh.InputError, match="row 7: 'oops'"):
        fit(ONLY_D + "rows = [5, 9]", "t,y\n1,x\nt,y\n\n1,0.1\n2,0.2\n3,oops\n4,0.4\n5,0.5\n")


def following(t):
    """The mass of a film whose faces follow 1 − exp(−t/2), with D = 0.0025."""
    rates = 0.0025 * ODD**2
    lag = (np.exp(-t[:, None] / 2) - np.exp(-np.outer(t, rates))) / (2 * rates - 1)
    return 1 - np.exp(-t / 2) - lag @ (8 / ODD**2)


@pytest.mark.long
@pytest.mark.parametrize("value", ["1 - exp(-t/2)", "1 - exp(-t/2 + 1e-9*x*t)"])
def test_the_error_of_the_steps_is_small_or_warned_of(value):
    """The second value is no product, and so has to take the steps."""
    t = np.geomspace(1, 1000, 20)
    more = f'[boundary]\nrest = {{ value = "{value}" }}\n[time]\nend = 1000\nsteps = 100'
    keys = 'curve = "mass"\nvary = { D = [1e-5, 10] }'
    found = fit(film_case("", more) + keys, table(t, following(t), 0.003))
    is_warned = any("error of the time steps" in warning for warning in found["warnings"])
    assert is_warned == ("x*t" in value)
    assert is_warned or found["parameters"]["D"]["value"] == approx(0.0025, rel=0.02)


def test_a_coarse_mesh_that_would_pass_for_anomalous_diffusion_gets_no_verdict():
    t = np.geomspace(1e-4, 0.1, 15)
    data = table(t, released(1, t), 0.002)
    found = fit(BOTH.replace("[fit]", "[homogenized]\ncells = 4\ndegree = 1\n[fit]"), data)
    assert any("error of the mesh is large" in warning for warning in found["warnings"])
    assert not found["verdict"]["supported"]
    assert all(p["interval"][0] <= 1 <= p["interval"][1] for p in found["parameters"].values())
    found = fit(BOTH.replace("[fit]", "[homogenized]\ncells = 200\n[fit]"), data)
    assert not any("mesh" in warning for warning in found["warnings"])


@pytest.mark.long
def test_a_slow_phase_that_the_classical_model_leaves_out_is_named():
    medium = (
        'shape = "square"\nphases = { inclusion = "1e-5*D", matrix = "D" }\neps = 0.125\ncells = 8'
    )
    case = ONLY_D.replace('kappa = "D"', medium).replace("[1]", "[1, 1]")
    case = case.replace("[fit]", "[boundary]\nx2_min.flux = 0\nx2_max.flux = 0\n[fit]")
    classical = case.replace("[fit]", '[homogenized]\nmodel = "classical"\n[fit]')
    found = fit(classical, table(TIMES, released(1), 0.003))
    assert found["model"] == "classical"
    assert any("error of homogenization is large" in warning for warning in found["warnings"])
    assert not Path("results").exists()


@pytest.mark.long
def test_a_fit_takes_the_model_with_memory_where_a_phase_is_slow():
    """The data are of the fine problem at α = 1, whose tail the classical model takes for α < 1."""

    def film(order, D):
        medium = fh.Medium.square(inclusion=1e-4 * D, matrix=D)
        sides = {"x2_min": fh.Flux(0.0), "x2_max": fh.Flux(0.0)}
        body = {"domain": fh.Box([1, 1 / 16]), "initial": 1.0, "boundary": sides}
        return fh.Problem(medium=medium, eps=1 / 16, alpha=order, **body)

    t = np.geomspace(0.02, 3, 10)
    fine = fh.solve_fine(film(1, 1), fh.TimeGrid(3, save=t), accuracy=0.01).curves["fraction"]
    vary = {"order": (0.5, 1), "D": (0.1, 10)}
    found = fh.fit(film, data=fh.Measurement(t, fine), vary=vary, accuracy=0.01, rivals=False)
    assert found.summary["model"] == "memory" and ", with memory" in str(found)
    assert found.values == approx({"order": 1, "D": 1}, rel=0.05)


@pytest.mark.long
def test_a_band_reaches_its_extreme_along_the_bound_at_order_one():
    """With α just below 1 at the optimum, the latest release is highest at α = 1 with a large D."""
    times, late = np.geomspace(1e-3, 0.1, 12), 0.6
    values = released(0.96, times**0.985) + 0.008 * (-1) ** np.arange(12)
    summary = fit(BOTH + f"[time]\nend = {late}", table(times, values))
    order = summary["parameters"]["order"]
    assert order["value"] < order["interval"][1] == 1
    # That release goes nearly wholly with α, whose bound then adds half a degree of freedom.
    allowed = summary["squares"] * (1 + 1.5 * stats.f.ppf(0.95, 1.5, 10) / 10)
    at_one = summary["fickian"]["parameters"]["D"]["value"]
    largest = optimize.brentq(
        lambda D: sum((released(D, times) - values) ** 2) - allowed, at_one, 9
    )
    low, high = (released(D, [late])[0] for D in (at_one, largest))
    assert summary["sets"][0]["forecast"][0]["upper"] == approx([high], abs=0.1 * (high - low))
