"""time_zero, derived values, the times to 50% and 90%, empirical laws, and means."""

from pathlib import Path

import numpy as np
import pytest
from fitting.films import ONLY_D, RELEASE, TIMES, film_case, fit, released, table
from pytest import approx
from scipy import optimize

import fracdiff_homog as fh

NOISE = np.random.default_rng(1).standard_normal(40)


@pytest.mark.long
def test_the_clock_may_start_at_a_step_and_the_earlier_steps_are_left_out(cli):
    minutes, values = 1000 + np.r_[-5, -1, 0, TIMES], np.r_[0.9, 0.4, 0, released(1)]
    keys = "time_zero = 1000\ntime_scale = 60"
    found = fit(ONLY_D + keys, table(minutes, values, 1e-3), "out")
    assert found["parameters"]["D"]["value"] == approx(1 / 60, rel=5e-3)
    assert found["sets"][0]["points"] == 13 and found["degrees_of_freedom"] == 11
    assert found["sets"][0]["forecast"][0]["times"] == approx([18])
    assert cli("run", "out/fitted.toml", "--json", "--set=output.figures=false").json[
        "times"
    ] == approx([18])


@pytest.mark.long
@pytest.mark.parametrize("offset", [0, 1000])
def test_a_lag_is_fitted_with_the_rows_before_it(offset):
    t = np.linspace(0, 0.3, 20)
    values = released(1, t - 0.04) + 0.005 * NOISE[:20]
    keys = f'time_zero = "{offset} + lag"\nvary = {{ D = [1e-9, 100], lag = [0, 0.2] }}'
    found = fit(RELEASE + keys, table(offset + t, values))
    best, covariance = optimize.curve_fit(
        lambda t, D, lag: released(D, t - lag), t, values, [1, 0.04]
    )
    # The row at 0 is no degree of freedom.
    errors = np.sqrt(np.diag(covariance) * (1 - values[0] ** 2 / found["squares"]) * 18 / 17)
    for name, value, error in zip(["D", "lag"], best, errors):
        assert found["parameters"][name]["value"] == approx(value, abs=0.03 * error)
        assert found["parameters"][name]["stderr"] == approx(error, rel=0.02)
    (forecast,) = found["sets"][0]["forecast"]
    assert forecast["times"] == approx([0.3 - best[1]], rel=1e-3)
    assert forecast["value"] == approx(released(best[0], forecast["times"]), rel=1e-3)


@pytest.mark.long
def test_a_rate_is_zero_before_its_lag():
    def film(D):
        sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)}
        return fh.Problem(domain=fh.Box([1.0]), medium=D, alpha=1, boundary=sides)

    t, n = np.linspace(0, 1, 21), np.arange(1, 99)
    age = np.maximum(t - 0.22, 0.01)
    rate = 1 + 2 * np.exp(-np.outer(age, np.pi**2 * n**2)) @ (-1.0) ** n
    data = fh.Measurement(t, rate + 0.003 * NOISE[:21], "rate_x1_max", time_zero="lag")
    found = fh.fit(film, data=data, vary={"D": (0.01, 100), "lag": (0, 0.5)})
    assert found.values == approx({"D": 1, "lag": 0.22}, rel=0.01)


@pytest.mark.long
def test_derived_values_and_the_times_to_50_and_90_percent_have_the_intervals_of_d():
    """All three are constants over D, and the data end long before 90%."""
    t = np.geomspace(100, 1e4, 12)
    keys = 'derived = { crossing = "1 / (6*D)", t90 = "7" }'
    found = fit(ONLY_D + keys, table(t, released(1e-6, t), 0.003))
    D, derived = found["parameters"]["D"], found["derived"]
    half = optimize.brentq(lambda t: released(1, [t])[0] - 0.5, 0.01, 1)
    for name, constant in {"crossing": 1 / 6, "t50": half}.items():
        assert derived[name]["value"] == approx(constant / D["value"], rel=1e-3)
        assert derived[name]["interval"] == approx(constant / np.flip(D["interval"]), rel=2e-3)
    assert derived["t90"] == {"value": 7, "interval": [7, 7]}  # The user's own name comes first.
    late = fit(ONLY_D, table(t, released(1e-6, t), 0.003))["derived"]["t90"]["value"]
    assert late == approx(np.log(80 / np.pi**2) / np.pi**2 / D["value"], rel=1e-3)


@pytest.mark.long
def test_the_time_to_50_percent_keeps_an_interval_that_spans_decades():
    t = np.geomspace(10, 100, 8)
    found = fit(ONLY_D, table(t, released(1e-6, t), 0.016))
    low, high = found["parameters"]["D"]["interval"]
    assert found["parameters"]["D"]["value"] > 4 * low > 1e-8
    half = optimize.brentq(lambda t: released(1, [t])[0] - 0.5, 0.01, 1)
    assert found["derived"]["t50"]["interval"] == approx([half / high, half / low], rel=0.02)


@pytest.mark.long
def test_the_times_to_50_and_90_percent_follow_a_sharp_front():
    """Until the front nears the outlet at t = 1, all that has flowed in is still there."""

    def column(gain):
        sides = {"x1_min": fh.Inflow(1), "x1_max": fh.Outflow()}
        return fh.Problem(domain=fh.Box([1]), medium=4e-4, alpha=1, velocity=[1], boundary=sides)

    data = fh.Measurement(TIMES, TIMES + 1e-3 * NOISE[:12], "gain * mass")
    found = fh.fit(column, data=data, vary={"gain": (0.5, 2)}).derived
    assert [found["t50"]["value"], found["t90"]["value"]] == approx([0.5, 0.9], rel=2e-5)


