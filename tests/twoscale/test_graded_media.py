import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy
from numpy import cos, pi, sin, where
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import COMMAND, launch, orders, read_with_vtk, write_case

pytestmark = pytest.mark.filterwarnings("ignore:Through the (model|uncertainty)")

CASE = """
alpha = 0.8
initial = "sin(pi*x1) * sin(pi*x2)"
[parameters]
D = 0.1
slope = 4
[medium]
kappa = "D * where(y1 < 0.5, 1, 2 + slope * x1)"
capacity = "1 + x2 * (y1 < 0.5)"
eps = 0.125
cells = 8
[time]
save = [0.1, 1.0]
end = 1.0
[homogenized]
cells = 16
[output]
figures = false
"""


def second(x):
    return 2 + 8 * x[0]


LAMINATE = fh.Graded(lambda x, y: where((y[0] + 0.125) % 1 < 0.5, 1.0, second(x)))


@pytest.mark.filterwarnings("ignore:The fine mesh is too coarse")  # Nothing oscillates along x2.
@pytest.mark.slow
def test_u1_converges_at_first_order_in_h1_away_from_the_sides():
    # The layers lie along x2, and κ* changes across them and along them.
    medium = fh.Graded(lambda x, y: where((y[0] + 0.125) % 1 < 0.5, 1 + x[1], second(x)))
    cell = fh.homogenize(medium, 8, domain=fh.Box([1, 1]), accuracy=1e-4, estimate=False)
    times, found = fh.TimeGrid(end=0.05), []
    for n in (8, 16, 32):
        problem = fh.Problem(
            domain=fh.Box([1, 1]), medium=medium, eps=1 / n, alpha=0.7, initial=1.0
        )
        fine = fh.solve_fine(problem, times, [8 * n, 32])
        macro = fh.solve_homogenized(problem, cell, times, [8 * n, 32], degree=1)
        u1 = fh.first_order(macro, cell)
        x = np.meshgrid(np.linspace(0.25, 0.75, 4 * n + 1), np.linspace(0.25, 0.75, 17))
        points, row = np.reshape(x, (2, -1)), []
        for other in (u1, macro):
            error = (fine.evaluate(points) - other.evaluate(points)).reshape(17, -1)
            slopes = np.diff(error, axis=1) * 8 * n, np.diff(error, axis=0) * 32
            row.append(np.sqrt(sum(np.mean(each**2) for each in slopes)))
        step = np.array([[1 / (8 * n)], [0]])
        middles = points + step / 2
        slope = (fine.evaluate(points + step) - fine.evaluate(points)) * 8 * n
        flux = -medium.kappa(middles, middles * n) * slope
        found.append([*row, np.sqrt(np.mean((u1.flux(middles)[0] - flux) ** 2))])
    of_u1, of_u0, of_flux = (orders(each) for each in np.transpose(found))
    assert min(of_u1) > 0.9 and max(of_u0) < 0.2 and min(of_flux) > 0.9


@pytest.mark.long
def test_a_study_follows_a_smooth_graded_medium():
    medium = fh.Graded(lambda x, y: 2 + (0.5 + x[0]) * cos(2 * pi * y[0]), 1)
    problem = fh.Problem(domain=fh.Box([1.0]), medium=medium, alpha=0.5, initial=1.0)
    rates = fh.convergence_study(problem, fh.TimeGrid(end=0.1), [1 / 16, 1 / 32, 1 / 64])["rates"]
    assert_allclose(rates["first_order"]["h1_semi"], 1, atol=0.1)
    assert_allclose(rates["modified"]["h1_semi"], 0.5, atol=0.1)


@pytest.mark.long
def test_the_steady_flux_through_a_graded_membrane_in_si_units():
    length, times = 1e-3, fh.TimeGrid(end=1e12)

    def slow(x):
        return 1e-10 * 10 ** (-3 * x / length) * where(x < 0.4e-3, 1, 5)

    problem = fh.Problem(
        domain=fh.Box([length]),
        medium=fh.Graded(lambda x, y: where(y[0] < 0.5, 1e-10, slow(x[0])), 1),
        eps=length / 200,
        alpha=1,
        boundary={"x1_min": fh.Dirichlet(1.0)},
    )
    x = (np.arange(10**6) + 0.5) * length / 10**6
    of_u0 = 1 / (length * np.mean(0.5e10 + 0.5 / slow(x)))
    of_u = 1 / (length * np.mean(where(x * 200 / length % 1 < 0.5, 1e10, 1 / slow(x))))
    assert fh.solve(problem, times).curves["rate_x1_max"] == pytest.approx([of_u0], rel=1e-3)
    assert fh.solve_fine(problem, times).curves["rate_x1_max"] == pytest.approx([of_u], rel=1e-3)


