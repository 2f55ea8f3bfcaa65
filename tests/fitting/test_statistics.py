"""The statistics on models in closed form, against the textbook and against brute force."""

import numpy as np
import pytest
from scipy import optimize, stats

from fracdiff_homog import InputError, fitting
from fracdiff_homog.fitting import SumOfSquares, Variable
from fracdiff_homog.fitting.profiles import profile_intervals

from closed_forms import inverse

X = np.linspace(0, 4, 15)
NOISE = np.random.default_rng(1).normal(size=15)
TIMES = np.geomspace(60, 2e5, 15)


def squares_of(model, observed, sigma=1.0, **variables):
    """Each variable is (lower, upper, start)."""
    within = [Variable.within(name, given[:2], given[2]) for name, given in variables.items()]
    return SumOfSquares(within, lambda v: model(**v), observed, sigma * np.ones(len(observed)))


def band_of(found, forecast, bias=0.0):
    def predict(values):
        return fitting.Prediction(found.optimum.squares.model(values) + bias, [forecast(values)])

    return fitting.band(found, predict)[0]


def release(order, D, top=1.0, times=TIMES):
    """From a slab of 1 mm."""

    def transform(z):
        q = 1e-3 * np.sqrt(z / D)
        return np.tanh(q) / q

    return top * inverse(transform, order, times)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e12])
def test_a_weighted_line_has_the_textbook_errors_intervals_and_band(unit):
    sigma = 0.1 * (1 + X)
    observed = 2 - 0.5 * X + sigma * NOISE
    wide = (-1e3 * unit, 1e3 * unit, 0.0)
    found = fitting.estimate(
        squares_of(lambda a, b: a + b * X, unit * observed, sigma, a=wide, b=wide)
    )

    (b, a), covariance = np.polyfit(X, observed, 1, w=1 / sigma, cov=True)
    t, errors = stats.t.ppf(0.975, 13), np.sqrt(np.diag(covariance))
    for name, value, error in zip("ba", (b, a), errors):
        parameter = found.parameters[name]
        assert parameter.value / unit == pytest.approx(value, abs=1e-4 * error)
        assert parameter.stderr / unit == pytest.approx(error, rel=1e-5)
        assert np.divide(parameter.interval, unit) == pytest.approx(
            value + t * error * np.r_[-1, 1]
        )
    assert found.correlations["a"]["b"] == pytest.approx(covariance[0, 1] / errors.prod())
    total = np.sum(((a + b * X - observed) / sigma * unit) ** 2)
    assert found.aic == pytest.approx(15 * np.log(total / 15) + 4)
    assert list(fitting.parameter_warnings(found)) == []

    later = np.linspace(0, 20, 41)
    _, lower, upper = band_of(found, lambda v: v["a"] + v["b"] * later)
    rows = np.column_stack([later, np.ones(41)])
    half = t * np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    assert (upper - lower) / 2 / unit == pytest.approx(half, rel=0.021)


