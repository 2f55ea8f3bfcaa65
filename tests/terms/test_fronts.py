"""Textbook problems with sharp fronts, and the values of u at which laws are asked."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from finite_volumes import Column, masses
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, special
from terms.test_nonlinear import film, imbalance

import fracdiff_homog as fh
from fracdiff_homog.plumbing import limits, progress

from support import launch

CASE = """alpha = 1
output = {{ figures = false, fields = false }}
{top}
medium = {{ {medium} }}
domain.size = [{length}]
boundary = {{ x1_min = {{ {first} }}, x1_max = {{ {last} }} }}
time.save = {save}
"""
SLAB = {"top": "", "length": 1, "first": "value = 1", "last": "flux = 0"}
EMPTIED = {"top": "initial = 1", "first": "value = 0"}
COLUMN = {"first": "inflow = 1", "last": "outflow = true"}
# Van Genuchten and Mualem's diffusivity, with m = 0.4. It is infinite at u = 1.
SOIL = 'kappa = "u^-2 * ((1 - u^2.5)^-0.4 + (1 - u^2.5)^0.4 - 2)"'

# The keys, the times, and the mass that has entered by each: from closed forms and similarity
# solutions, or for the traps and Freundlich's column from benchmarks/plain_lines.py on fine meshes.
TEXTBOOK = {
    "deep traps": (
        {"medium": 'kappa = 1, isotherm = "u + 2.2e5*u/(1 + 220*u)"', "last": "value = 0"},
        {200: 629.82, 1000: 975.98},
    ),
    "a logarithmic kappa": (
        {"medium": 'kappa = "0.5*(1 - log(u))"', "length": 30},
        {0.25: 0.5, 1: 1},
    ),
    "a soil": (
        {"top": "initial = 0.2", "medium": SOIL, "length": 10, "first": "value = 0.99999"},
        {1: 0.54630},
    ),
    "a kappa that jumps": (
        EMPTIED | {"medium": 'kappa = "1 + 99*(u > 0.5)"', "length": 100},
        {1: -5.7412},
    ),
    "a drug above its solubility": (
        EMPTIED | {"medium": 'kappa = 1, isotherm = "u + 900*max(u - 0.99, 0)"'},
        {0.5: -3.1088, 2: -6.2176},
    ),
    "a Freundlich column": (
        COLUMN
        | {"medium": 'kappa = 0.01, velocity = [1], isotherm = "u + 2*u^0.6"'}
        | {"first": 'inflow = "t < 5"'},
        {3: 2.95564, 7.5: 0.67248, 10: 0.16739, 20: 0.024955},
    ),
    "a sink that stops": (
        COLUMN
        | {"top": 'source = "-0.02*(u > 0)"', "medium": "kappa = 1, velocity = [1]", "length": 100},
        {1000: 24.02},
    ),
}


@pytest.mark.long(but=["a logarithmic kappa", "a soil", "a kappa that jumps", "a sink that stops"])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_it_is_solved_with_the_defaults(name):
    keys, right = TEXTBOOK[name]
    Path("case.toml").write_text(CASE.format(**SLAB | keys, save=list(right)))
    u = fh.run_case("case.toml", "out").homogenized
    assert_allclose(u.mass - u.info["initial_mass"], list(right.values()), rtol=1e-3)
    assert imbalance(u) < 1e-8


def unchanged(u):
    return u


@pytest.mark.long
@pytest.mark.parametrize(
    ("isotherm", "factor", "initial"),
    [
        (lambda u: u + 2 * u**0.5, np.ones_like, 0.0),
        (lambda u: u + 2200 * u / (1 + 220 * u), np.ones_like, 0.0),
        (lambda u: u + 100 * np.maximum(u - 0.95, 0), np.ones_like, 1.0),
        (unchanged, lambda u: 0.02 + (u > 0.5), 1.0),
        (unchanged, lambda u: u**3, 0.0),
    ],
    ids=["Freundlich", "traps", "a drug", "a jump", "a soil"],
)
def test_with_memory_it_meets_an_independent_solver(isotherm, factor, initial):
    times, laws = np.array([0.05, 0.1]), {"isotherm": isotherm, "kappa_factor": factor}
    u = fh.solve(film(initial, 1 - initial, alpha=0.6, **laws), fh.TimeGrid(0.1, save=times))
    column = Column(0.6, [1.0], [isotherm], factor, np.zeros_like, 0.0, "cartesian", initial, 1.0)
    assert_allclose(u.mass, masses(column, times, steps=100), rtol=1e-3)
    assert imbalance(u) < 1e-8


@pytest.mark.long
def test_an_isotherm_that_jumps_melts_as_in_stefans_problem():
    root = optimize.brentq(lambda z: z * np.exp(z**2) * special.erf(z) - 1 / np.sqrt(np.pi), 0, 2)
    u = fh.solve(film(isotherm=lambda u: u + (u > 0), length=2.0), fh.TimeGrid(1.0), 40)
    assert u.mass == pytest.approx([2 / np.sqrt(np.pi) / special.erf(root)], rel=2e-3)


def test_a_kappa_that_is_infinite_at_a_side_passes_its_whole_potential():
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)}
    problem = film(kappa_factor=lambda u: (1 - u) ** -0.8, boundary=sides)
    assert fh.solve(problem, fh.TimeGrid(9.0), 16).curves["rate_x1_max"] == pytest.approx([5], 1e-4)
    with pytest.raises(fh.InputError, match="kappa is negative or not finite at u = 1"):
        fh.solve(replace(problem, kappa_factor=lambda u: 1 / (1 - u)), fh.TimeGrid(9.0), 16)


def guarded(law, low, high):
    def checked(u):
        assert low <= np.min(u) and np.max(u) <= high
        return law(u)

    return checked


@pytest.mark.long
@pytest.mark.parametrize("law", [np.exp, lambda u: (u - 2) ** 0.5], ids=["mild", "sharp"])
def test_laws_are_only_asked_within_the_data(law):
    kappa, rising = guarded(law, 2, 3), guarded(law, 2, 3)
    problem = film(2.0, 3.0, medium=lambda x, u: kappa(u), isotherm=rising)
    u = fh.solve(problem, fh.TimeGrid(50.0, save=[1e-4, 50]), 12, estimate=False)
    assert u.mass[-1] == pytest.approx(law(3.0), rel=1e-5)


@pytest.mark.parametrize("size", [1e-12, 1e6])
def test_a_flux_takes_u_from_nothing_as_far_as_it_has_to(size):
    sides = {"x1_min": fh.Flux(size), "x1_max": fh.Flux()}
    theta = guarded(lambda u: size * (u / size) ** 0.5, 0, np.inf)
    u = fh.solve(film(medium=1e5, isotherm=theta, boundary=sides), fh.TimeGrid(3.0), 4)
    assert u.evaluate([0.5]) == pytest.approx([9 * size], rel=1e-4)


def test_decay_takes_u_below_its_data():
    closed = {"boundary": {"rest": fh.Flux()}, "decay": 1.0}
    u = fh.solve(film(1.0, isotherm=guarded(np.sqrt, 0, 1), **closed), fh.TimeGrid(2.0), 4)
    assert u.evaluate([0.5]) == pytest.approx([np.exp(-4)], rel=1e-3)


@pytest.mark.long
def test_a_dead_core_in_a_sphere_has_its_steady_radius():
    """Outside the radius ρ, u = k (r² − 3ρ² + 2ρ³/r)/6, and ρ = ½ for k = 12."""
    problem = fh.Problem(
        domain=fh.Box([1.0], coordinates="spherical"),
        medium=1.0,
        alpha=1,
        source=lambda x, t, u: -12.0 * (u > 0),
        boundary={"x1_max": fh.Dirichlet(1.0)},
    )
    u = fh.solve(problem, fh.TimeGrid(2.0))
    assert u.curves["rate_x1_max"] == pytest.approx([-16 * np.pi * 7 / 8], rel=1e-3)
    assert abs(u.evaluate([0.45])) < 1e-7


SPREADING = """
import json
import numpy as np
import fracdiff_homog as fh

