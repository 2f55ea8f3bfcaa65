import math
from dataclasses import replace

import numpy as np
import pymittagleffler
import pytest
import scipy.linalg
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erfcx

import fracdiff_homog as fh

from support import distance, orders, plain, sines, wavy

METHODS = ("full", "compressed", "krylov")
INITIAL = {"smooth": sines(2), "rough": lambda x: (x[0] > 0.5) & (x[1] > 0.25)}


def oscillating(**data):
    return fh.Problem(domain=fh.Box([1.0, 1.0]), medium=wavy(), eps=0.5, **data)


@pytest.mark.long
@settings(max_examples=40)
@given(
    alpha=st.floats(0.05, 1),
    initial=st.sampled_from(list(INITIAL)),
    steps=st.integers(1, 150),
    grading=st.sampled_from([1, 2.5, "optimal"]),
    end=st.sampled_from([1e-3, 1.0, 50.0]),
    driven=st.booleans(),
)
@example(0.05, "rough", 100, "optimal", 1.0, True)
@example(1.0, "rough", 100, 1, 1.0, False)
def test_all_methods_give_the_same_answer(alpha, initial, steps, grading, end, driven):
    problem = oscillating(alpha=alpha, initial=INITIAL[initial])
    if driven:
        source = fh.Separable([(lambda t: np.cos(9 * t / end), lambda x: x[0]), (2.0, 1.0)])
        sides = {
            "x1_min": fh.Dirichlet(lambda x: x[1]),
            "x2_max": fh.Flux(fh.Separable([(np.sqrt, 1)])),
        }
        problem = replace(problem, source=source, boundary=sides)
    times = fh.TimeGrid(end, steps, [end / 100, end / 3, end], grading=grading)
    full, *others = (fh.solve_fine(problem, times, 16, method=method) for method in METHODS)
    assert max(distance(full, other) for other in others) < 1e-7


def test_the_scheme_is_the_papers_recurrence():
    n, steps, alpha = 16, 30, 0.4
    mass = (4 * np.eye(n - 1) + np.eye(n - 1, k=1) + np.eye(n - 1, k=-1)) / (6 * n)
    stiffness = (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1)) * n
    b, u = np.diff(np.arange(steps + 2.0) ** (1 - alpha)), []
    for k in range(steps):
        memory = sum(((b[j] - b[j + 1]) * u[-1 - j] for j in range(k)), np.zeros(n - 1))
        matrix = mass + math.gamma(2 - alpha) * steps**-alpha * stiffness
        u.append(np.linalg.solve(matrix, mass @ memory + b[k] / n))
    for method in METHODS:
        found = fh.solve_fine(
            plain(alpha=alpha, initial=1.0), fh.TimeGrid(1.0, steps), n, method=method
        )
        assert_allclose(found.evaluate([np.arange(1, n) / n]), u[-1], rtol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.9, 1.0])
