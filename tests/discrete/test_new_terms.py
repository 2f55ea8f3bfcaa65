"""A term that the package has never seen is refused by name, until it says what it promises."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.calibration.model.scaling import kappa_scale_factor
from fracdiff_homog.discrete.system import discretize
from fracdiff_homog.discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from fracdiff_homog.equations.fine import FineEquation
from fracdiff_homog.fields.curves import Kind, Output
from fracdiff_homog.solving import driver
from fracdiff_homog.solving.plan import MeshRequest, SolveOptions, plan_solve

from closed_forms import inverse

ALPHA, RATE = 0.7, 400.0
TIMES = fh.TimeGrid(1.0, save=[0.01, 1])
GIVEN_CELLS = SolveOptions(MeshRequest(200, degree=2))


class Leak(Term):
    """A loss of 400 u through the walls of a thin channel."""

    name = "the leak"

    def __init__(self, traits=None, has_scales=False):
        self._traits, self._has_scales = traits, has_scales

    @property
    def traits(self):
        return super().traits if self._traits is None else self._traits

    def scales(self, domain):
        return TermScales(rate=RATE) if self._has_scales else super().scales(domain)

    def assemble(self, assembly):
        def form(u, v):
            return RATE * u * v * ufl.dx(assembly.space.mesh)

        assembly.add_sink(self.name, Output("leaked", Kind.LOSS), form)


def channel(term, kappa=1.0):
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Flux(0.0)}
    equation = FineEquation(
        fh.Problem(domain=fh.Box([1]), medium=kappa, alpha=ALPHA, boundary=sides)
    )
    equation.terms = [*equation.terms, term]
    return equation


@pytest.mark.parametrize("steps", [None, 10])
@pytest.mark.parametrize(
    ("traits", "words"),
    [
        (None, "the leak is not known to be linear"),
        (
            Trait.LINEAR | Trait.SYMMETRIC | Trait.SEPARABLE,
            "the leak is not known to be autonomous",
        ),
    ],
)
def test_both_engines_refuse_a_term_that_does_not_promise_what_they_need(traits, words, steps):
    with pytest.raises(fh.InputError, match=words):
        driver.solve(channel(Leak(traits)), fh.TimeGrid(1.0, steps), GIVEN_CELLS)


def test_only_the_stepper_takes_a_term_that_is_not_known_to_separate():
    equation = channel(Leak(SELF_ADJOINT))
    with pytest.raises(fh.InputError, match="the leak is not known to be separable"):
        driver.solve(equation, TIMES, replace(GIVEN_CELLS, method="krylov"))
    assert driver.solve(equation, fh.TimeGrid(1.0, 200), GIVEN_CELLS).info["method"] != "krylov"


def test_no_mesh_is_chosen_for_a_term_whose_scales_are_unknown():
    with pytest.raises(fh.InputError, match="No mesh can be chosen or checked for the leak"):
        driver.solve(channel(Leak(SELF_ADJOINT | Trait.SEPARABLE)), TIMES, SolveOptions())


def test_a_fit_does_not_rescale_a_basis_for_a_term_that_is_not_known_to_allow_it():
    leak = Leak(SELF_ADJOINT | Trait.SEPARABLE)
    plan = plan_solve(channel(leak), TIMES, GIVEN_CELLS)
    with discretize(plan.equation, plan.resolution, plan.setup) as system:
        assert kappa_scale_factor(system, channel(leak)) == 1
        assert kappa_scale_factor(system, channel(leak, kappa=2.0)) == 2
    assert not channel(leak).has(Trait.SCALES_WITH_KAPPA)


def test_a_term_that_declares_itself_gets_a_mesh_a_curve_and_an_error_bar():
    leak = Leak(SELF_ADJOINT | Trait.SEPARABLE, has_scales=True)
    u = driver.solve(channel(leak), TIMES, SolveOptions(MeshRequest(degree=2), estimate=True))

    def mass(z):
        return np.tanh(np.sqrt(z + RATE)) / np.sqrt(z + RATE)

    leaked = inverse(lambda z: RATE * mass(z) / z, ALPHA, u.times)
    assert_allclose(u.mass, inverse(mass, ALPHA, u.times), rtol=1e-3)
    assert_allclose(u.curves["leaked"], leaked, rtol=1e-3)
    assert_allclose(-u.curves["out_x1_min"], u.mass + u.curves["leaked"], rtol=1e-9)
    assert (u.error.curves["leaked"] >= abs(u.curves["leaked"] - leaked)).all()
