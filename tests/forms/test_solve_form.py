import math
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy.special import erfcx
from ufl import dx, grad, inner

import fracdiff_homog as fh
from fracdiff_homog.cell.constraints.periodic import mpc_module

from support import read_with_vtk

TIMES = np.array([0.01, 0.1, 1.0])


def on_interval(element=("Lagrange", 1), cells=4, start=1.0, length=1.0):
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0.0, length])
    V = fem.functionspace(domain, element)
    u = fem.Function(V)
    u.x.array[:] = start
    return u, ufl.TestFunction(V), fem.Constant(domain, 0.0)


def relaxation(order=0.5):
    """∂^α u = −u, whose solution at α = ½ is erfcx(√t)."""
    u, v, _ = on_interval()
    return (fh.caputo(u, order) + u) * v * dx, u


def test_it_starts_from_u_and_leaves_the_last_values_in_u_and_t():
    u, v, t = on_interval()
    seen = []
    solution = fh.solve_form(
        (fh.caputo(u, 0.5) + u) * v * dx, u, [0, *TIMES], t=t, watch=lambda t, u: seen.append(t)
    )
    assert_allclose(solution.mass, erfcx(np.sqrt([0, *TIMES])), rtol=1e-3)
    assert_allclose(u.x.array, solution.at(1).x.array)
    assert t.value == seen[-1] == 1 and len(seen) == solution.info["steps"]
    assert solution.info["factorisations"] < solution.info["steps"] / 3


@pytest.mark.long
def test_given_steps_are_the_l1_scheme_of_the_linear_solver():
    u, v, _ = on_interval(cells=16)
    V, times = u.function_space, fh.TimeGrid(1.0, 12, [0.3, 1], grading=2)
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    linear = fh.solve_subdiffusion(V, 1.0, 0.6, times, initial=1.0, bcs=[left])
    F = fh.caputo(u, 0.6) * v * dx + inner(grad(u), grad(v)) * dx
    assert fh.errors(linear, fh.solve_form(F, u, times, [left])).rel_l2.max() < 1e-8


@pytest.mark.long
def test_orders_may_differ_by_subdomain():
    u, v, _ = on_interval(("DG", 0), cells=2)
    domain = u.function_space.mesh
    right = mesh.compute_midpoints(domain, 1, np.arange(2, dtype=np.int32))[:, 0] > 0.5
    tags = mesh.meshtags(domain, 1, np.arange(2, dtype=np.int32), right.astype(np.int32))
    part = ufl.Measure("dx", domain, subdomain_data=tags)
    F = (fh.caputo(u, 0.5) + u) * v * part(0) + (fh.caputo(u, 1) + u) * v * part(1)
    found = fh.solve_form(F, u, TIMES).evaluate([0.25, 0.75], TIMES)[:, 0]
    assert_allclose(found.T, [erfcx(np.sqrt(TIMES)), np.exp(-TIMES)], rtol=1e-3)


