"""t50 and t90 are those of the curve that was fitted."""

import numpy as np
import pytest
from fitting.films import ODD, ONLY_D, TIMES, film_case, fit, released, table
from pytest import approx
from scipy import optimize

from closed_forms import inverse

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")

L, D = 1e-4, 3e-13
MEMBRANE = "x1_min.value = 1"
RESERVOIR = "x1_min = { reservoir = 5e-5, value = 1 }\nx1_max.flux = 0"
CLOSED_BEHIND = "x1_min.value = 1\nx1_max.flux = 0"
COLUMN = "x1_min.inflow = 1\nx1_max.outflow = true"


def outlet(q):
    """Of a column with the Péclet number 10."""
    a = np.sqrt(1 + 4 * q**2 / 100)
    return 4 * a * np.exp(5 * (1 - a)) / ((1 + a) ** 2 - (1 - a) ** 2 * np.exp(-10 * a))


# The sides, the curve, its transform times s in terms of q = L √(s^α/D), and its two ends.
CURVES = {
    "flux": (MEMBRANE, "7 + rate_x1_max / 3e-9", lambda q: 7 + q / np.sinh(q), (7, 8)),
    "reservoir": (RESERVOIR, "reservoir_x1_min", lambda q: q / (q + 2 * np.tanh(q)), (1, 1 / 3)),
    "probe": (CLOSED_BEHIND, "back", lambda q: 1 / np.cosh(q), (0, 1)),
    "amount": (CLOSED_BEHIND, "out_x1_min / 1e-4", lambda q: -np.tanh(q) / q, (0, -1)),
    "outlet": (COLUMN, "back", outlet, (0, 1)),
}


def case(sides, curve, order=1, medium=""):
    return f"""alpha = {order}
parameters.D = 1e-12
domain.size = [{L}]
output.probes.back = [{L}]
[medium]
kappa = "D"
{medium}
[boundary]
{sides}
[fit]
data = "data.csv"
curve = "{curve}"
vary.D = [1e-14, 1e-11]
"""


def exact(transform, order, times):
    return inverse(lambda z: transform(L * np.sqrt(z / D)), order, np.atleast_1d(times))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("flux", 1),
        ("reservoir", 0.6),
        *(
            pytest.param(name, order, marks=pytest.mark.long)
            for name in ("probe", "amount", "outlet")
            for order in (1, 0.4)
        ),
        pytest.param("reservoir", 1, marks=pytest.mark.long),
    ],
)
def test_the_times_are_those_of_the_measured_curve_and_may_lie_beyond_the_data(name, order):
    sides, curve, transform, (start, end) = CURVES[name]
    times = (np.linspace(0.02, 0.25, 12) * L**2 / D) ** (1 / order)
    medium = 'velocity = ["1e5 * D"]' if name == "outlet" else ""
    data = table(times, exact(transform, order, times), 1e-4)
    found = fit(case(sides, curve, order, medium), data)
    ratio = (found["parameters"]["D"]["value"] / D) ** (1 / order)
    lower, upper = np.array(found["parameters"]["D"]["interval"]) ** (1 / order)
    for key, share in {"t50": 0.5, "t90": 0.9}.items():
        level = start + share * (end - start)
        right = optimize.brentq(
            lambda t, level=level: exact(transform, order, t)[0] - level,
            times[0] / 9,
            1e4 * times[-1],
        )
        assert found["derived"][key]["value"] == approx(right / ratio, rel=2e-3)
        low, high = found["derived"][key]["interval"]
        assert np.log(high / low) == approx(np.log(upper / lower), rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("sides", "curve", "order"),
    [
        (MEMBRANE, "out_x1_max", 1),  # It grows for ever.
        (CLOSED_BEHIND, "-rate_x1_min", 1),  # It starts at ∞.
        (CLOSED_BEHIND, "fraction * (1.2 - fraction)", 1),  # It rises and falls.
        pytest.param(MEMBRANE, "rate_x1_max", 0.7, marks=pytest.mark.long),  # So does this.
        pytest.param('rest.value = "t < 3000"', "mass", 1, marks=pytest.mark.long),
        pytest.param('rest.value = "1 + sin(t / 3000)"', "mass", 1, marks=pytest.mark.long),
    ],
)
def test_a_curve_that_does_not_move_directly_to_a_final_value_has_none(sides, curve, order):
    text = case(sides, f"gain * ({curve})", order).replace(".D = [1e-14, 1e-11]", ".gain = [0, 9]")
    found = fit("parameters.gain = 1\n" + text, table(1e4 * TIMES ** (1 / order), 1e-9 * TIMES))
    assert found["derived"] == {}


@pytest.mark.long
def test_profiles_have_none_and_one_place_has_its_own():
    def u(x, t):
        return np.sum(4 / ODD * np.exp(-np.outer(t, ODD**2)) * np.sin(np.outer(x, ODD)), axis=1)

    x, keys = np.linspace(0.05, 0.5, 12), "position = 3\ntime = 1"
    assert fit(ONLY_D + keys, table(0.01 + 0 * x, u(x, 0.01), 0.003, x=x))["derived"] == {}
    found = fit(ONLY_D + keys, table(TIMES, u(0.5, TIMES), 1e-4, x=0.5 + 0 * x))["derived"]
    assert u(0.5, [found["t50"]["value"], found["t90"]["value"]]) == approx([0.5, 0.1], rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("burst", [0.2, 0.6])
def test_a_burst_counts(burst):
    keys = f'curve = "{burst} * (t > 0) + {1 - burst} * fraction"'
    found = fit(ONLY_D + keys, table(TIMES, burst + (1 - burst) * released(1), 1e-4))["derived"]
    levels = {key: level for key, level in {"t50": 0.5, "t90": 0.9}.items() if level > burst}
    reached = {k: burst + (1 - burst) * released(1, [t["value"]])[0] for k, t in found.items()}
    assert reached == approx(levels, rel=1e-3)


@pytest.mark.long
def test_a_mass_that_follows_a_late_step_has_its_times():
    more = '[boundary]\nrest.value = "t > 0.05"'
    keys = 'curve = "mass"\nvary.D = [0.01, 100]'
    found = fit(film_case("", more) + keys, table(TIMES, released(1, TIMES - 0.05), 1e-4))[
        "derived"
    ]
    times = np.array([found["t50"]["value"], found["t90"]["value"]])
    assert released(1, times - 0.05) == approx([0.5, 0.9], rel=1e-3)
