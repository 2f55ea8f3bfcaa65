"""UFL expressions and DOLFINx Functions, wherever a function of x is taken."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.ufl_functions import UflFunction

from support import distance

TIMES = fh.TimeGrid(1.0, save=[0, 0.1, 1])


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)


def function(domain, f, element=("Lagrange", 2)):
    made = fem.Function(fem.functionspace(domain, element))
    made.interpolate(f)
    return made


def test_an_expression_has_the_values_that_numpy_gives(square):
    x, f = ufl.SpatialCoordinate(square), function(square, lambda x: x[0] ** 2 * 3 + x[1])
    k = fem.Constant(square, np.array([2.0, 3.0]))
    expression = ufl.as_vector(
        [
            ufl.conditional(
                ufl.And(x[0] > 0.31, ufl.Not(x[1] > 0.5)), ufl.exp(x[1]), abs(x[0] - 1)
            ),
            ufl.div(ufl.grad(ufl.sin(ufl.dot(k, x)))) + ufl.max_value(f, 1) * ufl.grad(f)[0],
        ]
    )
    a, b, _ = points = np.random.default_rng(0).random((3, 50))
    expected = [
        np.where((a > 0.31) & (b <= 0.5), np.exp(b), 1 - a),
        -13 * np.sin(2 * a + 3 * b) + np.maximum(3 * a**2 + b, 1) * 6 * a,
    ]
    assert_allclose(
        UflFunction("f", expression, fh.Box([1.0, 1.0]).bounds)(points), expected, atol=1e-11
    )


def test_a_cell_of_ufl_has_its_closed_form(square):
    y = ufl.SpatialCoordinate(square)
    cell = fh.homogenize(fh.Medium.from_function(1 / (2 + ufl.cos(2 * ufl.pi * y[0]))))
    misses = np.abs(np.diag(cell.estimate) - [1 / 2, 1 / np.sqrt(3)])
    assert (misses <= np.diag(cell.uncertainty)).all() and cell.uncertainty.max() < 1e-3
    layers = function(square, lambda y: np.where(y[0] < 0.5, 1.0, 3.0), ("DG", 0))
    cell = fh.homogenize(fh.Medium.from_function(layers * ufl.Identity(2), capacity=layers), 8)
    assert_allclose([*np.diag(cell.tensor), cell.capacity], [1.5, 2, 2], rtol=1e-10)


def test_a_cell_from_a_dolfinx_mesh_and_its_tags():
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[1e-6, 0], [3e-6, 1e-6]], [8, 4])
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 1.51e-6)
    tags = mesh.meshtags(domain, 2, cells, np.full(len(cells), 7, dtype=np.int32))
    cell = fh.homogenize(fh.Medium.from_mesh(domain, {0: 1.0, 7: 5.0}, cell_tags=tags))
    assert_allclose(np.diag(cell.tensor), [1 / (0.75 + 0.25 / 5), 2], rtol=1e-10)
    with pytest.raises(fh.InputError, match="7"):
        fh.Medium.from_mesh(domain, {0: 1.0}, cell_tags=tags)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Through the mesh")
@pytest.mark.parametrize("on_own_mesh", [True, False])
def test_every_datum_of_a_problem_may_be_ufl(square, on_own_mesh):
    def problem(kappa, f, g, k):
        sides = {"x1_min": fh.Dirichlet(f), "x1_max": fh.Transfer(g, f), "rest": fh.Flux(g)}
        return fh.Problem(
            domain=square if on_own_mesh else fh.Box([1.0, 1.0]),
            medium=fh.Bulk(kappa, g),
            alpha=0.7,
            initial=f,
            source=fh.Separable([(np.cos, f)]),
            reaction=k,
            boundary=sides,
        )

    def f(x):
        return x[0] ** 2 + x[1]

    x = ufl.SpatialCoordinate(square)
    in_ufl = problem(
        ufl.as_matrix([[1 + function(square, f), 0], [0, 2]]),
        function(square, f),
        ufl.exp(x[1]),
        fem.Constant(square, 2.0),
    )
    in_numpy = problem(lambda x: [[1 + f(x), 0], [0, 2]], f, lambda x: np.exp(x[1]), 2.0)
    options = {"probes": {"p": [0.3, 0.6]}, "cells": None if on_own_mesh else 6, "degree": 1}
    found, expected = (fh.solve(each, TIMES, **options) for each in (in_ufl, in_numpy))
    assert distance(expected, found) < 1e-8


@pytest.mark.filterwarnings("ignore:Through the mesh")
def test_a_condition_may_mark_a_side_or_the_region_of_a_mean(square):
    x = ufl.SpatialCoordinate(square)
    sides = {x[0] < 1e-9: fh.Flux(2), "rest": fh.Flux()}
    problem = fh.Problem(domain=fh.Box([1, 1]), medium=1.0, alpha=1, initial=x[0], boundary=sides)
    u = fh.solve(problem, TIMES, 4, means={"left": x[0] < 0.5})
    assert_allclose([*u.mass, u.curves["left"][0]], [0.5, 0.7, 2.5, 0.25], rtol=1e-6)


def test_what_cannot_be_evaluated_is_refused_by_name(square):
    f, small = function(square, lambda x: 1 + x[0]), fh.Box([1.0, 1.0])
    for words, data in {
        "covers that": {"domain": fh.Box([2.0, 1.0]), "medium": f},
        "FacetArea": {"domain": small, "medium": 1.0, "initial": ufl.FacetArea(square)},
        "for a g": {"domain": small, "medium": 1.0, "source": fh.Separable([(f, 1)])},
        "must be a scalar": {"domain": small, "medium": 1.0, "source": ufl.grad(f)},
    }.items():
        with pytest.raises(fh.InputError, match=words):
            fh.Problem(alpha=1, **data)


def test_errors_against_an_exact_solution_are_true_norms(square):
    sphere = fh.Box([1.0], coordinates="spherical")
    problem = fh.Problem(
        domain=sphere, medium=1.0, alpha=1, initial=1.0, boundary={"rest": fh.Flux()}
    )
    found = fh.errors(fh.solve(problem, TIMES, 4), lambda x, t: 1 + t * x[0] ** 3)
    assert_allclose(found.l2, found.times * np.sqrt(4 * np.pi / 9), atol=1e-10)
    assert_allclose(found.h1_semi, found.times * np.sqrt(36 * np.pi / 7), atol=1e-10)

    V, t = fem.functionspace(square, ("Lagrange", 1)), fem.Constant(square, 0.0)
    solution = fh.solve_subdiffusion(V, 1.0, 0.5, TIMES, initial=1.0)
    found = fh.errors(solution, 1 + t * ufl.sin(ufl.pi * ufl.SpatialCoordinate(square)[1]), t=t)
    assert_allclose([found.l2, found.h1_semi / np.pi], [found.times / np.sqrt(2)] * 2, 1e-5, 1e-10)