@pytest.mark.long
def test_the_derivative_of_a_nonlinear_amount_conserves_it():
    u, v, _ = on_interval(cells=16)
    u.interpolate(lambda x: 1 + x[0])
    F = fh.caputo(u**2, 0.6) * v * dx + inner(grad(u), grad(v)) * dx
    assert_allclose(fh.solve_form(F, u, TIMES).l2 ** 2, 7 / 3, rtol=1e-6)
    assert fem.assemble_scalar(fem.form(u**2 * dx)) == pytest.approx(7 / 3, rel=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("term", ["inside", "outside", "gradient"])
def test_a_derivative_may_hold_t_or_be_multiplied_by_it(term):
    u, v, t = on_interval(("Lagrange", 2))
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    if term == "inside":
        F, exact = fh.caputo((1 + t) * u, 0.5) * v * dx, 1 / (1 + t)
    elif term == "outside":
        F, exact = (1 + t * u) * (fh.caputo(u, 0.5) - math.gamma(1.5)) * v * dx, 1 + ufl.sqrt(t)
    else:  # The relaxation of a Kelvin-Voigt bar.
        u.interpolate(lambda x: x[0] ** 2)
        F = (
            inner(fh.caputo(grad(u), 1) + grad(u), grad(v)) * dx
            + (grad(fh.caputo(u, 1))[0] + u.dx(0)) * v.dx(0) * dx
        )
        F, exact = F + (fh.caputo(u, 1) + u) * v * ufl.ds, x**2 * ufl.exp(-t)
    assert fh.errors(fh.solve_form(F, u, TIMES, t=t), exact).rel_l2.max() < 1e-3


def test_a_vector_turns_and_its_file_has_each_component():
    u, v, t = on_interval(("Lagrange", 1, (2,)))
    u.interpolate(lambda x: (1 + 0 * x[0], 0 * x[0]))
    F = inner(fh.caputo(u, 1) + ufl.as_vector([u[1], -u[0]]), v) * dx
    solution = fh.solve_form(F, u, [1.0, np.pi], t=t, xdmf="turn.xdmf")
    assert fh.errors(solution, lambda x, t: (np.cos(t), np.sin(t))).rel_l2.max() < 1e-3
    assert_allclose(solution.mass, [[np.cos(1), np.sin(1)], [-1, 0]], atol=1e-3)
    assert_allclose(solution.at(1.0).x.array[:2], solution.evaluate([0.5], 1.0)[:, 0])
    assert_allclose(fh.Solution.read_xdmf("turn.xdmf").mass, solution.mass)
    assert_allclose(read_with_vtk("turn.xdmf")[1.0]["u_1"], np.sin(1), rtol=1e-3)


@pytest.mark.long
def test_a_saddle_point_with_raviart_thomas_elements():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (flux, u), (q, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    w.sub(1).interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    F = (fh.caputo(u, 0.5) + ufl.div(flux)) * v * dx + (inner(flux, q) - u * ufl.div(q)) * dx
    solution = fh.solve_form(F, w, [0.01])
    decayed = erfcx(2 * np.pi**2 * 0.1) * 4 / np.pi**2
    assert solution.components[2].mass == pytest.approx([decayed], rel=0.03)  # The mesh's error.


@pytest.mark.long
@pytest.mark.parametrize("how", ["conditional", "update", "smooth"])
def test_no_step_passes_over_a_short_pulse(how):
    (u, v, t), options, width = on_interval(start=0.0), {}, 2.0**-14
    if how == "conditional":
        pulse = ufl.conditional(ufl.And(ufl.gt(t, 0.5), ufl.lt(t, 0.5 + width)), 1 / width, 0)
    elif how == "smooth":
        pulse = ufl.exp(-(((t - 0.5) / width) ** 2)) / (width * np.sqrt(np.pi))
    else:
        pulse = fem.Constant(u.function_space.mesh, 0.0)
        options["update"] = lambda t: np.copyto(pulse.value, (0.5 < t < 0.5 + width) / width)
        options["switches"] = [0.5, 0.5 + width]
    mass = fh.solve_form((fh.caputo(u, 0.5) - pulse) * v * dx, u, [0.4, 1], t=t, **options).mass
    assert mass == pytest.approx([0, 1 / np.sqrt(np.pi * 0.5)], rel=1e-3)


@pytest.mark.long
def test_a_jump_that_nobody_told_of_is_found():
    u, v, _ = on_interval(start=0.0)
    V, value = u.function_space, fem.Constant(u.function_space.mesh, 0.0)
    everywhere = fem.dirichletbc(value, np.arange(2, dtype=np.int32), V)
    F = fh.caputo(u, 1) * v * dx + inner(grad(u), grad(v)) * dx

    def masses(start):
        u.x.array[:] = 0

        def update(t):
            value.value = float(t > start)

        return fh.solve_form(F, u, [start + 0.05], [everywhere], update=update).mass

    assert masses(0.3713) == pytest.approx(masses(0.0), rel=2e-3)


@pytest.mark.long
def test_in_si_units():
    u, v, _ = on_interval(("Lagrange", 2), 16, length=1e-6)
    times = np.array([60.0, 86400.0])
    u.interpolate(lambda x: 1e24 * np.cos(np.pi * 1e6 * x[0]))
    F = fh.caputo(u, 0.5) * v * dx + 1e-14 * inner(grad(u), grad(v)) * dx
    found = fh.solve_form(F, u, times).evaluate([0.0], times)[:, 0]
    assert_allclose(found, 1e24 * erfcx(np.pi**2 * 1e-2 * np.sqrt(times)), rtol=1e-3)


def test_a_long_run_does_not_step_over_the_choice_between_two_states():
    u, v, _ = on_interval(start=1e-3)
    assert fh.solve_form((fh.caputo(u, 1) + u**3 - u) * v * dx, u, 1e6).mass == pytest.approx([1])


@pytest.mark.skipif(mpc_module() is None, reason="dolfinx_mpc is not installed")
def test_a_wave_goes_round_a_periodic_domain():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 2)
    V = fem.functionspace(domain, ("Lagrange", 2))
    mpc = mpc_module().MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: np.array([x[0] - 1, x[1], x[2]]), []
    )
    mpc.finalize()
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: 2 + np.sin(2 * np.pi * x[0]))
    F = (fh.caputo(u, 1) + u.dx(0)) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx

    def exact(x, t):
        return 2 + np.exp(-0.04 * np.pi**2 * t) * np.sin(2 * np.pi * (x[0] - t))

    assert fh.errors(fh.solve_form(F, u, [0.3], mpc=mpc), exact).rel_l2 < 1e-3


@pytest.mark.long
def test_a_blow_up_says_when_and_keeps_what_came_before():
    u, v, t = on_interval()
    with pytest.raises(fh.SolverError, match=r"stopped at t = (0\.99|1[,.]).*blows up") as failure:
        fh.solve_form((fh.caputo(u, 1) - u**2) * v * dx, u, [0.25, 2], t=t, xdmf="u.xdmf")
    for kept in (failure.value.solution, fh.Solution.read_xdmf("u.xdmf")):
        assert kept.times.tolist() == [0.25] and kept.mass == pytest.approx([4 / 3], rel=1e-3)
    assert t.value == pytest.approx(1, abs=0.01) and u.x.array.min() > 1e3


