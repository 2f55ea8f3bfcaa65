"""Decay in clock time, against closed forms with s + λ for s."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import fracdiff_homog as fh
from fracdiff_homog.fractional import l1

import closed_forms
from support import write_case

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
TIMES = np.array([0.01, 0.3, 2.0, 40.0])
GRID = fh.TimeGrid(TIMES[-1], save=TIMES)
CLOSED = {"rest": fh.Flux()}
METHODS = ["krylov", "compressed", "full"]


def inverse(transform, times=TIMES):
    return closed_forms.inverse(lambda s: s * transform(s), 1, times)


def slab(boundary, alpha=0.7, decay=0.5, **more):
    given = {"domain": fh.Box([1]), "medium": 1.0} | more
    return fh.Problem(alpha=alpha, decay=decay, boundary=boundary | CLOSED, **given)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.999])
def test_the_weights_are_means_of_the_tempered_kernel(alpha):
    gaps, widths = (each.ravel() for each in np.meshgrid([1e-6, 0.1, 3], [1e-15, 1e-7, 0.02, 2]))
    means = [
        integrate.quad(
            lambda x, g=g, w=w: np.exp(-2 * (g + w * x)) * (g + w * x) ** -alpha,
            0,
            1,
            points=np.geomspace(1e-7, 0.1, 7),
            epsabs=0,
            epsrel=1e-12,
        )[0]
        for g, w in zip(gaps, widths)
    ]
    assert_allclose(l1.weights(alpha, gaps, widths, 2.0) * special.gamma(1 - alpha), means, 1e-10)


@pytest.mark.parametrize(("method", "steps"), [("auto", None), *((m, 40) for m in METHODS)])
@pytest.mark.parametrize("alpha", [0.3, 0.8, 1])
def test_a_closed_body_and_its_stores_halve_in_each_half_life(alpha, method, steps):
    half_life = 9.1e8
    stores = [
        fh.Store(0.5, rate=half_life**-alpha),
        fh.Store(half_life ** (0.2 - alpha), order=0.2),
    ]
    rock = {"medium": 1e-10, "initial": lambda x: 2 * x[0], "stores": stores}
    times = fh.TimeGrid(10 * half_life, steps, [half_life, 10 * half_life])
    u = fh.solve(slab({}, alpha, np.log(2) / half_life, **rock), times, cells=8, method=method)
    assert_allclose(u.mass, [1.5 / 2, 1.5 / 1024], rtol=1e-7)
    assert_allclose(u.curves["decayed"], [1.5 / 2, 1.5 * 1023 / 1024], rtol=1e-9)


@pytest.mark.parametrize("accuracy", [None, 1e-7])
@pytest.mark.parametrize("decay", [1e-9, 0.5, 3e3])
@pytest.mark.parametrize("alpha", [0.4, 1])
def test_a_slab_that_is_held_at_one_face(alpha, decay, accuracy):
    u = fh.solve(slab({"x1_min": fh.Dirichlet(1)}, alpha, decay), GRID, accuracy=accuracy)

    def mass(s):
        q = (s + decay) ** (alpha / 2)
        return np.tanh(q) / q / s

    rtol = 1e-6 if accuracy else 1e-3
    assert_allclose(u.mass, inverse(mass), rtol)
    assert_allclose(u.curves["decayed"], inverse(lambda s: decay / s * mass(s)), rtol)
    assert_allclose(u.curves["out_x1_min"], -inverse(lambda s: (s + decay) / s * mass(s)), rtol)
    rate = -inverse(lambda s: (s + decay) * mass(s))
    assert_allclose(u.curves["rate_x1_min"], rate, rtol, atol=1e-9)
    assert "fraction" not in u.curves


@pytest.mark.parametrize("volume", [0.5, 1e5])
def test_a_reservoir_decays_too(volume):
    u = fh.solve(slab({"x1_max": fh.Reservoir(volume, 1)}), GRID, accuracy=1e-6)

    def bath(s):
        q = (s + 0.5) ** 0.35
        return volume / (s + 0.5) / (volume + np.tanh(q) / q)

    def out(s):
        return volume * ((s + 0.5) * bath(s) - 1) / s

    assert_allclose(u.curves["reservoir_x1_max"], inverse(bath), rtol=1e-5, atol=1e-12)
    assert_allclose(u.curves["out_x1_max"], inverse(out), rtol=1e-5)


def everything(**more):
    sides = {
        "x1_min": fh.Dirichlet(fh.Separable([(1.0, 0.5), (np.sin, 1.0)])),
        "x1_max": fh.Reservoir(0.7, 0.2),
        "x2_min": fh.Transfer(2.0, fh.Signal([0, 0.5, 0.7], [0, 1, 0.3])),
        "x2_max": fh.Flux(0.3),
    }
    data = {"initial": lambda x: x[1], "source": 0.4, "reaction": 0.2}
    return slab(sides, domain=fh.Box([1, 0.5]), stores=[fh.Store(0.5, rate=3)], **data | more)


@pytest.mark.long
def test_the_mass_balances_and_all_methods_agree():
    times = fh.TimeGrid(2, 200, [0.333, 2], grading=2)
    exact = fh.solve(everything(), fh.TimeGrid(2, save=times.save), cells=4).curves
    stepped = [fh.solve(everything(), times, cells=4, method=m).curves for m in METHODS]
    for curves in [exact, *stepped]:
        gone = sum(curves[name] for name in curves if name.startswith(("out_", "reacted", "decay")))
        assert_allclose(curves["mass"] + gone, 1.5 * 0.125 + curves["produced"], rtol=1e-9)
    for name in exact:
        size = np.abs(exact[name]).max()
        assert_allclose(stepped[0][name], exact[name], atol=0.01 * size, err_msg=name)
        for other in stepped[1:]:
            assert_allclose(other[name], stepped[0][name], atol=1e-6 * size, err_msg=name)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_long_steps_find_the_steady_state_and_short_ones_have_an_honest_bar(alpha):
    problem = slab({"x1_min": fh.Dirichlet(1)}, alpha, 4.0)
    q = 4 ** (alpha / 2)
    assert_allclose(fh.solve(problem, fh.TimeGrid(1e4, 5), cells=32).mass, np.tanh(q) / q, 1e-6)
    with pytest.warns(fh.FracdiffWarning, match="Through the time steps"):
        u = fh.solve(problem, fh.TimeGrid(0.2, 20), cells=32, estimate=True)
    true = inverse(lambda s: np.tanh((s + 4) ** (alpha / 2)) / (s + 4) ** (alpha / 2) / s, [0.2])
    assert 1 <= (u.error.mass / np.abs(u.mass - true))[0] < 3


@pytest.mark.long
def test_a_pulse_through_a_store_with_an_order():
    pulse, times = fh.Signal([0, 1], [1, 0], "hold"), np.array([0.5, 1.001, 5])
    problem = slab({"x1_min": fh.Dirichlet(pulse)}, stores=[fh.Store(0.4, order=0.3)])
    u = fh.solve(problem, fh.TimeGrid(5, save=times), accuracy=1e-6)

    def mass(s):
        q = np.sqrt((s + 0.5) ** 0.7 + 0.4 * (s + 0.5) ** 0.3)
        return q * np.tanh(q) / (s + 0.5) ** 0.7 / s

    expected = inverse(mass, times) - np.r_[0, inverse(mass, times[1:] - 1)]
    assert_allclose(u.mass, expected, rtol=1e-5)
    assert_allclose(u.mass + u.curves["decayed"], -u.curves["out_x1_min"], rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("decay", [0.5, 20])
def test_the_error_bar_of_u0_covers_the_fine_solution(decay):
    medium, times = fh.Medium.laminate([1, 0.1], dim=1), fh.TimeGrid(40, save=TIMES[1:])
    problem = slab({"x1_min": fh.Dirichlet(1)}, decay=decay, medium=medium, eps=1 / 128)
    fine = fh.solve_fine(problem, times, accuracy=1e-5)
    u0 = fh.solve_homogenized(problem, fh.homogenize(medium), times, estimate=True)
    ratios = u0.error.mass / np.abs(u0.mass - fine.mass)
    assert ratios.min() > 0.5 and ratios.max() < 3, ratios


def test_a_front_that_decay_stops_within_a_period_is_not_told_to_wait():
    medium = fh.Medium.laminate([1, 0.1], dim=1)
    problem = slab({"x1_min": fh.Dirichlet(1)}, 1, 100, medium=medium, eps=1 / 16)
    with pytest.warns(fh.FracdiffWarning, match="gets little deeper. Solve the fine problem."):
        fh.solve_homogenized(problem, fh.homogenize(medium), fh.TimeGrid(1), estimate=True)


@pytest.mark.long
def test_a_stopped_run_resumes_only_with_its_own_decay():
    def solve(decay=0.5, **options):
        times = fh.TimeGrid(1, 40, [0.2, 1])
        return fh.solve(everything(decay=decay), times, cells=2, method="compressed", **options)

    def stop(t, u):
        if t > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(watch=stop, checkpoint=fh.Checkpoint("state.h5", 0))
    for other in (0, 0.6):
        with pytest.raises(fh.InputError, match="its decay differs"):
            solve(other, checkpoint=fh.Checkpoint("state.h5"))
    resumed, whole = solve(checkpoint=fh.Checkpoint("state.h5")), solve()
    assert resumed.info["resumed_at_step"] == 20
    for name, curve in whole.curves.items():
        assert_allclose(resumed.curves[name], curve, rtol=1e-10, err_msg=name)


@pytest.mark.slow
def test_a_fit_finds_the_order_and_the_decay():
    times = np.geomspace(1e-3, 30, 30)
    exact = inverse(lambda s: np.tanh((s + 0.8) ** 0.3) / (s + 0.8) ** 0.3 / s, times)
    noisy = exact * (1 + 2e-3 * np.random.default_rng(1).standard_normal(len(times)))
    found = fh.fit(
        lambda order, rate: slab({"x1_min": fh.Dirichlet(1)}, order, rate),
        data=fh.Measurement(times, noisy, "mass"),
        vary={"order": (0.2, 1), "rate": (1e-3, 1e2)},
    )
    assert_allclose([found.parameters[name].value for name in ("order", "rate")], [0.6, 0.8], 0.02)


CASE = """alpha = 0.8
initial = "decayed"
[parameters]
decayed = 3
[medium]
kappa = 1
[domain]
size = [1]
[boundary]
rest = { flux = 0 }
[time]
end = 2
[output]
figures = false
"""


def test_a_case_has_decay_and_the_name_of_its_curve_is_free_without_it():
    assert_allclose(fh.run_case(write_case(CASE)).homogenized.mass, 3)
    assert_allclose(
        fh.solve(slab({}, decay=0, initial=2), GRID, probes={"decayed": [0]}).curves["decayed"], 2
    )
    case = 'decay = "log(2)"\n' + CASE
    assert_allclose(fh.run_case(write_case(case.replace("decayed", "a"))).homogenized.mass, 0.75)
    with pytest.raises(fh.InputError, match="is that of a curve"):
        fh.run_case(write_case(case))
    with pytest.raises(fh.InputError, match="Give the probe another name"):
        fh.solve(slab({}), GRID, probes={"decayed": [0]})
    with pytest.raises(fh.InputError, match="decay must not be negative"):
        slab({}, decay=-1)
