"""Intervals, bands and the test of α = 1, if the noise drifts or the truth lies on a bound."""

import itertools

import numpy as np
import pytest
from fitting.films import ONLY_D, RELEASE, fit, released, table
from pytest import approx
from scipy import stats

import fracdiff_homog as fh
from fracdiff_homog import fitting
from fracdiff_homog.fitting import DataOrigin, Measurement, Prediction, SumOfSquares, Variable
from fracdiff_homog.fitting.noise import _drifts

from closed_forms import inverse

LOG = np.geomspace(1e3, 3e5, 40)
ROWS = np.arange(40)


def drift(rng, along, length):
    """Of unit variance, with the correlation exp(−distance / length)."""
    correlations = np.exp(-np.abs(along[:, None] - along) / length)
    return np.linalg.cholesky(correlations) @ rng.normal(size=len(along))


def curve(times, order, D):
    return -np.expm1(-D * times ** (0.6 * order))


def at(times, **more):
    return Measurement(times, times, **more)


# The sets, and their noise. ρ = 0.8 from row to row is a length of 4.5 rows.
NOISES = {
    "independent": ([at(LOG)], lambda rng: rng.normal(size=40)),
    "by row": ([at(LOG)], lambda rng: drift(rng, ROWS, 4.5)),
    "in time": ([at(LOG)], lambda rng: drift(rng, LOG, 3e4)),
    "under white noise": (
        [at(np.linspace(1e3, 3e5, 300))],
        lambda rng: rng.normal(size=300) + 0.6 * drift(rng, np.arange(300), 15),
    ),
    "rows in any order": (
        [at(LOG[7 * ROWS % 40])],
        lambda rng: drift(rng, 7 * ROWS % 40, 4.5),
    ),
    "shared by replicates": (
        [at(np.tile(LOG, 3), source=DataOrigin(columns=np.repeat([*"abc"], 40)))],
        lambda rng: np.tile(drift(rng, ROWS, 4.5), 3) + 0.3 * rng.normal(size=120),
    ),
    "profiles": (
        [at(np.repeat(LOG[::13], 10), positions=np.tile(np.arange(10), 4))],
        lambda rng: np.concatenate([drift(rng, ROWS[:10], 3) for _ in range(4)]),
    ),
    "in one of two sets": (
        [at(LOG), at(LOG / 30)],
        lambda rng: np.r_[drift(rng, ROWS, 4.5), rng.normal(size=40)],
    ),
    "larger in one of two sets": (
        [at(LOG / 100), at(LOG[::4])],
        lambda rng: np.r_[0.2 * rng.normal(size=40), rng.normal(size=10)],
    ),
}


def trial(name, order, seed):
    """Whether α, κ and a late forecast are held; whether α = 1 is rejected; and the widening."""
    sets, noise = NOISES[name]
    times, late = np.concatenate([data.times for data in sets]), np.array([1.5e6])
    truth = {"order": order, "D": 3e5 ** (-0.6 * order)}
    squares = SumOfSquares(
        [Variable.within("order", (0.2, 1), order), Variable.within("D", (1e-9, 9), truth["D"])],
        lambda values: curve(times, **values),
        curve(times, **truth) + 0.005 * noise(np.random.default_rng(seed)),
        np.ones(len(times)),
        sequencings=fitting.sequencings(sets, times == 0),
    )
    free, held = fitting.estimate(squares, squares.start), squares.holding({"order": 1.0})
    (band,) = fitting.band(free, lambda v: Prediction(curve(times, **v), [curve(late, **v)]))
    ranges = [*(each.interval for each in free.parameters.values()), band[1:, 0]]
    truths = [*truth.values(), curve(late[0], **truth)]
    p_value = fitting.verdict(free, fitting.estimate(held, held.start)).p_value
    return *(a <= x <= b for x, (a, b) in zip(truths, ranges)), p_value < 0.05, max(free.widenings)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "order", "count"),
    [
        ("by row", 1, 30),
        ("larger in one of two sets", 0.75, 30),
        *(
            pytest.param(name, order, 300, marks=pytest.mark.exhaustive)
            for name, order in zip(NOISES, itertools.cycle([1, 0.75]))
        ),
    ],
)
def test_the_truth_is_held_about_95_times_in_100(name, order, count):
    *held, rejected, widening = np.mean([trial(name, order, seed) for seed in range(count)], axis=0)
    # What chance allows at 1%. The kind of a drift is itself uncertain, which may cost two points.
    least = stats.binom.ppf(0.01, count, 0.95 if name == "independent" else 0.93) / count
    assert min(held) >= least
    assert rejected <= 1 - least if order == 1 else rejected > 0.95
    assert name != "independent" or widening < 1.1


