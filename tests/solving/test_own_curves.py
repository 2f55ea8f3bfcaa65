"""Curves of the user's own, and thresholds."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from terms.test_nonlinear import film

import fracdiff_homog as fh

from closed_forms import slab

CASE = """
alpha = 1
initial = 1
parameters = { D = 1, M0 = 0.5 }
signals.gain = { times = [0, 0.3], values = [1, 2], interpolation = "hold" }
medium.kappa = "D"
domain.size = [1]
boundary = { x1_min = { value = 0 }, x1_max = { flux = 0 } }
time = { save = [0.1, 0.3, 1] }
[output]
figures = false
curves = { dose = "100 * out_x1_min / M0", reading = "gain * dose" }
thresholds = { early = "dose > 2", limit = "dose > 100", never = "mass < 0", always = "mass > 0" }
"""


def released(t):
    return 1 - slab(np.atleast_1d(t))[1]


def time_to(share):
    return optimize.brentq(lambda t: released(t)[0] - share, 1e-6, 5)


def test_a_case_prints_them_with_their_errors(cli):
    Path("case.toml").write_text(CASE)
    run = fh.run_case("case.toml", "out")
    u, part, dose = run.homogenized, run.summary["homogenized"], 200 * released([0.1, 0.3, 1])
    assert list(u.times) == [0.1, 0.3, 1] == list(fh.load("out").homogenized.times)
    assert_allclose(u.curves["dose"], dose, rtol=1e-5)
    assert_allclose(u.curves["reading"], [1, 2, 2] * dose, rtol=1e-5)
    assert_allclose(u.error.curves["dose"], 200 * u.error.curves["out_x1_min"], rtol=1e-4)
    right = {"early": np.pi / 4 * 0.01**2, "limit": time_to(0.5), "never": np.inf, "always": 0}
    assert part["thresholds"] == pytest.approx(right, rel=1e-3)
    assert (
        abs(part["thresholds"]["early"] - right["early"])
        < 3 * part["threshold_errors"]["early"] + 1e-9
    )
    assert "not by the end" in str(run) and "reading" in Path("out/curves.csv").read_text()


@pytest.mark.parametrize("method", ["auto", "compressed"])
def test_in_python_they_are_functions_of_the_curves_by_name(method):
    u = fh.solve(
        film(1.0, 0.0),
        fh.TimeGrid(1.0),
        method=method,
        curves={"pace": lambda fraction, t: fraction / t},
        thresholds={"half": lambda mass: mass < 0.5},
    )
    assert u.curves["pace"] == pytest.approx(released(1.0), rel=1e-3)
    assert u.info["thresholds"]["half"] == pytest.approx(time_to(0.5), rel=1e-3)


def test_a_fit_takes_them_and_gives_a_threshold_its_interval():
    times = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.8])
    noise = np.random.default_rng(0).normal(0, 1, len(times))
    readings = 200 * released(times) * (1 + (times >= 0.3)) + noise
    rows = "".join(f"{1000 * t:g},{y}\n" for t, y in zip(times, readings))
    Path("data.csv").write_text("ms,y\n" + rows)
    fit = '[fit]\ndata = "data.csv"\ntime_scale = 1e-3\ncurve = "reading"\nvary = { D = [0.1, 10] }'
    Path("case.toml").write_text(CASE + fit)
    found = fh.fit("case.toml")
    low, high = found.parameters["D"].interval
    assert low < 1 < high < 1.05
    assert_allclose(found.derived["limit"]["interval"], time_to(0.5) / np.array([high, low]), 2e-3)
    assert found.derived["never"]["value"] == np.inf and "limit" in str(found)
    by_signal = fh.fit(
        "case.toml", settings={"fit.curve": "gain * 200 * fraction", "output.thresholds": None}
    )
    assert by_signal.values["D"] == pytest.approx(found.values["D"], rel=1e-4)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("curves.dose=out_x2_min", "unknown name 'out_x2_min'"),
        ("curves.mass=2*t", "cannot be called mass"),
        ("curves.D=2*t", "cannot be called 'D'"),
        ("thresholds.limit=dose", "must be a condition"),
    ],
)
def test_bad_ones_are_refused(cli, setting, words):
    Path("case.toml").write_text(CASE)
    cli("run", "case.toml", f"--set=output.{setting}").refuses(words)


def test_a_curve_that_the_problem_lacks_costs_no_other():
    Path("case.toml").write_text(CASE)
    with pytest.warns(fh.FracdiffWarning, match="no reacted for the curve lost"):
        run = fh.run_case(
            "case.toml", settings={"output.curves.lost": "reacted", "output.thresholds": None}
        )
    assert np.isnan(run.homogenized.curves["lost"]).all() and run.homogenized.curves["dose"].all()


@pytest.mark.long
def test_the_error_of_a_threshold_covers_the_line_between_two_times():
    slab = fh.Problem(domain=fh.Box([2e-3]), medium=1e-10, alpha=1, initial=1.0)
    limit = {"gone": lambda mass: mass < 2e-5}
    info = fh.solve(slab, fh.TimeGrid(1e6), thresholds=limit, estimate=True).info
    right = np.log(800 / np.pi**2) * 4e4 / np.pi**2  # By then only the first sine is left.
    assert abs(info["thresholds"]["gone"] - right) < info["threshold_errors"]["gone"] < 1e-3 * right
