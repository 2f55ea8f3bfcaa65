"""The Caputo derivative on steps that are not known in advance, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from fracdiff_homog.fractional import l1
from fracdiff_homog.fractional.inputs import Input
from fracdiff_homog.fractional.kernel import Kernel
from fracdiff_homog.fractional.polynomial_history import PolynomialHistory

UNEVEN = np.r_[0, np.cumsum(10 ** np.random.default_rng(0).uniform(-3, -1, 40))]


def derivatives(z, alpha, degree, nodes, decay=0.0):
    history = PolynomialHistory(Kernel(alpha, decay), np.array([z(0.0)]), (1e-14, nodes[-1]), 1e-11)
    found = []
    for n, (width, t) in enumerate(zip(np.diff(nodes), nodes[1:]), 1):
        history.derivative(3 * width, 1)  # A step that is tried and dropped leaves no trace.
        weight, known = history.derivative(width, min(n, degree))
        found.append(weight * z(t) + known[0])
        history.push(np.array([z(t)]))
    return np.array(found), history


@pytest.mark.parametrize("alpha", [0.2, 0.7, 1.0])
def test_degree_one_is_the_l1_scheme(alpha):
    found, _ = derivatives(np.cos, alpha, 1, UNEVEN)
    assert_allclose(found, l1.caputo(alpha, UNEVEN, np.cos(UNEVEN)), rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_the_order_is_one_more_than_the_degree_less_alpha(alpha, degree):
    exact, grids = 720 / math.gamma(7 - alpha), (np.linspace(0, 1, n + 1) for n in (60, 120))
    coarse, fine = (derivatives(lambda t: t**6, alpha, degree, t)[0][-1] - exact for t in grids)
    assert np.log2(coarse / fine) == pytest.approx(degree + 1 - alpha, abs=0.1)


@pytest.mark.parametrize("degree", [2, 3])
def test_with_decay_it_is_the_tempered_derivative(degree):
    def tempered(s):  # z′ + λz, for z = t³, under the kernel's exponential.
        return np.exp(-5 * (1 - s)) * (3 * s**2 + 5 * s**3) / math.gamma(0.4)

    exact = integrate.quad(tempered, 0, 1, weight="alg", wvar=(0, -0.6))[0]
    grids = (np.linspace(0, 1, n + 1) for n in (100, 200))
    coarse, fine = (derivatives(lambda t: t**3, 0.6, degree, t, 5.0)[0][-1] - exact for t in grids)
    assert np.log2(coarse / fine) == pytest.approx(degree + 0.4, abs=0.1)
    pure_decay, _ = derivatives(lambda t: np.exp(-5 * t), 0.6, degree, UNEVEN, 5.0)
    assert np.abs(pure_decay).max() < 1e-10


def test_a_hundred_times_the_steps_take_few_more_vectors():
    few, many = (derivatives(np.sin, 0.5, 2, np.linspace(0, 1, n))[1] for n in (20, 2000))
    assert len(many.state()[1]) <= len(few.state()[1]) + 15


def test_landmarks_are_the_jumps_and_the_peaks():
    marks = Input(lambda t: (t > 2) + np.exp(-(((t - 7) / 1e-3) ** 2))).landmarks(10.0)
    assert np.abs(marks - 2).min() < 1e-9 and np.abs(marks - 7).min() < 1e-3
    assert np.minimum(np.abs(marks - 2), np.abs(marks - 7)).max() < 0.01