def barenblatt(x, t):
    squared = sum(axis**2 for axis in x[:DIM])
    return np.maximum((1 + t) ** (-DIM / (DIM + 2)) - squared / (2 * (DIM + 2) * (1 + t)), 0)

DIM, CELLS = {}, {}
problem = fh.Problem(
    domain=fh.Box([4.0] * DIM), medium=lambda x, u: u, alpha=1, boundary={{"rest": fh.Flux()}},
    initial=lambda x: barenblatt(x, 0),
)
u = fh.solve(problem, fh.TimeGrid(1.0), CELLS)
found = [fh.errors(u, barenblatt).rel_l2[0], u.mass[0] / u.info["initial_mass"]]
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.long
@pytest.mark.parametrize(("dim", "cells", "most"), [(2, 20, 0.01), (3, 7, 0.04)])
def test_barenblatts_mound_spreads_alike_on_one_and_two_ranks(dim, cells, most):
    script = [sys.executable, "-c", SPREADING.format(dim, cells)]
    alone, shared = (json.loads(launch(ranks, script).stdout) for ranks in (1, 2))
    assert alone[0] < most and alone[1] == pytest.approx(1, rel=1e-8)
    assert_allclose(shared, alone, rtol=1e-4)


def test_only_an_error_bar_costs_a_companion():
    problem, times = film(medium=lambda x, u: np.exp(2 * u)), fh.TimeGrid(0.1)
    plain, with_bar = (fh.solve(problem, times, 16, estimate=each) for each in (False, True))
    assert "time_error" not in plain.info and with_bar.info["time_error"] < 1e-3
    assert plain.info["iterations"] < with_bar.info["iterations"]
    assert_allclose(plain.mass, with_bar.mass, rtol=1e-5)


