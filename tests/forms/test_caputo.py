"""UFL round a `caputo` keeps its meaning, or is refused."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx
from scipy.special import gamma
from ufl import as_vector, conditional, diff, dx, variable

import fracdiff_homog as fh


@pytest.fixture
def u():
    u = fem.Function(fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("P", 1)))
    u.x.array[:] = 1
    return u


def mass(equation, u, **options):
    F = equation * ufl.TestFunction(u.function_space) * dx
    return fh.solve_form(F, u, [1.0], **options).mass[0]


def rate(expression):
    return fh.caputo(expression, 1)


def test_an_order_that_is_a_constant_is_read_when_the_solve_starts(u):
    order = fem.Constant(u.function_space.mesh, 0.0)
    equation = fh.caputo(u, order) + u
    order.value = 1
    assert mass(equation, u) == approx(np.exp(-1), rel=2e-3)


def test_update_must_not_change_an_order(u):
    order = fem.Constant(u.function_space.mesh, 0.5)
    with pytest.raises(fh.InputError, match="order of a caputo cannot vary in time"):
        mass(fh.caputo(u, order) + u, u, update=lambda t: np.copyto(order.value, 0.5 + t / 4))


def test_an_order_above_one_is_a_system(u):
    """∂^1.5 u = −u from u = 1 at rest has the solution E_1.5(−t^1.5)."""
    both = fem.Function(fem.functionspace(u.function_space.mesh, ("P", 1, (2,))))
    both.x.array[::2] = 1
    (u, w), (v, z), k = both, ufl.TestFunction(both.function_space), np.arange(40)
    found = fh.solve_form(((rate(u) - w) * v + (fh.caputo(w, 0.5) + u) * z) * dx, both, [1.0])
    assert found.mass[0, 0] == approx(np.sum((-1.0) ** k / gamma(1.5 * k + 1)), rel=1e-3)


# Each of these is u′ = −u, where u falls.
KEPT = {
    "in a condition": lambda u: rate(u) + conditional(rate(u) < 0, 1.0, 3.0) * u,
    "padded vector": lambda u: ufl.dot(rate(as_vector([u, 1.0])), as_vector([1, 1])) + u,
    "under diff": lambda u: diff((c := variable(u)) * rate(c) + c**2 / 2, c),
    "as the variable": lambda u: diff((r := variable(rate(u))) ** 2 / 2, r) + u,
    "of a diff": lambda u: rate(diff((c := variable(u)) ** 3 / 3, c)) + 2 * u**2,
    "in a branch": lambda u: (
        conditional(
            ufl.SpatialCoordinate(u.function_space.mesh)[0] < 0.5, rate(u**2), 2 * u * rate(u)
        )
        + 2 * u**2
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", KEPT)
def test_an_unusual_caputo_keeps_its_meaning(u, name):
    assert mass(KEPT[name](u), u) == approx(np.exp(-1), rel=2e-3)


REFUSED = {
    "stands in a condition": lambda u: (
        (r := rate(u + 1e-12 * u**2)) + conditional(r < 0, 3.0, 1.0) * u
    ),
    "stands in a cond": lambda u: rate(u) + ufl.sign(rate(u**2)),
    "varies in time too": lambda u: abs(rate(u**2)) + u,
    "with respect to something in it": lambda u: rate(u) + diff(rate((c := variable(u)) ** 2), c),
    "Take it inside": lambda u: (
        rate(u) + diff(rate((k := variable(fem.Constant(u.function_space.mesh, 1.0))) * u), k)
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_one_that_would_lose_its_meaning_is_refused(u, words):
    with pytest.raises(fh.InputError, match=words):
        mass(REFUSED[words](u), u)
