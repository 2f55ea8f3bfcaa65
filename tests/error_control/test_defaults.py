"""With no cells given, the mass is right to the accuracy, or there is a warning."""

import math
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf

import fracdiff_homog as fh
from fracdiff_homog.error_control import tuning

import boxes
import closed_forms
from support import ROOT, gmsh_session, mesh_disc, plain

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
CLOSED = {"rest": fh.Flux(0.0)}


def homogenized(problem, times, *cells, **options):
    return fh.solve_homogenized(problem, fh.homogenize(problem.medium), times, *cells, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    "draws",
    [{1: 12, 2: 2}, pytest.param({1: 30, 2: 12, 3: 3}, marks=pytest.mark.exhaustive)],
    ids=len,
)
def test_random_slabs_and_boxes_over_ten_decades_are_right_or_warn(draws):
    warned = []
    for dim, count in draws.items():
        for seed in range(count):
            box = boxes.draw(rng := np.random.default_rng([len(draws), dim, seed]), dim)
            times = box.time(10 ** rng.uniform(-2, 1)) * np.geomspace(1e-10, 1, 6)
            with warnings.catch_warnings(record=True, action="always") as caught:
                u = fh.solve_homogenized(box.problem, box.cell, fh.TimeGrid(times[-1], save=times))
            warned.append(bool(caught))
            mass, change = box.exact(times)
            allowed = 2e-3 * np.minimum(mass, abs(change)) + 1e-12 * box.full
            assert caught or (abs(u.mass - mass) <= allowed).all(), (dim, seed)
    assert np.mean(warned) < 0.1


@pytest.mark.parametrize("accuracy", [None, 1e-6])
def test_a_rock_core_takes_up_as_a_half_space_at_first(accuracy):
    t, sides = np.array([0, 1e3, 1e5, 1e7, 1e8]), {"x1_min": fh.Dirichlet(1.0), **CLOSED}
    core = plain(2, 1e-12, domain=fh.Box([0.05, 0.025]), alpha=0.7, boundary=sides)
    u = homogenized(core, fh.TimeGrid(1e8, save=t), accuracy=accuracy)
    exact = 0.025 * np.sqrt(1e-12 * t**0.7) / math.gamma(1.35)
    assert_allclose(u.mass, exact, rtol=accuracy or 1e-3)


def test_the_grid_is_graded_toward_a_front_of_the_initial_data():
    problem = plain(2, alpha=1, initial=lambda x: x[1] > 0.37, boundary=CLOSED)
    depth = np.linspace(-3, 3, 13)
    u = homogenized(problem, fh.TimeGrid(1e-8)).evaluate([0.5 + 0 * depth, 0.37 + 2e-4 * depth])
    assert_allclose(u, (1 + erf(depth)) / 2, atol=3e-3)


FAST, SLOW = 1.274e-7, 2.622e-11


@pytest.mark.long
@pytest.mark.parametrize(
    "medium",
    [
        fh.Medium.laminate([FAST, SLOW], [1 / 3, 2 / 3], dim=1),
        fh.Medium.from_function(lambda y: np.where(y[0] < 1 / 3, FAST, SLOW), 1),
        fh.Medium.from_image(np.array([0, 1, 1]), {0: FAST, 1: SLOW}),
    ],
    ids=["shape", "formula", "image"],
)
def test_the_fine_mesh_follows_an_interface(medium):
    def transform(z):  # Of u at 48.75 µm, times s.
        p, q = np.sqrt(z / FAST), np.sqrt(z / SLOW)
        face = 1 / (
            np.cosh(33e-6 * p) + SLOW * q / (FAST * p) * np.sinh(33e-6 * p) / np.tanh(66e-6 * q)
        )
        return face * np.sinh(50.25e-6 * q) / np.sinh(66e-6 * q)

    sides = {"x1_min": fh.Dirichlet(1.0)}
    problem = fh.Problem(domain=fh.Box([99e-6]), medium=medium, eps=99e-6, alpha=1, boundary=sides)
    u = fh.solve_fine(problem, fh.TimeGrid(100, save=[1, 10, 100]))
    exact = closed_forms.inverse(transform, 1, u.times)
    assert_allclose(u.evaluate([48.75e-6], u.times)[:, 0], exact, atol=1e-3)


def test_a_value_on_part_of_a_side_is_resolved_where_it_ends():
    # By conformal mapping, a strip's constriction to a share w of its width adds the resistance
    # of a length (2/π) ln(1/sin(πw/2)). A unit flux then raises u on average by that.
    sides = {lambda x: (x[0] == 0) & (x[1] <= 0.3): fh.Dirichlet(), "x1_max": fh.Flux(1), **CLOSED}
    strip = plain(2, domain=fh.Box([3, 1]), alpha=1, boundary=sides)
    far_end = homogenized(strip, fh.TimeGrid(300.0)).evaluate([3, 0.5])
    assert_allclose(far_end, 3 - 2 / np.pi * np.log(np.sin(0.15 * np.pi)), rtol=1e-3)


