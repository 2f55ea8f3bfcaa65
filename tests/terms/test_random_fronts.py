"""Seeded mixes of nonlinear laws with flows, layers, round bodies and pulses, with the defaults."""

import warnings

import numpy as np
import pytest
from finite_volumes import Column, masses

import fracdiff_homog as fh

ACCURACY = 1e-3


def random_isotherm(rng):
    size, power, affinity = (
        10 ** rng.uniform(-0.5, 1.5),
        rng.uniform(0.4, 0.9),
        10 ** rng.uniform(0, 2.5),
    )
    return rng.choice(
        [
            lambda u: u,
            lambda u: u + size * u**power,
            lambda u: u + size * affinity * u / (1 + affinity * u),
            lambda u: u + size * u**2,
            lambda u: u + 30 * size * np.maximum(u - 0.95, 0),
        ]
    )


def random_factor(rng):
    beta, power, step = rng.uniform(-4, 5), rng.uniform(0.5, 3), rng.uniform(0.2, 0.8)
    return rng.choice(
        [
            lambda u: 1 + 0 * u,
            lambda u: np.exp(beta * u - max(beta, 0)),
            lambda u: u**power,
            lambda u: 0.03 + (u > step),
        ]
    )


def random_source(rng, scale):
    rate, half = scale * 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-3, 0)
    return rng.choice(
        [
            None,
            None,
            lambda u: rate * u * (1 - u),
            lambda u: -rate * u / (half + u),
            lambda u: -rate * u**2,
        ]
    )


def random_case(seed):
    """The problem, the same for the reference, and the times."""
    rng = np.random.default_rng(seed)
    alpha, has_flow = rng.choice([1.0, 1.0, 0.5, 0.8]), rng.random() < 0.4
    kappas = list(10 ** rng.uniform(-0.5, 0, rng.choice([1, 1, 2])))
    isotherms, factor = [random_isotherm(rng) for _ in kappas], random_factor(rng)
    reach = np.mean([theta(1.0) for theta in isotherms]) * 10 ** rng.uniform(-1, 0.5)
    if has_flow:  # Some dispersion is always left, so that the Péclet number is at most 1,000.
        kappas, given = list(np.array(kappas) / min(kappas) * 10 ** rng.uniform(-3, -1)), factor
        factor = lambda u: 1 + 3 * given(u)  # noqa: E731
    source, end = random_source(rng, 1 / reach), reach ** (1 / alpha)
    coordinates = "cartesian" if has_flow else rng.choice(["cartesian", "cylindrical", "spherical"])
    initial, pulse = rng.choice([0.0, 0.0, 1.0]), end * rng.choice([0.25, 0.4, 2])
    value = fh.Signal([0, pulse], [1 - initial, initial], "hold")
    sides = {"x1_min": fh.Flux()} if coordinates == "cartesian" else {}
    sides["x1_max"] = fh.Dirichlet(value)
    problem = fh.Problem(
        domain=fh.Box([1.0], coordinates=coordinates),
        medium=fh.Layers([(1 / len(kappas), kappa) for kappa in kappas]),
        alpha=alpha,
        initial=initial,
        isotherm={f"layer {k}": theta for k, theta in enumerate(isotherms, 1)},
        kappa_factor=factor,
        source=0.0 if source is None else lambda x, t, u: source(u),
        velocity=[1.0] if has_flow else None,
        boundary={"x1_min": fh.Inflow(value), "x1_max": fh.Outflow()} if has_flow else sides,
    )
    source_or_none = source or np.zeros_like
    column = Column(
        alpha,
        kappas,
        isotherms,
        factor,
        source_or_none,
        float(has_flow),
        coordinates,
        initial,
        pulse,
    )
    return problem, column, end * np.array([0.2, 0.6, 1])


def trial(seed):
    """The worst error in the mass, and the warnings."""
    problem, column, times = random_case(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        mass = fh.solve(problem, fh.TimeGrid(times[-1], save=times)).mass
    right = masses(column, times)
    return np.max(np.abs(mass - right) / np.maximum(right, 0.01 * right.max())), said


@pytest.mark.long(but=["5"])
@pytest.mark.parametrize("seed", [*range(6), 28])  # In 28, guesses fall below a steep isotherm.
def test_a_few_are_right_and_give_no_warning(seed):
    error, said = trial(seed)
    assert error < 2 * ACCURACY and not said


@pytest.mark.exhaustive
def test_of_a_hundred_all_finish_and_few_warn_and_the_others_are_right():
    trials = [trial(seed) for seed in range(100)]
    quiet = [error for error, said in trials if not said]
    assert len(quiet) > 90 and max(quiet) < 2 * ACCURACY
