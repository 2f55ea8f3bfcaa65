"""Data that vary in time are followed exactly; with given steps, the bar shows what they miss."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.case import functions

import closed_forms
from closed_forms import inverse
from support import write_case

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
CLOSED = {"rest": fh.Flux(0.0)}
SLAB = "alpha = 1\n[medium]\nkappa = {}\n[domain]\nsize = [{}]\n[boundary]\n{}\n[time]\n{}\n"
YEAR = 'end = "365 * 86400"'
RAMPS = fh.Signal([0, 1, 2, 3], [0, 1, 1, 0.2]), np.array([0.5, 1.5, 2.5, 10])
PULSE = fh.Signal([0, 0.01], [1, 0], "hold"), [0.005, 0.02, 1, 100]


def mass_after(power, times, since):
    """The slab's response to (t − since)^power / power!, or for power −1 its rate after a step."""
    later = np.maximum(times - since, 1e-30)
    found = inverse(lambda z: np.tanh(np.sqrt(z)) / z ** (0.5 + power / 0.7), 0.7, later)
    return np.where(times > since, found, 0.0)


def mass_under_ramps(times):
    return sum(bend * mass_after(1, times, t) for t, bend in enumerate([1, -1, -0.8, 0.8]))


def mass_under_pulse(times):
    return mass_after(0, times, 0) - mass_after(0, times, 0.01)


def run(text):
    quiet = {"output.figures": False, "output.fields": False}
    return fh.run_case(write_case(text), settings=quiet).homogenized


def slab(value, dim=1, **data):
    sides = {"x1_min": fh.Dirichlet(value), **CLOSED}
    return fh.Problem(
        **{"domain": fh.Box([1] * dim), "medium": 1.0, "alpha": 0.7, "boundary": sides} | data
    )


@pytest.mark.parametrize("accuracy", [None, 1e-7])
@pytest.mark.parametrize(
    ("signal", "times", "mass"), [(*RAMPS, mass_under_ramps), (*PULSE, mass_under_pulse)]
)
def test_a_table_on_a_side_gives_the_inverse_laplace_transform(signal, times, mass, accuracy):
    u = fh.solve(slab(signal), fh.TimeGrid(times[-1], save=times), accuracy=accuracy)
    assert_allclose(u.mass, mass(u.times), rtol=1e-6 if accuracy else 1e-3)
    assert_allclose(u.curves["out_x1_min"], -u.mass, atol=1e-9)


def test_a_long_noisy_log_is_a_sum_of_delayed_ramps_and_so_is_its_rate():
    rng = np.random.default_rng(3)
    rows = np.r_[0, np.cumsum(rng.uniform(0.002, 0.02, 300))]
    values, times = rng.normal(size=len(rows)), np.linspace(0.1, 4, 14)
    bends = np.diff(np.r_[0, np.diff(values) / np.diff(rows), 0])
    mass, rate = (
        values[0] * mass_after(k - 1, times, 0)
        + sum(b * mass_after(k, times, t) for b, t in zip(bends, rows))
        for k in (1, 0)
    )
    u = fh.solve(slab(fh.Signal(rows, values)), fh.TimeGrid(4, save=times), accuracy=1e-6)
    assert_allclose(u.mass, mass, atol=1e-6 * abs(mass).max())
    assert_allclose(-u.curves["rate_x1_min"], rate, atol=1e-6 * abs(rate).max())


def test_at_the_very_time_of_a_switch_the_solution_has_not_felt_it():
    u = fh.solve(slab(PULSE[0]), fh.TimeGrid(0.01), probes={"face": 0.0})
    assert_allclose(u.mass, mass_after(0, u.times, 0), rtol=1e-3)
    assert_allclose(-u.curves["rate_x1_min"], mass_after(-1, u.times, 0), rtol=1e-3)
    assert_allclose(u.curves["face"], 1)


def test_a_value_that_varies_along_the_side_too_is_exact_in_time():
    # u = (1 + t^α) (x1 + x2²) needs this source and these values on all sides.
    def shape(x):
        return x[0] + x[1] ** 2

    def growth(t):
        return 1 + t**0.6

    problem = fh.Problem(
        domain=fh.Box([1, 1]),
        medium=1.0,
        alpha=0.6,
        initial=shape,
        source=fh.Separable([(0.8935153492876903, shape), (growth, -2.0)]),  # Γ(1.6).
        boundary={"rest": fh.Dirichlet(fh.Separable([(growth, shape)]))},
    )
    u, x = fh.solve(problem, fh.TimeGrid(3.0, save=[0.01, 3]), 4), np.array([[0.3], [0.6]])
    assert_allclose(u.evaluate(x, u.times)[:, 0], growth(u.times) * shape(x), rtol=1e-8)


