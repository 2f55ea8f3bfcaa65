"""Neither units nor a huge contrast change a result without a word."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import closed_forms
from support import launch, plain


@pytest.mark.slow
def test_units_ranks_and_solvers_all_give_one_result():
    for ranks in (1, 2):
        launch(ranks, [sys.executable, Path(__file__).with_name("units.py"), f"{ranks}.json"])
    found = np.concatenate([json.loads(Path(f"{ranks}.json").read_text()) for ranks in (1, 2)])
    assert len(found) == 16
    assert_allclose(found, np.broadcast_to(found[0], found.shape), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("length", "kappa"), [(1e-9, 1e-25), (1e-6, 1e-12), (1e4, 1e6)])
def test_a_box_empties_alike_in_any_units(length, kappa, dim):
    problem = plain(dim, kappa, domain=fh.Box([length] * dim), alpha=0.5, initial=1.0)
    end = (0.1 * length**2 / kappa) ** 2
    u = fh.solve_homogenized(problem, fh.homogenize(problem.medium, 1), fh.TimeGrid(end))
    assert_allclose(u.mass / length**dim, closed_forms.box([4] * dim, 0.5, [0.01])[1], rtol=1e-3)


def laminate(contrast, steps=None):
    medium = fh.Medium.laminate([1, contrast], dim=1)
    problem = plain(medium=medium, eps=1 / 64, alpha=0.7, initial=1.0)
    return fh.solve_fine(problem, fh.TimeGrid(0.05 ** (1 / 0.7), steps), estimate=True)


@pytest.mark.parametrize("contrast", [1e6, 1e8])
def test_a_high_contrast_is_carried(contrast):
    # κ* = 2, and at this ε the fine mass is within 1e-3 of the homogenized one.
    exact = closed_forms.box([8], 0.7, [0.05 ** (1 / 0.7)])[1]
    assert_allclose(laminate(contrast).mass, exact, rtol=2e-3)


@pytest.mark.parametrize("steps", [None, 5, 50])
@pytest.mark.parametrize("contrast", [1e11, 1e14, 1e20])
def test_a_contrast_that_rounding_cannot_carry_is_refused_for_that(contrast, steps):
    with pytest.raises(fh.InputError, match=r"contrast.*lower the largest kappa"):
        laminate(contrast, steps)


def test_a_slow_direction_of_the_tensor_is_not_taken_for_a_blocked_one():
    sides = {"x1_min": fh.Dirichlet(), "rest": fh.Flux()}
    problem = plain(2, np.diag([1e-15, 1.0]), alpha=1, initial=1.0, boundary=sides)
    problem = fh.Problem(**vars(problem) | {"domain": fh.Box([1e-7, 1])})
    u = fh.solve_homogenized(problem, fh.homogenize(problem.medium), fh.TimeGrid(1.0))
    assert_allclose(u.mass / 1e-7, closed_forms.box([0.1], 1, [1.0])[1], rtol=1e-3)


def early_and_late(slow, **options):
    """The uptake of five periods of a laminate, computed and by the layers' admittances."""
    layers, times = [(0.74e-4, 1e-9), (1.26e-4, slow)], [60, 86400, 3e7, 3e9]

    def transform(z):
        admittance = 0
        for width, kappa in (layers * 5)[::-1]:
            own, damping = np.sqrt(z * kappa), np.tanh(width * np.sqrt(z / kappa))
            admittance = own * (admittance + own * damping) / (own + admittance * damping)
        return admittance / z

    problem = fh.Problem(
        domain=fh.Box([1e-3]),
        medium=fh.Medium.laminate([1e-9, slow], [0.37, 0.63], dim=1),
        eps=2e-4,
        alpha=0.75,
        boundary={"x1_min": fh.Dirichlet(1.0), "rest": fh.Flux()},
    )
    u = fh.solve_fine(problem, fh.TimeGrid(times[-1], save=times), **options)
    return u.mass, closed_forms.inverse(transform, 0.75, times)


@pytest.mark.long
@pytest.mark.parametrize("slow", [1e-16, 1e-18, 1e-20])
def test_a_high_contrast_is_carried_from_a_minute_to_a_century(slow):
    assert_allclose(*early_and_late(slow), rtol=1e-4)


@pytest.mark.slow
def test_a_tolerance_that_rounding_denies_is_refused_with_one_that_works():
    with pytest.raises(fh.SolverError, match=r"Rounding.*contrast") as refusal:
        early_and_late(1e-18, refine=4)
    tolerance = float(re.search(r"Set tolerance = (\S+)", str(refusal.value))[1])
    assert_allclose(*early_and_late(1e-18, refine=4, tolerance=tolerance), rtol=2e-3)
