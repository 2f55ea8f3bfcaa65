"""A term knows no other, and is never ignored."""

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose
from scipy.special import erfcx

import fracdiff_homog as fh
from fracdiff_homog.discrete.coefficients import StoreRates
from fracdiff_homog.discrete.term import SELF_ADJOINT, Term, Trait
from fracdiff_homog.equations.fine import FineEquation
from fracdiff_homog.solving import driver
from fracdiff_homog.solving.plan import MeshRequest, SolveOptions

CLOSED = {"domain": fh.Box([1]), "medium": 1.0, "alpha": 0.5, "initial": 1.0}
CLOSED["boundary"] = {"rest": fh.Flux(0)}
PROBLEMS = {
    "stores": CLOSED | {"reaction": 4.0, "source": 0.3, "stores": [fh.Store(2, rate=3)]},
    "decay": CLOSED | {"decay": 30.0, "stores": [fh.Store(0.5, order=0.3), fh.Store(1, rate=1)]},
    "corners": {
        "domain": fh.Box([1, 1]),
        "medium": lambda x, u: 1 + u,
        "isotherm": lambda u: u + u**3,
        "alpha": 0.8,
        "velocity": [1, 0],
        "dispersivity": 0.1,
        "boundary": {
            "x1_min": fh.Dirichlet(1),
            "x2_min": fh.Dirichlet(0.5),
            "x2_max": fh.Transfer(2, 0.2),
            "x1_max": fh.Outflow(),
        },
    },
}


def solved(problem, arrange):
    equation = FineEquation(fh.Problem(**problem))
    equation.terms = arrange(list(equation.terms))
    return driver.solve(equation, fh.TimeGrid(1.0, 4), SolveOptions(MeshRequest(4)))


@pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_order_of_the_terms_does_not_matter(name):
    rng, usual = np.random.default_rng(0), solved(PROBLEMS[name], list).curves.unchecked
    for arrange in (lambda terms: terms[::-1], *[lambda terms: list(rng.permutation(terms))] * 2):
        curves = solved(PROBLEMS[name], arrange).curves.unchecked
        assert curves.keys() == usual.keys()
        for key, curve in usual.items():
            assert_allclose(curves[key], curve, rtol=1e-8, atol=1e-12, err_msg=key)


def test_a_reaction_that_is_listed_first_still_acts_in_the_stores():
    """A closed body and its stores start level, and lose the same share."""
    equation = FineEquation(fh.Problem(**CLOSED, reaction=4.0, stores=[fh.Store(1, rate=0.1)]))
    equation.terms = equation.terms[::-1]
    u = driver.solve(equation, fh.TimeGrid(1.0), SolveOptions(MeshRequest(4)))
    assert_allclose(u.mass, 2 * erfcx(4.0), rtol=1e-8)


class Careless(Term):
    name, traits = "the new term", SELF_ADJOINT | Trait.SEPARABLE

    def __init__(self, add):
        self._add = add

    def assemble(self, assembly):
        self._add(assembly)


def loss(assembly):
    u, v = ufl.TrialFunction(assembly.space.V), ufl.TestFunction(assembly.space.V)
    assembly.stiffness_additions.append(1e-6 * u * v * ufl.dx)


def store(assembly):
    assembly.add_stores(np.ones(assembly.space.cell_count, bool), [StoreRates(*np.ones((3, 1)))])


@pytest.mark.parametrize(("add", "cure"), [(loss, "add_sink"), (store, "Phase.STORAGE")])
def test_a_part_that_would_be_lost_is_refused(add, cure):
    with pytest.raises(fh.InputError, match=cure):
        solved(CLOSED, lambda terms: [*terms, Careless(add)])
