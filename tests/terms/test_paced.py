"""Flows that stop or turn, and sides that open and close."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from terms.test_nonlinear import film, imbalance

import fracdiff_homog as fh

from support import COMMAND, launch

STOPPED = """
alpha = 1
parameters = { rate = 0.5 }
domain.size = [1]
boundary = { x1_min = { inflow = 1 }, x1_max = { outflow = true } }
time.save = [1.5, 5.5, 6]
output = { probes = { outlet = [1] }, figures = false }
[medium]
kappa = 1e-4
capacity = 0.6
dispersivity = 0.014
stores = [{ capacity = 0.4, rate = "rate" }]
velocity = ["t < 1.5 | t > 5.5"]
"""


@pytest.mark.long(but=["1"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_stopped_column_loses_to_its_store_and_keeps_its_mass(ranks, cli):
    """The values are from finite volumes and the matrix exponential."""
    Path("case.toml").write_text(STOPPED)
    run = "run", "case.toml", "--json"
    found = cli(*run).json if ranks == 1 else json.loads(launch(2, [*COMMAND, *run]).stdout)
    curves = found["homogenized"]["curves"]
    assert_allclose(curves["outlet"], [0.87861, 0.66147, 0.80429], rtol=1e-3)
    assert_allclose(curves["mass"], [0.73158, 0.73158, 0.86891], rtol=1e-3)
    assert_allclose(
        np.add(curves["out_x1_min"], curves["out_x1_max"]), -np.array(curves["mass"]), 1e-9
    )


def column(velocity, **data):
    sides = {"x1_min": fh.Inflow(1.0), "x1_max": fh.Outflow()}
    return film(
        **{"medium": 0.0, "velocity": [velocity], "dispersivity": 0.05, "boundary": sides} | data
    )


def test_without_diffusion_only_the_volume_that_has_passed_counts():
    pumped = fh.Signal([0, 1000], [0, 2e-3])
    varied = fh.solve(column(pumped), fh.TimeGrid(1000.0, save=[500, 1000]))
    assert_allclose(varied.mass, fh.solve(column(1.0), fh.TimeGrid(1.0, save=[0.25, 1])).mass, 1e-3)


@pytest.mark.parametrize("alpha", [1.0, 0.7])
def test_a_flow_that_runs_backwards_swaps_its_inlet_and_its_outlet(alpha):
    times, data = fh.TimeGrid(0.5), {"start": 1.0, "alpha": alpha, "medium": 0.01}
    turned = fh.solve(column(fh.Signal([0], [-1.0]), **data), times)
    sides = {"x1_min": fh.Outflow(), "x1_max": fh.Inflow(0.0)}
    assert_allclose(turned.mass, fh.solve(column(-1.0, boundary=sides, **data), times).mass, 1e-3)
    assert imbalance(turned) < 1e-9


@pytest.mark.long
def test_what_is_pushed_in_and_pulled_back_comes_out_again():
    sharp = column(fh.Signal([0, 0.3], [1, -1], "hold"), isotherm=lambda u: u + np.sqrt(u))
    u = fh.solve(
        replace(sharp, dispersivity=0.01), fh.TimeGrid(3.0, save=[0.3, 3], accuracy=0.01), 50
    )
    assert u.mass[0] == pytest.approx(0.3) and 0 < u.mass[1] < 0.03 and imbalance(u) < 1e-9


def test_a_side_that_opens_for_a_while_lets_a_stirred_body_exchange_for_that_long():
    door = fh.Transfer(fh.Signal([0, 600, 4200], [0, 2e-7, 0], "hold"), 0.5)
    body = film(2.0, length=1e-3, medium=1e-4, boundary={"x1_min": door, "x1_max": fh.Flux()})
    u = fh.solve(body, fh.TimeGrid(9000.0, save=[600, 2400, 9000]), 4)
    assert_allclose(u.mass, 1e-3 * (0.5 + 1.5 * np.exp(-2e-4 * np.array([0, 1800, 3600]))), 1e-3)
    assert imbalance(u) < 1e-9


@pytest.mark.long
def test_the_components_of_a_case_share_their_factor(cli):
    sides = "{rest={inflow=0}}"
    plane = [
        "domain.size=[1,1]",
        f"boundary={sides}",
        "output.probes=",
        "homogenized.cells=4",
        "initial=1",
    ]
    Path("case.toml").write_text(STOPPED)
    run = ["run", "case.toml", "--overwrite", *(f"--set={each}" for each in plane)]
    found = cli(*run, '--set=medium.velocity=["0.2*(t<1.5)", "-0.1*(t<1.5)"]', "--json").json
    steady = cli(*run, "--set=medium.velocity=[0.2, -0.1]", "--json").json
    assert_allclose(found["homogenized"]["mass"], steady["homogenized"]["mass"][0], 1e-3)
    cli(*run, '--set=medium.velocity=["t<1", "t<2"]').refuses("one factor g(t)")


@pytest.mark.slow
def test_a_fit_of_a_stopped_flow_gives_back_its_exchange_rate():
    Path("data.csv").write_text("t,c\n1.5,0.87861\n5.5,0.66147\n6,0.80429\n")
    fit = '[fit]\ndata = "data.csv"\ncurve = "outlet"\nvary = { rate = [0.05, 5] }\n'
    Path("case.toml").write_text(STOPPED + fit)
    found = fh.fit("case.toml", settings={"parameters.rate": 2})
    assert found.values["rate"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("h", "words"),
    [(lambda x, t: t, r"product g\(t\) h\(x\)"), (fh.Signal([0, 1], [1, -1]), "negative at some")],
)
def test_other_transfers_are_refused(h, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(film(boundary={"rest": fh.Transfer(h)}), fh.TimeGrid(1.0), 4)
