"""κ(u, t), isotherms and sources that depend on u, alone and with the other terms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import fracdiff_homog as fh

from closed_forms import slab, subordinated

TIMES = fh.TimeGrid(1.0, save=[0.01, 0.1, 1])


def film(start=0.0, face=1.0, length=1.0, **data):
    """A slab that is closed on one face."""
    sides = {"x1_min": fh.Dirichlet(face), "x1_max": fh.Flux()}
    usual = {"domain": fh.Box([length]), "medium": 1.0, "alpha": 1.0, "boundary": sides}
    return fh.Problem(**usual | {"initial": start} | data)


def imbalance(solution):
    curves = solution.curves
    gone = sum(c for name, c in curves.items() if name.startswith("out_") or name == "decayed")
    left = curves["mass"] + gone - curves.get("produced", 0) - solution.info["initial_mass"]
    return np.abs(left).max() / np.abs(curves["mass"]).max()


PROBLEMS = {
    "uptake": {"medium": lambda x, u: np.exp(2 * u)},
    "release": {"kappa_factor": lambda u: np.exp(2 * u), "start": 1.0, "face": 0.0},
    "langmuir": {"isotherm": lambda u: u + 5 * u / (1 + 4 * u)},
    "fisher": {"medium": 0.01, "source": lambda x, t, u: 4 * u * (1 - u)},
}
# From finite volumes and extrapolated L1 steps, to about 5e-5.
MASSES = {
    ("uptake", 1.0): [0.224026, 0.707370, 1],
    ("uptake", 0.6): [0.565311, 0.897755, 0.978576],
    ("release", 1.0): [0.828494, 0.472322, 0.029930],
    ("release", 0.6): [0.596238, 0.337409, 0.130252],
    ("langmuir", 1.0): [0.173565, 0.548862, 1.68087],
    ("langmuir", 0.6): [0.437692, 0.873171, 1.57760],
    ("fisher", 1.0): [0.011368, 0.038459, 0.23631],
    ("fisher", 0.6): [0.030231, 0.079602, 0.69519],
}


@pytest.mark.long(but=["uptake-0.6", "release-0.6", "langmuir-1.0"])
@pytest.mark.parametrize(("name", "alpha"), MASSES)
def test_the_table_is_met_with_defaults_and_the_mass_balances(name, alpha):
    solution = fh.solve(film(alpha=alpha, **PROBLEMS[name]), TIMES)
    assert_allclose(solution.mass, MASSES[name, alpha], rtol=1e-3)
    assert imbalance(solution) < 1e-8


@pytest.mark.slow
@pytest.mark.exhaustive(but=["release-0.6"])
@pytest.mark.parametrize(("name", "alpha"), MASSES)
def test_the_error_bar_is_honest_with_chosen_and_with_given_steps(name, alpha):
    problem = film(alpha=alpha, **PROBLEMS[name])
    true = fh.solve(problem, TIMES, accuracy=1e-5).mass
    assert_allclose(true, MASSES[name, alpha], rtol=5e-5)
    for times in (TIMES, fh.TimeGrid(1.0, 1000, TIMES.save, grading=3)):
        solution = fh.solve(problem, times, estimate=True)
        error, bar = np.abs(solution.mass - true), solution.error.mass
        # The error changes its sign, so at one time it may be far below its bar by chance.
        assert (bar > error / 3).all() and bar.max() < 10 * error.max()


def test_a_kappa_of_time_alone_only_changes_the_clock_at_alpha_one():
    problem = film(1.0, 0.0, kappa_factor=lambda t: np.where(t < 0.05, 2 * t, 0.3))
    solution, times = fh.solve(problem, TIMES), np.array(TIMES.save)
    clock = np.where(times < 0.05, times**2, 0.0025 + 0.3 * (times - 0.05))
    assert_allclose(solution.mass, slab(clock)[1], rtol=1e-3)
    assert_allclose(solution.curves["fraction"], 1 - solution.mass)


def test_a_short_window_in_which_kappa_is_large_is_not_missed():
    problem = film(1.0, 0.0, kappa_factor=lambda t: 1e-4 + 10 * (abs(t - 0.62) < 0.005))
    assert fh.solve(problem, fh.TimeGrid(1.0), 32).mass == pytest.approx(slab([0.1001])[1], 2e-3)


def test_barenblatts_front_moves_where_kappa_vanishes():
    def exact(x, t):
        return np.maximum((1 + t) ** (-1 / 3) - x[0] ** 2 / (6 * (1 + t)), 0)

    closed = {"rest": fh.Flux()}
    problem = film(lambda x: exact(x, 0), length=5.0, medium=lambda x, u: u, boundary=closed)
    solution = fh.solve(problem, fh.TimeGrid(3.0), 100)
    assert fh.errors(solution, exact).rel_l2 < 2e-3
    assert solution.mass == pytest.approx([solution.info["initial_mass"]], rel=1e-8)


@pytest.mark.long(but=["Freundlich"])
@pytest.mark.parametrize(
    "theta",
    [lambda u: u + 2 * u**0.7, lambda u: u**0.5, lambda u: u + 200 * u / (1 + 100 * u)],
    ids=["Freundlich", "a root", "Langmuir"],
)
def test_steep_isotherms_meet_the_similarity_solution(theta):
    """With z = x/√t and the flux q = −u′, q dq/dθ = z q/2. Philip's iteration solves that."""
    u = np.linspace(0, 1, 4001) ** 4
    amount, z = theta(u), 1 - u
    for _ in range(200):
        flux = integrate.cumulative_trapezoid(z, amount, initial=0) / 2
        steps = np.diff(u) / ((flux[1:] + flux[:-1]) / 2)
        z = (z + np.r_[np.cumsum(steps[::-1])[::-1], 0]) / 2
    solution = fh.solve(film(isotherm=theta), fh.TimeGrid(0.01))
    assert solution.mass == pytest.approx([2 * flux[-1] * 0.1], rel=1e-3)