@pytest.mark.parametrize("boundary", [fh.Dirichlet(0), fh.Flux(0)])
def test_exact_in_time_agrees_with_a_dense_eigendecomposition(alpha, boundary):
    # κ depends on x1 alone, so Q1's matrices are Kronecker products of those in 1-D.
    n, times = 24, np.geomspace(1e-6, 1e3, 10)
    layers = np.where(np.arange(n) % 6 < 2, 10.0, 1.0) * (1e-4 if alpha == 1 else 1)
    left, right = np.eye(n, n + 1), np.eye(n, n + 1, k=1)

    def matrices(weights):
        mean, rise = (left + right) / 2, right - left
        return (
            mean.T * weights @ mean + rise.T * weights @ rise / 12
        ) / n, n * rise.T * weights @ rise

    (m, k), (m_kappa, k_kappa) = matrices(np.ones(n)), matrices(layers)
    step = (np.arange(n) >= n // 2) @ (left + right) / (2 * n)
    index = np.indices((n + 1, n + 1)).reshape(2, -1)
    free = ((index % n > 0) | isinstance(boundary, fh.Flux)).all(axis=0)
    mass, stiffness = (
        a[np.ix_(free, free)] for a in (np.kron(m, m), np.kron(k_kappa, m) + np.kron(m_kappa, k))
    )
    rates, modes = scipy.linalg.eigh(stiffness, mass)
    rates[0] *= isinstance(
        boundary, fh.Dirichlet
    )  # The constant's rate is 0, not a rounding error.

    problem = fh.Problem(
        domain=fh.Box([1, 1]),
        medium=fh.Medium.laminate(layers[[0, 2]], [1 / 3, 2 / 3]),
        eps=1 / 4,
        alpha=alpha,
        initial=lambda x: (x[0] > 0.5) & (x[1] > 0.5),
        boundary={"rest": boundary},
    )
    with pytest.warns(fh.FracdiffWarning, match="too coarse"):
        solution = fh.solve_fine(problem, fh.TimeGrid(1e3, save=times), n)
    for t in times:
        decay = pymittagleffler.mittag_leffler(-rates * t**alpha, alpha, 1.0).real
        exact = modes @ (decay * (modes.T @ np.kron(step, step)[free]))
        error = solution.evaluate(index[:, free] / n, t) - exact
        assert error @ mass @ error < 1e-16 * (exact @ mass @ exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "degree", "meshes"),
    [(1, 1, (16, 32, 64)), (2, 1, (8, 16, 32)), (2, 2, (4, 8, 16)), (3, 1, (4, 8, 16))],
)
def test_mittag_leffler_decay_converges_in_space(dim, degree, meshes):
    problem, x = (
        plain(dim, 0.7, alpha=0.5, initial=sines(dim)),
        np.random.default_rng(0).random((3, 4000)),
    )
    exact = erfcx(dim * np.pi**2 * 0.7 * np.sqrt(0.3)) * sines(dim)(x)
    found = [fh.solve_fine(problem, fh.TimeGrid(0.3), n, degree=degree).evaluate(x) for n in meshes]
    errors = [np.linalg.norm(u - exact) / np.linalg.norm(exact) for u in found]
    assert_allclose(orders(errors), degree + 1, atol=0.15)
    assert errors[-1] < 3 / meshes[-1] ** (degree + 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("alpha", "grading", "order"),
    [(0.5, 1, 1), (1.0, 1, 1), (0.2, "optimal", 1.8), (0.5, "optimal", 1.5), (0.8, "optimal", 1.2)],
)
def test_mittag_leffler_decay_converges_in_time(alpha, grading, order):
    problem = plain(1, 0.1, alpha=alpha, initial=sines(1))
    exact = pymittagleffler.mittag_leffler(-0.1 * np.pi**2, alpha, 1.0).real / np.sqrt(2)
    grids = [fh.TimeGrid(1.0, steps, grading=grading) for steps in (256, 512, 1024)]
    solutions = [fh.solve_fine(problem, grid, 200, degree=2, method="full") for grid in grids]
    errors = [abs(solution.l2[0] / exact - 1) for solution in solutions]
    assert_allclose(orders(errors), order, atol=0.07)
    assert errors[-1] < 2 / 1024**order
    assert solutions[-1].info["factorisations"] <= 8


@pytest.mark.long
@pytest.mark.parametrize("method", ["full", "compressed"])
@pytest.mark.parametrize("alpha", [0.05, 0.2, 0.9, 1.0])
def test_the_scheme_is_exact_for_u_linear_in_time_on_any_grid(alpha, method):
    def shape(x):
        return 1 + x[0] + 2 * x[1]

    problem = plain(
        2,
        3.0,
        alpha=alpha,
        source=lambda x, t: t ** (1 - alpha) / math.gamma(2 - alpha) * shape(x),
        boundary={
            "x2_max": fh.Flux(lambda x, t: 6 * t),
            "rest": fh.Dirichlet(lambda x, t: t * shape(x)),
        },
    )
    save, x = [0.0, 0.0123, 0.5, 1.0], np.random.default_rng(0).random((3, 20))
    scattered = fh.TimeGrid.from_nodes([*np.sort(np.random.default_rng(1).random(40)), 1.0], save)
    for times in (fh.TimeGrid(1.0, 64, save, grading="optimal"), scattered):
        solution = fh.solve_fine(problem, times, 4, method=method, tolerance=1e-13)
        for t in save:
            assert_allclose(solution.evaluate(x, t), t * shape(x), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"steps": None},
        {"petsc_options": {"pc_type": "gamg"}},
    ],
)
def test_mass_is_conserved_between_closed_walls(options):
    medium = fh.Medium.square({"kappa": 1e3, "capacity": 5}, 1)
    problem = fh.Problem(
        domain=fh.Box([1, 1]),
        medium=medium,
        eps=0.25,
        alpha=0.7,
        initial=lambda x: x[0] > 0.5,
        boundary={"rest": fh.Flux(0)},
    )
    options = dict(options)
    times = fh.TimeGrid(1e3, options.pop("steps", 50), [0, 1e-3, 20, 1e3])
    assert_allclose(
        fh.solve_fine(problem, times, 32, **options).mass, (0.75 + 1.25) / 2, rtol=1e-12
    )


