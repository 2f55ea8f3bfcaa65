"""`fraction` is there if the mass moves straight from its start to its end, and not otherwise."""

import numpy as np
import pytest
from fitting.films import TIMES, film_case, fit, table
from pytest import approx

import fracdiff_homog as fh

from support import write_case

SKIN = "x1_min = { reservoir = 0.5, value = 1 }\nx1_max = { reservoir = 200 }"
# The initial value, and the sides.
SHARES = {
    "release": ('"x < 0.3"', "rest.value = 0"),
    "a membrane": (0, "x1_min.value = 1\nx1_max.value = 0"),
    "a membrane that gains more than it loses": (0.2, "x1_min.value = 1\nx1_max.value = 0"),
    "a finite bath": (1, "rest = { reservoir = 0.1 }"),
    "a core in a finite bath": ('"x < 0.5"', "x1_min.flux = 0\nx1_max.reservoir = 3"),
    "two equal baths": (0, "x1_min = { reservoir = 2, value = 1 }\nx1_max.reservoir = 2"),
}
OTHERS = {
    "a dose through a skin": (0, SKIN),
    "a small bath that gives back": ('"x > 0.8"', "x1_min.flux = 0\nx1_max.reservoir = 0.3"),
    "a quick loss and a slow gain": (0.3, "x1_min.value = 0\nx1_max.flux = 1"),
    "a quick gain and a slow loss": ('"x < 0.5"', "x1_min.flux = 0\nx1_max.value = 0.3"),
    "an overshoot": ('"x > 0.6"', "x1_min.flux = 0\nx1_max.value = 0.3"),
}


def curves(initial, sides, save, kappa=1, alpha=1):
    case = f"alpha = {alpha}\ninitial = {initial}\nmedium.kappa = {kappa}\ndomain.size = [1]\n"
    case += f"output.estimate = false\ntime.save = {save}\n[boundary]\n{sides}"
    return fh.run_case(write_case(case)).homogenized.curves


@pytest.mark.long
@pytest.mark.parametrize("name", SHARES | OTHERS)
def test_a_fraction_is_a_share_whatever_the_save_times(name):
    case = (SHARES | OTHERS)[name]
    whole = curves(*case, '{ from = 1e-4, to = 1e3, count = 57, spacing = "log" }')
    steps = np.diff(whole["mass"])
    is_straight = np.abs(steps).sum() == approx(abs(steps.sum()), rel=1e-3)
    assert is_straight == (name in SHARES) == ("fraction" in whole)
    if is_straight:
        assert whole["fraction"][-1] == approx(1, rel=1e-3)
    for save, alpha in ([1e-6], 1), ([1e4], 1), ([1], 0.5):
        assert ("fraction" in curves(*case, save, alpha=alpha)) == is_straight


@pytest.mark.long
@pytest.mark.parametrize("name", ["a membrane", "a core in a finite bath", *[*OTHERS][::4]])
def test_so_it_is_in_a_nonlinear_medium(name):
    found = curves(*(SHARES | OTHERS)[name], [0.5], kappa='"1 + u/2"')
    assert ("fraction" in found) == (name in SHARES)


def test_a_fit_of_a_fraction_that_is_no_share_is_refused():
    case = film_case("", f"[boundary]\n{SKIN}") + "vary = { D = [0.01, 10] }"
    with pytest.raises(fh.InputError, match=r"rises and falls.* Use mass, out_SIDE"):
        fit(case, table(TIMES, TIMES))
