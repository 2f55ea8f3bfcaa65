"""α < 1 against the ordinary explanations, and parameters that are uncertain in a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import closed_forms
from experiments import released
from support import write_case

CASE = """\
alpha = "order"
initial = 1
parameters = { order = 1, D = 1e-13, R = 1e-4 }
medium.kappa = "D"
domain = { coordinates = "spherical", size = ["R"] }
time.save = [1e3, 1e4, 1e5]
output = { figures = false, curves = { percent = "100 * fraction" } }

[fit]
data = "data.csv"
curve = "percent"
vary = { order = [0.2, 1], D = [1e-17, 1e-9] }
"""
TIMES = np.geomspace(20, 2e4, 15)
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def bead(z, radius=1e-4):
    return released(3, z, 5e-13, radius)


def with_store(z):
    keeping_up = 1 - 0.4 * z / (z + 1e-4)
    return keeping_up * bead(z * keeping_up)


TRUTHS = {
    "spread": lambda z: (
        sum(w * bead(z, 1e-4 * np.exp(0.6 * x)) for x, w in zip(SCORES, WEIGHTS)) / WEIGHTS.sum()
    ),
    "burst": lambda z: 0.1 + 0.9 * bead(z),
    "store": with_store,
}
FOUND = {"spread": {"spread": 0.6}, "burst": {"burst": 0.1}, "store": {"store_share": 0.4}}


def write_data(transform, alpha=1.0, noise=0.8, times=TIMES):
    values = 100 * closed_forms.inverse(transform, alpha, times)
    noisy = np.random.default_rng(1).normal(values, noise)
    np.savetxt("data.csv", np.c_[times, noisy], delimiter=",")


@pytest.mark.parametrize("name", TRUTHS)
def test_an_ordinary_explanation_is_named_and_written_as_a_case(name):
    write_data(TRUTHS[name])
    fit = fh.fit(write_case(CASE), "out")
    assert fit.verdict.p_value < 0.05 and fit.verdict.supported is False
    assert name in fit.verdict.rivals and "To rule out" in fit.verdict.text
    rival = fit.rivals[name]
    assert rival["parameters"] == pytest.approx(
        {"D": 5e-13} | FOUND[name] | ({"store_rate": 1e-4} if name == "store" else {}), rel=0.35
    )
    for other, found in fit.rivals.items():
        run = fh.run_case(f"out/rival-{other}.toml")
        assert_allclose(run.homogenized.curves["percent"], found["forecast"][0]["value"], rtol=1e-3)


def test_memory_beats_them_all_unless_they_are_left_out():
    write_data(lambda z: released(3, z, 4e-12, 1e-4), 0.75)
    fit = fh.fit(write_case(CASE))
    assert fit.verdict.supported and fit.verdict.rivals == []
    assert list(fit.rivals) == ["spread", "burst", "store"] and "burst" in str(fit)
    alone = fh.fit("case.toml", settings={"fit.rivals": False})
    assert alone.verdict.supported is None and not alone.rivals


def test_what_the_model_has_is_no_rival():
    write_data(TRUTHS["burst"])
    settings = {
        "parameters.b": 0.0,
        "fit.curve": "100 * (fraction + b * (1 - fraction) * (t > 0))",
        "fit.vary.b": [0, 0.5],
        "domain.sizes": {"scales": [1.1], "shares": [1]},
    }
    assert list(fh.fit(write_case(CASE), settings=settings).rivals) == ["store"]


@pytest.mark.long
def test_in_a_bath_the_rivals_are_problems_of_their_own():
    def sphere(order, D):
        domain, sides = fh.Box([1e-4], coordinates="spherical"), {"rest": fh.Reservoir(4e-11)}
        return fh.Problem(domain=domain, medium=D, alpha=order, initial=1.0, boundary=sides)

    ratio = 4e-11 / (4e-12 * np.pi / 3)
    share = closed_forms.inverse(lambda z: (1 + ratio) / (1 + ratio / with_store(z)), 1, TIMES)
    data = fh.Measurement(TIMES, np.random.default_rng(1).normal(share, 0.004))
    fit = fh.fit(sphere, data=data, vary={"order": (0.2, 1), "D": (1e-16, 1e-10)})
    assert "store" in fit.verdict.rivals and list(fit.rivals) == ["spread", "burst", "store"]
    assert fit.rivals["store"]["parameters"]["store_share"] == pytest.approx(0.4, rel=0.25)


def test_an_uncertain_radius_widens_the_interval_of_kappa_but_not_the_forecast():
    """Only D/R² is seen, so the variance of ln D grows by four times that of ln R."""
    write_data(bead, times=np.geomspace(20, 6000, 200))
    settings = {"alpha": 1, "fit.vary": {"D": [1e-17, 1e-9]}}
    sure = fh.fit(write_case(CASE), settings=settings)
    unsure = fh.fit(
        "case.toml", settings=settings | {"parameters.R": {"value": 1e-4, "factor": 1.1}}
    )
    own, wider = (np.diff(np.log(each.parameters["D"].interval))[0] / 2 for each in (sure, unsure))
    assert wider == pytest.approx(np.hypot(own, 1.972 * 2 * np.log(1.1)), rel=0.02)
    assert unsure.values["D"] == pytest.approx(sure.values["D"], rel=1e-3)
    bands = [each.summary["sets"][0]["forecast"][0] for each in (sure, unsure)]
    assert_allclose(*(np.subtract(b["upper"], b["lower"])[:2] for b in bands), rtol=0.1)


def test_a_prior_and_the_data_are_weighed_by_their_variances():
    write_data(bead)
    settings = {"alpha": 1, "fit.vary": {"D": [1e-17, 1e-9]}}
    plain = fh.fit(write_case(CASE), settings=settings).parameters["D"]
    prior = {"value": plain.value + plain.stderr, "sd": plain.stderr}
    found = fh.fit("case.toml", settings=settings | {"parameters.D": prior}).parameters["D"]
    assert (found.value - plain.value) / plain.stderr == pytest.approx(0.5, abs=0.03)
    assert found.stderr == pytest.approx(plain.stderr / np.sqrt(2), rel=0.05)


def test_a_size_that_is_uncertain_adds_to_the_error_of_kappa_in_quadrature():
    write_data(bead)
    settings = {"alpha": 1, "fit.vary": {"D": [1e-17, 1e-9]}}
    plain = fh.fit(write_case(CASE), settings=settings).parameters["D"]
    size = {"parameters.R": {"value": 1e-4, "sd": "1%"}}
    found = fh.fit("case.toml", settings=settings | size).parameters["D"]
    assert found.stderr == pytest.approx(np.hypot(plain.stderr, 0.02 * plain.value), rel=0.02)
