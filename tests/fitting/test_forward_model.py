"""A fit's forward model: one problem after another, and the rule of its cache."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc

import fracdiff_homog as fh
from fracdiff_homog.calibration.model import cache
from fracdiff_homog.calibration.model.forward import ForwardModel, Instrumented
from fracdiff_homog.solving.plan import MeshRequest, SolveOptions

import experiments
from closed_forms import inverse

RADIUS = 5e-6
TIMES = np.array([3e6, 0, 1e4, 1e5, 1e4, 1e7])
BEAD = fh.Problem(
    domain=fh.Box([RADIUS], coordinates="spherical"), medium=1e-18, alpha=1, initial=1
)


class Model(ForwardModel):
    """It takes problems as they are, and counts how many it had to ask for."""

    def __init__(self, mesh=None, **keywords):
        super().__init__(SolveOptions(mesh or MeshRequest(degree=2)), **keywords)
        self.built = 0

    def __call__(self, problem, times, probes=None, positions=None, scaling=None):
        def build():
            self.built += 1
            return Instrumented(problem, probes)

        return super().__call__(build, times, positions, scaling=scaling)

    def check_bead(self, kappa, alpha=1, radius=RADIUS):
        """With a scaling, as from a case."""
        domain = fh.Box([radius], coordinates="spherical")
        bead = replace(BEAD, domain=domain, medium=kappa, alpha=alpha)
        curves = self(bead, TIMES, scaling=cache.Scaling(alpha, kappa, radius))
        assert_allclose(curves["fraction"], fraction(alpha, kappa=kappa, radius=radius), 1e-3)


def fraction(alpha, times=TIMES, kappa=1e-18, radius=RADIUS, transfer=np.inf):
    def transform(z):
        return experiments.released(3, z, kappa, radius, transfer)

    return np.where(times > 0, inverse(transform, alpha, np.maximum(times, 1e-9)), 0)


def test_another_order_or_scale_of_kappa_needs_no_new_basis():
    model = Model()
    for alpha, kappa in ((1, 1e-18), (0.8, 3e-18), (0.5, 1e-15), (1, 2e-19)):
        curves = model(replace(BEAD, alpha=alpha, medium=kappa), TIMES)
        assert_allclose(curves["fraction"], fraction(alpha, kappa=kappa), rtol=1e-4)
    assert (model.cache.bases_built, model.jumps, model.warnings) == (1, 1, [])


@pytest.mark.long
@pytest.mark.parametrize("mesh", [None, MeshRequest(1000, degree=2)], ids=["chosen", "given"])
def test_a_problem_is_built_only_if_more_than_order_and_kappa_have_changed(mesh):
    model = Model(mesh)
    for alpha, kappa in ((1, 1e-18), (0.8, 3e-17), (1, 2e-19)):
        model.check_bead(kappa, alpha)
    assert model.built == 1
    model.check_bead(1e-18, radius=1.2 * RADIUS)
    model.check_bead(2e-18, radius=1.2 * RADIUS)
    assert (model.built, model.cache.bases_built) == (2, 2)


@pytest.mark.long
def test_a_kappa_beyond_the_reach_of_a_basis_gets_another_on_the_same_mesh():
    model = Model()
    for kappa in (1e-20, 1e-16, 2e-20, 2e-16):
        model.check_bead(kappa)
    assert (model.built, model.cache.bases_built, model.jumps) == (2, 2, 1)


@pytest.mark.long
def test_the_last_check_does_not_vouch_for_thinner_fronts_than_the_mesh_resolves():
    model = Model()
    for kappa in (1e-21, 2e-24):  # The basis would reach as far.
        model.check_bead(kappa)
    assert (model.built, model.jumps) == (2, 2)
    model.check_bead(1e-21)  # Both entries are valid, and the one in use stays.
    assert (model.built, model.jumps) == (2, 2)


@pytest.mark.long
def test_a_full_cache_drops_the_oldest_basis_but_keeps_its_meshes(monkeypatch):
    monkeypatch.setitem(cache._MOST_ENTRIES, 1, 3)
    model = Model()
    model.check_bead(1e-16)
    for factor in (1, 1.1, 1.2):
        model.check_bead(1e-28, radius=factor * RADIUS)
    assert (len(model.cache.entries), model.built, model.jumps) == (3, 4, 2)
    model.check_bead(1e-28, radius=1.1 * RADIUS)
    model.check_bead(1e-16)
    assert model.built == 4
    model.check_bead(1e-28)
    assert (len(model.cache.entries), model.built, model.jumps) == (3, 5, 4)


def test_the_scale_of_a_microstructure_is_recognised_and_a_change_of_shape_too():
    model = Model()
    for scale, share in ((1, 0.5), (7, 0.5), (7, 0.500001)):
        medium = fh.Medium.laminate([1e-18 * scale, 3e-18 * scale], [share, 1 - share], dim=1)
        kappa = 1e-18 * scale / (share + (1 - share) / 3)
        mass = model(replace(BEAD, medium=medium), TIMES)["mass"]
        assert_allclose(mass, model(replace(BEAD, medium=kappa), TIMES)["mass"], rtol=1e-8)


def test_the_mesh_stretches_with_the_body_and_is_chosen_again_for_thinner_fronts():
    model = Model()
    for radius, h in ((RADIUS, 1e-12), (1.3 * RADIUS, 1e-12), (1.3 * RADIUS, 4e-13)):
        domain = fh.Box([radius], coordinates="spherical")
        curves = model(replace(BEAD, domain=domain, boundary={"rest": fh.Transfer(h)}), TIMES)
        assert_allclose(curves["fraction"], fraction(1, radius=radius, transfer=h), rtol=1e-4)
    assert model.jumps == 1
    curves = model(replace(BEAD, medium=1e-24), TIMES)
    assert_allclose(curves["fraction"], fraction(1, kappa=1e-24), rtol=1e-3)
    assert model.jumps == 2


def test_the_mesh_is_chosen_again_when_a_layer_slows_that_is_not_the_slowest():
    model, times = Model(), np.array([1e2, 1e3])
    for kappa in (1e-12, 1e-20):
        medium = fh.Layers([(RADIUS / 2, 1e-21), (None, kappa)])
        curves = model(replace(BEAD, medium=medium), times)
    assert_allclose(curves["fraction"], fraction(1, times, kappa=1e-20), rtol=1e-4)


def test_ten_thousand_times_are_as_right_as_a_few():
    sides = {"x1_min": fh.Dirichlet(1.0)}
    membrane = fh.Problem(domain=fh.Box([1e-3]), medium=1e-10, alpha=0.9, boundary=sides)
    model, times = Model(), np.linspace(0, 1e5, 10_001)
    model(membrane, times)
    rate = model(replace(membrane, medium=2e-10), times)["rate_x1_max"]

    def passed(z):
        q = np.sqrt(z / 2e-10)
        return 2 * np.exp(-q * 1e-3) / q / (1 - np.exp(-q * 2e-3))

    exact = experiments.rate(passed, 0.9, times[1::50])
    assert_allclose(rate[1::50], exact, atol=1e-5 * exact.max())


@pytest.mark.parametrize("value", [3.0, lambda x, t: 3.0], ids=["exact", "by steps"])
def test_a_profile_in_depth(value):
    wall = fh.Problem(
        domain=fh.Box([1.0]), medium=1e-12, alpha=1, boundary={"x1_min": fh.Dirichlet(value)}
    )
    depths, ages = np.array([0.01, 0, 0.03, 0.01, 0.02]), np.array([3e8, 3e8, 3e8, 1e8, 0])
    model = Model(steps=fh.TimeGrid(3e8, 1000))
    curves = model(wall, ages, {"bar": 0.01}, depths[:, None])
    exact = 3 * erfc(depths / np.sqrt(4e-12 * np.maximum(ages, 1)))
    assert_allclose(curves["u"], exact, atol=3e-3)
    assert_allclose(curves["bar"][[0, 3]], exact[[0, 3]], atol=3e-3)
    with pytest.raises(fh.InputError, match="outside the domain"):
        model(wall, ages, positions=100 * depths[:, None])


@pytest.mark.long
def test_steps_go_on_where_the_reduced_model_fails(monkeypatch):
    monkeypatch.setattr("fracdiff_homog.fractional.krylov._MOST_ROUNDS", 3)
    model = Model()
    for kappa in (1e-18, 1.1e-18):
        found = model(replace(BEAD, medium=kappa), TIMES)["fraction"]
        assert_allclose(found, fraction(1, kappa=kappa), atol=1e-3)
    assert model.cache.bases_built <= 1