def test_the_banded_algebra_is_that_of_the_whole_covariance():
    """There are two series, with uneven gaps and a repeated time."""
    along, series = np.array([0, 0.5, 0.5, 3, 0, 2]), np.array([0, 0, 0, 0, 1, 1])
    gaps = np.where(np.diff(series, prepend=-1), np.inf, np.diff(along, prepend=0))
    columns = np.random.default_rng(0).normal(size=(6, 3))
    correlations = np.exp(-np.abs(along[:, None] - along) / 1.5) * (series[:, None] == series)
    found, whole = next(_drifts(columns, gaps)), 0.7 * np.eye(6) + 0.3 * correlations
    assert found.log_det == approx(np.linalg.slogdet(whole)[1])
    assert found.gram == approx(columns.T @ np.linalg.solve(whole, columns))
    assert found.spread == approx(columns[:, :2].T @ whole @ columns[:, :2])


def test_a_long_series_has_the_errors_of_its_true_covariance():
    x = np.linspace(0, 1, 1500)
    design, rows = np.column_stack([1 + 0 * x, x]), np.arange(1500)
    squares = SumOfSquares(
        [Variable.within(name, (-9, 9)) for name in "ab"],
        lambda values: design @ [values["a"], values["b"]],
        drift(np.random.default_rng(0), rows, 2),
        np.ones(1500),
        sequencings=fitting.sequencings([at(x)], rows < 0),
    )
    solver = np.linalg.pinv(design)
    covariance = solver @ np.exp(-np.abs(rows[:, None] - rows) / 2) @ solver.T
    errors = [each.stderr for each in fitting.estimate(squares).parameters.values()]
    assert errors == approx(np.sqrt(covariance.diagonal()), rel=0.15)


@pytest.mark.long
def test_the_intervals_of_a_slab_allow_for_noise_that_drifts():
    def slab(D):
        return fh.Problem(domain=fh.Box([1]), medium=D, alpha=1, initial=1.0)

    t, covered = np.linspace(0.01, 1, 100), 0
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, 0.004, 200)
        for k in range(1, 200):
            noise[k] += 0.8 * noise[k - 1]
        data = fh.Measurement(t, released(0.3, t) + noise[100:])
        low, high = fh.fit(slab, data=data, vary={"D": (0.01, 10)}).parameters["D"].interval
        covered += low < 0.3 < high
        assert high - low < 0.04
    assert covered >= 25


@pytest.mark.long
def test_a_derived_value_is_widened_as_its_parameter_is():
    t = np.r_[0, np.linspace(0.01, 0.3, 40)]
    values = released(1, t) + np.r_[0, 0.004 * drift(np.random.default_rng(0), ROWS, 4.5)]
    found = fit(ONLY_D + 'derived.lag = "1 / D"', table(t, values))
    assert found["widening"] > 2 and not found["warnings"]
    width = np.ptp(np.log(found["parameters"]["D"]["interval"]))
    for each in found["derived"].values():
        assert np.ptp(np.log(each["interval"])) == approx(width, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("order", [0.7, 1])
def test_drift_neither_hides_anomalous_diffusion_nor_passes_for_it(order):
    t = np.geomspace(1e-3, 1, 40) ** (1 / order)
    values = inverse(lambda z: np.tanh(z**0.5 / 2) * 2 / z**0.5, order, t)
    values += 0.004 * drift(np.random.default_rng(0), ROWS, 4.5)
    found = fit(RELEASE + "vary = { order = [0.2, 1], D = [1e-9, 100] }", table(t, values))
    assert found["widening"] > 1.5 and found["verdict"]["supported"] == (order < 1)
