"""The amounts balance the mass, and each of them is right."""

import json
import math
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import experiments
from closed_forms import inverse
from support import launch

BALANCES = Path(__file__).with_name("balances.py")
CLOSED = {"rest": fh.Flux(0.0)}
SLAB = fh.Problem(domain=fh.Box([1.0]), medium=1.0, alpha=0.6, initial=1.0)


@pytest.fixture(scope="module")
def by_ranks():
    two = json.loads(launch(2, [sys.executable, BALANCES]).stdout)
    return runpy.run_path(str(BALANCES))["curves"](), two


@pytest.mark.slow
def test_the_amounts_balance_the_mass_for_every_method_on_1_and_2_ranks(by_ranks):
    for name, curves in (*by_ranks[0].items(), *by_ranks[1].items()):
        lost = sum(np.array(v) for k, v in curves.items() if k.startswith(("out_", "reacted")))
        mass = curves["mass"][0] + np.array(curves["produced"]) - lost
        assert_allclose(mass, curves["mass"], rtol=1e-9, err_msg=name)


@pytest.mark.slow
def test_the_curves_are_the_same_by_every_method_and_on_2_ranks(by_ranks):
    one, two = by_ranks
    for name, curves in one.items():
        for other in (two[name], one[name.replace("krylov", "full").replace("compressed", "full")]):
            assert list(other) == list(curves)
            for key, curve in curves.items():
                size = np.nanmax(np.abs(curve))
                assert_allclose(other[key], curve, rtol=0, atol=1e-7 * size, err_msg=name + key)


def test_the_sinks_share_the_mass_as_the_closed_form_says():
    # With u = 0 at x = 0, a film of h = 3 at x = 1, a reaction of 2 and a source of 5.
    def parts(z):
        q, level = np.sqrt(z + 2), (z + 5) / (z + 2)
        b = level * (q * np.sinh(q) + 3 * np.cosh(q) - 3) / (q * np.cosh(q) + 3 * np.sinh(q))
        mass = level * (1 - np.sinh(q) / q) + b * (np.cosh(q) - 1) / q
        surface = level * (1 - np.cosh(q)) + b * np.sinh(q)
        return {"out_x1_min": q * b / z, "out_x1_max": 3 * surface / z, "reacted": 2 * mass / z}

    problem = replace(SLAB, reaction=2, source=5, boundary={"x1_max": fh.Transfer(3)})
    u = fh.solve(problem, fh.TimeGrid(10, save=[0.05, 1, 10]), accuracy=1e-7)
    for name in ("out_x1_min", "out_x1_max", "reacted"):
        assert_allclose(u.curves[name], inverse(lambda z, k=name: parts(z)[k], 0.6, u.times), 1e-6)
    assert_allclose(u.curves["produced"], 5 * u.times**0.6 / math.gamma(1.6), rtol=1e-9)
    change = inverse(lambda z: parts(z)["reacted"] * z / 2, 0.6, u.times) - 1
    final = parts(1e-14)["reacted"] * 1e-14 / 2 - 1
    assert_allclose(u.curves["fraction"], change / final, rtol=1e-6)


def test_a_flux_is_no_amount_per_unit_time_unless_it_is_written_as_one():
    def fed(flux):
        problem = replace(SLAB, initial=0.0, boundary={"x1_min": fh.Flux(flux), **CLOSED})
        return fh.solve(problem, fh.TimeGrid(1e6)).curves

    assert_allclose(fed(1.0)["mass"], 1e6**0.6 / math.gamma(1.6))
    steady = fed(fh.Separable([(lambda t: t**0.4 / math.gamma(1.4), 1.0)]))
    assert_allclose([steady["mass"][0], -steady["out_x1_min"][0]], 1e6, rtol=1e-7)
    assert_allclose(steady["rate_x1_min"], -1, rtol=1e-6)
    assert "fraction" not in steady and not steady["out_rest"].any()


