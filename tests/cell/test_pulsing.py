"""Media that are periodic in time too."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracdiff_homog as fh


def wave(scale=1.0, **options):
    def kappa(y, tau):
        return scale * (1 + 0.9 * np.sin(2 * np.pi * (y[0] - tau)))

    return fh.Medium.pulsing(kappa, 1, **options)


def turning(size, direction=1):
    """Layers whose principal axes turn as a wave passes."""

    def kappa(y, tau):
        angle = 2 * np.pi * (y[0] - direction * tau)
        along, across = size * np.cos(angle), size * np.sin(angle)
        return [[1 + along, across], [across, 1 - along]]

    return fh.Medium.pulsing(kappa)


# From an independent 1-D solve. The limits are √(1 − 0.9²) and 1.
@pytest.mark.long
@pytest.mark.parametrize(
    ("alpha", "expected"), [(0.6, [0.4799, 0.7494, 0.9677]), (1.0, [0.4816, 0.9031, 0.9984])]
)
def test_a_travelling_wave_lies_between_its_two_limits(alpha, expected):
    found = [fh.homogenize(wave(), alpha=alpha, rho=rho).tensor for rho in (0, 1, 10, 100, np.inf)]
    assert_allclose(np.ravel(found), [np.sqrt(0.19), *expected, 1], rtol=2e-4)


def test_only_rho_c_over_kappa_counts():
    medium = wave(1e-12, capacity=4.0)
    cell = fh.homogenize(medium, alpha=0.6, rho=2.5e-12)
    assert cell.tensor[0, 0] == pytest.approx(
        0.7494e-12, rel=2e-4
    ) and cell.capacity == pytest.approx(4)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.6, 1.0])
def test_a_weak_wave_in_2d_has_the_tensor_of_perturbation_theory_which_is_not_symmetric(alpha):
    """κ = I + δ Re(S e^(2πi(y1 − τ))) gives κ* = I − ½ δ² Re(r ā aᵀ), with a = S e1 = (1, −i)."""
    delta, rho, a = 0.02, 8.0, np.array([1, -1j])
    response = 1 / (1 + rho * (-2j * np.pi) ** alpha / (4 * np.pi**2))
    expected = -np.real(response * np.outer(a.conj(), a)) / 2
    cell = fh.homogenize(turning(delta), [64, 2], alpha=alpha, rho=rho)
    assert_allclose((cell.estimate - np.eye(2)) / delta**2, expected, atol=5e-4)
    assert abs(expected[0, 1]) > 0.1 and expected[0, 1] == pytest.approx(-expected[1, 0])


@pytest.mark.long
def test_running_time_backward_transposes_the_tensor():
    forward, back = (fh.homogenize(turning(0.7, way), [16, 2], alpha=0.5, rho=9) for way in (1, -1))
    assert_allclose(forward.tensor, back.tensor.T, atol=1e-7)


def test_slow_correctors_are_the_frozen_ones_and_survive_saving():
    fh.homogenize(wave(), alpha=1, rho=0).save("cell.h5")
    frozen = fh.Medium.from_function(lambda y: 1 + 0.9 * np.sin(2 * np.pi * (y[0] - 0.3)), 1)
    y = np.linspace(0, 1, 9)
    found = fh.CellSolution.load("cell.h5").evaluate(y, tau=0.3)
    assert_allclose(found, fh.homogenize(frozen).evaluate(y), atol=3e-3)


def sine_problem(eps, eta):
    return fh.Problem(
        domain=fh.Box([1.0]),
        medium=wave(0.05),
        alpha=0.6,
        eps=eps,
        eta=eta,
        initial=lambda x: np.sin(np.pi * x[0]),
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:By t = ")
@pytest.mark.parametrize(
    ("eps", "eta", "mass"),
    [(1 / 4, 1 / 32, 0.5284), pytest.param(1 / 8, 1 / 320, 0.5324, marks=pytest.mark.exhaustive)],
)
def test_the_fine_and_the_homogenized_mass_are_those_of_an_independent_solve(eps, eta, mass):
    problem, times = sine_problem(eps, eta), fh.TimeGrid(0.25, accuracy=0.01)
    assert fh.solve(problem, times).mass == pytest.approx([0.5354], rel=1e-3)
    assert fh.solve_fine(problem, times, round(16 / eps), degree=2).mass == pytest.approx(
        [mass], 1e-3
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:By t = ")
def test_in_2d_u0_and_u1_converge_at_a_fixed_rho():
    def kappa(y, tau):
        return 0.05 * (1 + 0.9 * np.sin(2 * np.pi * (y[0] - tau)) * np.cos(2 * np.pi * y[1]))

    problem = fh.Problem(
        domain=fh.Box([1.0, 1.0]),
        medium=fh.Medium.pulsing(kappa),
        alpha=0.8,
        eps=1 / 4,
        eta=8**-1.25,
        initial=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    )
    rates = fh.convergence_study(problem, fh.TimeGrid(0.5), [1 / 2, 1 / 4], cells_per_period=8)[
        "rates"
    ]
    assert rates["homogenized"]["l2"][0] > 0.8 and rates["first_order"]["h1_semi"][0] > 0.5


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:By t = ")
def test_closed_sides_feel_the_antisymmetric_part():
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0), "rest": fh.Flux()}
    problem = fh.Problem(
        domain=fh.Box([1.0, 1.0]),
        medium=turning(0.9),
        alpha=1,
        eps=1 / 8,
        eta=1 / 320,
        boundary=sides,
    )
    times, points = fh.TimeGrid(0.1, accuracy=0.02), [[0.375, 0.375], [0.1, 0.9]]

    def tilt(solution):
        return np.diff(solution.evaluate(points))[0]

    macro, fine = tilt(fh.solve(problem, times, 16)), tilt(fh.solve_fine(problem, times, [64, 32]))
    assert abs(macro) > 0.03 and fine == pytest.approx(macro, rel=0.3)


def test_what_is_not_supported_is_refused_by_name():
    problem, times = sine_problem(1 / 4, 1 / 32), fh.TimeGrid(0.25)
    other = fh.homogenize(problem.medium, alpha=0.6, rho=7)
    for words, attempt in {
        "alpha and on rho": lambda: fh.homogenize(wave()),
        "are for a Medium.pulsing": lambda: fh.homogenize(fh.Medium.laminate([1, 2]), rho=1),
        "eta is missing": lambda: replace(problem, eta=None),
        "eta has no effect": lambda: replace(problem, medium=1.0),
        "eps is missing": lambda: fh.solve(replace(problem, eps=None), times),
        "with isotherm": lambda: fh.solve(replace(problem, isotherm=np.sinh), times),
        "memory is linear": lambda: fh.solve(problem, times, model="memory"),
        "another alpha or rho": lambda: fh.solve_homogenized(problem, other, times),
        "0 in places": lambda: fh.Medium.pulsing(lambda y, tau: 1.0 * (y[0] > tau), 1),
        "two arguments": lambda: fh.Medium.pulsing(lambda y: y[0], 1),
    }.items():
        with pytest.raises(fh.InputError, match=words):
            attempt()
