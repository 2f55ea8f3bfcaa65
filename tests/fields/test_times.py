import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.distribute import box_space
from fracdiff_homog.plumbing.parallel import WORLD

from support import plain

TIMES, POINTS = np.arange(1.0, 11.0), np.array([[0.1, 0.5, 1.0, 2.0], [0.2, 0.3, 0.4, 0.5]])
INSIDE = np.array([1, 1, 1, np.nan])


@pytest.mark.parametrize("t", [3, np.array(3.0), [3], (4, 2, 4), TIMES, []], ids=repr)
def test_an_array_of_times_gives_a_leading_axis(t):
    """u = t (x1 + 2 x2) with κ = 3, so that U1 = u and the flux is −3 t (1, 2)."""
    space, problem = box_space([0, 0], [1, 1], (2, 2), 1, WORLD), plain(2, 3.0, alpha=1)
    u = fh.Solution(space, TIMES, np.outer(TIMES, space.points @ [1, 2]), problem=problem)
    U1 = fh.first_order(u, fh.homogenize(problem.medium, 2))
    values = np.multiply.outer(t, INSIDE * ([1, 2] @ POINTS))
    assert_allclose(u.evaluate(POINTS, t), values, strict=True)
    assert_allclose(U1.evaluate(POINTS, t), values, strict=True)
    assert_allclose(
        U1.flux(POINTS, t), np.multiply.outer(t, np.outer([-3, -6], INSIDE)), strict=True
    )
    with pytest.raises(fh.InputError, match=r"t = 2\.5 was not saved"):
        u.evaluate(POINTS, [1, 2.5])
