"""Stores that the user gives, against closed forms in the Laplace domain."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.fractional.exponentials import sum_of_stores

import closed_forms
from support import write_case

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
TIMES = np.array([0.003, 0.05, 0.6, 8.0])
GRID = fh.TimeGrid(TIMES[-1], save=TIMES)
STORES = {
    "one rate": [fh.Store(0.5, rate=2)],
    "a large one": [fh.Store(2000, rate=300)],
    "an order": [fh.Store(0.2, order=0.6)],
    "a low order": [fh.Store(3, order=0.05)],
    "all kinds": [fh.Store(0.5, rate=20), fh.Store(1, order=0.3), fh.Store(2, rate=0.1)],
}


def inverse(transform, times):
    """Of a function of s itself."""
    return closed_forms.inverse(lambda s: s * transform(s), 1, times)


def storage(s, alpha, stores, capacity=1.0):
    """m(s) = c z + Σ β λ z/(z + λ) + Σ β s^γ."""
    z = s**alpha
    lagging = [
        each.capacity * (s**each.order if each.order else each.rate * z / (z + each.rate))
        for each in stores
    ]
    return capacity * z + sum(lagging)


def uptake(alpha, stores, kappa=1.0, length=1.0, capacity=1.0):
    """The transform of what a slab takes up through one face, after a unit step there."""

    def transform(s):
        q = np.sqrt(storage(s, alpha, stores, capacity) / kappa)
        return kappa * q * np.tanh(q * length) / s ** (1 + alpha)

    return transform


def slab(stores, alpha=0.8, value=1.0, **more):
    sides = {"x1_min": fh.Dirichlet(value), "rest": fh.Flux(0)}
    given = {"domain": fh.Box([1]), "medium": 1.0, "alpha": alpha, "boundary": sides}
    return fh.Problem(**given | more, stores=stores)


@pytest.mark.parametrize("power", [1e-3, 0.1, 0.5, 0.95, 1.0])
def test_a_power_is_a_sum_of_stores(power):
    rates, capacities = sum_of_stores(power, 1e-3, 10, 1e-9)
    z = np.outer(np.geomspace(0.5, 1e3, 50), [1, 1j]).ravel()
    assert_allclose(z * (rates / np.add.outer(z, rates) @ capacities), z**power, rtol=1e-7)
    assert len(rates) < 50 and capacities.min() > 0


@pytest.mark.long
@pytest.mark.parametrize("accuracy", [None, 1e-7])
@pytest.mark.parametrize("alpha", [0.6, 1])
@pytest.mark.parametrize("name", STORES)
def test_a_slab_takes_up_what_its_transform_says(name, alpha, accuracy):
    u = fh.solve(slab(STORES[name], alpha), GRID, accuracy=accuracy)
    assert_allclose(u.mass, inverse(uptake(alpha, STORES[name]), TIMES), 1e-6 if accuracy else 1e-3)
    assert_allclose(u.curves["out_x1_min"], -u.mass, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", STORES)
def test_stores_start_in_equilibrium_and_one_with_an_order_holds_nothing(name):
    stores = STORES[name]
    u = fh.solve(slab(stores, value=0.0, initial=2.0), GRID, accuracy=1e-6, estimate=True)
    full = 1 + sum(each.capacity for each in stores if each.rate)
    change = -2 * inverse(uptake(0.8, stores), TIMES)
    assert_allclose(u.mass - 2 * full, change, rtol=2e-6)
    if any(each.order for each in stores):
        assert "fraction" not in u.curves
    else:
        assert_allclose(u.curves["fraction"], -change / (2 * full), rtol=2e-6)


@pytest.mark.parametrize("name", ["one rate", "an order"])
def test_a_closed_body_keeps_its_mass_while_its_first_mode_decays(name):
    stores = STORES[name]
    problem = slab(stores, initial=lambda x: 3 + np.cos(np.pi * x[0]), boundary={"rest": fh.Flux()})
    u = fh.solve(problem, GRID, accuracy=1e-6, probes={"end": [0.0]})

    def mode(s):
        return storage(s, 0.8, stores) / s / (storage(s, 0.8, stores) + np.pi**2)

    assert_allclose(u.curves["end"], 3 + inverse(mode, TIMES), rtol=2e-6)
    assert_allclose(u.mass, 4.5 if name == "one rate" else 3, rtol=1e-8)


@pytest.mark.parametrize("method", ["krylov", "compressed", "full"])
def test_steps_balance_the_mass_and_their_error_bar_holds(method):
    stores, times = STORES["all kinds"], fh.TimeGrid(0.6, 60, [0.3, 0.6], grading="optimal")
    u = fh.solve(slab(stores, initial=0.25), times, cells=32, method=method, estimate=True)
    change = u.mass - 0.25 * 3.5
    assert_allclose(u.curves["out_x1_min"], -change, rtol=1e-9)
    error = np.abs(change - 0.75 * inverse(uptake(0.8, stores), u.times))
    assert (error < u.error.mass).all() and (error < 0.01 * change).all()


@pytest.mark.slow
def test_the_time_just_after_a_pulse_is_resolved():
    stores, times = STORES["an order"], np.array([1 + 1e-5, 2.0])
    pulse = fh.Signal([0, 1], [1, 0], "hold")
    u = fh.solve(slab(stores, value=pulse), fh.TimeGrid(2, save=times), accuracy=1e-6)

    def rate(t):
        return inverse(lambda s: s * uptake(0.8, stores)(s), t)

    assert_allclose(u.curves["rate_x1_min"], rate(times - 1) - rate(times), rtol=1e-5)


def test_a_reaction_acts_in_a_store_with_a_rate():
    problem = slab(STORES["one rate"], 1, initial=1.0, reaction=0.3, boundary={"rest": fh.Flux()})
    assert_allclose(fh.solve(problem, GRID).mass, 1.5 * np.exp(-0.3 * TIMES), rtol=1e-7)


def test_a_source_acts_on_u_alone():
    closed = {"rest": fh.Flux()}
    u = fh.solve(slab(STORES["one rate"], 1, source=1.0, boundary=closed), GRID, probes={"u0": [0]})
    assert_allclose(u.mass, TIMES, rtol=1e-8)
    expected = inverse(lambda s: 1 / s / storage(s, 1, STORES["one rate"]), TIMES)
    assert_allclose(u.curves["u0"], expected, rtol=1e-6)


@pytest.mark.long
def test_a_sphere_in_si_units():
    stores, kappa, radius = [fh.Store(0.15, rate=2e-4), fh.Store(1e-3, order=0.5)], 3e-11, 2e-3
    times = np.array([60, 3600, 86400 * 30.0])
    bead = fh.Problem(
        domain=fh.Box([radius], coordinates="spherical"),
        medium=fh.Bulk(kappa, 0.3),
        alpha=1,
        stores=stores,
        boundary={"x1_max": fh.Dirichlet(1)},
    )

    def transform(s):
        q = radius * np.sqrt(storage(s, 1, stores, 0.3) / kappa)
        return 4 * np.pi * radius * kappa * (q / np.tanh(q) - 1) / s**2

    u = fh.solve(bead, fh.TimeGrid(times[-1], save=times))
    assert_allclose(u.mass, inverse(transform, times), rtol=1e-3)


CASE = """alpha = 0.8
[parameters]
beta = 0.5
[[medium.layers]]
thickness = 0.4
kappa = 1
stores = [{ capacity = "beta", rate = 2 }]
[[medium.layers]]
thickness = 0.6
kappa = 0.3
stores = [{ capacity = 0.2, order = 0.6 }]
[boundary]
x1_min = { value = 1 }
rest = { flux = 0 }
[time]
save = [0.003, 0.05, 0.6, 8.0]
[output]
figures = false
"""


def test_each_layer_of_a_case_has_its_own_and_the_results_open_again(tmp_path):
    def transform(s):
        q = np.sqrt(storage(s, 0.8, STORES["one rate"]))
        inner = np.sqrt(storage(s, 0.8, STORES["an order"]) / 0.3)
        behind, t = 0.3 * inner * np.tanh(0.6 * inner), np.tanh(0.4 * q)
        return q * (behind + q * t) / (q + behind * t) / s**1.8

    u = fh.run_case(write_case("initial = 0.5\n" + CASE), tmp_path / "out").homogenized
    assert_allclose(u.mass - 0.5 * 1.2, 0.5 * inverse(transform, TIMES), rtol=1e-3)
    assert_allclose(fh.load(tmp_path / "out").homogenized.mass, u.mass, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("model", ["classical", "memory"])
@pytest.mark.parametrize("name", ["one rate", "an order"])
def test_the_error_bar_of_u0_covers_the_fine_solution_and_u1_follows_it(name, model):
    problem = slab(STORES[name], medium=fh.Medium.laminate([1, 0.1], dim=1), eps=1 / 128)
    times = fh.TimeGrid(8, save=TIMES[1:])
    fine, cell = fh.solve_fine(problem, times, accuracy=1e-5), fh.homogenize(problem.medium)
    u0 = fh.solve_homogenized(problem, cell, times, model=model, estimate=True)
    error, bar = np.abs(u0.mass - fine.mass), u0.error.mass
    assert (bar > error / 2).all() and (bar < 3 * error).all()
    assert (fh.errors(fine, fh.first_order(u0, cell)).l2 < fh.errors(fine, u0).l2).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rate", pytest.param("order", marks=pytest.mark.exhaustive)])
def test_a_fit_finds_a_store_from_a_poor_start(kind):
    times, truth = np.geomspace(1e-3, 30, 30), {"rate": 0.7, "order": 0.4}[kind]
    exact = inverse(uptake(1, [fh.Store(0.8, **{kind: truth})], 2.0), times)
    noisy = exact * (1 + 2e-3 * np.random.default_rng(1).standard_normal(len(times)))

    def model(kappa, beta, speed):
        return slab([fh.Store(beta, **{kind: speed})], 1, medium=kappa)

    vary = {"kappa": (1e-2, 1e2), "beta": (1e-2, 1e2), "speed": (0.01, 0.95)}
    found = fh.fit(
        model, data=fh.Measurement(times, noisy, "mass"), vary=vary, start=dict.fromkeys(vary, 0.1)
    )
    assert_allclose([found.parameters[name].value for name in vary], [2.0, 0.8, truth], rtol=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fh.Store(1), "either a rate or an order"),
        (lambda: fh.Store(1, rate=1, order=0.5), "either a rate or an order"),
        (lambda: fh.Store(-1, rate=1), "must not be negative"),
        (lambda: fh.Store(1, rate=0), "rate of a store"),
        (lambda: slab([fh.Store(1, order=0.9)]), "above alpha = 0.8"),
        (lambda: slab([0.5]), "Store"),
        (lambda: slab({"layer 1": STORES["one rate"]}), "no layer or region"),
        (lambda: replace(slab(STORES["an order"]), reaction=1), "reaction with a store"),
        (lambda: fh.run_case(write_case(CASE.replace("rate =", "rat ="))), "rate"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(make, message):
    with pytest.raises(fh.InputError, match=message):
        make()


def test_a_fine_solve_of_a_porous_medium_is_refused():
    porous = {"domain": fh.Box([1, 1]), "medium": fh.Medium.square(0, 1), "eps": 0.5}
    with pytest.raises(fh.InputError, match="Stores are not supported among impermeable"):
        fh.solve_fine(slab(STORES["one rate"], **porous), GRID, cells=16)


def test_a_stopped_run_resumes_and_another_store_is_another_problem():
    def solve(stores, **options):
        times = fh.TimeGrid(1, 30, [0.2, 1])
        return fh.solve(slab(stores, initial=0.5), times, cells=8, method="compressed", **options)

    def stop(t, u):
        if t > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(STORES["all kinds"], watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    with pytest.raises(fh.InputError, match="different problem"):
        solve(
            [fh.Store(0.5, rate=25), *STORES["all kinds"][1:]], checkpoint=fh.Checkpoint("state.h5")
        )
    resumed, whole = (
        solve(STORES["all kinds"], checkpoint=fh.Checkpoint("state.h5")),
        solve(STORES["all kinds"]),
    )
    assert resumed.info["resumed_at_step"] == 15
    assert_allclose(resumed.mass, whole.mass, rtol=1e-10)
