"""Reservoirs far larger than the body, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.fractional import krylov

from closed_forms import inverse
from experiments import rate

pytestmark = pytest.mark.filterwarnings("error::fracdiff_homog.FracdiffWarning")
LENGTH, KAPPA, ALPHA = 1e-4, 1e-12, 0.8
TIMES = fh.TimeGrid.logarithmic(1, 1e5, 6)


def film(**boundary):
    return fh.Problem(domain=fh.Box([LENGTH]), medium=KAPPA, alpha=ALPHA, boundary=boundary)


@pytest.mark.long
@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("far, power", [(fh.Flux(0.0), 1), (fh.Dirichlet(0.0), -1)])
def test_what_a_vast_reservoir_gives_keeps_its_digits(size, far, power):
    def out(z):
        uptake = np.sqrt(KAPPA / z) * np.tanh(LENGTH * np.sqrt(z / KAPPA)) ** power
        return -2.0 / (1 / uptake + 1 / (size * LENGTH))

    u = fh.solve(film(x1_min=fh.Reservoir(size * LENGTH, 2.0), x1_max=far), TIMES, accuracy=1e-5)
    assert_allclose(u.curves["out_x1_min"], inverse(out, ALPHA, u.times), rtol=2e-5)
    assert_allclose(u.curves["rate_x1_min"], rate(out, ALPHA, u.times), rtol=2e-5)
    assert u.info["nodes"] < 3000


def test_a_second_vast_reservoir_acts_as_its_value_until_it_is_refused():
    def cell(size):
        return film(x1_min=fh.Reservoir(size * LENGTH, 1.0), x1_max=fh.Reservoir(size * LENGTH))

    def out(z):
        return -np.sqrt(KAPPA / z) / np.tanh(LENGTH * np.sqrt(z / KAPPA))

    u = fh.solve(cell(1e9), TIMES)
    assert_allclose(u.curves["out_x1_min"], inverse(out, ALPHA, u.times), rtol=1e-3)
    with pytest.raises(fh.InputError, match=r"holds 1e\+11 times.*value alone"):
        fh.solve(cell(1e11), TIMES, cells=32)


@pytest.mark.long
def test_a_solution_that_has_reacted_away_beside_a_reservoir_is_not_refused(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_ROUNDS", 30)
    layers = [
        (5.9e-3, 1.2e-10),
        (3.953e-3, fh.Bulk(6.36e-13, 14)),
        (1.357e-3, fh.Bulk(6.24e-11, 0.02)),
    ]
    rod = fh.Problem(
        domain=fh.Box([11.21e-3], coordinates="cylindrical"),
        medium=fh.Layers(layers),
        alpha=1,
        initial=lambda x: x[0] < 5.9e-3,
        reaction=1.379e-3,
        boundary={"x1_max": fh.Reservoir(4.737e-3)},
    )
    u = fh.solve(rod, fh.TimeGrid.logarithmic(1.131, 1.131e5, 5), cells=300, tolerance=1e-4)
    # Nothing gets through the middle layer in that time.
    assert_allclose(u.mass / (np.pi * 5.9e-3**2), np.exp(-1.379e-3 * u.times), 1e-3, 1e-9)