def test_the_fine_mesh_follows_interfaces_that_move():
    medium = fh.Graded(lambda x, y: where(y[0] < 0.2 + 0.5 * x[0], 100.0, 1.0), 1)
    problem = fh.Problem(
        domain=fh.Box([1.0]),
        medium=medium,
        eps=0.025,
        alpha=1,
        boundary={"x1_min": fh.Dirichlet(1)},
    )
    quick = np.sum((0.2 + np.arange(40)) / 39.5 - np.arange(40) / 40)
    rate = fh.solve_fine(problem, fh.TimeGrid(end=100.0)).curves["rate_x1_max"]
    assert rate == pytest.approx([1 / (quick / 100 + 1 - quick)], rel=1e-6)


@pytest.mark.long
def test_graded_porosity_and_capacity_agree_with_a_fine_solve():
    medium = fh.Graded(
        lambda x, y: 1.0 * ((np.abs(y[0] - 0.5) > 0.25) | (np.abs(y[1] - 0.5) > 0.1 + 0.25 * x[0])),
        capacity=lambda x, y: 1 + x[0] * (1 + sin(2 * pi * y[1]) ** 2),
    )
    problem = fh.Problem(
        domain=fh.Box([1, 1 / 16]),
        medium=medium,
        eps=1 / 16,
        alpha=0.8,
        initial=1.0,
        source=2.0,
        boundary={"x2_min": fh.Flux(), "x2_max": fh.Flux()},
    )
    times = fh.TimeGrid(end=10, save=[0.03, 0.3, 10])
    with pytest.warns(fh.FracdiffWarning, match="At x = .* not resolved"):
        cell = fh.homogenize(medium, 32, domain=problem.domain)
    x = np.array([np.linspace(0, 1, 50), np.zeros(50)])
    assert_allclose(cell.porosity_at(x), 0.9 - 0.25 * x[0], atol=1 / 32)  # One step of the grid.
    macro = fh.solve_homogenized(problem, cell, times, estimate=True)
    fine = fh.solve_fine(problem, times, [512, 64])
    assert_allclose(macro.mass, fine.mass, rtol=0.02)
    assert (np.abs(macro.mass - fine.mass) < macro.error.mass).all()
    of_u1, of_u0 = (fh.errors(fine, u).rel_h1_semi for u in (fh.first_order(macro, cell), macro))
    assert (of_u1 < 0.6 * of_u0).all()


@pytest.mark.long
def test_a_graded_shell_on_a_sphere_is_its_closed_form_as_a_plain_kappa():
    shell = fh.Graded(
        lambda x, y: where(y[0] < 0.5, 1.0, second(x)), 1, capacity=lambda x, y: y[0] + x[0]
    )
    plain = fh.Bulk(lambda x: 2 / (1 + 1 / second(x)), lambda x: 0.5 + x[0])
    problem = fh.Problem(
        domain=fh.Box([1.0], coordinates="spherical"),
        medium=fh.Layers([(0.6, 5.0), (0.4, shell, 0.01)]),
        alpha=0.6,
        initial=1.0,
    )
    times = fh.TimeGrid(end=0.1, save=[0.01, 0.1])
    found = fh.solve(problem, times, estimate=True)
    exact = fh.solve(replace(problem, medium=fh.Layers([(0.6, 5.0), (0.4, plain)])), times)
    assert_allclose(found.mass, exact.mass, rtol=1e-3)
    assert (found.error.parts["model"] > 0).all()


@pytest.mark.long
def test_slow_phases_show_in_the_error_bar_and_warn():
    def kappa(x, y):
        return where(np.abs(y[:2] - 0.5).max(axis=0) < 0.25, 1e-4 * (1 + 3 * x[0]), 1.0)

    problem = fh.Problem(
        domain=fh.Box([1, 1 / 16]),
        medium=fh.Graded(kappa, sampling="centre"),
        eps=1 / 16,
        alpha=0.8,
        initial=1.0,
        boundary={"x2_min": fh.Flux(), "x2_max": fh.Flux()},
    )
    times, cell = fh.TimeGrid(end=1, save=[0.1, 1]), fh.homogenize(problem.medium, 32)
    with pytest.warns(fh.FracdiffWarning, match="Slow phases .* Solve the fine problem"):
        macro = fh.solve_homogenized(problem, cell, times, estimate=True)
    ratios = macro.error.parts["model"] / (
        fh.solve_fine(problem, times, [512, 32]).mass - macro.mass
    )
    assert (ratios > 1).all() and (ratios < 3).all()


