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


@pytest.mark.long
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


@pytest.mark.long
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


@pytest.mark.long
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


def misfits(V):
    """Arguments that DOLFINx would assemble wrongly or crash on, with words of each refusal."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    linear = fem.functionspace(V.mesh, ("Lagrange", 1))
    elsewhere = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 9, 9), ("Lagrange", 2))
    return [
        ({"source": -u.dx(0) * v * ufl.dx}, "source is bilinear"),
        ({"source": fh.Separable([(np.sin, u * v * ufl.dx)])}, "source is bilinear"),
        ({"initial": u * v * ufl.dx}, "initial is bilinear"),
        ({"source": x[0] * ufl.dx}, "no test function"),
        ({"source": ufl.TestFunction(linear) * ufl.dx}, "of another space"),
        ({"source": ufl.TestFunction(elsewhere) * ufl.dx}, "another mesh"),
        ({"source": -u}, "trial or a test function"),
        ({"source": x}, "source has the wrong shape"),
        ({"initial": x[ufl.Index()]}, "initial has free indices"),
        ({"initial": fem.Function(elsewhere)}, "another mesh"),
        ({"kappa": 1 + u}, "kappa holds a trial"),
        ({"kappa": x}, "kappa has the wrong shape"),
        ({"kappa": u * v * ufl.dx}, "not a form"),
        ({"capacity": ufl.Identity(2)}, "capacity has the wrong shape"),
        ({"bcs": [left_side(linear, 1.0)]}, "another space"),
        ({"bcs": [left_side(elsewhere, 1.0)]}, "another space"),
        ({"bcs": [fh.Dirichlet(1.0)]}, "dirichletbc"),
    ]


def test_ufl_of_the_wrong_rank_shape_or_space_is_refused(V):
    for arguments, words in misfits(V):
        with pytest.raises(fh.InputError, match=words):
            fh.solve_subdiffusion(
                V, alpha=0.5, times=fh.TimeGrid(1.0, 5), **{"kappa": 1} | arguments
            )


def test_a_form_and_a_condition_on_an_equal_space_serve(V):
    twin = fem.functionspace(V.mesh, ("Lagrange", 2))
    data = {"source": 2 * ufl.TestFunction(twin) * ufl.dx, "bcs": [left_side(twin, 0.0)]}
    steady = fh.solve_subdiffusion(V, 1.0, 1.0, fh.TimeGrid(100.0), **data)
    assert_allclose(steady.evaluate(POINTS), POINTS[0] * (2 - POINTS[0]), rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("hook", ["update", "watch"])
@pytest.mark.parametrize("name", ["kappa", "capacity"])
def test_a_coefficient_that_is_changed_during_the_solve_is_refused(V, name, hook):
    constant, function = fem.Constant(V.mesh, 1.0), fem.Function(V)

    def change(t, *_):
        if name == "kappa":
            constant.value = 1 + 9 * t
        else:
            function.x.array[:] = t

    coefficients = {"kappa": 2 * constant, "capacity": 1 + function, hook: change}
    with pytest.raises(fh.InputError, match=f"{name} was changed"):
        fh.solve_subdiffusion(V, alpha=1, times=fh.TimeGrid(1.0, 4), **coefficients)


def test_a_problem_refuses_a_form_by_name(V):
    form = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    for data in (
        {"source": form},
        {"boundary": {"rest": fh.Flux(form)}},
    ):
        with pytest.raises(fh.InputError, match=r"no dx.*solve_form"):
            fh.Problem(domain=V.mesh, medium=1.0, alpha=1, **data)
