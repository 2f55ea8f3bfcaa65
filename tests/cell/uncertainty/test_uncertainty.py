import json
import math
import warnings

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fracdiff_homog as fh

from support import mesh_disc, perrins

M = fh.Medium
TOUCHING = math.pi * (1 - 1e-6) / 4
HELSING = 243.00597813292
"""For discs of κ = 1000 in 1 that fill the fraction TOUCHING."""


def obnosov(inclusion):
    return math.sqrt((1 + 3 * inclusion) / (3 + inclusion))


def cosine(y):
    return 1 / (2 + np.cos(2 * np.pi * y[0]))


def round_formula(sigma):
    return M.from_function(
        lambda y: np.where(np.hypot(y[0] - 0.5, y[1] - 0.5) ** 2 < 0.4 / np.pi, sigma, 1.0)
    )


def layer(kappa, start, width, dim):
    """The medium, and its κ* across and along the layer."""
    medium = M.from_function(
        lambda y: np.where(abs(y[0] - start - width / 2) < width / 2, kappa, 1.0), dim
    )
    means = [1 / (1 - width + width / kappa)] + [1 - width + width * kappa] * (dim - 1)
    return medium, np.diag(means)


def solved(medium, *cells, **options):
    """The cell solution, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cell = fh.homogenize(medium, *cells, **options)
    return cell, any("not resolved" in str(w.message) for w in caught)


def assert_holds(cell, exact):
    exact = exact * np.eye(len(cell.tensor)) if np.isscalar(exact) else exact
    assert (np.abs(cell.estimate - exact) <= cell.uncertainty).all(), cell.as_dict()
    return max(abs(cell.tensor[0, 0] - exact[0, 0]), abs(cell.estimate[0, 0] - exact[0, 0]))


@pytest.mark.long
@pytest.mark.parametrize(("cells", "degree"), [(None, 1), (12, 1), (16, 2)])
@pytest.mark.parametrize(
    ("medium", "exact"),
    [
        (M.from_function(cosine), np.diag([1 / 2, 3**-0.5])),
        (M.from_function(cosine, sides="mirror"), np.diag([1 / 2, 3**-0.5])),
        (M.square(10, 1), obnosov(10)),
        (M.square(0, 1), obnosov(0)),
        (M.checkerboard(1, 4), 2.0),
        (M.checkerboard(1, 10), math.sqrt(10)),
        (M.disc(10, 1, 0.4), perrins(10, 0.4)),
        (M.disc(0, 1, 0.4), perrins(0, 0.4)),
    ],
    ids=repr,
)
def test_known_values_lie_within_an_uncertainty_that_is_not_tenfold(medium, exact, cells, degree):
    cell, _ = solved(medium, cells, degree=degree)
    assert cell.uncertainty[0, 0] < 10 * assert_holds(cell, exact)


@pytest.mark.long
@pytest.mark.parametrize("ratio", [100, 1e4])
def test_anisotropy_does_not_hide_an_error(ratio):
    medium = M.square(np.diag([10, 10 * ratio]), np.diag([1, ratio]))
    # Finer elements of a higher degree give an upper bound that is far nearer.
    nearer = fh.homogenize(medium, 64, degree=2, estimate=False).tensor
    assert_holds(solved(medium, 16)[0], nearer)


@pytest.mark.long
def test_the_same_holds_in_three_dimensions():
    cell, _ = solved(M.from_function(cosine, 3), 8)
    assert cell.uncertainty[0, 0] < 10 * assert_holds(cell, np.diag([1 / 2, 3**-0.5, 3**-0.5]))
    cell, _ = solved(M.sphere(0, 1, 0.1), 12)  # Maxwell's formula is right to 1e-5 here.
    assert cell.uncertainty[0, 0] < 10 * assert_holds(cell, 1.8 / 2.1)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("sigma", [0, 10])
def test_a_mesh_file_has_an_uncertainty(sigma, degree):
    medium = M.from_mesh(mesh_disc("a.msh", ElementOrder=2), {1: 1, 2: sigma})
    cell, warned = solved(medium, degree=degree)
    assert cell.uncertainty[0, 0] < 10 * assert_holds(cell, perrins(sigma, np.pi * 0.35**2))
    assert not warned


@pytest.mark.long
@pytest.mark.parametrize(
    ("medium", "exact"),
    [
        (M.checkerboard(1, 100), 10.0),
        (M.checkerboard(1, 1e6), 1000.0),
        (M.from_function(lambda y: np.where((y[0] > 0.5) ^ (y[1] > 0.5), 100, 1)), 10.0),
        (M.disc(1000, 1, TOUCHING), HELSING),
        (round_formula(0), perrins(0, 0.4)),
        (round_formula(1000), perrins(1000, 0.4)),
        layer(1e-4, 0.3, 1e-3, 1),
        layer(1e-4, 0.3, 1e-3, 2),
        layer(1e-5, 0.3, 1e-4, 2),
    ],
)
def test_an_unresolved_cell_warns_and_its_uncertainty_holds_the_truth(medium, exact):
    with pytest.warns(fh.FracdiffWarning, match="not resolved.*cells"):
        assert_holds(fh.homogenize(medium), exact)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kappa", [1.1, 10, 0.01])
@pytest.mark.parametrize("width", [1 / 3, 0.2501])
def test_a_jump_that_the_mesh_misplaces_enters_the_uncertainty(width, kappa, dim):
    medium, exact = layer(kappa, 0, width, dim)
    assert_holds(solved(medium, 8)[0], exact)


@pytest.mark.parametrize("scheme", ["both", "q1"])
def test_voxels_made_from_a_shape_count_their_staircase(scheme):
    medium = M.laminate([1, 1.2], [1 / 3, 2 / 3])
    exact = np.diag([1 / (1 / 3 + 2 / 3.6), 1 / 3 + 0.8])
    assert_holds(solved(medium, 8, scheme=scheme)[0], exact)


@pytest.mark.parametrize(
    "medium", [M.square(10, 1), M.disc(0, 1), M.laminate([1, 1e6]), M.from_function(cosine)]
)
def test_a_resolved_cell_does_not_warn(medium):
    assert not solved(medium)[1]


def test_without_the_estimate_there_is_no_warning_and_no_claim():
    cell, warned = solved(M.checkerboard(1, 100), 8, estimate=False)
    assert not warned and np.isnan(cell.uncertainty).all()
    assert_array_equal(cell.estimate, cell.tensor)


@pytest.mark.parametrize("kappa", [3e-12, [[2, 0.5], [0.5, 1]]])
def test_a_constant_is_exact_without_a_solve(kappa, monkeypatch):
    monkeypatch.delattr("fracdiff_homog.plumbing.linear.LinearSolver.solve")
    cell = fh.homogenize(M.from_function(kappa))
    assert_allclose(cell.estimate, kappa * np.eye(2) if np.isscalar(kappa) else kappa, rtol=1e-13)
    assert not cell.uncertainty.any() and not cell.evaluate(np.full((3, 1), 0.3)).any()


@pytest.mark.parametrize("sides", ["periodic", "mirror"])
def test_an_image_leads_with_the_middle_of_its_bracket(sides):
    image = np.kron([[0, 1], [1, 0]], np.ones((4, 4), dtype=int))
    medium = M.from_image(image, {0: 1, 1: 100}, sides=sides)
    cell, warned = solved(medium)
    assert not warned
    assert_holds(cell, 10.0)
    assert_allclose(cell.estimate, (cell.lower + cell.upper) / 2)
    assert_allclose(np.diag(cell.uncertainty), np.diag(cell.upper - cell.lower) / 2)
    for tau, tensor in (("fv", cell.lower), ("fe", cell.upper), ("estimate", cell.estimate)):
        assert_allclose(cell.as_dict()[f"tortuosity_{tau}"], 50.5 / np.diag(tensor))
    assert_allclose(fh.homogenize(medium, scheme="q1").estimate, cell.estimate, atol=1e-12)
    assert np.isnan(np.diag(fh.homogenize(medium, scheme="fv").uncertainty)).all()
    one = fh.homogenize(medium, directions=2)
    assert_allclose(one.uncertainty, [[np.nan] * 2, [np.nan, cell.uncertainty[1, 1]]])


@pytest.mark.parametrize("scheme", ["fv", "both"])
def test_a_blocked_direction_is_certain(scheme):
    cell = fh.homogenize(M.from_image(np.array([[0, 0], [1, 1]]), {0: 0, 1: 1}), scheme=scheme)
    assert not cell.estimate[0].any() and not cell.uncertainty[0].any()


@pytest.mark.parametrize("dim", [2, 3])
def test_an_image_of_matrices_has_a_bracket_too(dim):
    a = np.array([np.eye(dim), 3 * np.eye(dim)])
    a[:, 0, 1] = a[:, 1, 0] = [0.5, -1]
    column = np.mean(a[:, 0] / a[:, :1, 0], axis=0)
    exact = np.mean(a - a[:, :, :1] * a[:, :1] / a[:, :1, :1], axis=0)
    exact += np.outer(column, column) / np.mean(1 / a[:, 0, 0])
    cell = fh.homogenize(M.laminate(list(a), dim=dim).voxelized(4))
    assert_holds(cell, exact)
    assert cell.uncertainty.max() < (1e-9 if dim == 2 else 0.3)


@pytest.mark.parametrize("medium", [M.square(10, 1), M.square(10, 1).voxelized(8)])
def test_a_file_without_an_estimate_gets_what_its_bounds_tell(medium):
    cell = fh.homogenize(medium)
    cell.save("cell.h5")
    with h5py.File("cell.h5", "r+") as file:
        about = json.loads(file.attrs["about"])
        del about["estimate"], about["uncertainty"]
        file.attrs["about"] = json.dumps(about)
    back = fh.CellSolution.load("cell.h5")
    if cell.lower is None:
        assert_array_equal(back.estimate, cell.tensor)
        assert np.isnan(back.uncertainty).all()
    else:
        assert_allclose(back.uncertainty, cell.uncertainty, rtol=1e-8)
        assert_holds(back, obnosov(10))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_function_that_is_constant_has_no_uncertainty(dim):
    cell = fh.homogenize(M.from_function(lambda y: np.full(y.shape[1], 1e-13), dim), 4)
    assert_allclose(cell.estimate, 1e-13 * np.eye(dim))
    assert_array_equal(cell.uncertainty, 0)
