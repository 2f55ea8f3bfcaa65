"""The empirical laws are at their optimum, in any units of time."""

import numpy as np
import pytest
from fitting.films import ONLY_D, fit, table
from pytest import approx

from fracdiff_homog.fitting import Measurement, Variable
from fracdiff_homog.fitting.empirical import LAWS, empirical_fits


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")
def test_a_law_that_is_far_from_the_model_is_at_its_optimum():
    t = np.array([1, 2, 4, 8, 24, 48, 72, 120, 168])
    bead = ONLY_D.replace("size = [1]", 'size = [1]\ncoordinates = "spherical"')
    found = fit(bead, table(t, np.round(1 - np.exp(-1e-3 * t), 3)))
    assert found["empirical"]["first_order"]["parameters"]["k"] == approx(1e-3, rel=0.01)


def dense_search(law, t, values, kind):
    """The least S on a grid of τ, n and the lag. The best amplitude has a closed form."""
    log_tau = np.sinh(np.linspace(-3.5, 3.5, 300))[:, None, None]
    n, least = np.reshape(law.exponent or np.geomspace(0.05, 20, 50), (-1, 1)), np.inf
    for lag in np.linspace(0, 0.5, 11) if kind == "lag" else [0]:
        with np.errstate(all="ignore"):
            power = np.exp(n * (np.log(np.maximum(t - lag, 0)) - log_tau))
            curves = 1 - np.exp(-power) if law.saturates else power
            if kind == "amplitude":
                curves *= np.clip(curves @ values / np.sum(curves**2, -1), 0.1, 10)[..., None]
            least = min(least, np.nanmin(np.sum((curves - values) ** 2, -1)))
    return least


@pytest.mark.parametrize("kind", ["plain", "amplitude", "lag"])
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(2, 30))]
)
def test_no_point_of_a_dense_search_is_better(kind, seed):
    """Two stages, each of which may be early, late, slow or steep."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 1, 12) ** rng.uniform(1, 3)
    stages = 1 - np.exp(
        -((t[:, None] / 10 ** rng.uniform(-2, 1, 2)) ** 10 ** rng.uniform(-0.6, 1, 2))
    )
    values, unit = (
        stages @ rng.uniform(0, 0.6, 2) + rng.normal(0, 0.01, 12),
        10 ** rng.uniform(-9, 9),
    )
    bounds = {"plain": [], "amplitude": [(0.1, 10)], "lag": [(0, unit / 2)]}[kind]
    found = empirical_fits(
        Measurement(unit * t, values),
        lambda own: unit * t - own.get("lag", 0),
        lambda fraction, own: own.get("amplitude", 1) * fraction,
        [Variable.within(kind, each) for each in bounds],
    )
    for name, law in LAWS.items():
        assert found[name]["squares"] <= dense_search(law, t, values, kind) * (1 + 1e-6), name
