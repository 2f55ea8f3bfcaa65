"""A curve at 0 is off by 100% for the slightest error. That is no cause for a warning."""

import numpy as np
import pytest
from pytest import approx

import fracdiff_homog as fh

from support import write_case

SLAB = "alpha = 1\ndomain.size = [1]\noutput.probes.centre = [0.5]\n"
LINEAR, CLOSED = "medium.kappa = 1\n", "boundary.rest.flux = 0\n"
EMPTIED = LINEAR + "initial = 1\n"
SWAYED = 'source = "cos(2*pi*t)"\n' + CLOSED


def mass(keys):
    run = fh.run_case(write_case(SLAB + keys))
    return (run.homogenized or run.fine).mass


# The keys, and the mass at the last time.
AT_ZERO = {
    "emptied, on a given mesh": (EMPTIED + "fine.cells = 60\ntime.save = [0.1, 2, 2.5]", 0),
    "emptied, by given steps": (EMPTIED + "time = { steps = 50, save = [3] }", 0),
    "decayed": (EMPTIED + "decay = 10\ntime = { steps = 2000, save = [2] }", 0),
    "a change that crosses 0": (
        EMPTIED + SWAYED + "time = { steps = 1000, save = [0.25, 0.5] }",
        1,
    ),
    "the same, on chosen steps": (
        'medium.kappa = "1 + u"\ninitial = 1\n' + SWAYED + "time.save = [0.25, 0.5, 1]",
        1,
    ),
    "a mass that swings": (
        LINEAR + SWAYED + "time = { steps = 2000, save = [0.25, 0.5, 0.75, 1] }",
        0,
    ),
}


@pytest.mark.long
@pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
@pytest.mark.parametrize("name", AT_ZERO)
def test_what_is_at_zero_raises_no_alarm(name):
    keys, right = AT_ZERO[name]
    assert mass(keys)[-1] == approx(right, abs=1e-3)


@pytest.mark.parametrize("end", [0.1, 0.7])
def test_a_real_error_gets_a_warning_far_into_the_tail(end):
    with pytest.warns(fh.FracdiffWarning, match="Through the time steps, the mass"):
        found = mass(EMPTIED + f"time = {{ steps = 20, save = [{end}] }}")
    assert found[-1] > 1.01 * 8 / np.pi**2 * np.exp(-(np.pi**2) * end)


def test_a_membrane_is_not_empty_because_much_has_passed_it():
    """u = sinh(10 (1 − x)) / sinh(10), which three elements cannot follow."""
    keys = LINEAR + "reaction = 100\nboundary.x1_min.value = 1\nfine.cells = 3\ntime.save = [1e4]"
    with pytest.warns(fh.FracdiffWarning, match="Through the mesh, the mass"):
        assert mass(keys)[-1] != approx(np.tanh(5) / 10, rel=0.01)
