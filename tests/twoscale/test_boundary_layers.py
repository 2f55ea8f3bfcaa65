"""The corrected approximation: U1 with its boundary layers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from media_cases import case, hill, shifted_square, wave
from support import ROOT, mesh_disc, read_with_vtk

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")


def rates(problem, eps, cells=8, times=None):
    times = times or fh.TimeGrid(0.2)
    study = fh.convergence_study(problem, times, eps, cells_per_period=cells, boundary_layers=True)
    return study["rates"]["corrected"], study["rates"]["first_order"]


@pytest.mark.exhaustive
def test_on_the_shifted_cell_it_has_the_full_rates(cli):
    options = ["--set=homogenized.boundary_layers=true", "--json", "--alpha=0.5", "--alpha=0.9"]
    periods = [f"--eps=1/{n}" for n in (8, 16, 32)]
    for sweep in cli("study", ROOT / "demos/shifted_cell.toml", *periods, *options).json[
        "by_alpha"
    ]:
        corrected = sweep["rates"]["corrected"]
        assert min(corrected["h1_semi"]) > 0.9 and min(corrected["l2"]) > 1.7


def ramp(x, t):
    return t * (1 + x[1] ** 2)


SIDES = {
    "values": {},
    "values that vary": {"rest": fh.Dirichlet(ramp)},
    "fluxes": {"x1_min": fh.Dirichlet(), "x1_max": fh.Flux(1.0), "rest": fh.Flux()},
}


@pytest.mark.exhaustive(but=["smooth-values", "porous-fluxes", "smooth-values that vary"])
@pytest.mark.long
@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize(
    "medium", [fh.Medium.from_function(wave), shifted_square(0.0, 0.375)], ids=["smooth", "porous"]
)
def test_it_restores_the_first_order_in_h1(medium, sides):
    problem = case(medium, 1.0, initial=hill, boundary=SIDES[sides]).problem
    corrected, plain = rates(problem, [1 / 8, 1 / 16], times=fh.TimeGrid(0.2, 10))
    assert corrected["h1_semi"][0] > 0.9
    if sides == "values":
        assert corrected["l2"][0] > 1.7 > plain["l2"][0]
    else:
        assert plain["h1_semi"][0] < 0.9


def test_in_1d_it_has_the_steady_state_of_a_period_cut_short():
    medium, sides = fh.Medium.laminate([1e-12, 1e-13], dim=1), {"x1_min": fh.Dirichlet(1.0)}
    domain = fh.Box([1.03e-3], [2e-5])
    wall = fh.Problem(domain=domain, medium=medium, eps=1e-4, alpha=1, boundary=sides)
    cell, x = fh.homogenize(medium), np.linspace(2e-5, 1.05e-3, 104)
    u0 = fh.solve_homogenized(wall, cell, fh.TimeGrid(1e9))
    resistance = np.r_[0, np.cumsum(1 / medium.kappa([(x[1:] + x[:-1]) / 2e-4]))]
    corrected = fh.first_order(u0, cell, boundary_layers=True)
    assert_allclose(corrected.evaluate([x]), 1 - resistance / resistance[-1], atol=1e-8)


@pytest.mark.parametrize("side", ["x1_min", "x1_max", "rest"])
def test_a_reservoir_and_the_body_end_at_their_common_mean(side):
    sides = {"rest": fh.Flux()} | {side: fh.Reservoir(0.5, 1.0)}
    medium = fh.Medium.laminate([1, 0.1], dim=1)
    both = case(medium, 1 / 8, 1, (100,), initial=0.5, boundary=sides)
    corrected = fh.first_order(both.homogenized(), both.cell(), boundary_layers=True)
    assert_allclose(corrected.evaluate([[0, 0.3, 1]]), (0.5 + 0.5) / 1.5, rtol=1e-6)


@pytest.mark.long
def test_a_run_writes_it_on_a_window_at_a_side_where_it_meets_the_value():
    settings = {"homogenized.boundary_layers": True, "medium.eps": 1 / 64, "medium.cells": 32}
    run = fh.run_case(ROOT / "demos/shifted_cell.toml", "out", settings=settings)
    on_side = [np.zeros(33), 0.5 + np.arange(33) / 2048]
    missed = np.abs(run.first_order.evaluate(on_side)).max()
    assert np.abs(fh.load("out").corrected.evaluate(on_side)).max() < 0.01 * missed
    assert list(read_with_vtk("out/corrected.xdmf")) == run.summary["times"]


@pytest.mark.long
def test_where_it_does_not_apply_it_is_refused():
    both = case(fh.Medium.from_function(wave), 1 / 4, times=(1,), cells=8)
    for change, words in (
        ({"domain": mesh_disc("square.msh", h=0.3)}, "for boxes"),
        ({"boundary": {lambda x: x[0] < 0.5: fh.Flux()}}, "one condition on each whole side"),
    ):
        u0 = fh.solve_homogenized(replace(both.problem, **change), both.cell(), both.times)
        with pytest.raises(fh.InputError, match=words):
            fh.first_order(u0, both.cell(), boundary_layers=True)
