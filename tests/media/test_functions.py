import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh


@pytest.mark.parametrize(
    ("kappa", "words"),
    [
        (-1.0, "negative"),
        (lambda y: np.sin(2 * np.pi * y[0]), "negative at y"),
        (lambda y: np.sqrt(y[0] - 0.5), "not finite"),
        (np.inf, "not finite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        (np.eye(3), "wrong shape"),
        ([1, 2], "wrong shape"),
        (lambda y: y, "wrong shape"),
        (lambda y: [[1, y[0]], [1]], "wrong shape"),
        (lambda y: None, "real numbers"),
        (lambda y: math.sin(y[0]), "raised TypeError"),
    ],
)
def test_a_bad_kappa_is_named_at_once(kappa, words):
    with pytest.raises(fh.InputError, match=words):
        fh.Medium.from_function(kappa, dim=2)


def test_a_matrix_may_come_in_any_usual_layout():
    def nested(y):
        return [[2 + y[0], 0.5], [0.5, 1]]

    def array(y):
        return np.array([[2 + y[0], 0.5 + 0 * y[0]], [0.5 + 0 * y[0], 1 + 0 * y[0]]])

    y = np.random.default_rng(0).random((3, 9))
    for kappa in (nested, array, lambda y: array(y).reshape(4, -1)):
        assert_allclose(fh.Medium.from_function(kappa).kappa(y + 3), array(y))


def test_a_mirror_flips_the_entries_off_the_diagonal():
    medium = fh.Medium.from_function([[2, 1], [1, 3]], sides="mirror")
    assert medium.kappa([[0.2, 0.7, 0.7], [0.2, 0.2, 0.7]])[0, 1].tolist() == [1, -1, 1]


def test_a_capacity_must_be_positive():
    with pytest.raises(fh.InputError, match="capacity"):
        fh.Medium.from_function(1.0, capacity=lambda y: y[0] - 0.5)
