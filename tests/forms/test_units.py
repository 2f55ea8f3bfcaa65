"""Each field and each equation has its own scale, in the steps and in the linear solver."""

import json
import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from forms import rescaled
from pytest import approx
from scipy.special import erfcx
from ufl import div, dx, grad, inner

import fracdiff_homog as fh

from support import launch

WORLD, LONG = MPI.COMM_WORLD, pytest.mark.long
error_and_work = cache(rescaled.error_and_work)


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(2, 13))]
)
@pytest.mark.parametrize(
    "form", [f if f is rescaled.brinkman else pytest.param(f, marks=LONG) for f in rescaled.FORMS]
)
def test_units_change_neither_the_answer_nor_the_work(form, seed):
    (error, *work), (_, *usual) = error_and_work(form, seed), error_and_work(form, 0)
    assert error < 1e-3
    assert np.abs(np.log2(np.divide(work, usual))).max() < 1


@pytest.mark.slow
def test_nor_do_two_ranks():
    found = json.loads(launch(2, [sys.executable, Path(rescaled.__file__), 1]).stdout)
    for form in rescaled.FORMS:
        assert found[form.__name__][0] == approx(error_and_work(form, 0), rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=LONG)])
@pytest.mark.parametrize(("length", "modulus", "load"), [(1e-4, 1e9, 1e6), (1e-2, 3e10, 1e7)])
def test_a_zener_bar_creeps_alike_in_any_units(dim, length, modulus, load):
    if dim == 1:
        bar = mesh.create_interval(WORLD, 10, [0, length])
    else:
        bar = mesh.create_rectangle(WORLD, [[0, 0], [length, length / 5]], [10, 4])
    W = rescaled.space(bar, ("P", 1, (dim,)), ("DG", 0, (dim, dim)))
    w, E, force = fem.Function(W), fem.Constant(bar, modulus), fem.Constant(bar, load)
    (u, stress), (v, test) = ufl.split(w), ufl.TestFunctions(W)
    strain = ufl.sym(grad(u))
    law = stress + 2 * fh.caputo(stress, 0.5) - E * strain - 8 * E * fh.caputo(strain, 0.5)
    F = (inner(stress, grad(v)) + inner(law, test)) * dx
    F -= force * ufl.FacetNormal(bar)[0] * v[0] * ufl.ds
    t = np.array([1e-3, 0.1, 10, 1e3])
    found = fh.solve_form(F, w, t, [rescaled.held(W.sub(0), lambda x: x[0] < 1e-9 * length)])
    tip = np.ravel(found.components[0].evaluate([length, length / 10][:dim], t))
    assert tip == approx(load * length / modulus * (1 - 0.75 * erfcx(np.sqrt(t) / 8)), rel=2e-3)


@pytest.mark.long
def test_a_small_unknown_beside_a_large_one():
    """It is 1e-9 E_α(−5^α) for α = 0.8."""
    W = rescaled.space(mesh.create_unit_interval(WORLD, 4), ("P", 1, ()), ("P", 1, ()))
    w = fem.Function(W)
    (p, c), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    for k, value in enumerate([1e7, 1e-9]):
        w.sub(k).interpolate(lambda x, value=value: value + 0 * x[0])
    F = (fh.caputo(p, 0.8) * q + p.dx(0) * q.dx(0) + (fh.caputo(c, 0.8) + c) * v) * dx
    assert fh.solve_form(F, w, [5.0]).components[1].mass[0] == approx(8.783e-11, rel=2e-3, abs=0)


