import numpy as np
import pytest

import fracdiff_homog as fh
from fracdiff_homog.plumbing import checks

from support import plain


@pytest.mark.parametrize(
    ("steps", "meant"),
    [
        (1e-6 / 1e-9, 1000),
        (0.3 / 0.1, 3),
        ((1000.1 - 1000) / 0.001, 100),
        (0.3 / 0.1 / 3, 1),
        (np.nextafter(np.float32(1000), np.float32(0)), 1000),
    ],
)
def test_steps_from_a_division_are_the_nearest_whole_number(steps, meant):
    assert steps != meant
    assert fh.TimeGrid(end=1e-6, steps=steps).steps == meant


def test_cells_from_a_division_give_the_mesh_that_was_meant():
    u = fh.solve_fine(plain(alpha=1, initial=1.0), fh.TimeGrid(0.1), 0.7 / 0.1)
    assert u.mass == fh.solve_fine(plain(alpha=1, initial=1.0), fh.TimeGrid(0.1), 7).mass


@pytest.mark.parametrize("value", [2.5, 1000.001, 1e12 + 0.5, 1e-17, -1.0, np.inf, True, "3"])
def test_more_than_rounding_is_refused(value):
    with pytest.raises(fh.InputError, match="steps must be"):
        checks.whole("steps", value)
