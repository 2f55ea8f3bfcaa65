import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import distance, plain, sines

POINTS = np.random.default_rng(0).random((3, 20))


@pytest.fixture
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 2))


def left_side(V, value):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)


def test_a_manufactured_solution_with_a_matrix_a_capacity_and_a_flux(V):
    x, v, n = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    kappa, c = ufl.as_matrix([[2 + x[1], 0.5], [0.5, 1]]), 1 + x[0]
    shape = x[0] * (1 + x[1])
    flow = kappa * ufl.grad(shape)
    pull = -ufl.div(flow) * v * ufl.dx + ufl.dot(flow, n) * v * ufl.ds
    source = fh.Separable([(math.gamma(1.3), c * shape), (lambda t: 1 + t**0.3, pull)])
    solution = fh.solve_subdiffusion(
        V,
        kappa,
        0.3,
        fh.TimeGrid(2.0),
        initial=shape,
        source=source,
        capacity=c,
        bcs=[left_side(V, 0.0)],
    )
    assert_allclose(
        solution.evaluate(POINTS), (1 + 2**0.3) * POINTS[0] * (1 + POINTS[1]), rtol=1e-8
    )


def test_update_sets_data_that_vary_in_time(V):
    value, source = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)

    def update(t):
        value.value, source.value = t, np.sqrt(t) / math.gamma(1.5)

    solution = fh.solve_subdiffusion(
        V,
        ufl.as_matrix([[2, 1], [1, 2]]),
        0.5,
        fh.TimeGrid(3.0, 7),
        source=source,
        bcs=[left_side(V, value)],
        update=update,
    )
    assert_allclose(solution.evaluate(POINTS), 3.0, rtol=1e-11)


def test_a_dolfinx_mesh_is_a_domain_with_tags_and_markers(V):
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[0], 0))
    tagged = fh.MeshDomain(V.mesh, mesh.meshtags(V.mesh, 1, facets, 7), {"wall": 7})
    times = fh.TimeGrid(1.0, 10)
    direct = fh.solve_subdiffusion(V, 1.0, 0.5, times, initial=sines(2), bcs=[left_side(V, 2.0)])
    for domain, side in (
        (tagged, "wall"),
        (tagged, 7),
        (V.mesh, "x1_min"),
        (V.mesh, lambda x: x[0] < 1e-9),
    ):
        sides = {side: fh.Dirichlet(2.0), "rest": fh.Flux(0)}
        problem = plain(2, domain=domain, alpha=0.5, initial=sines(2), boundary=sides)
        assert distance(direct, fh.solve_fine(problem, times, degree=2)) < 1e-9


def test_a_negative_ufl_coefficient_is_refused(V):
    with pytest.raises(fh.InputError, match="kappa is negative"):
        fh.solve_subdiffusion(V, ufl.SpatialCoordinate(V.mesh)[0] - 0.5, 0.5, fh.TimeGrid(1.0))
