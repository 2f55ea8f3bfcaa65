import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.data import grid
from fracdiff_homog.meshes.distribute import distribute
from fracdiff_homog.parallel import WORLD

MESHES = {
    "graded": lambda: grid([np.linspace(0, 1, 30) ** 3, np.linspace(0, 1, 4)]),
    "warped": lambda: fh.Medium.disc(2, 1, 0.5).layout.discrete((12, 12)).mesh(),
    "warped in 3-D": lambda: fh.Medium.sphere(2, 1).layout.discrete((6, 6, 6)).mesh(),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_linear_field_and_its_gradient_are_exact_anywhere(name):
    space = distribute(MESHES[name](), 1, WORLD)
    slope, points = (
        np.array([1.0, -2.0, 3.0][: space.dim]),
        np.random.default_rng(0).random((3000, space.dim)),
    )
    field = (space.points @ slope)[:, None]
    values, inside = space.evaluate(field, points)
    assert inside.all()
    assert_allclose(values[:, 0], points @ slope, atol=1e-9)
    assert_allclose(space.evaluate(field, points, gradient=True)[0][:, 0] - slope, 0, atol=1e-9)
    assert not space.evaluate(field, points + 1.001)[1].any()
