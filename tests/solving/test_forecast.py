"""One problem after another, as a fit asks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc

import fracdiff_homog as fh
from fracdiff_homog.calibration.model.forward import ForwardModel

import experiments
from closed_forms import inverse

RADIUS = 5e-6
TIMES = np.array([3e6, 0, 1e4, 1e5, 1e4, 1e7])
BEAD = fh.Problem(
    domain=fh.Box([RADIUS], coordinates="spherical"), medium=1e-18, alpha=1, initial=1
)


def fraction(alpha, times=TIMES, kappa=1e-18, radius=RADIUS, transfer=np.inf):
    def transform(z):
        return experiments.released(3, z, kappa, radius, transfer)

    return np.where(times > 0, inverse(transform, alpha, np.maximum(times, 1e-9)), 0)


def test_another_order_or_scale_of_kappa_needs_no_new_basis():
    forecast = ForwardModel()
    for alpha, kappa in ((1, 1e-18), (0.8, 3e-18), (0.5, 1e-15), (1, 2e-19)):
        curves = forecast(replace(BEAD, alpha=alpha, medium=kappa), TIMES)
        assert_allclose(curves["fraction"], fraction(alpha, kappa=kappa), rtol=1e-4)
    assert (forecast.rebuilds, forecast.generation, forecast.warnings) == (1, 1, [])


def test_the_scale_of_a_microstructure_is_recognised_and_a_change_of_shape_too():
    forecast = ForwardModel()
    for scale, share in ((1, 0.5), (7, 0.5), (7, 0.500001)):
        medium = fh.Medium.laminate([1e-18 * scale, 3e-18 * scale], [share, 1 - share], dim=1)
        kappa = 1e-18 * scale / (share + (1 - share) / 3)
        mass = forecast(replace(BEAD, medium=medium), TIMES)["mass"]
        assert_allclose(mass, forecast(replace(BEAD, medium=kappa), TIMES)["mass"], rtol=1e-8)


def test_the_mesh_stretches_with_the_body_and_is_chosen_again_for_thinner_fronts():
    forecast = ForwardModel()
    for radius, h in ((RADIUS, 1e-12), (1.3 * RADIUS, 1e-12), (1.3 * RADIUS, 4e-13)):
        domain = fh.Box([radius], coordinates="spherical")
        curves = forecast(replace(BEAD, domain=domain, boundary={"rest": fh.Transfer(h)}), TIMES)
        assert_allclose(curves["fraction"], fraction(1, radius=radius, transfer=h), rtol=1e-4)
    assert forecast.generation == 1
    curves = forecast(replace(BEAD, medium=1e-24), TIMES)
    assert_allclose(curves["fraction"], fraction(1, kappa=1e-24), rtol=1e-3)
    assert forecast.generation == 2


def test_the_mesh_is_chosen_again_when_a_layer_slows_that_is_not_the_slowest():
    forecast, times = ForwardModel(), np.array([1e2, 1e3])
    for kappa in (1e-12, 1e-20):
        medium = fh.Layers([(RADIUS / 2, 1e-21), (None, kappa)])
        curves = forecast(replace(BEAD, medium=medium), times)
    assert_allclose(curves["fraction"], fraction(1, times, kappa=1e-20), rtol=1e-4)


def test_ten_thousand_times_are_as_right_as_a_few():
    sides = {"x1_min": fh.Dirichlet(1.0)}
    membrane = fh.Problem(domain=fh.Box([1e-3]), medium=1e-10, alpha=0.9, boundary=sides)
    forecast, times = ForwardModel(), np.linspace(0, 1e5, 10_001)
    forecast(membrane, times)
    rate = forecast(replace(membrane, medium=2e-10), times)["rate_x1_max"]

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
    forecast = ForwardModel(steps=fh.TimeGrid(3e8, 1000))
    curves = forecast(wall, ages, {"bar": 0.01}, depths[:, None])
    exact = 3 * erfc(depths / np.sqrt(4e-12 * np.maximum(ages, 1)))
    assert_allclose(curves["u"], exact, atol=3e-3)
    assert_allclose(curves["bar"][[0, 3]], exact[[0, 3]], atol=3e-3)
    with pytest.raises(fh.InputError, match="outside the domain"):
        forecast(wall, ages, positions=100 * depths[:, None])


@pytest.mark.long
def test_steps_go_on_where_the_reduced_model_fails(monkeypatch):
    monkeypatch.setattr("fracdiff_homog.fractional.krylov._MOST_ROUNDS", 3)
    forecast = ForwardModel()
    for kappa in (1e-18, 1.1e-18):
        found = forecast(replace(BEAD, medium=kappa), TIMES)["fraction"]
        assert_allclose(found, fraction(1, kappa=kappa), atol=1e-3)
    assert forecast.rebuilds <= 1
