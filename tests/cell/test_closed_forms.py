import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.cell.constraints.periodic import mpc_module
from fracdiff_homog.plumbing import jit

from square_grids import centred_square, tensor_by_elements, tensor_by_volumes
from support import orders, perrins

pytestmark = pytest.mark.filterwarnings("ignore:The cell is not resolved")

OBNOSOV = np.sqrt(31 / 13)
BACKENDS = ["prolongation"] + ["mpc"] * (mpc_module() is not None)


def cosine(dim):
    return fh.Medium.from_function(lambda y: 1 / (2 + np.cos(2 * np.pi * y[0])), dim)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_laminate_has_the_harmonic_mean_across_and_the_mean_along(dim):
    cell = fh.homogenize(fh.Medium.laminate([1, 10, 4], [0.2, 0.37, 0.43], dim=dim), 5)
    across, along = 1 / (0.2 + 0.037 + 0.43 / 4), 0.2 + 3.7 + 1.72
    assert_allclose(cell.tensor, np.diag([across, along, along][:dim]), rtol=1e-12)
    assert_allclose([cell.reuss[0, 0], cell.voigt[0, 0]], [across, along], rtol=1e-12)


def test_a_laminate_of_matrices_follows_the_lamination_formula():
    a = np.array([[[2, 0.5], [0.5, 1]], [[7, -2], [-2, 3]]])
    k11 = 1 / np.mean(1 / a[:, 0, 0])
    k12 = k11 * np.mean(a[:, 0, 1] / a[:, 0, 0])
    k22 = k12**2 / k11 + np.mean(a[:, 1, 1] - a[:, 0, 1] ** 2 / a[:, 0, 0])
    function = fh.Medium.from_function(lambda y: a[(y[0] > 0.5) * 1].transpose(1, 2, 0))
    for medium in (fh.Medium.laminate(list(a)), function):
        assert_allclose(fh.homogenize(medium, 4).tensor, [[k11, k12], [k12, k22]], rtol=1e-12)


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_a_smooth_laminate_converges_at_twice_the_degree(degree, order):
    tensors = [fh.homogenize(cosine(2), n, degree=degree).tensor for n in (16, 32, 64)]
    errors = [tensor[0, 0] - 0.5 for tensor in tensors]
    assert_allclose(orders(errors), order, atol=0.1)
    assert errors[-1] < 64.0**-order
    assert tensors[-1][1, 1] == pytest.approx(1 / np.sqrt(3), rel=1e-10)


def test_the_corrector_of_a_smooth_laminate_is_a_sine_of_mean_zero():
    import ufl

    cell, y = (
        fh.homogenize(cosine(2), 32, degree=2),
        np.random.default_rng(0).uniform(-2, 2, (3, 50)),
    )
    assert_allclose(cell.evaluate(y), [np.sin(2 * np.pi * y[0]) / (4 * np.pi), 0 * y[0]], atol=2e-5)
    chi = cell.correctors[0]
    comm = chi.function_space.mesh.comm
    assert abs(jit.integrate(jit.form(chi * ufl.dx, comm), comm)) < 1e-15


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_square_inclusion_on_32_cells_has_the_value_of_independent_elements(backend):
    cell = fh.homogenize(fh.Medium.square(10, 1), 32, constraints=backend)
    assert cell.info["backend"] == backend
    assert_allclose(cell.tensor, tensor_by_elements(centred_square(10, 32)) * np.eye(2), rtol=1e-12)


def test_the_square_inclusion_converges_to_obnosov_at_the_rate_of_its_corners():
    errors = [
        fh.homogenize(fh.Medium.square(10, 1), n).tensor[0, 0] - OBNOSOV for n in (32, 64, 128)
    ]
    exponent = 2 / np.pi * np.arccos(9 / 22)  # χ ~ r^exponent at a corner, and κ* is its energy.
    assert_allclose(orders(errors), 2 * exponent, atol=0.05)
    assert 0 < errors[-1] < 3e-4


