"""Linear problems at the limits of the reduced model."""

import numpy as np
import pytest
from scipy.special import erfcx

import fracdiff_homog as fh
from fracdiff_homog.fractional import krylov


@pytest.mark.parametrize(("decay", "end"), [(0, 1e3), (30, 3), (30, 1e3), (1e4, 10)])
def test_a_pulse_that_is_gone_by_the_save_time_has_left_as_the_steady_state_says(decay, end):
    """Of what enters at x, the share cosh q(1 − x) / cosh q leaves at x = 0, with q² = decay."""
    pulse = fh.Signal([0, 1, 1.01], [0, 100, 0], "hold")
    strip = fh.Separable([(pulse, lambda x: 10 * (abs(x[0] - 0.1) < 0.05))])
    slab = fh.Problem(
        domain=fh.Box([1]),
        medium=1,
        alpha=1,
        decay=decay,
        source=strip,
        boundary={"x1_max": fh.Flux(pulse)},
    )
    u, q = fh.solve(slab, fh.TimeGrid(end)), np.sqrt(decay or 1e-12)
    right = (1 + 10 * (np.sinh(0.95 * q) - np.sinh(0.85 * q)) / q) / np.cosh(q)
    assert u.curves["out_x1_min"] == pytest.approx([right], rel=1e-3)
    assert u.info["method"] == "krylov" and u.info["nodes"] < 5000


@pytest.fixture
def short_basis(monkeypatch):
    monkeypatch.setattr(krylov, "_MOST_ROUNDS", 3)


SLAB = fh.Problem(domain=fh.Box([1]), medium=1, alpha=0.5, initial=1.0)


@pytest.mark.parametrize(("steps", "grading"), [(None, 1), (200, "optimal")])
def test_steps_take_over_from_a_basis_that_cannot_finish(short_basis, steps, grading):
    times, k = fh.TimeGrid(1.0, steps, [0.01, 1.0], grading=grading), np.pi * np.arange(1, 4001, 2)
    right = erfcx(np.outer(np.sqrt(times.save), k**2)) @ (8 / k**2)
    u = fh.solve(SLAB, times, estimate=True)
    assert u.info["method"] == "compressed"
    assert u.mass == pytest.approx(right, rel=2e-3)
    assert (np.abs(u.mass - right) < 1.5 * u.error.mass).all()


def test_a_basis_that_was_asked_for_says_that_it_cannot(short_basis):
    with pytest.raises(fh.SolverError, match="use the method 'compressed'"):
        fh.solve(SLAB, fh.TimeGrid(1.0, save=[0.01, 1.0]), method="krylov")


@pytest.mark.long
def test_all_of_a_pulse_into_a_closed_sphere_with_stores_decays():
    pulse = fh.Signal([0, 8.74e7, 8.745e7], [0, 3e-10, 0], "hold")
    bead = fh.Problem(
        domain=fh.Box([8e-4], coordinates="spherical"),
        medium=fh.Bulk(2.5e-13, 0.6),
        alpha=1,
        decay=2e-6,
        stores=[fh.Store(0.2, rate=2e-4), fh.Store(1, rate=1e-9), fh.Store(5, rate=8e-5)],
        boundary={"x1_max": fh.Flux(pulse)},
    )
    decayed = fh.solve(bead, fh.TimeGrid.logarithmic(2e4, 1.2e9, 21)).curves["decayed"]
    assert decayed[-1] == pytest.approx(3e-10 * 5e4 * 4 * np.pi * 8e-4**2, rel=1e-3)
