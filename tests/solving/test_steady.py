"""The steady state as the save time inf, and the time lags."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import read_with_vtk, write_case

STEADY = fh.TimeGrid(inf)
SIDES = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)}
L, D, C = 2e-4, 3e-13, 0.4
SLAB = fh.Problem(domain=fh.Box([L]), medium=fh.Bulk(D, C), alpha=1, boundary=SIDES)

CASE = """\
alpha = 1
medium.kappa = 1e-12
domain.size = [1e-4]
boundary = { x1_min = { value = 2 }, x1_max = { value = 0 } }
time.save = [600, 3600, inf]
output.curves = { flux = "1e8 * rate_x1_max" }
"""


def test_a_slab_has_the_lag_and_the_half_time_of_daynes():
    scale = C * L**2 / D
    times = fh.TimeGrid(inf, save=[0.13879 * scale, inf])
    u = fh.solve(SLAB, times, probes={"middle": [L / 2]}, estimate=True)
    assert u.times[-1] == inf
    assert u.info["lags"] == pytest.approx({"x1_max": scale / 6, "x1_min": -scale / 3}, rel=1e-6)
    assert u.info["lag_errors"]["x1_max"] < 1e-3 * scale
    assert_allclose(u.curves["rate_x1_max"], [D / L / 2, D / L], rtol=1e-3)
    assert (u.curves["out_x1_max"][-1], u.curves["out_x1_min"][-1]) == (inf, -inf)
    assert_allclose([u.mass[-1], u.curves["middle"][-1]], [C * L / 2, 0.5], rtol=1e-6)
    assert_allclose(u.evaluate([[L / 4]], inf), 0.75, rtol=1e-6)
    assert u.curves["fraction"][-1] == pytest.approx(1)


@pytest.mark.parametrize("contrast", [0.1, 1e-6])
def test_layers_have_the_lag_of_frisch(contrast):
    """It is ∫ c u w dx over the rate, where u and w = 1 − u are linear in each layer."""
    widths, kappas, capacities = np.array([[1e-3, 1e-7], [1e-9, 1e-9 * contrast], [1.0, 30.0]])
    rate = 1 / np.sum(widths / kappas)
    a = 1 - rate * np.r_[0, np.cumsum(widths / kappas)]
    mean = (a[:-1] + a[1:]) / 2 - (a[:-1] ** 2 + a[:-1] * a[1:] + a[1:] ** 2) / 3
    medium = fh.Layers([(w, fh.Bulk(k, c)) for w, k, c in zip(widths, kappas, capacities)])
    u = fh.solve(replace(SLAB, domain=fh.Box([widths.sum()]), medium=medium), STEADY)
    assert u.times.tolist() == [inf]
    assert_allclose(u.info["lags"]["x1_max"], capacities * widths @ mean / rate, rtol=1e-3)


def test_a_kappa_that_depends_on_u_has_the_lag_of_frisch():
    """It is ∫ x u dx over the rate, where Kirchhoff's potential of u is linear in x."""
    beta, x = 2.0, np.linspace(0, 1, 20001)
    rate = np.expm1(beta) / beta
    profile = np.log1p(np.expm1(beta) * (1 - x)) / beta
    film = replace(SLAB, domain=fh.Box([1.0]), medium=1.0, kappa_factor=lambda u: np.exp(beta * u))
    u = fh.solve(film, STEADY)
    assert_allclose(u.curves["rate_x1_max"], rate, rtol=1e-3)
    assert_allclose(u.info["lags"]["x1_max"], np.mean(x * profile) / rate, rtol=1e-3)


def test_below_alpha_one_the_state_is_the_same_but_there_is_no_lag():
    u = fh.solve(replace(SLAB, alpha=0.3, stores=[fh.Store(1.0, rate=1e-9)]), STEADY)
    assert_allclose(u.mass, (C + 1) * L / 2, rtol=1e-6)
    assert (u.curves["rate_x1_max"][0], u.curves["out_x1_max"][0]) == (0, inf)
    assert u.info["lags"] == {} and "t^α" in u.info["no_lags"] and u.info["alpha"] == 0.3


