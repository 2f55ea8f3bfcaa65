import numpy as np
import pytest
from numpy import cos, exp, pi, sin, where
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.cell.graded import sampling

SQUARE = fh.Box([1.0, 1.0])
X = np.random.default_rng(1).random((2, 500))


def laminate(second, dim=2, **options):
    """Halves of κ = 1 and κ = second(x)."""
    return fh.Graded(lambda x, y: where(y[0] < 0.5, 1.0, second(x)), dim, **options)


def means(a, b):
    return np.einsum("in,ij->nij", [2 / (1 / a + 1 / b), (a + b) / 2], np.eye(2))


def assert_diagonal(found, exact, rtol):
    """κ*₁₂ sums terms of the size of κ*₂₂ that cancel, so it keeps a few roundings of that."""
    assert_allclose(found[..., [0, 1], [0, 1]], exact[..., [0, 1], [0, 1]], rtol=rtol)
    assert (abs(found[..., [0, 1], [1, 0]]) < 16 * np.spacing(exact[..., 1, 1:])).all()


@pytest.mark.exhaustive(but=["two axes", "a jump", "a narrow band"])
@pytest.mark.slow
@pytest.mark.parametrize(
    "second",
    [
        lambda x: 2 + 8 * x[0],
        lambda x: 2 + 3 * x[0] * x[1],
        lambda x: where(x[0] < 0.3, 2 + x[0], 20.0),
        lambda x: 1 + 9 * np.abs(x[1] - 0.37),
        lambda x: 2 + sin(4 * pi * x[0]),
        lambda x: 2 + 5 * exp(-(((x[0] - 0.31) / 0.004) ** 2)),
    ],
    ids=["linear", "two axes", "a jump", "a kink", "a wave", "a narrow band"],
)
def test_a_graded_laminate_has_its_closed_form(second):
    cell = fh.homogenize(laminate(second), 2, domain=SQUARE, estimate=False)
    x = np.c_[X, [[0.31, 0.3 - 1e-6, 0.3 + 1e-6, 0, 1], [0.37] * 5]]
    error = np.abs(np.diagonal(cell.tensor_at(x) / (means(1, second(x)) + 1e-300), 0, 1, 2) - 1)
    assert error.max() < 2 * cell.interpolation_error + 1e-12 and cell.interpolation_error < 2e-3
    # χ₁ is a hat, whose slope in the first half is κ*₁₁ − 1.
    peak = (means(1, second(x))[:, 0, 0] - 1) / 4
    assert_allclose(cell.evaluate(x, np.full(x.shape, 0.5))[0], peak, atol=1e-3)


@pytest.mark.long
def test_in_si_units_over_six_decades_with_a_jump_and_a_capacity():
    length = 2e-3

    def slow(x):
        return 1e-10 * 10 ** (-6 * x[0] / length) * where(x[0] < 0.7e-3, 1, 0.2)

    medium = fh.Graded(
        lambda x, y: where(y[0] < 0.5, 1e-10, slow(x)),
        capacity=lambda x, y: where(y[0] < 0.5, 0.3, 1 + x[0] / length),
    )
    cell = fh.homogenize(medium, 4, domain=fh.Box([length, 1e-4]), accuracy=1e-6)
    x = X * [[length], [1e-4]]
    assert_diagonal(cell.tensor_at(x), means(1e-10, slow(x)), rtol=1e-6)
    assert_allclose(cell.capacity_at(x), 0.65 + x[0] / length / 2, rtol=1e-6)
    assert np.isnan(cell.tensor_at([3e-3, 0.0])).all()
    here = fh.homogenize(medium.at(x[:, 0]), 4)
    assert_diagonal(here.tensor, means(1e-10, slow(x))[0], rtol=1e-9)


def test_a_product_takes_one_cell_problem_however_its_factor_jumps():
    def factor(x):
        return where(x[0] ** 2 + x[1] ** 2 < 0.5, 1 + x[0], 30.0)

    medium = fh.Graded(lambda x, y: factor(x) / (2 + cos(2 * pi * y[0])))
    cell = fh.homogenize(medium, 32, degree=2, domain=SQUARE)
    assert cell.points.shape == (2, 1)
    exact = factor(X)[:, None, None] * np.diag([1 / 2, 3**-0.5])
    assert_allclose(cell.tensor_at(X), exact, rtol=1e-5, atol=1e-12)


@pytest.mark.long
def test_a_laminate_of_matrices_that_turn_with_x():
    def kappa(x, y):
        off = where(y[0] < 0.5, 1.5 * x[0], 0.0)
        return [[where(y[0] < 0.5, 2.0, 1.0), off], [off, 3.0]]

    cell = fh.homogenize(fh.Graded(kappa), 2, domain=SQUARE, accuracy=1e-5)
    across, slant = 4 / 3, 0.375 * X[0]  # ⟨1/κ₁₁⟩⁻¹ and ⟨κ₁₂/κ₁₁⟩.
    along = 3 - (1.5 * X[0]) ** 2 / 4 + across * slant**2
    exact = [[across + 0 * slant, across * slant], [across * slant, along]]
    assert_allclose(cell.tensor_at(X), np.moveaxis(exact, -1, 0), atol=3e-5)


def test_interfaces_that_move_are_a_staircase_within_the_stated_error():
    medium = fh.Graded(lambda x, y: where(y[0] < 0.2 + 0.5 * x[0], 10.0, 1.0), 1, sampling="centre")
    cell = fh.homogenize(medium, domain=fh.Box([1.0]))
    error = np.abs(cell.tensor_at(X[0])[:, 0, 0] * (1 - 0.9 * (0.2 + 0.5 * X[0])) - 1).max()
    found = cell.as_dict()
    assert error < found["interpolation_error"] + found["cell_error"] < 5 * error
    assert cell.points.shape[1] < 40


def test_a_spent_budget_warns_with_what_was_reached(monkeypatch):
    monkeypatch.setitem(sampling.BUDGET, 1, 6)
    second = lambda x: 1 + 9 * np.abs(x[0] - 0.37)  # noqa: E731
    with pytest.warns(fh.FracdiffWarning, match="not reached with 9 cell problems"):
        cell = fh.homogenize(laminate(second, 1), 2, domain=fh.Box([1.0]))
    error = np.abs(cell.tensor_at(X[0])[:, 0, 0] / means(1, second(X))[:, 0, 0] - 1).max()
    assert 1e-3 < error < cell.interpolation_error


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: fh.Graded(lambda y: 1 + y[0]), "two arguments"),
        (lambda: fh.homogenize(laminate(lambda x: 2 + x[0])), "the domain too"),
        (lambda: fh.homogenize(laminate(lambda x: 0.5 - x[0]), domain=SQUARE), "negative at x"),
        (lambda: fh.homogenize(laminate(lambda x: x[0], 1), domain=SQUARE), "same dimension"),
        (
            lambda: fh.homogenize(laminate(lambda x: 1.0 * (x[0] < 0.5)), 4, domain=SQUARE),
            "percolates in other directions",
        ),
        (
            lambda: fh.homogenize(
                fh.Graded(lambda x, y: (1 + x[0]) * (np.abs(y[:2] - 0.5).max(axis=0) < 0.3)),
                domain=SQUARE,
            ),
            "sealed pores",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(attempt, words):
    with pytest.raises(fh.InputError, match=words):
        attempt()