def test_the_bracket_holds_the_square_inclusion():
    cell = fh.homogenize(fh.Medium.square(10, 1), 32, scheme="both")
    kappa = centred_square(10, 32)
    assert cell.lower[0, 0] == pytest.approx(tensor_by_volumes(kappa), rel=1e-12)
    assert cell.upper[0, 0] == pytest.approx(tensor_by_elements(kappa), rel=1e-12)
    assert cell.lower[0, 0] < OBNOSOV < cell.upper[0, 0]


@pytest.mark.parametrize("contrast", [4, 100, 1e6])
def test_the_bracket_holds_the_checkerboard_and_narrows(contrast):
    coarse, fine = (
        fh.homogenize(fh.Medium.checkerboard(1, contrast), n, scheme="both") for n in (8, 64)
    )
    chain = [coarse.lower, fine.lower, np.sqrt(contrast) * np.eye(2), fine.upper, coarse.upper]
    assert np.all(np.diff([tensor[0, 0] for tensor in chain]) > 0)


def test_swapped_phases_obey_keller():
    a, b = (fh.homogenize(fh.Medium.disc(*pair, 0.4), 64).tensor[0, 0] for pair in ((5, 2), (2, 5)))
    assert a * b == pytest.approx(10, rel=3e-4)


@pytest.mark.parametrize("sigma", [0, 0.1, 10])
def test_the_ready_made_disc_meets_perrins(sigma):
    cell = fh.homogenize(fh.Medium.disc(sigma, 1, 0.4))
    assert cell.tensor[0, 0] == pytest.approx(perrins(sigma, 0.4), rel=1e-3)
    assert cell.volume_fractions["inclusion"] == pytest.approx(0.4, rel=1e-12)


def test_a_dilute_sphere_meets_maxwell():
    cell = fh.homogenize(fh.Medium.sphere(0, 1, 0.1), 20)
    assert_allclose(cell.tensor, np.eye(3) * 2 * 0.9 / 2.1, rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("inclusion", [10, 0])
@pytest.mark.parametrize("dim", [2, 3])
def test_moving_the_inclusion_onto_the_corner_changes_nothing(dim, inclusion, backend):
    def tensor(shift):
        def kappa(y):
            return np.where(np.abs((y[:dim].T + shift) % 1 - 0.5).max(axis=1) < 0.25, inclusion, 1)

        return fh.homogenize(fh.Medium.from_function(kappa, dim), 8, constraints=backend).tensor

    assert tensor(0)[0, 0] != pytest.approx(1, rel=0.1)
    for shift in (0.5, 0.25, [0.375, 0.5, 0.125][:dim]):
        assert_allclose(tensor(shift), tensor(0), rtol=1e-10, atol=1e-12)


@pytest.mark.skipif(mpc_module() is None, reason="dolfinx_mpc is in the Docker image only")
@pytest.mark.parametrize(("dim", "cells", "degree"), [(1, 9, 2), (2, 1, 2), (2, 12, 2), (3, 5, 1)])
def test_dolfinx_mpc_and_the_prolongation_agree(dim, cells, degree):
    def kappa(y):
        swell = np.exp(np.sin(2 * np.pi * (y[0] + 2 * y[1] - y[2])))
        return np.eye(dim)[:, :, None] * swell + 0.3 + 0.2 * np.cos(2 * np.pi * y[1])

    medium, y = fh.Medium.from_function(kappa, dim), np.random.default_rng(0).random((3, 30))
    a, b = (fh.homogenize(medium, cells, degree=degree, constraints=name) for name in BACKENDS)
    assert_allclose(a.tensor, b.tensor, rtol=1e-10)
    assert_allclose(a.evaluate(y), b.evaluate(y), atol=1e-11)


@pytest.mark.parametrize("medium", [cosine(2), fh.Medium.from_image(np.eye(3), {0: 1, 1: 5})])
def test_a_saved_cell_solution_comes_back_whole(medium):
    cell, y = fh.homogenize(medium, 6, degree=1), np.random.default_rng(0).random((3, 30))
    cell.save("cell.h5")
    back = fh.CellSolution.load("cell.h5")
    np.testing.assert_equal(back.as_dict(), cell.as_dict())
    assert_allclose(back.evaluate(y), cell.evaluate(y), atol=1e-14)