@pytest.mark.long
@pytest.mark.parametrize("order", [0.7, 1.0])
def test_intervals_and_band_are_those_of_the_whole_confidence_region(order):
    observed = release(order, 1e-6 / 3e4**order) + 0.02 * NOISE
    squares = squares_of(release, observed, order=(0.2, 1, 0.5), D=(1e-16, 1e-6, 1e-13))
    found = fitting.estimate(squares)
    limit = found.squares * (1 + stats.f.ppf(0.95, 1, 13) / 13)

    def excess(log_d, alpha):
        return np.sum((release(alpha, np.exp(log_d)) - observed) ** 2) - limit

    def lowest(alpha):
        centre = np.log(1e-6 / 3e4**alpha)
        return optimize.minimize_scalar(excess, (centre - 0.1, centre), args=(alpha,))

    best = found.values["order"]
    low = optimize.brentq(lambda alpha: lowest(alpha).fun, 0.4, best)
    high = 1 if order == 1 else optimize.brentq(lambda alpha: lowest(alpha).fun, best, 1)
    assert found.parameters["order"].interval == pytest.approx((low, high), abs=2e-4)
    assert found.parameters["order"].closed == (True, order < 1)

    if order == 1:  # The truth may lie on that bound, with which κ is correlated.
        count = 1 + np.arcsin(abs(found.correlations["order"]["D"])) / np.pi
        limit = found.squares * (1 + count * stats.f.ppf(0.95, count, 13) / 13)
        low = optimize.brentq(lambda alpha: lowest(alpha).fun, 0.4, best)
    contour = []
    for alpha in (
        low + (high - low) * (1 - np.cos(np.linspace(0.02, 3.12 if order < 1 else np.pi, 25))) / 2
    ):
        middle = lowest(alpha).x
        for far in (middle - 2, middle + 2):
            contour.append((alpha, np.exp(optimize.brentq(excess, middle, far, args=(alpha,)))))
    ends = np.sort(np.array(contour)[:, 1])[[0, -1]]
    assert found.parameters["D"].interval == pytest.approx(ends, rel=0.01, abs=0)
    later = np.geomspace(60, 1e7, 30)
    curves = np.array([release(*point, times=later) for point in contour])
    _, lower, upper = band_of(found, lambda v: release(**v, times=later))
    slack = 0.05 * np.ptp(curves, axis=0) + 1e-6
    assert (abs(lower - curves.min(axis=0)) < slack).all()
    assert (abs(upper - curves.max(axis=0)) < slack).all()


def test_a_band_ignores_that_its_solves_have_another_numerical_error():
    wide = (-10, 10, 0.0)
    found = fitting.estimate(squares_of(lambda a, b: a + b * X, X + 0.1 * NOISE, a=wide, b=wide))
    plain, biased = (band_of(found, lambda v: v["a"] + v["b"] * X, bias) for bias in (0, 0.05))
    assert biased == pytest.approx(plain)


def test_a_valley_that_is_a_parabola_costs_one_refit_for_each_end():
    """The residuals are quadratic, so the first guess at each end is right."""
    solves = []

    def model(a, b):
        solves.append((a, b))
        return a + (b - 3 * a**2) * X

    wide = (-10, 10, 1.0)
    optimum = fitting.estimate(squares_of(model, 1 + X + 0.3 * NOISE, a=wide, b=wide)).optimum
    solves.clear()
    (low, high), _ = profile_intervals(optimum, stop_at_lower_minimum=False)
    assert len(set(solves)) <= 2 * 4  # The guess, and the slope along the other variable.
    (_, a), covariance = np.polyfit(X, 1 + X + 0.3 * NOISE, 1, cov=True)
    half = stats.t.ppf(0.975, 13) * np.sqrt(covariance[1, 1])
    assert (a - low.coordinate, high.coordinate - a) == pytest.approx((half, half), rel=0.005)


def test_a_minimum_on_a_bound_is_recognized_at_once():
    solves = []

    def model(a, b):
        solves.append((a, b))
        return a + b * X

    observed = 2 * X + NOISE
    squares = squares_of(model, observed, a=(-10, 10, 1.0), b=(0, 1, 1.0))
    best = np.array([np.mean(observed - X), 1.0])
    assert squares.minimize(best, 1e-8) == pytest.approx(best)
    assert len(set(solves)) == 3


@pytest.mark.long
@pytest.mark.parametrize("lowest", [1e-20, 0.0])
@pytest.mark.parametrize("off", [(1e-3, 1e3), (1e3, 1e-3), (1e3, 1e3), (1e-4, 1e-3)])
def test_a_start_where_the_curve_is_flat_finds_the_same_minimum(off, lowest):
    observed = release(0.7, 1e-9, 80) + NOISE
    expected = optimize.curve_fit(
        lambda _, order, D, top: release(order, D * 1e-9, top), TIMES, observed, (0.7, 1, 80)
    )[0]
    variables = {"D": (lowest, 1e-3, 1e-9 * off[0]), "top": (lowest, 1e6, 80 * off[1])}
    found = fitting.estimate(squares_of(release, observed, order=(0.1, 1, 1), **variables))
    assert list(found.values.values()) == pytest.approx(expected * [1, 1e-9, 1], rel=1e-3, abs=0)