def test_memory_boundary_layers_and_other_cells_are_refused_by_name():
    problem = fh.Problem(domain=fh.Box([1, 1]), medium=LAMINATE, eps=0.1, alpha=0.5, initial=1.0)
    times, cell = fh.TimeGrid(end=1.0), fh.homogenize(LAMINATE, 8, domain=problem.domain)
    macro = fh.solve_homogenized(problem, cell, times, 4)
    other = replace(problem, medium=fh.Graded(lambda x, y: 2 * LAMINATE.kappa(x, y)))
    one = fh.homogenize(LAMINATE.at([0, 0]), 8)
    for words, attempt in {
        "with memory is for periodic": lambda: fh.solve(problem, times, model="memory"),
        "layers are for periodic": lambda: fh.first_order(macro, cell, boundary_layers=True),
        "another medium": lambda: fh.solve_homogenized(other, cell, times),
        "does not serve": lambda: fh.solve_homogenized(problem, one, times),
        "does not cover": lambda: fh.solve_homogenized(
            replace(problem, domain=fh.Box([2, 1])), cell, times
        ),
    }.items():
        with pytest.raises(fh.InputError, match=words):
            attempt()


@pytest.mark.slow
def test_a_case_is_reported_stored_and_the_same_on_two_ranks(cli):
    write_case(CASE + "[fine]\ncells = 64\n")
    launch(2, [*COMMAND, "run", "case.toml", "-o", "two", "--set=output.figures=true"])
    alone, loaded = fh.run_case("case.toml"), fh.load("two")
    solved = loaded.summary["cell"]["samples"]
    x = np.array(solved["x"]).T
    assert_allclose(np.array(solved["kappa_eff"])[:, 0, 0], 0.2 / (1 + 1 / (2 + 4 * x[0])))
    assert_allclose(solved["capacity"], 1 + x[1] / 2)
    assert np.array_equal(loaded.cell.points, alone.cell.points)
    assert_allclose(loaded.cell.evaluate(x, x), alone.cell.evaluate(x, x), atol=1e-12)
    for name, errors in alone.summary["errors"].items():
        assert_allclose(loaded.summary["errors"][name]["l2"], errors["l2"], rtol=1e-7)
    for name, part in alone.summary["homogenized"]["error"]["parts"].items():
        theirs = loaded.summary["homogenized"]["error"]["parts"][name]
        assert_allclose(theirs, part, rtol=1e-4, atol=1e-10)
    assert Path("two/figures/effective.png").exists() and "κ*(x)" in Path(
        "two/report.html"
    ).read_text("utf-8")

    state = json.loads(Path("two/state.json").read_text())
    Path("two/state.json").write_text(json.dumps(state | {"finished": False}))
    resumed = fh.run_case("case.toml", "two", resume=True)
    assert_allclose(resumed.first_order.l2, alone.first_order.l2, rtol=1e-9)

    profile = cli("cell", "case.toml", "--json", "-o", "cells").json["profile"]
    along = 0.15 + 0.2 * np.array(profile["x"])[:, 0]
    assert_allclose(np.array(profile["kappa_eff"])[:, 1, 1], along, rtol=1e-3)
    (grid,) = read_with_vtk("cells/cell.xdmf").values()
    along = 0.15 + 0.2 * grid.cell_centers().points[:, 0]
    assert_allclose(grid["kappa_eff_22"], along, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The data are met")
@pytest.mark.slow
def test_a_fit_finds_the_slope():
    # At steady state u is the share of the resistance that is still to come.
    x = np.linspace(0.05, 0.95, 10)
    resistance = scipy.integrate.cumulative_trapezoid(
        1 + 1 / (0.2 + 3 * (fine := np.linspace(0, 1, 20_001))), fine, initial=0
    )
    u = 1 - np.interp(x, fine, resistance) / resistance[-1]
    rows = [f"1e3,{place},{value:.6f}" for place, value in zip(x, u)]
    Path("data.csv").write_text("\n".join(["t,x,u", *rows]))
    write_case("""
alpha = 1
[parameters]
slope = 1
[medium]
kappa = "where(y1 < 0.5, 1, 0.2 + slope * x1)"
cells = 2
[domain]
size = [1.0]
[boundary]
x1_min = { value = 1 }
[fit]
data = "data.csv"
time = "t"
position = "x"
value = "u"
curve = "u"
vary = { slope = [0.5, 5] }
""")
    assert fh.fit("case.toml").values["slope"] == pytest.approx(3, rel=5e-3)


@pytest.mark.parametrize(
    "other",
    [lambda x: 2 + 30 * x[0], lambda x: where(x[0] < 0.33, 0.05, 10)],
    ids=["slope", "jump"],
)
def test_the_model_part_sees_the_cells_that_sides_and_jumps_cut(other):
    medium = fh.Graded(lambda x, y: where(y[0] < 0.5, 1, other(x)), 1)
    problem = fh.Problem(domain=fh.Box([1]), medium=medium, eps=1 / 16, alpha=0.8, initial=1.0)
    times = fh.TimeGrid(end=10, save=[0.01, 0.1, 10])
    macro, fine = fh.solve(problem, times, estimate=True), fh.solve_fine(problem, times)
    ratios = macro.error.parts["model"] / np.abs(macro.mass - fine.mass)
    assert (ratios > 0.5).all() and (ratios < 3).all()
