"""The mean of u over a region."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh

from support import write_case

TIMES = fh.TimeGrid(30.0, save=[0, 0.1, 3, 30])
K = np.pi * np.arange(1, 20_000) / 2e-5


def spot(**changes):
    usual = {"domain": fh.Box([2e-5]), "medium": 4e-12, "alpha": 1, "boundary": {"rest": fh.Flux()}}
    return fh.Problem(**usual | {"initial": lambda x: x[0] > 3e-6} | changes)


def recovered(width):
    """The mean over x < width, after x < 3e-6 was emptied."""
    modes = np.sin(K * 3e-6) * np.sin(K * width) / K**2 / (1e-5 * width)
    return np.r_[
        max(1 - 3e-6 / width, 0), 0.85 - np.exp(-4e-12 * np.outer(TIMES.save[1:], K**2)) @ modes
    ]


@pytest.mark.long
@pytest.mark.parametrize("changes", [{}, {"isotherm": lambda u: 1.0 * u}], ids=["linear", "Newton"])
def test_regions_that_the_mesh_does_not_follow_meet_the_series(changes):
    means = {"spot": lambda x: x[0] < 3e-6, "wider": lambda x: x[0] < 4.321e-6}
    u = fh.solve(spot(**changes), TIMES, means=means, estimate=True)
    for name, width in {"spot": 3e-6, "wider": 4.321e-6}.items():
        assert_allclose(u.curves[name], recovered(width), rtol=1e-3, atol=1e-9)
        assert (u.error.curves[name] < 1e-3).all()


def test_a_sphere_weighs_by_volume():
    """For u = sin(πr)/r, the mean within the radius a is 3 (sin πa − πa cos πa)/(π² a³)."""
    ball = fh.Problem(
        domain=fh.Box([1.0], coordinates="spherical"),
        medium=1.0,
        alpha=1,
        initial=lambda x: np.pi * np.sinc(x[0]),
    )
    u = fh.solve(ball, fh.TimeGrid(0.1, save=[0, 0.1]), means={"core": lambda x: x[0] < 0.5})
    assert_allclose(u.curves["core"], 24 / np.pi**2 * np.exp(-(np.pi**2) * u.times), rtol=1e-3)


def test_in_pores_it_is_the_mean_over_the_pores():
    medium = fh.Medium.square(inclusion=0, matrix=1)
    problem = spot(domain=fh.Box([1.0, 1.0]), medium=medium, eps=0.5, initial=2.0)
    u = fh.solve_fine(
        problem, fh.TimeGrid(1.0), 16, means={"disc": lambda x: np.hypot(*x[:2]) < 0.6}
    )
    assert u.curves["disc"] == pytest.approx([2])


def test_a_case_has_them_among_its_curves(cli):
    case = write_case(
        'alpha = 1\ninitial = "x > 3e-6"\nmedium.kappa = 4e-12\ndomain.size = [2e-5]\n'
        "boundary.rest.flux = 0\ntime.save = [0, 0.1, 3, 30]\n"
        'output = { figures = false, means = { spot = "x1 < 3e-6", all = 1 } }'
    )
    curves = cli("run", case, "-o", "out", "--json").json["homogenized"]["curves"]
    assert_allclose(curves["spot"], recovered(3e-6), rtol=1e-3, atol=1e-9)
    assert_allclose(fh.load("out").homogenized.curves["all"], 0.85)
    cli("run", case, "--set=output.means.spot=x1 > 1").refuses("spot holds no part of the body")
    cli("run", case, "--set=output.means.mass=1").refuses("cannot be called 'mass'")
    cli("run", case, "--set=parameters={ spot = 1 }").refuses("is that of a curve")
