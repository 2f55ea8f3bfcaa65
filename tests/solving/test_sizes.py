"""Bodies of many sizes, against sums in the Laplace domain."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import closed_forms
from experiments import released
from support import write_case

BEADS = fh.Problem(
    domain=fh.Box([1.0], coordinates="spherical"),
    medium=1.0,
    alpha=1,
    initial=1.0,
    sizes=fh.Sizes.lognormal(0.5),
)
SIEVE = fh.Sizes([0.5, 1, 3], [2, 5, 3])
TIMES = np.array([0.001, 0.01, 0.1, 1])
GRID = fh.TimeGrid(1.0, save=TIMES)
VOLUME = 4 * np.pi / 3

CASE = """\
alpha = 1
initial = 1
parameters = { D = 1e-13, s = 0.5 }
medium.kappa = "D"
domain = { coordinates = "spherical", size = [1e-5], spread = "s" }
time.save = [1, 10, 100, 1000]
output.figures = false
"""


def of_sieve(z, **others):
    """s times the transform of the released share."""
    return sum(w * released(3, z, radius=r, **others) for r, w in zip(SIEVE.scales, SIEVE.shares))


@pytest.mark.parametrize(
    ("alpha", "values"),
    [
        (1, [0.116354, 0.334152, 0.748302, 0.985526]),
        (0.7, [0.296791, 0.550532, 0.819337, 0.957636]),
    ],
)
def test_a_lognormal_spread_meets_the_table_within_its_error_bar(alpha, values):
    u = fh.solve(replace(BEADS, alpha=alpha), GRID, estimate=True)
    assert_allclose(u.curves["fraction"], values, rtol=1e-4)
    assert (np.abs(u.curves["fraction"] - values) < u.error.curves["fraction"] + 5e-6).all()
    assert_allclose(u.mass + u.curves["out_x1_max"], VOLUME, rtol=1e-9)


def test_each_size_has_its_own_biot_number():
    u = fh.solve(replace(BEADS, alpha=0.7, sizes=SIEVE, boundary={"rest": fh.Transfer(2.0)}), GRID)
    exact = closed_forms.inverse(lambda z: of_sieve(z, transfer=2.0), 0.7, TIMES)
    assert_allclose(u.curves["fraction"], exact, rtol=1e-4)
    assert_allclose(u.curves["out_rest"], VOLUME * exact, rtol=1e-4)


@pytest.mark.parametrize(("alpha", "ratio"), [(1, 2.0), (0.6, 0.05)])
def test_bodies_share_a_reservoir(alpha, ratio):
    problem = replace(
        BEADS, alpha=alpha, sizes=SIEVE, boundary={"rest": fh.Reservoir(ratio * VOLUME)}
    )
    u = fh.solve(problem, GRID, estimate=True)
    bath = closed_forms.inverse(lambda z: of_sieve(z) / (ratio + of_sieve(z)), alpha, TIMES)
    assert_allclose(u.curves["reservoir_rest"], bath, rtol=1e-4)
    assert (np.abs(u.curves["reservoir_rest"] - bath) < u.error.curves["reservoir_rest"]).all()
    assert_allclose(u.curves["fraction"], bath * (1 + ratio), rtol=1e-4)
    assert_allclose(u.mass + ratio * VOLUME * u.curves["reservoir_rest"], VOLUME, rtol=1e-9)
    assert_allclose(u.evaluate([[1.0]], TIMES).ravel(), bath, rtol=1e-3)


@pytest.mark.parametrize("alpha", [1, 0.7])
def test_one_class_of_size_is_the_single_body_in_a_sampled_and_flushed_bath(alpha):
    bath = fh.Reservoir(3.0, 0.1, fh.Samples([0.01, 0.05], [2.0, 1.0]), flush=4.0, fresh=0.2)
    single = replace(
        BEADS, alpha=alpha, sizes=None, boundary={"rest": bath}, stores=[fh.Store(1, 9)]
    )
    grid = fh.TimeGrid(1.0, save=[0, 0.01, 0.011, 0.1, 1])
    u, many = fh.solve(single, grid), fh.solve(replace(single, sizes=fh.Sizes([1], [1])), grid)
    assert list(many.curves) == list(u.curves)
    for name, curve in u.curves.items():
        assert_allclose(many.curves[name], curve, rtol=1e-3, atol=1e-12, err_msg=name)


def test_thresholds_and_the_steady_state_are_those_of_all_the_bodies():
    limits = {"third": lambda fraction: fraction > 0.334152}
    u = fh.solve(BEADS, fh.TimeGrid(inf, save=[1, inf]), thresholds=limits)
    assert u.info["thresholds"]["third"] == pytest.approx(0.01, rel=1e-3)
    assert u.curves["out_x1_max"][-1] == pytest.approx(VOLUME)


def test_a_case_runs_and_its_fit_finds_the_spread(cli, tmp_path):
    values = [0.116354, 0.334152, 0.748302, 0.985526]
    assert cli("run", write_case(CASE), "-o", "out").status == 0
    assert_allclose(fh.load("out").homogenized.curves["fraction"], values, rtol=1e-4)
    np.savetxt(tmp_path / "data.csv", np.c_[1e3 * TIMES, values], delimiter=",")
    fit = 'fit = { data = "data.csv", vary = { D = [1e-15, 1e-11], s = [0, 1] } }\n'
    found = cli("fit", write_case(CASE + fit), "--set=parameters.s=0.1", "--json").json
    assert found["parameters"]["s"]["value"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["domain.spread=30"], ["ln(size)", "0.3"]),
        (["domain.sizes={ scales = [1], shares = [1] }"], ["either spread or sizes"]),
        (["output.probes={ middle = [0] }"], ["Probes", "spread of sizes"]),
        (["time.steps=10"], ["steps", "spread of sizes"]),
        (["boundary.rest={ transfer = 1e-8 }", 'initial="x < 5e-6"'], ["function of x"]),
        (["boundary.rest={ reservoir = 1e-14 }", "decay=1e-3"], ["reservoir and decay"]),
    ],
)
def test_what_it_does_not_serve_is_refused_by_name(cli, settings, words):
    cli("run", write_case(CASE), *(f"--set={each}" for each in settings)).refuses(*words)
