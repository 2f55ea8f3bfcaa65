"""Laboratory set-ups against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

import experiments
from closed_forms import inverse

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
TIMES = fh.TimeGrid(100, save=[0.01, 0.1, 1, 100])
CLOSED = {"rest": fh.Flux(0.0)}
ACCURACIES = pytest.mark.parametrize("accuracy", [None, 1e-7])


def unit(coordinates="cartesian", **data):
    return fh.Problem(domain=fh.Box([1.0], coordinates=coordinates), medium=1.0, alpha=0.7, **data)


CELL = unit(boundary={"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)})
TABLE = {
    "cylinder": (
        unit("cylindrical", initial=1.0),
        "fraction",
        [0.40160328, 0.74288718, 0.95256655, 0.99832765],
    ),
    "sphere": (
        unit("spherical", initial=1.0),
        "fraction",
        [0.54025087, 0.85869855, 0.97597203, 0.99911012],
    ),
    "film": (
        unit("spherical", initial=1.0, boundary={"x1_max": fh.Transfer(2.0)}),
        "fraction",
        [0.18288408, 0.55880541, 0.90732285, 0.99687081],
    ),
    "breakthrough": (CELL, "out_x1_max", [0.00090505835, 0.094912685, 0.9409436, 27.478094]),
    "its rate": (CELL, "rate_x1_max", [0.27866568, 1.2356129, 0.76504455, 0.19350968]),
    "reservoir": (
        unit(boundary={"x1_min": fh.Reservoir(0.5, 1.0), **CLOSED}),
        "reservoir_x1_min",
        [0.68084975, 0.48249161, 0.36163859, 0.33432471],
    ),
    "reaction": (
        unit(reaction=4.0, boundary={"x1_min": fh.Dirichlet(1.0), **CLOSED}),
        "mass",
        [0.20945943, 0.37465703, 0.46277617, 0.4813263],
    ),
}


@ACCURACIES
@pytest.mark.parametrize("name", TABLE)
def test_the_standard_set_ups_give_their_tabulated_curves(name, accuracy):
    problem, curve, exact = TABLE[name]
    u = fh.solve(problem, TIMES, accuracy=accuracy)
    assert_allclose(u.curves[curve], exact, rtol=1e-6 if accuracy else 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["krylov", "compressed", "full"])
@pytest.mark.parametrize("name", TABLE)
def test_so_does_a_fine_solve_by_steps(name, method):
    problem, curve, exact = TABLE[name]
    times = fh.TimeGrid(1.0, 600, [0.1, 1], grading="optimal")
    assert_allclose(
        fh.solve_fine(problem, times, method=method).curves[curve], exact[1:3], rtol=1e-3
    )


CORE, SHELL, INNER, OUTER = (3e-19, 2.0), (3e-18, 0.5), 5.1e-6, 6.35e-6
CAPSULE = fh.Problem(
    domain=fh.Box([OUTER], coordinates="spherical"),
    medium=fh.Layers([(INNER, fh.Bulk(*CORE)), (None, fh.Bulk(*SHELL))]),
    alpha=0.8,
    initial=lambda x: x[0] < INNER,
)


def out_of_the_capsule(z):
    return experiments.core_in_shell(z, INNER, OUTER, CORE, SHELL)


@ACCURACIES
def test_a_core_in_a_shell(accuracy):
    u = fh.solve(CAPSULE, fh.TimeGrid.logarithmic(1e6, 1e11, 6), accuracy=accuracy)
    exact, rtol = inverse(out_of_the_capsule, 0.8, u.times), 1e-6 if accuracy else 1e-3
    assert_allclose(u.curves["out_x1_max"], exact, rtol=rtol)
    assert_allclose(u.curves["fraction"], exact / (CORE[1] * 4 / 3 * np.pi * INNER**3), rtol=rtol)
    assert_allclose(
        u.curves["rate_x1_max"], experiments.rate(out_of_the_capsule, 0.8, u.times), rtol=rtol
    )


def test_given_cells_are_dealt_out_among_the_layers():
    u = fh.solve(CAPSULE, fh.TimeGrid(1e10), cells=7)
    assert u.info["nodes"] == 15 and np.isclose(u.mesh.geometry.x[:, 0], INNER, 1e-12, 0).any()
    assert_allclose(u.curves["out_x1_max"], inverse(out_of_the_capsule, 0.8, [1e10]), rtol=1e-3)


def test_the_error_of_a_layer_that_has_one_element_is_seen():
    with pytest.warns(fh.FracdiffWarning, match="Through the mesh"):
        u = fh.solve(CAPSULE, fh.TimeGrid(1e6), cells=2, estimate=True)
    error = abs(u.curves["out_x1_max"] - inverse(out_of_the_capsule, 0.8, [1e6]))
    assert error / 3 < u.error.curves["out_x1_max"] < 10 * error


def test_a_probe_starts_at_the_initial_value_however_near_a_jump():
    probes = {"core": [0.999 * INNER], "shell": [1.001 * INNER]}
    u = fh.solve(CAPSULE, fh.TimeGrid.linear(0, 1e10, 3), probes=probes)
    assert (u.curves["core"][0], u.curves["shell"][0]) == (1, 0)


def test_a_closed_body_at_rest_gets_no_warning():
    at_rest = replace(CAPSULE, initial=250.0, boundary=CLOSED)
    u = fh.solve(at_rest, fh.TimeGrid(1e11, save=[0, *np.geomspace(1e6, 1e11, 6)]), estimate=True)
    volumes = 4 / 3 * np.pi * np.diff([0, INNER**3, OUTER**3])
    assert_allclose(u.mass, 250 * volumes @ [CORE[1], SHELL[1]], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [None, 1e-6])
def test_a_finite_cylinder(accuracy):
    domain = fh.Box([4e-3, 3e-3], coordinates="cylindrical")
    tablet = fh.Problem(domain=domain, medium=1e-10, alpha=0.8, initial=2.0)
    u = fh.solve(tablet, fh.TimeGrid(1e6, save=[1e4, 1e5, 1e6]), accuracy=accuracy)
    mantle, whole = (
        inverse(lambda z, k=k: experiments.finite_cylinder(z, 1e-10, 4e-3, 3e-3)[k], 0.8, u.times)
        for k in (0, 1)
    )
    assert_allclose(u.curves["fraction"], whole, rtol=accuracy or 1e-3)
    assert_allclose(u.curves["out_x1_max"], 2 * np.pi * 48e-9 * mantle, rtol=accuracy or 1e-3)
    assert "out_x1_min" not in u.curves


@pytest.mark.long
@pytest.mark.parametrize("biot", [1e7, 1e9, 1e12, 1e30])
@pytest.mark.parametrize("constant", [True, False], ids=["constant", "as a function of time"])
def test_a_huge_transfer_acts_as_a_value(biot, constant):
    length, kappa, alpha = 1e-3, 1e-10, 0.8
    value = 1.0 if constant else fh.Separable([(np.ones_like, 1.0)])
    h = biot * kappa / length
    sides = {"x1_min": fh.Transfer(h, value), "x1_max": fh.Transfer(h / 10, 0.5)}
    slab = fh.Problem(domain=fh.Box([length]), medium=kappa, alpha=alpha, boundary=sides)
    u = fh.solve(slab, fh.TimeGrid.logarithmic(1e3, 1e7, 3))

    def mass(z):
        q = np.sqrt(z / kappa)
        return 1.5 * np.tanh(q * length / 2) / q

    def passed(z):
        q = np.sqrt(z / kappa)
        return (1 / np.sinh(q * length) - 0.5 / np.tanh(q * length)) / q

    assert_allclose(u.mass, inverse(mass, alpha, u.times), rtol=1e-4)
    assert_allclose(u.curves["out_x1_max"], inverse(passed, alpha, u.times), rtol=1e-4)