@pytest.mark.long
def test_both_engines_give_the_same_steps_with_memory_a_reservoir_and_a_reaction():
    layers = fh.Layers([(0.5, fh.Medium.laminate([1, 0.01], [0.5, 0.5], dim=1), 0.05), (None, 0.3)])
    sides = {"x1_min": fh.Dirichlet(RAMPS[0]), "x1_max": fh.Reservoir(0.7)}
    problem = slab(0, medium=layers, reaction=0.2, boundary=sides, source=PULSE[0])
    times = fh.TimeGrid(4.0, 40, save=[0, 0.05, 1.5, 4])
    reduced, stepped = (
        fh.solve(problem, times, 40, model="memory", method=method) for method in ("krylov", "full")
    )
    for name, curve in stepped.curves.items():
        assert_allclose(reduced.curves[name], curve, atol=1e-8, err_msg=name)


def test_the_fine_solve_follows_a_signal_too():
    medium = fh.Medium.laminate([0.75, 1.5], [0.5, 0.5], dim=1)  # κ* = 1.
    u = fh.solve_fine(slab(RAMPS[0], medium=medium, eps=1 / 200), fh.TimeGrid(10, save=RAMPS[1]))
    assert_allclose(u.mass, mass_under_ramps(RAMPS[1]), rtol=2e-3)


@pytest.mark.long
def test_a_fit_recovers_kappa_and_alpha_from_a_driven_slab():
    times = np.linspace(0.2, 5, 25)
    mass = mass_under_ramps(times)
    result = fh.fit(
        lambda order, D: slab(RAMPS[0], medium=D, alpha=order),
        data=fh.Measurement(
            times, mass + 1e-3 * np.cos(7 * times) ** 3 * (-1) ** np.arange(25), curve="mass"
        ),
        vary={"order": (0.3, 1), "D": (0.01, 100)},
    )
    assert_allclose([result.parameters[name].value for name in ("order", "D")], [0.7, 1], rtol=5e-3)


def swing(tau):
    """The mean of a slab over its faces' cos ωt, after whole cycles, at ω (L/2)² / κ = τ."""
    return (np.tanh(np.sqrt(1j * tau)) / np.sqrt(1j * tau)).real


def filled(tau):
    """The mean of a slab at κ t / L² = τ after a unit step on its one open face."""
    return closed_forms.slab([tau])[0, 0]


def passed(t):
    """What has crossed a unit slab after a unit step on one face, with u = 0 on the other."""
    return inverse(lambda z: 1 / (np.sqrt(z) * np.sinh(np.sqrt(z))), 1, [t])[0]


def film_fluxes(s, kappa, length, transfer):
    """Transfer functions from u behind a film to the fluxes there and at the far face."""
    q = np.sqrt(s / kappa)
    far = 1 / (np.sinh(q * length) / (kappa * q) + np.cosh(q * length) / transfer)
    return far * np.cosh(q * length), far


# κ, length, sides, end, steps, a curve, and its last value.
DRIVEN = {
    "cycle": (
        1e-13,
        2e-4,
        'rest = { value = "0.6 + 0.3*cos(2*pi*t/86400)X" }',
        YEAR,
        365,
        "mass",
        2e-4 * (0.6 + 0.3 * swing(2 * np.pi / 86400 * 1e-4**2 / 1e-13)),
    ),
    "day": (
        1e-10,
        0.1,
        'x1_min = { value = "(t < 86400)X" }\nrest = { flux = 0 }',
        YEAR,
        200,
        "mass",
        0.1 * (filled(1e-8 * 365 * 86400) - filled(1e-8 * 364 * 86400)),
    ),
    "pulse": (
        1,
        1,
        'x1_min = { value = "(t > 0.111 & t < 0.119)X" }',
        "end = 1",
        100,
        "out_x1_max",
        passed(1 - 0.111) - passed(1 - 0.119),
    ),
    "switch": (
        0.12,
        1,
        'x1_min = { value = "(t > 0.1083)X" }\nrest = { flux = 0 }',
        "end = 1",
        200,
        "mass",
        filled(0.12 * (1 - 0.1083)),
    ),
}