def linear_twin(**data):
    sides = {"x1_min": fh.Inflow(fh.Signal([0, 0.3], [1, 0], "hold")), "x1_max": fh.Outflow()}
    usual = {"alpha": 0.8, "velocity": [1.0], "dispersivity": 0.02, "boundary": sides}
    return film(lambda x: x[0], **usual | data)


@pytest.mark.long
@pytest.mark.parametrize(
    "data",
    [
        {"decay": 0.7, "stores": [fh.Store(0.5, rate=2), fh.Store(0.2, order=0.5)]},
        {
            "velocity": None,
            "dispersivity": 0,
            "decay": 2.0,
            "domain": fh.Box([1.0], [0.5], "spherical"),
            "boundary": {"x1_min": fh.Reservoir(2.0, 1.5), "x1_max": fh.Transfer(3.0, 0.2)},
        },
        {
            "velocity": None,
            "dispersivity": 0,
            "domain": fh.Box([1.0, 0.5]),
            "boundary": {
                "x1_min": fh.Dirichlet(fh.Separable([(np.sin, 1.0)])),
                "x1_max": fh.Dirichlet(1.0),
                "rest": fh.Flux(0.3),
            },
        },
    ],
    ids=["flow", "reservoir", "sides"],
)
def test_linear_laws_give_the_curves_of_the_exact_engine_with_every_other_term(data):
    times, options = fh.TimeGrid(1.0, save=[0, 0.1, 0.5, 1], accuracy=1e-4), {"cells": 12}
    linear = linear_twin(medium=fh.Bulk(0.15, 2.0), source=lambda x: 1 + x[0], **data)
    laws = {"kappa_factor": lambda u: 3 + 0 * u, "isotherm": lambda u: 2 * u}
    twin = replace(linear, medium=0.05, source=lambda x, t, u: 1 + x[0], **laws)
    options["probes"] = {"middle": linear.domain.bounds.mean(axis=0)}
    exact, stepped = fh.solve(linear, times, **options), fh.solve(twin, times, **options)
    assert exact.info["method"] == "krylov" and list(stepped.curves) == list(exact.curves)
    for name, curve in exact.curves.items():
        size = np.nanmax(np.abs(curve))
        assert_allclose(stepped.curves[name], curve, 0, 1e-3 * size + 1e-14, err_msg=name)
    assert imbalance(stepped) < 1e-8