def test_parameters_that_act_only_together_or_not_at_all_are_named():
    squares = squares_of(
        lambda a, b, c, idle: a * b * X + c,
        3 * X + 0.1 * NOISE,
        a=(1e-3, 1e3, 1),
        b=(1e-3, 1e3, 1),
        c=(-5, 5, 1),
        idle=(0, 1, 0.5),
    )
    found = fitting.estimate(squares)
    a, b, idle = fitting.parameter_warnings(found)
    assert "not determine a" in a and "told apart from b" in a and "told apart from a" in b
    assert "not determine idle" in idle and "hardly depends" in idle
    assert found.parameters["a"].stderr == np.inf and found.parameters["c"].stderr < 0.1
    assert found.values["a"] * found.values["b"] == pytest.approx(
        np.polyfit(X, squares.observed, 1)[0]
    )


def test_a_parameter_on_its_bound_and_one_with_a_single_limit_are_named():
    found = fitting.estimate(squares_of(lambda a: a * X, 3 * X + 0.1 * NOISE, a=(0, 2.5, 1)))
    assert found.values == {"a": 2.5} and "upper bound of 2.5" in next(
        fitting.parameter_warnings(found)
    )
    observed = 1 - np.exp(-12 * X) + 0.05 * NOISE * (X > 0.3)
    found = fitting.estimate(squares_of(lambda k: 1 - np.exp(-k * X), observed, k=(1e-3, 1e6, 1)))
    assert "no upper limit on k" in next(fitting.parameter_warnings(found))
    assert found.parameters["k"].interval[1] == 1e6


def test_values_at_which_the_model_fails_are_avoided():
    def model(a):
        if a > 3.02:
            raise InputError("Too large.")
        return a * X

    observed = 3 * X + 0.3 * (NOISE - X * (NOISE @ X) / (X @ X))
    found = fitting.estimate(squares_of(model, observed, a=(0.01, 100, 0.1))).parameters["a"]
    assert found.value == pytest.approx(3) and found.closed == (True, False)
    assert found.interval[1] == pytest.approx(3.02, rel=1e-4)


def test_a_perfect_fit_is_no_fault():
    found = fitting.estimate(squares_of(lambda a: a * X, 2 * X, a=(1, 3, 2))).parameters["a"]
    assert found.interval == pytest.approx((2, 2)) and found.closed == (True, True)


@pytest.mark.parametrize("slope", [0.9, 0.985, 1.1])
def test_the_verdict_is_the_one_sided_t_test(slope):
    observed = 1 + slope * X + 0.1 * NOISE
    squares = squares_of(
        lambda order, c: c + order * X, observed, order=(0.2, 1, 0.5), c=(-9, 9, 0)
    )
    free, fickian = fitting.estimate_nested(squares, {"order": 1.0})
    test = stats.linregress(X, observed - X, alternative="less")
    verdict = fitting.verdict(free, fickian)
    assert verdict.p_value == pytest.approx(test.pvalue if test.slope < 0 else 1, rel=1e-4)
    assert verdict.supported == (test.pvalue < 0.05)
    assert fickian.values == pytest.approx({"c": np.mean(observed - X)})


def test_runs_in_the_residuals_are_noticed_and_chance_is_not():
    noise = np.random.default_rng(2).normal(size=(300, 30))
    assert sum(fitting.autocorrelation([row]) is not None for row in noise) <= 6
    smoothed = np.convolve(noise.ravel(), np.ones(4))
    assert fitting.autocorrelation([smoothed]) == pytest.approx(3 / 4, abs=0.03)
