"""The short cuts on grids of equal boxes give what the general code gives."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import fracdiff_homog as fh
from fracdiff_homog.discrete import coefficients, matrices
from fracdiff_homog.fields.norms import Norms
from fracdiff_homog.meshes.data import UniformGrid
from fracdiff_homog.meshes.distribute import box_space, grid_space
from fracdiff_homog.terms.diffusion import diffusion_form, storage_form


def test_a_graded_grid_is_not_uniform():
    assert grid_space([1e-9 * np.array([0, 1, 2, 3.0001])], 1, MPI.COMM_WORLD).grid is None


@pytest.mark.parametrize(
    ("cells", "period", "block"), [(64, 1 / 8, 8), (60, 1 / 8, 15), (61, 1 / 8, 61), (8, 1 / 16, 1)]
)
def test_a_tile_is_the_fewest_cells_that_span_whole_periods(cells, period, block):
    grid = UniformGrid.of([np.linspace(0, 3e-6, cells + 1)])
    tile = grid.tile(np.array([3e-6 * period]), np.arange(cells), most=100)
    assert tile.source_cells.tolist() == [k % block for k in range(cells)]


def test_a_period_that_nearly_fits_gives_no_tile():
    space = box_space([0, 0], [1, 1], (16, 16), 1, MPI.COMM_WORLD)
    assert space.tile(np.full(2, 0.25 + 1e-11)) is None


@pytest.mark.parametrize("degree", [1, 2])
def test_norms_and_gradients_of_a_bilinear_field_are_exact(degree):
    space = box_space([0, 0], [2, 3], (4, 5), degree, MPI.COMM_WORLD)
    u, norms = space.points.prod(axis=1), Norms(space, None, "cartesian")
    assert norms.l2(u) ** 2 == pytest.approx(24, rel=1e-13)
    assert norms.h1_semi(u) ** 2 == pytest.approx(26, rel=1e-13)
    places = np.array([[0.1, 0.7], [0.4, 0.2]])
    slopes = space.gradients_at(places)(u, slice(None)).reshape(-1, 2)
    np.testing.assert_allclose(slopes, space.geometry.map(places)[:, ::-1], atol=1e-13)


@pytest.mark.long
@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_one_period_gives_the_errors_that_the_whole_mesh_gives(sides, monkeypatch):
    def kappa(y):
        return 2 + np.sin(2 * np.pi * y[0]) * np.cos(2 * np.pi * (y[0] + y[1]))

    medium, times = fh.Medium.from_function(kappa, dim=2, sides=sides), fh.TimeGrid(0.1)
    problem = fh.Problem(alpha=0.7, medium=medium, eps=0.25, domain=fh.Box([1.0, 0.5]), initial=1.0)
    cell = fh.homogenize(medium, 8)

    def numbers(uniform):
        fine = fh.solve_fine(problem, times, (64, 32))
        assert (fine.nodal.space.grid is not None) == uniform
        u1 = fh.first_order(fh.solve_homogenized(problem, cell, times, (64, 32), degree=1), cell)
        errors = fh.errors(fine, u1)
        probe = fine.evaluate(np.array([[0.3], [0.21], [0.0]]))
        return np.r_[fine.l2, errors.l2, errors.h1_semi, fh.flux_errors(fine, u1).l2, probe]

    quick = numbers(True)
    monkeypatch.setattr(UniformGrid, "of", lambda axes: None)
    monkeypatch.setattr("fracdiff_homog.meshes.distribute._box_spaces", {})
    np.testing.assert_allclose(quick, numbers(False), rtol=1e-9)


def skewed(y):
    wave = np.sin(2 * np.pi * y[0]) * np.cos(2 * np.pi * y[1])
    return np.array([[2 + wave, 0.3 * wave], [0.3 * wave, 3 + 0 * wave]])


MEDIA = {
    "mirrored matrix": lambda: fh.Medium.from_function(skewed, dim=2, sides="mirror"),
    "pores": lambda: fh.Medium.from_image(np.array([[0, 0], [1, 2]]), {0: 1.0, 1: 5.0, 2: 0.0}),
}


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", [*MEDIA, "constant"])
def test_one_tile_gives_the_matrices_that_the_whole_mesh_gives(name, degree, monkeypatch):
    space = box_space([0.1, 0], [1.1, 0.6], (16, 12), degree, MPI.COMM_WORLD)
    if name in MEDIA:
        medium = coefficients.oscillating(space, MEDIA[name](), 0.25)
    else:
        medium = coefficients.uniform(space, np.array([[2, 0.5], [0.5, 1]]), 0.7, 1.0)
    assert medium.tile is not None
    another_term = [3 * ufl.TrialFunction(space.V) * ufl.TestFunction(space.V) * ufl.dx]
    arguments = space, medium, [storage_form], [diffusion_form], another_term
    whole = matrices.matrices(*arguments)
    monkeypatch.setattr(matrices, "tiling_pays", lambda space, tile: True)
    for expected, found in zip(whole, matrices.matrices(*arguments)):
        assert (found - expected).norm() < 1e-13 * expected.norm()