def test_data_that_do_not_separate_get_a_chosen_mesh_too():
    # A half-space whose face rises as t takes up √κ t^(1+α/2) / Γ(2 + α/2).
    sides = {"x1_min": fh.Dirichlet(lambda x, t: t)}
    u = homogenized(plain(1, 1e-9, alpha=0.6, boundary=sides), fh.TimeGrid(1.0, 400, [0.5, 1]))
    assert_allclose(u.mass, np.sqrt(1e-9) * u.times**1.3 / math.gamma(2.3), rtol=1e-3)


def test_past_the_budget_a_warning_says_what_was_reached(monkeypatch):
    monkeypatch.setenv("FRACDIFF_HOMOG_NODES", "700")
    with pytest.warns(fh.FracdiffWarning, match="off by .*accuracy = 1e-08 .*budget of 700"):
        u = homogenized(plain(alpha=0.5, initial=1.0), fh.TimeGrid(1e-12), accuracy=1e-8)
    assert u.info["nodes"] <= 700


def test_given_cells_are_used_as_they_are_and_checked_on_request():
    problem, early = plain(alpha=0.5, initial=1.0), fh.TimeGrid(1e-8)
    assert homogenized(problem, early, 4).info["nodes"] == 9
    with pytest.warns(fh.FracdiffWarning, match="Through the mesh.*Raise cells"):
        assert homogenized(problem, early, 4, accuracy=1e-3).info["nodes"] == 9
    chosen, halved = (homogenized(problem, early, refine=k).info["nodes"] for k in (0, 1))
    assert halved == 2 * chosen - 1


def test_a_mesh_file_is_checked_and_with_an_accuracy_refined():
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 1e-3, 1e-3)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write("square.msh")
    problem = plain(2, 1e-9, domain="square.msh", alpha=1, initial=1.0)
    with pytest.warns(fh.FracdiffWarning, match="Through the mesh.*refine"):
        homogenized(problem, fh.TimeGrid(0.5))
    u = homogenized(problem, fh.TimeGrid(0.5), accuracy=1e-3)
    assert_allclose(1 - u.mass / 1e-6, closed_forms.box([4e-3] * 2, 1, [0.5])[0], rtol=1e-3)


@pytest.mark.parametrize("accuracy", [0, 1, -1e-3, "high"])
def test_an_accuracy_out_of_range_is_refused(accuracy):
    with pytest.raises(fh.InputError, match="accuracy"):
        homogenized(plain(alpha=1), fh.TimeGrid(1.0), accuracy=accuracy)


def test_a_checkpoint_of_format_1_without_cells_resumes_on_its_own_mesh():
    shutil.copytree(ROOT / "tests/samples/format-1/stopped-without-cells", "out")
    part = fh.run_case("out/case.toml", "out", resume=True).summary["homogenized"]
    assert (part["resumed_at_step"], part["nodes"]) == (20, 513)
    # The jump lies inside an element, whose Gauss points take it to be within 1/256 of its place.
    assert_allclose(part["mass"], [0.55, 1.3], atol=1 / 256 / 4)


@pytest.mark.long
def test_a_checkpoint_resumes_on_the_mesh_that_was_chosen():
    problem = replace(plain(alpha=0.5), initial=lambda x: x[0] < 0.3)

    def solve(**options):
        times = fh.TimeGrid(1e-6, 200)
        return homogenized(problem, times, method="full", **options)

    def stop(t, u):
        if t > 5e-7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    resumed = solve(checkpoint=fh.Checkpoint("state.h5"))
    assert resumed.info["resumed_at_step"] in (99, 100)
    assert_allclose(resumed.mass, solve().mass, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("mesh_file", [False, True])
def test_a_checkpoint_resumes_on_its_own_mesh_though_another_would_be_chosen(
    mesh_file, monkeypatch
):
    problem = plain(
        2, alpha=1, initial=1.0, **({"domain": mesh_disc("a.msh", 0.2)} if mesh_file else {})
    )

    def solve(**options):
        times = fh.TimeGrid(0.02, 60)
        return fh.solve(problem, times, accuracy=0.01, degree=1, method="full", **options)

    def stop(t, u):
        if t > 0.01:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    unbroken = solve()
    # As a later release might, choose more cautiously.
    monkeypatch.setattr(tuning, "ASSUMED_ORDER", {1: 0.2})
    monkeypatch.setattr(tuning, "LEAST_ORDER", 0.2)
    monkeypatch.setattr(tuning, "ORDER_SAFETY", 0.3)
    monkeypatch.setattr(tuning, "GRADING", {1: (0.05, 0.08)})
    with warnings.catch_warnings(action="ignore"):
        resumed = solve(checkpoint=fh.Checkpoint("state.h5"))
        assert solve().info["nodes"] > resumed.info["nodes"] == unbroken.info["nodes"]
    assert resumed.info["resumed_at_step"] in (29, 30)
    assert_allclose(resumed.mass, unbroken.mass, rtol=1e-11)