@pytest.mark.parametrize("alpha", [1, 0.6])
def test_with_decay_the_rate_is_constant_for_any_alpha(alpha):
    """The rate has the transform R(s)/s, so the lag is −R′(0)/R(0)."""

    def rate(s):
        q = np.sqrt((s + 3.0) ** alpha)
        return (s + 3.0) ** (1 - alpha) * q / np.sinh(q)

    u = fh.solve(replace(SLAB, domain=fh.Box([1.0]), medium=1.0, alpha=alpha, decay=3.0), STEADY)
    assert_allclose(u.curves["rate_x1_max"], rate(0), rtol=1e-4)
    assert_allclose(u.info["lags"]["x1_max"], -rate(1e-9j).imag / 1e-9 / rate(0), rtol=1e-3)


@pytest.mark.parametrize("decay", [4e-12, 1e-15])
def test_a_slow_decay_draws_a_steady_flow(decay):
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Flux(0)}
    u = fh.solve(replace(SLAB, boundary=sides, decay=decay), STEADY)
    assert (u.curves["out_x1_min"][0], u.curves["decayed"][0]) == (-inf, inf)
    assert_allclose(u.curves["rate_x1_min"], -decay * C * L, rtol=1e-3)


def test_a_very_slow_store_counts_in_the_lag():
    u = fh.solve(replace(SLAB, stores=[fh.Store(2.0, rate=1e-14)]), STEADY)
    assert u.info["lags"]["x1_max"] == pytest.approx((C + 2) * L**2 / (6 * D), rel=1e-4)


def test_a_release_into_a_bath_ends_in_equilibrium_and_a_flushed_one_empty():
    def release(**more):
        sides = {"x1_min": fh.Flux(0), "x1_max": fh.Reservoir(3 * C * L, **more)}
        return fh.solve(replace(SLAB, initial=1.0, boundary=sides), STEADY)

    u = release()
    assert_allclose(u.curves["reservoir_x1_max"], 0.25, rtol=1e-6)
    assert_allclose(u.curves["out_x1_max"], 0.75 * C * L, rtol=1e-6)
    assert u.info["lags"] == {} and "Nothing flows" in u.info["no_lags"]
    assert_allclose(release(flush=1e-14).curves["sampled_x1_max"], C * L, rtol=1e-6)


def test_a_column_lags_by_its_pore_volume():
    sides = {"x1_min": fh.Inflow(1.0), "x1_max": fh.Outflow()}
    column = replace(SLAB, domain=fh.Box([0.3]), velocity=[2e-6], dispersivity=3e-3, boundary=sides)
    assert_allclose(fh.solve(column, STEADY).info["lags"]["x1_max"], C * 0.3 / 2e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"boundary": {"rest": fh.Flux(0)}, "source": 1.0}, "closed body that is fed"),
        ({"boundary": {"x1_min": fh.Flux(1e-18), "x1_max": fh.Flux(0)}, "initial": 1e3}, "is fed"),
        ({"source": fh.Signal([0, 1], [1, 0])}, "varies in time"),
        ({"kappa_factor": lambda t: 1 + t}, "varies in time"),
        ({"stores": [fh.Store(1.0, order=0.5)]}, "never fills"),
        ({"alpha": 0.5, "boundary": {"x1_max": fh.Reservoir(1.0, flush=1.0)}}, "fresh value"),
    ],
)
def test_where_there_is_none_it_says_why(change, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(replace(SLAB, **change), STEADY)


def test_a_run_prints_and_stores_it(cli, tmp_path):
    done = cli("run", write_case(CASE), "-o", "out")
    assert done.status == 0 and "time lag" in done.out and "Warning" not in done.err, done.err
    assert (tmp_path / "out/curves.csv").read_text("utf-8").splitlines()[-1].startswith("inf,")
    run = fh.load("out")
    assert run.summary["homogenized"]["lags"]["x1_max"] == pytest.approx(1e4 / 6)
    assert run.homogenized.curves["flux"][-1] == pytest.approx(2.0)
    assert_allclose(run.homogenized.evaluate([[5e-5]], inf), 1.0, rtol=1e-6)
    assert "−∞" in str(run) and run.homogenized.curves["out_x1_max"][-1] == inf
    assert list(read_with_vtk("out/homogenized.xdmf")) == [600, 3600, 1e30]
