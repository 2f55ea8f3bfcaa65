import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes import reference
from fracdiff_homog.meshes.data import MeshData, grid
from fracdiff_homog.meshes.distribute import distribute
from fracdiff_homog.meshes.locate import Locator
from fracdiff_homog.plumbing.parallel import WORLD

from support import launch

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


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_graded_grids_are_evaluated_exactly_in_any_units_and_after_reading_back(ranks):
    launch(ranks, [sys.executable, Path(__file__).with_name("graded.py")])


@pytest.mark.parametrize("length", [1e-9, 1e4])
@pytest.mark.parametrize("shape", ["triangles", "trapezia", "holes"])
def test_each_point_is_found_in_its_own_cell_of_a_graded_mesh(shape, length):
    mesh = grid([np.r_[0, np.geomspace(1e-7, 1, 40)]] * 2)
    x, y = mesh.points.T
    if shape == "triangles":
        cells = np.r_[mesh.cells[:, :3], mesh.cells[:, 1:]]
        turned = np.c_[0.8 * x - 0.6 * y, 0.6 * x + 0.8 * y]
        mesh = MeshData(reference.lagrange("triangle", 1), length * turned, cells)
    elif shape == "trapezia":
        mesh = MeshData(mesh.element, length * np.c_[x + 0.2 * y, y * (1 + x)], mesh.cells)
    else:
        mesh = MeshData(mesh.element, length * mesh.points, mesh.cells[::3])
    places = np.array([[1e-4, 1e-4], [0.3, 0.3], [0.99, 0.005]])
    cells, found, distances = Locator(mesh)(mesh.map(places))
    assert cells.tolist() == np.arange(len(mesh.cells)).repeat(3).tolist()
    assert_allclose(found, np.tile(places, (len(mesh.cells), 1)), atol=1e-7)
    assert not distances.any()


def test_a_point_in_a_hole_gets_the_nearest_cell_and_not_the_nearest_centre():
    mesh = grid([np.array([0, 10, 11, 11.001])]).subset(np.array([True, False, True]))
    cells, _, distances = Locator(mesh)(np.array([[10.1], [10.8]]))
    assert cells.tolist() == [0, 1]
    assert_allclose(distances, [0.1, 0.2])
