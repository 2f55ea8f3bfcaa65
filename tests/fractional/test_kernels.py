import math
from decimal import Decimal, getcontext

import numpy as np
import pymittagleffler
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfcx

import fracdiff_homog as fh
from fracdiff_homog.fractional import l1
from fracdiff_homog.fractional.convolution import ExactInputs
from fracdiff_homog.fractional.exponentials import sum_of_exponentials
from fracdiff_homog.fractional.history import CompressedHistory
from fracdiff_homog.fractional.inputs import Input
from fracdiff_homog.fractional.mittag_leffler import mittag_leffler
from fracdiff_homog.fractional.modal import Modes, exact_response


def test_mittag_leffler_has_the_published_values():
    assert mittag_leffler(np.array([28.0]), 0.5, 1)[0] == pytest.approx(
        0.020136801964214, rel=1e-12
    )
    assert mittag_leffler(np.array([1.0]), 0.125, 1)[0] == pytest.approx(
        0.481952081535048, rel=1e-12
    )
    x = np.geomspace(1e-9, 1e12, 100)
    assert_allclose(mittag_leffler(x, 0.5, 1), erfcx(x), rtol=1e-13)


def test_uniform_weights_are_the_b_j():
    alpha, nodes = 0.3, np.linspace(0, 2, 11)
    b = np.diff(np.arange(11.0) ** (1 - alpha))
    assert_allclose(l1.shifts(alpha, nodes)[0] * l1.memory_matrix(alpha, nodes)[-1, :-1], b[:0:-1])


def test_graded_weights_do_not_cancel():
    getcontext().prec = 60
    nodes = fh.TimeGrid(1.0, 256, grading="optimal").nodes(0.2)
    t, power = [Decimal(node) for node in nodes], 1 - Decimal.from_float(0.2)
    exact = [
        ((1 - t[j]) ** power - (1 - t[j + 1]) ** power) / (t[j + 1] - t[j]) for j in range(255)
    ]
    assert_allclose(
        l1.memory_matrix(0.2, nodes)[-1, :-1] * math.gamma(1.8), np.array(exact, float), 1e-13
    )


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.5, 0.999])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-9, 1e-13])
@pytest.mark.parametrize("shortest", [1e-40, 1e-4, 3.0])
def test_the_sum_of_exponentials_keeps_its_tolerance(alpha, tolerance, shortest):
    rates, weights = sum_of_exponentials(alpha, shortest, 3.0, tolerance)
    t = np.geomspace(shortest, 3.0, 2000)
    assert_allclose(
        np.exp(-np.outer(t, rates)) @ weights, t**-alpha / math.gamma(1 - alpha), tolerance
    )


def test_the_compressed_history_grows_like_the_logarithm():
    counts = [CompressedHistory.vectors(0.5, np.linspace(0, 1, n), 1e-9) for n in (10**3, 10**6)]
    assert counts[1] < 1.3 * counts[0] < 100


def respond(alpha, times, functions, rates, *loads):
    """y and its rate, for modes that start from 0 and have these loads for each function."""
    inputs = ExactInputs([Input(g) for g in functions], times)
    data = np.column_stack([np.zeros((len(rates), 2)), *loads, *np.zeros_like(loads)])
    return exact_response(alpha, inputs, Modes(rates, data))


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.95, 1.0])
def test_the_exact_response_to_a_pulse_and_to_a_power(alpha):
    rates, times = np.array([0.0, 1.0, 300.0, 1e7]), np.array([0.2, 0.5, 40.0])

    def step_response(t):
        t = np.maximum(t, 0)[:, None] ** alpha
        return t * mittag_leffler(t * rates, alpha, alpha + 1)

    found, _ = respond(
        alpha, times, [lambda t: ((t > 0.1) & (t < 0.3337)) * 1.0], rates, np.ones(4)
    )
    expected = step_response(times - 0.1) - step_response(times - 0.3337)
    assert_allclose((found - expected) / step_response(times), 0, atol=1e-10)

    # y = t^0.8 solves ∂^α y + λ y = Γ(1.8)/Γ(1.8 − α) t^(0.8−α) + λ t^0.8.
    factor = math.gamma(1.8) / math.gamma(1.8 - alpha)
    powers = [lambda t: factor * t ** (0.8 - alpha), lambda t: t**0.8]
    found, slopes = respond(alpha, times, powers, rates, np.ones(4), rates)
    assert_allclose(found, np.outer(times**0.8, np.ones(4)), rtol=1e-9)
    assert_allclose(slopes, np.outer(0.8 * times**-0.2, np.ones(4)), rtol=1e-7)


@pytest.mark.parametrize(("start", "end"), [(37, 37.1), (10, 10.5), (61.234, 61.235), (1e-5, 2e-5)])
def test_a_short_pulse_is_found_long_after(start, end):
    signals = [
        lambda t: ((t > start) & (t < end)) / (end - start),
        lambda t: np.exp(-np.pi * ((t - start - 1) / (10 * end - 10 * start + 1e-3)) ** 2),
    ]
    found = respond(1.0, np.array([100.0]), signals, np.zeros(2), *np.eye(2))[0]
    width = 10 * (end - start) + 1e-3
    bell = width * (1 + math.erf((start + 1) * math.sqrt(math.pi) / width)) / 2
    assert_allclose(found[0], [1, bell], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"end": 0}, "end must be positive"),
        ({"end": 1, "steps": 2.5}, "steps must be a whole"),
        ({"end": 1, "save": [0.5, 2]}, "save time 2"),
        ({"end": 1, "save": []}, "empty"),
        ({"end": 1, "grading": 2}, "need steps"),
        ({"end": 1, "steps": 10**9}, "limit"),
    ],
)
def test_a_bad_time_grid_is_named(arguments, words):
    with pytest.raises(fh.InputError, match=words):
        fh.TimeGrid(**arguments)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.9, 0.999])
def test_mittag_leffler_agrees_with_an_independent_library(alpha):
    x = np.r_[0, np.geomspace(1e-20, 1e20, 3001)]
    for beta in (1.0, alpha + 1):
        exact = pymittagleffler.mittag_leffler(-x, alpha, beta).real
        assert_allclose(mittag_leffler(x, alpha, beta), exact, rtol=1e-11)
