"""The error bar lies between a third of the true error and ten times it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import boxes
import closed_forms
from support import plain, write_case

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")


def ratios(solution, exact):
    """Of the bar to the true error, where that is above 1e-6 of the mass."""
    error = abs(solution.mass - exact)
    return (solution.error.mass / error)[error > 1e-6 * abs(exact)]


def is_honest(found):
    return (found >= 1 / 3) & (found <= 10)


def coarse_run(seed, coarse_mesh, few_steps):
    rng = np.random.default_rng([7, seed])
    box = boxes.draw(rng, dim := int(rng.choice([1, 1, 2, 2, 3] if coarse_mesh else [1, 2])))
    end = box.time(10 ** rng.uniform(-3, 0.3))
    steps = int(rng.choice([2, 5, 10, 30, 100])) if few_steps else None
    cells = int(rng.choice([2, 3, 4, 8, 12, 16, 32, 64][: (8, 7, 3)[dim - 1]]))
    problem = box.problem
    if few_steps and rng.integers(2):  # The same problem, but with data that do not separate.
        problem = replace(problem, source=lambda x, t: 0 * x[0])
    times = fh.TimeGrid(end, steps, end * np.array([0.1 if steps else 1e-3, 0.4, 1]))
    mesh = {"cells": cells, "degree": int(rng.integers(1, 3))} if coarse_mesh else {}
    u = fh.solve_homogenized(problem, box.cell, times, estimate=True, **mesh)
    return ratios(u, box.exact(u.times)[0])


@pytest.mark.slow
@pytest.mark.parametrize(("coarse_mesh", "few_steps"), [(True, False), (False, True)])
def test_the_bar_is_honest_on_a_coarse_mesh_or_with_few_steps(coarse_mesh, few_steps):
    found = np.concatenate([coarse_run(seed, coarse_mesh, few_steps) for seed in range(20)])
    assert len(found) > 40 and is_honest(found).all(), found


@pytest.mark.exhaustive
def test_with_both_the_bar_is_never_too_small_and_too_large_only_where_the_two_cancel():
    found = np.concatenate([coarse_run(seed, True, True) for seed in range(40)])
    assert found.min() >= 1 / 3 and is_honest(found).mean() > 0.97


@pytest.mark.long
@pytest.mark.parametrize(("cells", "degree"), [(160, 1), (72, 2)])
def test_a_large_mesh_is_judged_by_a_coarser_one(cells, degree):
    problem, times = plain(2, alpha=0.6, initial=1.0), fh.TimeGrid(1, save=[1e-12, 1e-9, 1e-5, 1])
    cell = fh.homogenize(problem.medium)
    u = fh.solve_homogenized(problem, cell, times, cells, degree=degree, estimate=True)
    found = ratios(u, closed_forms.box([4, 4], 0.6, u.times)[1])
    assert len(found) >= 2 and is_honest(found).all(), found


def test_the_fine_bar_sees_an_interface_that_the_mesh_misplaces():
    # 0.26 falls on the same node with 8, 16 and 32 cells. In the end u is linear in each layer.
    medium, sides = fh.Medium.laminate([1, 20], [0.26, 0.74], dim=1), {"x1_min": fh.Dirichlet(1)}
    problem = plain(medium=medium, eps=1, alpha=1, boundary=sides)
    face = 0.74 / 20 / (0.26 + 0.74 / 20)
    u = fh.solve_fine(problem, fh.TimeGrid(100.0), 16, estimate=True)
    assert is_honest(ratios(u, np.array([0.13 + face / 2]))).tolist() == [True]


@pytest.mark.parametrize("fine", [False, True])
def test_the_bar_of_an_image_covers_its_bracket(fine):
    # A checkerboard of 1 and 9 has κ* = 3.
    medium = fh.Medium.from_image(np.kron(np.eye(2), np.ones((2, 2))), {0: 1, 1: 9}, tensor="q1")
    problem, times = plain(2, medium=medium, eps=1 / 40, alpha=0.8, initial=1.0), fh.TimeGrid(0.1)
    if fine:
        u = fh.solve_fine(problem, times, 160, estimate=True)
    else:
        with pytest.warns(fh.FracdiffWarning, match="uncertainty of κ.*cells"):
            u = fh.solve_homogenized(problem, fh.homogenize(medium), times, estimate=True)
        assert u.error.parts["cell"] > 0.9 * u.error.mass
    assert is_honest(ratios(u, closed_forms.box([12, 12], 0.8, [0.1])[1])).tolist() == [True]


@pytest.mark.long
def test_a_run_shows_its_bar_and_names_the_part_that_is_large(cli):
    result = cli("run", write_case(), "-o", "out")
    assert "Through the time steps" in result.err and "Raise steps" in result.err
    assert "±" in result.out and "±" in Path("out/report.html").read_text("utf-8")
    summary = json.loads(Path("out/summary.json").read_text())
    for name, parts in (("fine", {"mesh", "time"}), ("homogenized", {"mesh", "time", "cell"})):
        error = summary[name]["error"]
        assert set(error["parts"]) >= parts
        assert_allclose(np.sum(list(error["parts"].values()), axis=0), error["mass"])
        assert_allclose(getattr(fh.load("out"), name).error.mass, error["mass"])
    quiet = cli("run", "case.toml", "--set", "output.estimate=false", "--json")
    assert "error" not in quiet.json["fine"] and "Through" not in quiet.err
