"""Uncertain parameters and sweeps, against the series for a film."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import closed_forms
from support import COMMAND, launch, write_case

CASE = """\
alpha = 1
initial = "C"
parameters = { D = 1e-13, L = 1e-4, C = 5 }
medium.kappa = "D"
domain.size = ["L"]
boundary.x1_min = { flux = 0 }
time.save = [0, 1e3, 1e4, 1e5, 1e6]
output = { figures = false, thresholds = { half = "fraction > 0.5", never = "fraction > 2" } }
"""
TIMES = np.array([1e3, 1e4, 1e5, 1e6])
HALF = 0.196731  # κt/L² at which half has left.
EDGES = ("lower", "median", "upper")


def out(D, L=1e-4, C=5.0):
    """With a row for each set of parameters."""
    D, L, C = (each[:, None] for each in np.broadcast_arrays(np.atleast_1d(D), L, C))
    tau = D * TIMES / L**2
    return C * L * closed_forms.slab(tau.ravel())[0].reshape(tau.shape)


def test_the_band_of_one_lognormal_kappa_is_the_runs_at_its_quantiles():
    settings = {"parameters.D": {"value": 1e-13, "factor": 2}}
    found = fh.run_case(write_case(CASE), settings=settings).summary["uncertain"]
    kappas = 1e-13 * 2 ** np.array([-1.959964, 0, 1.959964])
    assert_allclose([found["curves"]["out_x1_max"][k][1:] for k in EDGES], out(kappas), rtol=3e-3)
    assert_allclose(
        [found["thresholds"]["half"][k] for k in EDGES[::-1]], HALF * 1e-8 / kappas, 5e-3
    )
    assert found["thresholds"]["never"]["lower"] == np.inf
    assert found["shares"]["D"] == pytest.approx(1, abs=0.02)


def test_three_parameters_agree_with_many_samples_of_the_series():
    def film(D, L, C):
        sides = {"x1_min": fh.Flux(0)}
        return fh.Problem(domain=fh.Box([L]), medium=D, alpha=1, initial=C, boundary=sides)

    given = {
        "D": fh.Uncertain(1e-13, factor=2),
        "L": fh.Uncertain(1e-4, 1e-5),
        "C": fh.Uncertain(5, 0.8),
    }
    (run,) = fh.sweep(film, fh.TimeGrid(1e6, save=TIMES), given)
    band = run["uncertain"]["curves"]["out_x1_max"]

    def exact(scores):
        return out(1e-13 * 2 ** scores[0], 1e-4 + 1e-5 * scores[1], 5 + 0.8 * scores[2])

    samples = exact(np.random.default_rng(0).normal(size=(3, 40_000)))
    assert_allclose([band[k] for k in EDGES], np.quantile(samples, [0.025, 0.5, 0.975], 0), 0.02)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights = weights / weights.sum()
    grid = exact(np.reshape(np.meshgrid(nodes, nodes, nodes, indexing="ij"), (3, -1)))
    for axis, name in enumerate(given):
        means = weights @ (weights @ np.moveaxis(grid.reshape(15, 15, 15, -1), axis, 0))
        share = weights @ (means - weights @ means) ** 2 / samples.var(axis=0)
        assert_allclose(band["shares"][name], share, atol=0.05)


def test_values_that_fail_are_left_out_with_a_warning():
    settings = {"parameters.D": {"value": 1e-13, "sd": 6e-14}, "output.thresholds": {}}
    with pytest.warns(fh.FracdiffWarning, match=r"leave out [45]\.\d%.*give factor"):
        fh.run_case(write_case(CASE), settings=settings)


def test_a_sweep_has_a_row_for_each_combination_and_time_and_loses_none_to_a_failure(cli):
    case = write_case(
        CASE + "sweep = { L = [1e-4, -1, 2e-4], D = { from = 1e-13, to = 3e-13, count = 2 } }"
    )
    done = cli("run", case, "-o", "out", "--set=output.figures=true")
    assert done.status == 0 and "L = -1, D = 1e-13 there is no result" in done.err
    assert "could not be drawn" not in done.err and Path("out/figures/sweep.png").exists()
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text("utf-8").splitlines()))
    assert len(rows) == 4 * 5 + 2 and sum(bool(row["failed"]) for row in rows) == 2
    table = {
        k: np.array([float(r[k]) for r in rows if not r["failed"]]).reshape(4, 5)
        for k in ("L", "D", "out_x1_max", "half")
    }
    assert_allclose(table["out_x1_max"][:, 1:], out(table["D"][:, 0], table["L"][:, 0]), rtol=1e-3)
    assert_allclose(table["half"], HALF * table["L"] ** 2 / table["D"], rtol=1e-3)
    assert "failed" in cli("run", case, "-o", "out", "--resume").out


@pytest.mark.long
def test_a_sweep_with_bands_is_the_same_on_two_ranks():
    case = write_case(
        CASE.replace("D = 1e-13", "D = { value = 1e-13, factor = 2 }") + "sweep.L = [1e-4, 2e-4]"
    )
    two = json.loads(launch(2, [*COMMAND, "run", case, "--json"]).stdout)
    one = fh.run_case(case).summary
    for a, b in [(one, two), *zip(one["sweep"], two["sweep"])]:
        assert_allclose(*(each["uncertain"]["curves"]["mass"]["upper"] for each in (a, b)), 1e-9)
    upper = two["sweep"][1]["uncertain"]["curves"]["out_x1_max"]["upper"][1:]
    assert_allclose(upper, out(1e-13 * 2**1.959964, 2e-4)[0], rtol=3e-3)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("sweep.l=[1]", ["[sweep]", "lacks", "'L'"]),
        ("sweep.L=[]", ["no values for L"]),
        ("sweep.L={ from = 1, to = 2 }", ["from, to and count"]),
        ("parameters.D={ value = 1e-13 }", ["parameter D", "sd or factor"]),
        ("parameters.D={ value = 1e-13, factor = 0.5 }", ["above 1"]),
        ("parameters.D={ mean = 1e-13, sd = 1 }", ["value = 5e-6"]),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, setting, words):
    cli("run", write_case(CASE), "--set", setting).refuses(*words)