def test_a_reservoir_on_a_side_of_a_porous_block_acts_as_in_one_dimension():
    channels = fh.Medium.from_image(np.array([[0, 1]]), {0: 2.0, 1: 0})
    sides = {"x1_min": fh.Reservoir(0.25, 1.0), **CLOSED}
    block = fh.Problem(domain=fh.Box([1, 1]), medium=channels, eps=0.5, alpha=0.7, boundary=sides)
    times = fh.TimeGrid(1, save=[0.1, 1])
    exact = inverse(lambda z: 1 / (1 + 2 * experiments.released(1, z, 2.0)), 0.7, times.save)
    for u in (fh.solve(block, times), fh.solve_fine(block, times)):
        assert_allclose(u.curves["reservoir_x1_min"], exact, rtol=1e-3)
        assert_allclose(u.curves["fraction"], (1 - exact) * 1.5, rtol=1e-3)


@pytest.mark.long
def test_what_is_closed_off_does_not_count_in_the_fraction():
    problem = replace(SLAB, medium=fh.Layers([(0.4, 1.0), (0.1, 0.0), (0.5, 1.0)]))
    problem = replace(problem, boundary={"x1_min": fh.Flux(0.0)})
    u = fh.solve(problem, fh.TimeGrid(1, save=[0.01, 1]))
    exact = inverse(lambda z: experiments.released(1, z, 1.0, 0.5), 0.6, u.times)
    assert_allclose(u.curves["fraction"], exact, rtol=1e-4)


def test_sides_that_meet_with_different_values_warn_whoever_reads_their_amounts():
    square = replace(SLAB, domain=fh.Box([1, 1]), boundary={"x1_min": fh.Dirichlet(1.0)})
    curves = fh.solve(square, fh.TimeGrid(1.0)).curves
    assert curves["out_x1_max"] > 0 and curves.unbounded == ("x2_min", "x2_max", "x1_min")
    with pytest.warns(fh.FracdiffWarning, match="x2_min, x2_max, x1_min meet with different"):
        curves["out_x1_min"]


@pytest.mark.long
def test_the_error_bar_covers_every_curve():
    times, probes = fh.TimeGrid(1, 60, [0.3, 1]), {"inside": 0.3}
    with pytest.warns(fh.FracdiffWarning, match="Through the time steps"):
        u = fh.solve(SLAB, times, 6, degree=1, estimate=True, probes=probes, accuracy=0.5)

    def left(z):
        return experiments.released(1, z, 1.0, 0.5)

    def inside(z):
        return 1 - np.cosh(0.2 * np.sqrt(z)) / np.cosh(0.5 * np.sqrt(z))

    for name, exact in {
        "fraction": inverse(left, 0.6, u.times),
        "out_x1_min": inverse(left, 0.6, u.times) / 2,
        "rate_x1_max": experiments.rate(left, 0.6, u.times) / 2,
        "inside": inverse(inside, 0.6, u.times),
    }.items():
        ratios = u.error.curves[name] / np.abs(u.curves[name] - exact)
        assert (ratios > 1 / 3).all() and (ratios < 10).all(), name


@pytest.mark.long
def test_curves_survive_a_checkpoint_and_a_file():
    problem = runpy.run_path(str(BALANCES))["PROBLEMS"]["unseparated"]
    end = runpy.run_path(str(BALANCES))["T"]

    def solve(**options):
        return fh.solve(problem, fh.TimeGrid(end, 40, [end / 10, end]), 8, **options)

    def stop(t, u):
        if t > end / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    solve(checkpoint=fh.Checkpoint("state.h5")).write_xdmf("u.xdmf")
    back = fh.Solution.read_xdmf("u.xdmf")
    assert back.info["resumed_at_step"] == 20
    for name, curve in solve().curves.items():
        assert_allclose(back.curves[name], curve, rtol=1e-10)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"reaction": -1}, "must not be negative"),
        ({"reaction": lambda x: x[0] - 0.5}, "reaction is negative at"),
        ({"reaction": lambda x, u: u}, "not of t or u"),
        ({"boundary": {"x1_min": fh.Transfer(lambda x: -1)}}, "transfer on x1_min is negative"),
        (
            {"domain": fh.Box([1, 1]), "boundary": {"x1_min": fh.Reservoir(1)}},
            "reservoir .* touches",
        ),
        ({"domain": fh.Box([1], [0], "spherical"), "boundary": {"x1_min": fh.Dirichlet()}}, "axis"),
        ({"boundary": {"x1_min": fh.Transfer(1e-15), **CLOSED}}, "too quick beside the transfer"),
    ],
)
def test_a_set_up_that_cannot_be_solved_is_refused(change, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(replace(SLAB, **change), fh.TimeGrid(1e25))