def test_growth_beyond_floating_point_stops_with_our_error():
    """The sum of the squares of 1e150 e^t at five nodes overflows at t = 8.7."""
    u, v, _ = on_interval(start=1e150)
    with pytest.raises(fh.SolverError, match=r"stopped at t = 8\.[67].*blows up"):
        fh.solve_form((fh.caputo(u, 1) - u) * v * dx, u, [20])


@pytest.mark.long
def test_a_pulse_between_the_samples_gets_a_warning_and_its_cure_works():
    u, v, source = on_interval(start=0.0)

    def update(t):
        source.value = float(0.51 < t < 0.510001)

    F = (fh.caputo(u, 1) - source) * v * dx
    with pytest.warns(fh.FracdiffWarning, match="never changed.*switches"):
        fh.solve_form(F, u, [1], update=update)
    solution = fh.solve_form(F, u, [1], update=update, switches=[0.51, 0.510001])
    assert solution.mass == pytest.approx([1e-6], rel=1e-3)


def test_a_given_step_that_has_no_solution_is_split_with_a_warning():
    u, v, _ = on_interval()
    with pytest.warns(fh.FracdiffWarning, match="were split"):
        solution = fh.solve_form((fh.caputo(u, 1) - u**2) * v * dx, u, fh.TimeGrid(0.3, 1))
    assert solution.info["steps"] > 1 and solution.mass == pytest.approx([1 / 0.7], rel=0.15)


def test_a_checkpoint_of_another_form_is_refused():
    checkpoint = fh.Checkpoint("u.chk", 0.0)
    first = fh.solve_form(*relaxation(), fh.TimeGrid(1.0, 3), checkpoint=checkpoint)
    again = fh.solve_form(*relaxation(), fh.TimeGrid(1.0, 3), checkpoint=checkpoint)
    assert again.info["resumed_at_step"] == 3 and again.mass == first.mass
    F, u = relaxation()
    for form, what in [
        (relaxation(0.6), "alpha"),
        ((F + u * F.arguments()[0] * dx, u), "equation"),
    ]:
        with pytest.raises(fh.InputError, match=f"its {what} differs"):
            fh.solve_form(*form, fh.TimeGrid(1.0, 3), checkpoint=checkpoint)
    assert Path("u.chk").exists()


def test_an_error_in_the_users_function_comes_through_unchanged():
    def update(t):
        return 1 / int(t < 0.5)

    with pytest.raises(fh.InputError, match="update raised ZeroDivisionError"):
        fh.solve_form(*relaxation(), 1.0, update=update)


REFUSED = {
    "no derivative in time": lambda u, v, t: u * v * dx,
    "no trial function": lambda u, v, t: (
        fh.caputo(u, 1) * ufl.TrialFunction(u.function_space) * v * dx
    ),
    "no trial or test function": lambda u, v, t: fh.caputo(v, 1) * dx,
    "within another": lambda u, v, t: fh.caputo(fh.caputo(u, 0.5), 0.5) * v * dx,
    "does not hold u": lambda u, v, t: fh.caputo(u.copy(), 0.5) * v * dx,
    "second unknown": lambda u, v, t: t * fh.caputo(u**2, 0.5) * v * dx,
    "differs by subdomain": lambda u, v, t: fh.caputo(u, u) * v * dx,
    "must lie in.*as a system": lambda u, v, t: fh.caputo(u, 1.5) * v * dx,
    "no block form.*mixed_element": lambda u, v, t: [fh.caputo(u, 1) * v * dx, u * v * dx],
    "MixedFunctionSpace": lambda u, v, t: sum(
        fh.caputo(u, 1) * each * dx
        for each in ufl.TestFunctions(ufl.MixedFunctionSpace(u.function_space, u.function_space))
    ),
    "another mesh": lambda u, v, t: fh.caputo(u, 1) * on_interval()[1] * dx(u.function_space.mesh),
    "another space": lambda u, v, t: (
        fh.caputo(u, 1) * ufl.TestFunction(fem.functionspace(u.function_space.mesh, ("P", 2))) * dx
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_form_that_cannot_be_solved_is_refused_by_name(words):
    u, v, t = on_interval()
    with pytest.raises(fh.InputError, match=words):
        fh.solve_form(REFUSED[words](u, v, t), u, 1.0, t=t)


def test_a_coefficient_in_a_derivative_must_not_be_changed_by_update():
    u, v, c = on_interval()

    def update(t):
        c.value = 1 + t

    with pytest.raises(fh.InputError, match="in or before a caputo"):
        fh.solve_form(fh.caputo(c * u, 0.5) * v * dx, u, 1.0, update=update)


def test_dolfinx_alone_does_not_take_a_derivative_for_its_argument():
    with pytest.raises(fh.InputError, match="Give it to solve_form"):
        fem.form(relaxation()[0])
