"""UFL that is evaluated with NumPy has the values that DOLFINx gives it, or is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.ufl_functions import UflFunction, own_cells

PLACES = np.array([[0.21, 0.33], [0.6, 0.13]])
UNIT = np.array([[0.0, 0], [1, 1]])


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 3, 4)


def noise(domain, element):
    made = fem.Function(fem.functionspace(domain, element))
    made.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(made.x.array))
    return made


def require_agreement(domain, expressions, tolerance=1e-11):
    """All their entries are compiled at once."""
    entries = [e[i] if i else e for e in expressions for i in np.ndindex(e.ufl_shape)]
    cells = own_cells(domain)
    every = np.arange(len(cells.cells), dtype=np.int32)
    right = fem.Expression(ufl.as_vector(entries), PLACES).eval(domain, every)
    right, x = right.reshape(-1, len(entries)).T, cells.map(PLACES).T
    found = [UflFunction("f", each, UNIT)(x).reshape(-1, x.shape[1]) for each in expressions]
    for ours, theirs, entry in zip(np.concatenate(found), right, entries, strict=True):
        assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(), err_msg=str(entry))


def test_variables_indices_and_tensor_algebra_keep_their_meaning(square):
    x, (i, j, k) = ufl.SpatialCoordinate(square), ufl.indices(3)
    y, s = ufl.variable(x), ufl.variable(1 + x[0] * x[1])
    A = ufl.variable(ufl.outer(y, ufl.perp(y)) + fem.Constant(square, np.array([[3.0, 1], [2, 5]])))
    length = y[i] * y[i]
    require_agreement(
        square,
        [
            y[0] - 2 * y[1],
            A,
            ufl.diff(ufl.sin(y[0]) * y[1] ** 2, y),
            ufl.diff(ufl.det(A) * ufl.tr(A), A),
            ufl.diff(ufl.diff(s**3 * y, s), s),
            ufl.div(A) + ufl.nabla_div(A),
            ufl.curl(s * y),
            ufl.inv(A) * ufl.dev(A).T + ufl.skew(A) - ufl.cofac(A),
            A[:, 1],
            ufl.as_tensor(A[i, k] * A[k, j], (j, i)),
            ufl.as_vector(y[i] / length + ufl.exp(length) * A[0, i], i),  # i is bound twice.
            ufl.as_vector(ufl.conditional(s > 1.2, y[i], A[i, 0]), i),
            ufl.conditional(ufl.Or(x[0] < 0.3, ufl.Not(x[1] < 0.6)), A, ufl.Identity(2)),
            ufl.elem_mult(y, y) + ufl.elem_div(y, A[0, :]) + ufl.elem_pow(y, y),
            ufl.cross(ufl.as_vector([y[0], y[1], 1]), ufl.as_vector([s, 0, y[0]])),
            ufl.sign(x[0] - 0.5) * ufl.atan2(y[0], y[1]) + ufl.erf(s) + (x[0] - 2) ** 3,
            ufl.grad(ufl.max_value(y[0], y[1] ** 2) * abs(x[0] - 0.5)),
            ufl.bessel_J(1, s) + ufl.bessel_Y(0, s),
        ],
    )


@pytest.mark.long
def test_functions_of_any_space_keep_their_meaning(square):
    cell = square.basix_cell()
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("DG", cell, 1)]
    w, flux = noise(square, basix.ufl.mixed_element(parts)), noise(square, ("RT", 2))
    (v, p), f = ufl.split(w), ufl.variable(noise(square, ("P", 3)))
    stress = noise(square, basix.ufl.element("P", cell, 1, shape=(2, 2), symmetry=True))
    require_agreement(
        square,
        [
            ufl.sym(ufl.grad(ufl.variable(v))) * p,
            w.sub(1),
            ufl.div(flux) * flux,
            ufl.diff(f**2 * ufl.div(ufl.grad(f)), f),
            stress,
            ufl.CellDiameter(square) + ufl.MinCellEdgeLength(square) * p,
            ufl.CellVolume(square) / ufl.Circumradius(square),
        ],
    )


def test_a_gradient_in_cells_that_are_not_affine():
    bent = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, mesh.CellType.quadrilateral)
    x = bent.geometry.x
    x[:, 0] += 0.1 * np.sin(np.pi * x[:, 0]) * np.cos(3 * x[:, 1])
    require_agreement(bent, [ufl.grad(noise(bent, ("P", 1)))], 1e-4)


def test_what_has_no_value_at_a_point_is_refused(square):
    x, f = ufl.SpatialCoordinate(square), noise(square, ("DG", 0))
    at_points = noise(square, basix.ufl.quadrature_element(square.basix_cell(), degree=2))
    for words, expression in {
        "restriction": ufl.jump(f),
        "FacetNormal": ufl.dot(x, ufl.FacetNormal(square)),
        "CellAvg": ufl.cell_avg(x[0]),
        "free indices": x[ufl.Index()],
        "quadrature points": 2 * at_points,
        "ComplexValue": 1j * x[0],
    }.items():
        with pytest.raises(fh.InputError, match=words):
            UflFunction("f", expression, UNIT)


def test_a_cell_of_three_dimensions_is_not_taken_for_its_bottom():
    y = ufl.SpatialCoordinate(mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1))
    with pytest.raises(fh.InputError, match=r"x\[2\] of a 3-D mesh"):
        fh.homogenize(fh.Medium.from_function(1 + y[2]))


def test_a_vector_variable_keeps_its_components(square):
    y = ufl.variable(ufl.SpatialCoordinate(square))
    kappa = (2 + ufl.sin(2 * ufl.pi * y[0])) * (3 + ufl.sin(2 * ufl.pi * y[1]))
    # For a product, κ* is the harmonic mean along an axis times the arithmetic mean across it.
    found = fh.homogenize(fh.Medium.from_function(kappa)).estimate
    assert_allclose(np.diag(found), [3 * np.sqrt(3), 2 * np.sqrt(8)], rtol=1e-3)
    kappa = 2 + ufl.sin(2 * ufl.pi * y[0]) * ufl.sin(2 * ufl.pi * y[1])
    assert_allclose(np.diag(fh.homogenize(fh.Medium.from_function(kappa)).estimate), 1.935, 1e-3)