@pytest.mark.long
def test_a_mesh_that_cannot_be_enough_is_not_tried_and_all_solves_show_progress(monkeypatch):
    monkeypatch.setenv(limits.NODES_VARIABLE, "1000")
    labels, times = set(), fh.TimeGrid(0.1, accuracy=1e-3)
    with (
        progress.listening(lambda label, done, total: done and labels.add(label)),
        pytest.warns(fh.FracdiffWarning, match="budget of 1,000. It needs over"),
    ):
        u = fh.solve(film(kappa_factor=lambda u: u**2), times, accuracy=1e-8)
    assert u.info["nodes"] < 500 and len(labels) == 2


@pytest.mark.long
@pytest.mark.parametrize("isotherm", [np.sqrt, np.expm1], ids=["sharp", "mild"])
def test_a_run_whose_laws_have_grown_resumes_as_if_it_had_not_stopped(isotherm):
    problem = film(
        isotherm=isotherm, alpha=0.7, boundary={"x1_min": fh.Flux(1.0), "rest": fh.Flux()}
    )
    times, checkpoint = fh.TimeGrid(1.0), fh.Checkpoint("state.h5", seconds=0)

    def stop(t, _):
        if t > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fh.solve(problem, times, 4, checkpoint=checkpoint, watch=stop)
    resumed, whole = (
        fh.solve(problem, times, 4, checkpoint=replace(checkpoint, seconds=99)),
        fh.solve(problem, times, 4),
    )
    assert resumed.info["resumed_at_step"] > 10
    assert_allclose(resumed.evaluate([0.3]), whole.evaluate([0.3]), rtol=1e-8)


def test_a_flux_cannot_drain_a_steep_isotherm_past_empty():
    sides = {"x1_min": fh.Flux(-1.0), "x1_max": fh.Flux()}
    problem = film(1.0, medium=100.0, isotherm=lambda u: u + u**0.5, boundary=sides)
    with pytest.raises(fh.SolverError, match=r"t = 1\.9.*isotherm.*beyond u = 0"):
        fh.solve(problem, fh.TimeGrid(10.0), 8)


@pytest.mark.parametrize(("start", "flux"), [(300.0, 299.0), (600.0, -299.0)])
def test_a_table_of_kappa_serves_from_one_end_almost_to_the_other(start, flux):
    kappa = interpolate.interp1d([300, 600], [1e3, 2e3])
    problem = film(start, medium=lambda x, u: kappa(u), boundary={"rest": fh.Flux(flux / 2)})
    assert fh.solve(problem, fh.TimeGrid(1.0), 4).mass == pytest.approx([start + flux])
    with pytest.raises(fh.SolverError, match=f"kappa.*beyond u = {900 - start:g}"):
        fh.solve(problem, fh.TimeGrid(2.0), 4)