@pytest.mark.long
def test_a_derived_value_of_two_parameters_has_its_profile_interval():
    def film(D):
        return fh.Problem(domain=fh.Box([1.0]), medium=D, alpha=1, initial=1)

    data = fh.Measurement(TIMES / 3, 80 * released(1, TIMES / 3) + NOISE[:12], "top * fraction")
    vary = {"top": (10, 1000), "D": (1e-3, 100)}
    found = fh.fit(film, data=data, vary=vary, derived={"slope": lambda top, D: top * np.sqrt(D)})
    data = fh.Measurement(data.times, data.values, "slope / sqrt(D) * fraction")
    direct = fh.fit(film, data=data, vary={"slope": (10, 1000), "D": (1e-3, 100)})
    ours, theirs = found.derived["slope"]["interval"], direct.parameters["slope"].interval
    assert ours == approx(theirs, abs=0.02 * np.ptp(theirs))


LAWS = {
    "first_order": (lambda t, k: -np.expm1(-k * t), [10]),
    "higuchi": (lambda t, k: k * np.sqrt(t), [1]),
    "korsmeyer_peppas": (lambda t, k, n: k * t**n, [1, 0.5]),
    "weibull": (lambda t, tau, n: -np.expm1(-((t / tau) ** n)), [0.1, 1]),
}


@pytest.mark.long
def test_a_parameter_of_the_curve_may_have_the_name_of_a_laws():
    keys = 'vary = { D = [1e-9, 100], k = [0.1, 100] }\ncurve = "k * fraction"'
    found = fit(RELEASE.replace("top", "k") + keys, table(TIMES, -2 * np.expm1(-9 * TIMES)))
    assert found["empirical"]["first_order"]["parameters"] == approx({"k of curve": 2, "k": 9})


@pytest.mark.long
@pytest.mark.parametrize("kind", ["fraction", "amplitude", "uptake"])
def test_the_empirical_laws_are_scipys_fits_to_the_same_rows(kind):
    has_top = kind != "fraction"
    values = (2 if has_top else 1) * released(1) + 0.01 * NOISE[:12]
    free = "vary = { D = [1e-9, 100], top = [0.1, 100] }\n"
    case = {
        "fraction": ONLY_D,
        "amplitude": RELEASE + free + 'curve = "top * fraction"',
        "uptake": film_case("", '[boundary]\nrest.value = "top"') + free + 'curve = "mass"',
    }[kind]
    found = fit(case, table(TIMES, values))["empirical"]
    for name, (law, start) in LAWS.items():
        model = law
        if has_top and name in ("first_order", "weibull"):  # In the others, k stands in for top.
            model, start = (lambda t, *p, law=law: p[-1] * law(t, *p[:-1])), [*start, 2]
        best = optimize.curve_fit(model, TIMES, values, start)[0]
        squares = np.sum((model(TIMES, *best) - values) ** 2)
        assert found[name]["squares"] == approx(squares, rel=1e-4)
        assert found[name]["aic"] == approx(12 * np.log(squares / 12) + 2 * len(start), abs=0.01)
        if not has_top:
            assert list(found[name]["parameters"].values()) == approx(best, rel=1e-3)


@pytest.mark.long
def test_a_bleached_spot_gives_d_and_its_width():
    """The walls are closed, and x < w is empty at first."""
    t, k = np.geomspace(0.01, 30, 15), np.pi * np.arange(1, 5000) / 2e-5

    def recovery(D, w):
        return (
            1 - w / 2e-5 - np.exp(-D * np.outer(t, k**2)) @ (np.sin(k * w) ** 2 / k**2) / (1e-5 * w)
        )

    Path("data.csv").write_text(table(np.r_[0, t], np.r_[0, recovery(4e-12, 3e-6)], 0.002))
    Path("frap.toml").write_text(
        'alpha = 1\ninitial = "x > w"\nparameters = { D = 1e-13, w = 4e-6 }\nmedium.kappa = "D"\n'
        'domain.size = [2e-5]\nboundary.rest.flux = 0\noutput.means.spot = "x1 < w"\n'
        '[fit]\ndata = "data.csv"\ncurve = "spot"\nvary = { D = [1e-14, 1e-10], w = [1e-6, 8e-6] }'
    )
    found = fh.fit("frap.toml")
    assert found.values == approx({"D": 4e-12, "w": 3e-6}, rel=0.03)
    assert found.sets[0].value == approx(np.r_[0, recovery(**found.values)], abs=1e-4)
    assert "empirical" not in found.summary
    t = np.array([found.derived[name]["value"] for name in ("t50", "t90")])
    assert recovery(**found.values) / (1 - found.values["w"] / 2e-5) == approx([0.5, 0.9], rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("time_zero = 5", "no time is after time_zero"),
        ('time_zero = "lga"', "Did you mean 'lag'"),
        ("time_zero = [1]", "time_zero must be"),
        ('derived = { a = "2 * d" }', "The derived a"),
        ('derived = "D"', "must be a table"),
    ],
)
def test_bad_keys_are_refused_before_the_search(keys, words):
    with pytest.raises(fh.InputError, match=words):
        fit(ONLY_D + keys, table(TIMES, released(1)), "out")
    assert not Path("out").exists()