@LONG
def test_the_default_solver_bends_a_beam():
    """It has 22,000 unknowns, and so gets multigrid."""
    beam = mesh.create_box(WORLD, [[0, 0, 0], [10, 1, 1]], [90, 8, 8])
    V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    held = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    strain = ufl.sym(grad(u))
    F = inner(fh.caputo(strain, 0.5) + strain, grad(v)) * dx
    F += (10 * div(u) * div(v) - 1e-4 * v[2]) * dx
    sag = []
    for options in ({"pc_type": "lu"}, {"ksp_max_it": 300}):
        u.x.array[:] = 0
        found = fh.solve_form(F, u, fh.TimeGrid(1, steps=2), [held], petsc_options=options)
        sag.append(u.x.array.max())
    assert "gamg" in found.info["solver"] and sag[1] == approx(sag[0], rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("factorisation", ["cholesky", "lu"])
def test_a_saddle_point_may_be_factorised_as_the_user_asks(factorisation):
    F, w, bcs, masses = rescaled.brinkman(np.array([[1e-6, 1e5], [1e3, 1e-2]]))
    found = fh.solve_form(F, w, rescaled.TIMES, bcs, petsc_options={"pc_type": factorisation})
    assert found.mass[:, 0] == approx(1e-6 * masses[0][1], rel=1e-3)


@pytest.mark.long
def test_mumps_gets_more_room_if_it_runs_out():
    """The pivots of Darcy's law in mixed form are delayed, which MUMPS does not foresee."""
    square = mesh.create_unit_square(WORLD, 24, 24)
    W = rescaled.space(square, ("RT", 2, None), ("DG", 1, None))
    w = fem.Function(W)
    (flux, u), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    w.sub(1).interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    F = ((fh.caputo(u, 1) + div(flux)) * v + inner(flux, q) - u * div(q)) * dx
    found = fh.solve_form(
        F, w, fh.TimeGrid(1e3, 1, [0, 1e3]), petsc_options={"mat_mumps_icntl_14": 0}
    )
    assert found.mass[1, 2] == approx(found.mass[0, 2] / (1 + 2e3 * np.pi**2), rel=1e-3)


@pytest.mark.parametrize("options", [None, {"pc_type": "jacobi"}])
def test_a_pressure_with_no_reference_is_called_singular(options):
    F, w, bcs, _ = rescaled.brinkman(np.array([[1e-6, 1e5], [1e3, 1e-2]]), is_open=False)
    with pytest.raises(fh.SolverError, match=r"singular.*constant to component 2.*pressure"):
        fh.solve_form(F, w, [1.0], bcs, petsc_options=options)


@pytest.mark.long
def test_so_is_a_body_that_can_turn_round_the_one_point_that_is_held():
    square = mesh.create_unit_square(WORLD, 30, 30)
    V = fem.functionspace(square, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    strain = ufl.sym(grad(u))
    F = inner(fh.caputo(strain, 0.5) + strain - ufl.Identity(2), grad(v)) * dx
    with pytest.raises(fh.SolverError, match=r"singular.*no inverse.*move as a whole"):
        fh.solve_form(F, u, [1.0], [fem.dirichletbc(np.zeros(2), corner, V)])


@pytest.mark.long
def test_a_chain_of_ill_conditioned_fields_is_not():
    """Each of three potentials is the source of the next, and they have the shape sin πx."""
    line = mesh.create_unit_interval(WORLD, 2000)
    W = rescaled.space(line, *[("P", 1, ())] * 4)
    w = fem.Function(W)
    w.sub(0).interpolate(lambda x: np.sin(np.pi * x[0]))
    u, v = ufl.split(w), ufl.TestFunctions(W)
    F = (fh.caputo(u[0], 1) + u[0]) * v[0] * dx
    F += sum(u[k].dx(0) * v[k].dx(0) - u[k - 1] * v[k] for k in (1, 2, 3)) * dx
    bcs = [rescaled.held(W.sub(k), lambda x: np.isclose(x[0] % 1, 0)) for k in (1, 2, 3)]
    mass = fh.solve_form(F, w, [1.0], bcs).mass[0]
    assert mass == approx(2 / np.pi / np.e / np.pi ** np.arange(0, 8, 2), rel=1e-3)


def test_nor_is_a_closed_body_on_very_long_steps():
    V = fem.functionspace(mesh.create_unit_interval(WORLD, 200), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: 2 * x[0])
    found = fh.solve_form((fh.caputo(u, 1) * v + u.dx(0) * v.dx(0)) * dx, u, [1e12])
    assert found.mass == approx(1) and found.info["steps"] < 100


def test_unknowns_outside_the_form_may_be_held():
    line = mesh.create_unit_interval(WORLD, 4)
    V = fem.functionspace(line, ("DG", 0))
    u, v, cells = fem.Function(V), ufl.TestFunction(V), np.arange(4, dtype=np.int32)
    part = ufl.Measure("dx", line, subdomain_data=mesh.meshtags(line, 1, cells, cells // 2))
    F = (fh.caputo(u, 1) - 1) * v * part(0)
    found = fh.solve_form(F, u, [1.0], [fem.dirichletbc(3.0, V.dofmap.list[2:, 0], V)])
    assert found.mass == approx([2.0])