def test_a_closed_body_with_an_isotherm_decays_in_clock_time():
    closed = {"boundary": {"rest": fh.Flux()}, "decay": 1.5, "alpha": 0.6}
    problem = film(lambda x: x[0], isotherm=lambda u: u + u**2, **closed)
    solution = fh.solve(problem, TIMES, 16)
    assert_allclose(solution.mass, 5 / 6 * np.exp(-1.5 * solution.times), rtol=1e-4)
    assert imbalance(solution) < 1e-8


def test_a_closed_body_keeps_its_mass_for_a_billion_diffusion_times():
    problem = film(lambda x: x[0], isotherm=lambda u: u + u**2, boundary={"rest": fh.Flux()})
    assert fh.solve(problem, fh.TimeGrid(1e9), 16).mass == pytest.approx([5 / 6], rel=1e-8)


def test_the_fraction_of_a_sorbent_in_a_finite_bath_tends_to_one():
    def theta(u):
        return u + 5 * u / (1 + 4 * u)

    sides = {"x1_min": fh.Reservoir(2.0, 1.0), "x1_max": fh.Flux()}
    solution = fh.solve(film(isotherm=theta, boundary=sides), fh.TimeGrid(1.0, save=[0.1, 1]), 32)
    final = theta(optimize.brentq(lambda u: theta(u) + 2 * u - 2, 0, 1))
    assert_allclose(solution.curves["fraction"], solution.mass / final, rtol=1e-6)


def test_layers_have_laws_of_their_own_and_a_membrane_its_kirchhoff_flux():
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)}
    layers = fh.Layers([(0.5, lambda x, u: np.exp(2 * u)), (0.5, 2.0)])
    problem = film(medium=layers, isotherm={"layer 2": lambda u: u + u**2}, boundary=sides)
    curves = fh.solve(problem, fh.TimeGrid(20.0), 32).curves
    middle = optimize.brentq(lambda u: (np.exp(2) - np.exp(2 * u)) / 2 - 2 * u, 0, 1)
    assert curves["rate_x1_max"] == pytest.approx([4 * middle], rel=1e-4)
    assert curves["fraction"] == pytest.approx([1], rel=1e-4)


@pytest.mark.long
def test_a_matrix_whose_entries_depend_on_u_in_different_ways():
    sides = {"x1_min": fh.Dirichlet(1.0), "rest": fh.Flux()}
    problem = film(
        medium=lambda x, u: [[np.exp(2 * u), 0], [0, 7.0]],
        boundary=sides,
        domain=fh.Box([1.0, 1.0]),
    )
    assert fh.solve(problem, fh.TimeGrid(0.1), [24, 1]).mass == pytest.approx([0.707370], 1e-3)


def test_in_si_units():
    length, D, saturation, alpha = 2e-5, 3e-14, 1.2e4, 0.6
    problem = film(
        0.0, saturation, length, alpha=alpha, medium=lambda x, u: D * np.exp(2 * u / saturation)
    )
    times = np.array(TIMES.save) * (length**2 / D) ** (1 / alpha)
    mass = fh.solve(problem, fh.TimeGrid(times[-1], save=times)).mass
    assert_allclose(mass / (saturation * length), MASSES["uptake", alpha], rtol=1e-3)


def test_data_that_do_not_separate_need_no_steps():
    problem = film(1.0, lambda x, t: 0 * t, alpha=0.6)
    solution = fh.solve(problem, TIMES, estimate=True)
    error = np.abs(solution.mass - subordinated(slab, 0.6, solution.times)[:, 1])
    assert (error < 1e-3 * solution.mass).all() and (solution.error.mass > error / 3).all()