@pytest.mark.parametrize("name", DRIVEN)
def test_a_formula_of_time_on_a_side_needs_no_steps(name):
    kappa, length, sides, end, _, curve, right = DRIVEN[name]
    u = run(SLAB.format(kappa, length, sides.replace("X", ""), end))
    assert_allclose(u.curves[curve], right, rtol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("factor", ["", " * cos(1e-12 * x1 * t)"], ids=["separable", "general"])
@pytest.mark.parametrize("name", DRIVEN)
def test_steps_that_miss_the_data_show_in_the_error_bar(name, factor):
    kappa, length, sides, end, steps, curve, right = DRIVEN[name]
    with warnings.catch_warnings(action="ignore"):
        u = run(SLAB.format(kappa, length, sides.replace("X", factor), f"{end}\nsteps = {steps}"))
    bar = u.error.mass if curve == "mass" else u.error.curves[curve]
    assert 1 / 3 < bar[-1] / abs(u.curves[curve][-1] - right) < 10


def test_the_rate_soon_after_a_late_switch():
    sides = 'x1_min = { transfer = 1e-4, value = "t > 30*86400" }'
    save = 'save = ["30*86400 + 60", "30*86400 + 300", "30*86400 + 600"]'
    u = run(SLAB.format(1e-9, 1e-3, sides, save))
    exact = inverse(lambda s: film_fluxes(s, 1e-9, 1e-3, 1e-4)[1], 1, [60, 300, 600])
    assert_allclose(u.curves["rate_x1_max"], exact, rtol=3e-3)


def test_the_rate_after_years_of_daily_cycles():
    sides = 'x1_min = { transfer = 1, value = "1 + sin(2*pi*t)" }'
    u = run(SLAB.format(0.01, 1, sides, "save = [365, 1825]"))
    steady, cyclic = 1 / (1 / 0.01 + 1), film_fluxes(2j * np.pi, 0.01, 1, 1)[0].imag
    assert_allclose(u.curves["rate_x1_min"], -steady - cyclic, rtol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dose", "total"),
    [
        ("(t > 86400) * (t < 86460) / 60", 1),
        ("(abs(t - 1e7) < 0.5)", 1),
        ("((t - 1e7)^2 < 0.25)", 1),
        ("(mod(t, 1e6) < 1 & t < 9.5e6) / 10", 1),
        ("max(0, 1 - abs(t - 1e7))", 1),
    ],
)
def test_a_short_dose_stays_one_dose(dose, total):
    save = 'save = ["180*86400", "365*86400", "400*86400", "730*86400"]'
    u = run(f'source = "{dose}"\n' + SLAB.format(1e-9, 1, "rest = { flux = 0 }", save))
    assert_allclose(u.mass, total, rtol=1e-6)


def test_the_switches_of_a_formula_are_found_to_rounding():
    ((g, _),) = functions.of_domain("sin(pi*t) > 0.5 | floor(t/4) == 1", 1, "f", {}).terms
    expected = [1 / 6, 5 / 6, 13 / 6, 17 / 6, 4, 25 / 6, 29 / 6]
    assert_allclose(g.switch_times(5.0), expected, rtol=1e-14)


SIGNALS = """alpha = 0.7
[parameters]
top = 1
[signals]
{}
[medium]
kappa = 1
[domain]
size = [1]
[boundary]
x1_min = {{ value = "{}" }}
rest = {{ flux = 0 }}
[time]
save = [0.5, 1.5, 2.5, 10]
"""


@pytest.mark.parametrize(
    ("table", "formula"),
    [
        ('g = { times = [0, 1, 2, 3], values = [0, "top", "top", 0.2] }', "g"),
        ('rh = { data = "log.csv", time = "min", value = 3, time_scale = "1/60" }', "rh / 100"),
    ],
)
def test_a_case_takes_a_table_inline_or_from_a_logger(table, formula):
    Path("log.csv").write_text("min;T;RH\n0;20,5;0\n60;20,1;100\n120;20;100\n180;20;20\n")
    assert_allclose(run(SIGNALS.format(table, formula)).mass, mass_under_ramps(RAMPS[1]), rtol=1e-3)


def test_a_run_is_not_resumed_once_its_log_has_changed():
    case = write_case(SIGNALS.format('g = { data = "log.csv" }', "g") + "[output]\nfigures = false")
    Path("log.csv").write_text("0,0\n1,1\n")
    fh.run_case(case, "out")
    Path("log.csv").write_text("0,0\n1,2\n")
    with pytest.raises(fh.InputError, match="signals"):
        fh.run_case(case, "out", resume=True)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("g = { times = [0, 1], values = [1] }", "g: A signal has 2 times and 1 values"),
        ("g = { times = [1, 0], values = [1, 2] }", "must not fall"),
        ("g = { times = [0, 1] }", "either times and values, or data"),
        ('g = { times = [0], values = [1], interpolation = "cubic" }', "interpolation"),
        ('g = { data = "absent.csv" }', "absent.csv"),
        ("top = { times = [0], values = [1] }", "that of a parameter"),
        ("g = { time = [0], values = [1] }", "time must be"),
        ("g = { tims = [0], values = [1] }", "Did you mean 'times'"),
    ],
)
def test_a_bad_signal_is_named(table, words):
    with pytest.raises(fh.InputError, match=words):
        run(SIGNALS.format(table, "g"))


def test_a_signal_is_no_initial_value():
    with pytest.raises(fh.InputError, match=r"initial must be .* not of t"):
        slab(0, initial=PULSE[0])
