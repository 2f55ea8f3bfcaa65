"""Data with jumps or narrow features have the right mass on any mesh, or there is a warning."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.special import erfcx

import fracdiff_homog as fh

from support import plain

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")


def mass(dim, cells=None, steps=None, **data):
    problem = plain(dim, alpha=1, boundary={"rest": fh.Flux(0.0)}, **data)
    cell = fh.homogenize(problem.medium, 1)
    return fh.solve_homogenized(problem, cell, fh.TimeGrid(1.0, steps), cells).mass[0]


def radius(x, dim):
    return np.linalg.norm(x[:dim].T - [0.43, 0.52, 0.61][:dim], axis=1)


@pytest.mark.parametrize("cells", [None, 3])
@pytest.mark.parametrize(("dim", "width"), [(1, 1e-2), (1, 1e-3), (1, 1e-4), (2, 1e-4), (3, 1e-3)])
def test_a_narrow_slug_keeps_its_mass(dim, width, cells):
    def slug(x):
        return (abs(x[dim - 1] - 0.5) < width / 2) / width

    assert mass(dim, cells, initial=slug) == pytest.approx(1, rel=2e-5)


@pytest.mark.long
@pytest.mark.parametrize("cells", [None, 2])
@pytest.mark.parametrize(
    ("dim", "datum", "total"),
    [
        (1, lambda x: 1 + 1e4 * np.exp(-((radius(x, 1) / 1e-4) ** 2)), 1 + math.sqrt(math.pi)),
        (2, lambda x: np.exp(-((radius(x, 2) / 2e-3) ** 2)), math.pi * 4e-6),
        (2, lambda x: radius(x, 2) < 0.3, math.pi * 0.09),
        (2, lambda x: radius(x, 2) < 0.003, math.pi * 9e-6),
        (2, lambda x: x[0] + 2 * x[1] < 0.7, 0.49 / 4),
        (3, lambda x: radius(x, 3) < 0.2, math.pi * 0.032 / 3),
    ],
    ids=["peak on a level", "peak", "disc", "speck", "wedge", "ball"],
)
def test_a_source_of_any_shape_gives_its_total(dim, datum, total, cells):
    assert mass(dim, cells, source=datum) == pytest.approx(total, rel=5e-4)


@pytest.mark.long
def test_a_moving_source_gives_its_total_at_every_step():
    def spot(x, t):
        return (abs(x[0] - 0.2 - 0.6 * t) < 1e-3) / 2e-3

    assert mass(1, 8, steps=7, source=spot) == pytest.approx(1, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_simplices_in_your_own_space_get_the_right_mass_too(dim):
    make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(make(MPI.COMM_WORLD, *[3] * dim), ("Lagrange", 1))
    u = fh.solve_subdiffusion(V, 1, 0.5, fh.TimeGrid(1.0), initial=lambda x: radius(x, dim) < 0.3)
    assert u.mass[0] == pytest.approx(math.pi * (0.09, 0.036)[dim - 2], rel=5e-4)


def test_a_slug_too_narrow_to_be_found_gets_a_warning():
    with pytest.warns(fh.FracdiffWarning, match="initial is 0 at every point"):
        mass(1, initial=lambda x: abs(x[0] - 0.3) < 1e-9)


@pytest.mark.long
def test_data_too_rough_to_be_integrated_get_a_warning():
    with pytest.warns(fh.FracdiffWarning, match="source has jumps or narrow features"):
        mass(3, 2, source=lambda x: abs(x[0] + x[1] - 1) < 1e-3)


@pytest.mark.parametrize("cells", [None, 3, 16])
@pytest.mark.parametrize(
    ("dim", "datum", "total"),
    [
        (1, lambda x: x[0] ** -0.25, 4 / 3),
        (1, lambda x: (x[0] + 1e-300) ** -0.25, 4 / 3),
        (1, lambda x: (1 - x[0]) ** -0.49, 1 / 0.51),
        (1, lambda x: abs(x[0] - 0.5) ** -0.4, 2 * 0.5**0.6 / 0.6),
        (1, lambda x: abs(x[0] - 1 / 16) ** -0.25, (1 + 15**0.75) / 6),
        (1, lambda x: -np.log(x[0]), 1),
        (2, lambda x: x[1] ** -0.25, 4 / 3),
        (2, lambda x: (x[0] + x[1]) ** -0.75, (2**1.25 - 2) / (0.25 * 1.25)),
    ],
    ids=["end", "guarded", "strongest", "middle", "inside", "logarithm", "side", "corner"],
)
def test_singular_initial_data_have_their_mass(dim, datum, total, cells):
    assert mass(dim, cells, initial=datum) == pytest.approx(total, rel=5e-4)


@pytest.mark.long
def test_a_singular_start_decays_as_its_sine_series_does():
    # With x = s⁴ the coefficients 2 ∫ x^(-1/4) sin(nπx) dx have a smooth integrand.
    s, weights = np.polynomial.legendre.leggauss(2000)
    s, k = (s + 1) / 2, np.pi * np.arange(1, 400)
    coefficients = np.sin(np.outer(k, s**4)) @ (4 * s**2 * weights)
    exact = np.linalg.norm(coefficients * erfcx(k**2 * math.sqrt(0.1))) / math.sqrt(2)
    problem = plain(alpha=0.5, initial=lambda x: x[0] ** -0.25)
    assert fh.solve_fine(problem, fh.TimeGrid(0.1), 256).l2 == pytest.approx([exact], rel=1e-3)


@pytest.mark.parametrize("datum", [lambda x: 1 / x[0], lambda x: (x[0] - 0.3) ** -2])
def test_a_pole_that_has_no_integral_is_refused(datum):
    with pytest.raises(fh.InputError, match="initial is too singular"):
        mass(1, 8, initial=datum)