@pytest.mark.slow
def test_u0_and_u1_of_a_nonlinear_laminate_converge():
    problem = film(medium=fh.Medium.laminate([1, 4], dim=1), eps=1.0, alpha=0.7)
    problem = replace(problem, kappa_factor=lambda t, u: np.exp(2 * u) * (1 + t))
    times = fh.TimeGrid(0.01, accuracy=1e-4)
    rates = fh.convergence_study(problem, times, [1 / 16, 1 / 32])["rates"]
    assert rates["homogenized"]["l2"][0] == pytest.approx(1, abs=0.15)
    assert rates["first_order"]["h1_semi"][0] > 0.9 > 0.2 > abs(rates["homogenized"]["h1_semi"][0])
    assert rates["flux"]["l2"][0] > 0.9


@pytest.mark.exhaustive(but=["release"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Through the model")
@pytest.mark.parametrize("name", ["release", "langmuir"])
def test_the_bar_of_u0_covers_its_distance_from_the_fine_solution(name):
    problem = film(
        medium=fh.Medium.laminate([1, 0.1], dim=1), eps=1 / 16, alpha=0.7, **PROBLEMS[name]
    )
    times = fh.TimeGrid(1.0, save=[0.1, 1])
    macro = fh.solve(problem, times, estimate=True)
    ratios = macro.error.mass / np.abs(macro.mass - fh.solve_fine(problem, times).mass)
    assert (ratios > 1 / 3).all() and (ratios < 30).all(), ratios


def test_a_kappa_that_turns_negative_stops_the_solve_and_says_where():
    closed = {"boundary": {"rest": fh.Flux()}, "source": 1.0}
    with pytest.raises(fh.SolverError, match=r"t = (2|1\.99).*kappa is negative.*u = 2") as stop:
        fh.solve(film(medium=lambda x, u: 2 - u, **closed), fh.TimeGrid(3.0, save=[1, 3]), 4)
    assert stop.value.solution.mass == pytest.approx([1])


def test_a_sink_that_drives_u_beyond_a_law_stops_the_solve_and_says_where():
    problem = film(1.0, medium=lambda x, u: np.sqrt(u), source=-1.0, boundary={"rest": fh.Flux()})
    with pytest.raises(fh.SolverError, match=r"t = (1|0\.99).*kappa.*beyond u = 0"):
        fh.solve(problem, fh.TimeGrid(2.0), 4)


LAMINATE = {"medium": fh.Medium.laminate([1, 4], dim=1), "eps": 0.1}
TANGLED = fh.Medium.from_function(lambda y, u: 2 + u * np.sin(2 * np.pi * y[0]), 1)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"medium": TANGLED, "eps": 0.1}, {}, r"Homogenization is not.*k\(y\) g\(u, t\)"),
        ({"isotherm": np.sqrt, **LAMINATE}, {"model": "memory"}, "memory is linear"),
        ({"isotherm": np.sqrt, "reaction": 1.0}, {}, "reaction with an isotherm"),
        ({"isotherm": lambda u: u - u**2}, {}, "must be finite and rise"),
        ({"isotherm": lambda u, t: u}, {}, "u alone"),
        ({"isotherm": "u"}, {}, "must be a function"),
        ({"kappa_factor": np.exp}, {"method": "krylov"}, "kappa depends on u or on time"),
        ({"kappa_factor": {"core": np.exp}}, {}, "no layer or region"),
        ({"source": lambda x, s, u: u}, {}, "Call the time t"),
        ({"face": lambda x, t, u: u}, {}, "depends on u.*solve_form"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(data, options, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve(film(**data), TIMES, 4, **options)


def test_a_kappa_that_is_no_product_has_the_fine_solve():
    sides = {"x1_min": fh.Dirichlet(1.0), "x1_max": fh.Dirichlet(0.0)}
    problem = film(medium=TANGLED, eps=0.5, boundary=sides)
    rate = fh.solve_fine(problem, fh.TimeGrid(5.0), 32, degree=2).curves["rate_x1_max"]

    def far_end(flux):
        def slope(x, u):
            return -flux / (2 + u * np.sin(4 * np.pi * x))

        return integrate.solve_ivp(slope, (0, 1), [1.0], rtol=1e-9).y[0, -1]

    assert rate == pytest.approx([optimize.brentq(far_end, 1.5, 2.2)], rel=1e-4)