@pytest.mark.long
def test_a_separable_source_is_exact_in_time():
    # u = t² x(1 − x), which degree 2 holds exactly.
    source = fh.Separable(
        [
            (lambda t: 2 * t**1.6 / math.gamma(2.6), lambda x: x[0] * (1 - x[0])),
            (lambda t: math.pow(t, 2), 2),
        ]
    )
    times = np.array([1e-4, 1.0, 100.0])
    solution = fh.solve_fine(
        plain(alpha=0.4, source=source), fh.TimeGrid(100, save=times), 50, degree=2
    )
    assert_allclose(solution.l2, times**2 / np.sqrt(30), rtol=1e-8)


@pytest.mark.long
def test_the_basis_does_not_grow_with_the_steps():
    problem = oscillating(alpha=0.9, initial=INITIAL["rough"])
    few, many = (fh.solve_fine(problem, fh.TimeGrid(1.0, n), 32).info for n in (100, 10_000))
    assert many["basis"] <= few["basis"] < 15 and many["factorisations"] == 1


def test_auto_takes_the_cheapest_valid_method():
    general = plain(alpha=0.5, source=lambda x, t: np.sin(x[0] * t))
    chosen = [
        fh.solve_fine(problem, fh.TimeGrid(1.0, steps), 8).info["method"]
        for problem, steps in ((plain(alpha=0.5, initial=1), 100), (general, 20), (general, 200))
    ]
    assert chosen == ["krylov", "full", "compressed"]


@pytest.mark.parametrize(
    ("data", "steps", "method", "words"),
    [
        (
            {"source": lambda x, t: x[0] ** t},
            10,
            "krylov",
            "source does not separate.*'auto'",
        ),
        (
            {"boundary": {"x1_min": fh.Dirichlet(lambda x, t: t)}},
            None,
            "krylov",
            "x1_min does not separate.*Separable",
        ),
        ({}, None, "full", "needs steps"),
        ({}, 10, "krilov", "Did you mean 'krylov'"),
    ],
)
def test_an_invalid_method_says_why_and_what_to_use(data, steps, method, words):
    with pytest.raises(fh.InputError, match=words):
        fh.solve_fine(plain(alpha=0.5, **data), fh.TimeGrid(1.0, steps), 8, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_watch_sees_every_step(method):
    seen, problem = {}, plain(alpha=0.5, initial=1.0)
    fh.solve_fine(
        problem,
        fh.TimeGrid(1.0, 8),
        8,
        method=method,
        watch=lambda t, u: seen.update({t: u.x.array.copy()}),
    )
    saved = fh.solve_fine(problem, fh.TimeGrid(1.0, 8, "all"), 8, method="full")
    assert list(seen) == saved.times[1:].tolist()
    assert_allclose(list(seen.values()), [saved.at(t).x.array for t in seen], atol=1e-9)


@pytest.mark.parametrize("cells", [1, 2, 8])
def test_nothing_comes_of_nothing_on_any_mesh(cells):
    assert fh.solve_fine(plain(alpha=0.5), fh.TimeGrid(1.0, save=[0, 1]), cells).l2.tolist() == [
        0,
        0,
    ]


def test_units_do_not_matter():
    def solve(length, kappa):
        problem = plain(2, kappa, domain=fh.Box([length] * 2), alpha=0.5, initial=1e-20)
        end = (length**2 / kappa) ** 2
        return fh.solve_fine(problem, fh.TimeGrid(end, save=[end / 1e4, end]), 16).l2 / length

    assert_allclose(solve(1e-6, 1e-14), solve(1.0, 1.0), rtol=1e-9)


def test_a_source_that_does_not_separate_gets_steps_that_are_chosen():
    data = {"source": lambda x, t: np.sqrt(t) + 0 * x[0], "boundary": {"rest": fh.Flux()}}
    problem = fh.Problem(domain=fh.Box([1.0]), medium=1.0, alpha=0.5, **data)
    solution = fh.solve(problem, fh.TimeGrid(1.0))
    assert solution.mass == pytest.approx([np.sqrt(np.pi) / 2], rel=1e-3) and solution.info["steps"]
