"""No step passes over a dose, whether it is UFL in x and t or set by `update`."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx
from scipy.special import erf
from ufl import conditional, ds, dx, exp

import fracdiff_homog as fh

from support import launch


class Rod:
    """A closed rod with a mass of 1, so that the mass at the end is 1 + the dose."""

    def __init__(self, cells=10, element=("Lagrange", 1)):
        self.mesh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.u.interpolate(lambda x: 2 * x[0])
        self.x, self.t = ufl.SpatialCoordinate(self.mesh)[0], self.constant(0.0)
        self.F = (fh.caputo(self.u, 1) * self.v + 0.1 * self.u.dx(0) * self.v.dx(0)) * dx

    def constant(self, value):
        return fem.Constant(self.mesh, value)

    def dose(self, load, **options):
        return fh.solve_form(self.F - load, self.u, [1.0], **options).mass[0] - 1


def box(s, width):
    return conditional(abs(s) < width / 2, 1 / width, 0)


def bell(s, width):
    return exp(-((s / width) ** 2)) / (width * np.sqrt(np.pi))


def step(s):
    return conditional(s > 0, 1.0, 0.0)


# Each gives a dose of 1. The time s since its arrival differs from point to point.
DOSES = {
    "bell": lambda r, s, w: bell(s, w) * r.v * dx,
    "box": lambda r, s, w: box(s, w) * r.v * dx,
    "two steps": lambda r, s, w: step(s) * r.v / w * dx - step(s - w) * r.v / w * dx,
    "tent": lambda r, s, w: ufl.max_value(0, 1 - abs(s / w)) / w * r.v * dx,
    "on the ends": lambda r, s, w: bell(s, w) / 2 * r.v * ds,
    "with u": lambda r, s, w: exp(1e-9 * r.u - (s / w) ** 2) / (w * np.sqrt(np.pi)) * r.v * dx,
}


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [name if name == "bell" else pytest.param(name, marks=pytest.mark.long) for name in DOSES],
)
def test_a_brief_dose_that_sweeps_through_is_taken_in(name):
    rod, width = Rod(4), 1e-5
    since = rod.t - 0.6137 - 3 * width * rod.x
    assert rod.dose(DOSES[name](rod, since, width), t=rod.t) == approx(1, abs=2e-3)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(1, 20))]
)
def test_a_random_spot_that_crosses_the_rod_is_taken_in(seed):
    random, rod = np.random.default_rng(seed), Rod(40)
    drawn = random.uniform(0.1, 0.9), 10 ** random.uniform(1.5, 7), random.uniform(0.03, 0.2)
    when, speed, width = map(rod.constant, drawn)
    spot = speed * bell(rod.x - speed * (rod.t - when), width)
    assert rod.dose(spot * rod.v * dx, t=rod.t) == approx(1, abs=2e-3)


@pytest.mark.long
def test_a_spot_may_come_at_a_time_that_a_function_gives():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V, x = fem.functionspace(square, ("P", 1)), ufl.variable(ufl.SpatialCoordinate(square))
    u, v, arrival, t = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(square, 0.0),
    )
    arrival.interpolate(lambda x: 0.3 + 1e-4 * x[1])
    offset = ufl.as_vector([(x[0] - 0.5) / 0.2, (t - arrival) / 1e-4])
    F = (fh.caputo(u, 1) - exp(-ufl.dot(offset, offset))) * v * dx
    assert fh.solve_form(F, u, [1.0], t=t).mass == approx([np.pi * 0.2e-4 * erf(2.5)], rel=2e-3)


@pytest.mark.long
def test_or_sweep_over_the_faces_of_a_cube():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    V, x = fem.functionspace(cube, ("P", 1)), ufl.SpatialCoordinate(cube)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(cube, 0.0)
    F = fh.caputo(u, 1) * v * dx - bell(t - 0.7 - 1e-5 * x[2], 1e-5) * v * ds
    assert fh.solve_form(F, u, [1.0], t=t).mass == approx([6], rel=2e-3)


@pytest.mark.long
def test_the_two_smooth_ends_of_a_pulse_may_be_in_different_terms():
    rod = Rod()
    on, off = (5e3 * rod.v * ufl.tanh((rod.t - t) / 1e-5) * dx for t in (0.4321, 0.4322))
    assert rod.dose(on - off, t=rod.t) == approx(1, abs=2e-3)


@pytest.mark.long
def test_time_may_stand_on_an_inner_facet():
    rod = Rod(element=("DG", 1))
    F = (fh.caputo(rod.u, 1) + rod.u) * rod.v * dx
    F += ufl.avg(1 + rod.t) * ufl.jump(rod.u) * ufl.jump(rod.v) * ufl.dS
    assert fh.solve_form(F, rod.u, [1.0], t=rod.t).mass[0] == approx(np.exp(-1), rel=2e-3)


@pytest.mark.parametrize(
    ("rate", "dose"),
    [
        (lambda t: 100.0 * (0.512 < t < 0.522), 1),
        pytest.param(
            lambda t: 293 + 10 * t + 5e3 * (0.7 < t < 0.7002), 299, marks=pytest.mark.long
        ),
        pytest.param(lambda t: 1e6 * (1e-5 < t < 1.1e-5), 1, marks=pytest.mark.long),
        pytest.param(lambda t: 1e4 / np.cosh(np.pi * 1e4 * (t - 0.37)), 1, marks=pytest.mark.long),
        pytest.param(
            lambda t: np.power(t, -0.2) + 1e3 * (0.3 < t < 0.301), 2.25, marks=pytest.mark.long
        ),
    ],
    ids=["box", "on a ramp", "early", "smooth", "after a pole"],
)
def test_a_pulse_that_update_sets_is_found(rate, dose):
    rod = Rod()
    f = rod.constant(0.0)
    found = rod.dose(f * rod.v * dx, update=lambda t: np.copyto(f.value, rate(t)))
    assert found == approx(dose, abs=1e-3 * (1 + dose))


@pytest.mark.long
def test_update_may_set_a_function_that_moves():
    rod = Rod(40)
    f = fem.Function(rod.V)

    def update(t):
        f.interpolate(
            lambda x: 3e3 / np.sqrt(np.pi) * np.exp(-(((x[0] - 300 * (t - 0.7)) / 0.1) ** 2))
        )

    assert rod.dose(f * rod.v * dx, update=update) == approx(1, abs=2e-3)


@pytest.mark.long
def test_update_may_set_a_clock_that_the_form_makes_a_pulse_of():
    rod = Rod()
    load = bell(rod.t - 0.6137, 1e-6) * rod.v * dx
    assert rod.dose(load, update=lambda t: np.copyto(rod.t.value, t)) == approx(1, abs=2e-3)


@pytest.mark.long
def test_a_pulse_in_a_dirichlet_value_is_found():
    """The second component integrates the first, which is held."""
    rod = Rod(2)
    W = fem.functionspace(rod.mesh, ("Lagrange", 1, (2,)))
    w, v, value = fem.Function(W), ufl.TestFunction(W), rod.constant(0.0)
    everywhere = fem.dirichletbc(value, np.unique(W.sub(0).dofmap.list), W.sub(0))
    F = (fh.caputo(w[1], 1) - w[0]) * v[1] * dx

    def update(t):
        value.value = 1e3 * (0.512 < t < 0.513)

    assert fh.solve_form(F, w, [1.0], [everywhere], update=update).mass[0, 1] == approx(1, rel=1e-3)


@pytest.mark.long
def test_a_pulse_that_only_luck_has_shown_gets_a_warning():
    rod = Rod()
    f, seen = rod.constant(0.0), (5000 + 1 / np.pi) / 10_000

    def update(t):
        f.value = 1e6 * (abs(t - seen) < 5e-7)

    with pytest.warns(fh.FracdiffWarning, match="shorter than the gaps.*switches"):
        assert rod.dose(f * rod.v * dx, update=update) == approx(1, abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("fault", ["latches", "counts", "reads u", "writes u"])
def test_an_update_that_is_no_function_of_time_is_refused(fault):
    rod = Rod()
    f = rod.constant(0.0)

    def update(t):
        if fault == "latches" and t > 0.5:
            f.value = 1.0
        elif fault == "counts":
            f.value += 1e-3
        elif fault == "reads u":
            f.value = float(rod.u.x.array.max() < 1.5)
        elif fault == "writes u" and t > 0.5:
            rod.u.x.array[:] = 3.0

    with pytest.raises(fh.InputError, match="changed u" if fault == "writes u" else "on t alone"):
        rod.dose(f * rod.v * dx, update=update)


@pytest.mark.slow
def test_two_ranks_find_the_same_pulses():
    names = [
        "test_a_brief_dose_that_sweeps_through_is_taken_in[on the ends]",
        "test_a_random_spot_that_crosses_the_rod_is_taken_in[0]",
        "test_update_may_set_a_function_that_moves",
        "test_an_update_that_is_no_function_of_time_is_refused[latches]",
    ]
    tests = [f"{__file__}::{name}" for name in names]
    launch(2, [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *tests])
