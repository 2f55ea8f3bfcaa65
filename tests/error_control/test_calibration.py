"""On seeded closed forms, 90% of the bars are 1 to 3 times the true error, and none below ½."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import fracdiff_homog as fh

import boxes
import closed_forms
import experiments

pytestmark = pytest.mark.filterwarnings("ignore::fracdiff_homog.FracdiffWarning")


def box(rng, dims):
    """A problem, a time by which much has happened, and the exact mass."""
    drawn = boxes.draw(rng, int(rng.choice(dims)))
    return drawn.problem, drawn.time(10 ** rng.uniform(-3, 0.3)), lambda t: drawn.exact(t)[0]


def round_body(rng, _):
    """A cylinder or a sphere that releases through a surface resistance, in SI units."""
    dim, alpha = int(rng.choice([2, 3])), min(1.0, rng.uniform(0.3, 1.15))
    radius, kappa = 10 ** rng.uniform(-6, -2), 10 ** rng.uniform(-16, -9)
    h = kappa / radius * 10 ** rng.uniform(0, 3)
    domain = fh.Box([radius], coordinates=("cylindrical", "spherical")[dim - 2])
    sides = {"x1_max": fh.Transfer(h)}
    problem = fh.Problem(domain=domain, medium=kappa, alpha=alpha, initial=1.0, boundary=sides)
    volume = np.pi * radius**dim * (1, 4 / 3)[dim - 2]

    def mass(t):
        def released(z):
            return experiments.released(dim, z, kappa, radius, h)

        return volume * (1 - closed_forms.inverse(released, alpha, t))

    return problem, (radius**2 / kappa * 10 ** rng.uniform(-3, -0.5)) ** (1 / alpha), mass


def cells_for(rng, problem):
    counts = [3, 4, 8, 12, 16, 32, 64, 200][: (8, 7, 3)[problem.domain.dim - 1]]
    return {"cells": int(rng.choice(counts)), "degree": int(rng.integers(1, 3))}


def with_steps(rng, problem):
    if rng.integers(2):  # The same problem, but with data that do not separate.
        problem = replace(problem, source=lambda x, t: 0 * x[0])
    return problem, int(rng.choice([2, 5, 10, 30, 100, 300]))


def chosen_mesh(rng, problem):
    return problem, None, {"accuracy": rng.choice([1e-2, 1e-3]), "degree": int(rng.integers(1, 3))}


def given_cells(rng, problem):
    return problem, None, cells_for(rng, problem)


def given_steps(rng, problem):
    return *with_steps(rng, problem), {}


def given_cells_and_steps(rng, problem):
    return *with_steps(rng, problem), cells_for(rng, problem)


def large_grid(rng, problem):
    degree = int(rng.integers(1, 3))
    return problem, None, {"cells": 150 // degree, "degree": degree}


def triangles(rng, problem):
    count = int(rng.choice([4, 8, 16, 32]))
    domain = mesh.create_rectangle(MPI.COMM_WORLD, problem.domain.bounds, [count, count])
    return replace(problem, domain=domain), None, {"degree": int(rng.integers(1, 3))}


# How it is solved, what is solved, in which dimensions, and how many draws.
FAMILIES = [
    (chosen_mesh, box, [1, 2, 2], 24),
    (chosen_mesh, round_body, [1], 8),
    (given_cells, box, [1, 1, 2, 2, 3], 30),
    (given_cells, round_body, [1], 10),
    (given_steps, box, [1, 2], 20),
    (given_cells_and_steps, box, [1, 1, 2], 24),
    (large_grid, box, [2], 6),
    (triangles, box, [2], 10),
]


def ratios(family, draws):
    """Of the bar to the true error, wherever that is above 1e-6 of the mass."""
    settings, body, dims, _ = FAMILIES[family]
    found = []
    for seed in range(draws):
        rng = np.random.default_rng([17, family, seed])
        problem, end, exact = body(rng, dims)
        problem, steps, options = settings(rng, problem)
        times = fh.TimeGrid(end, steps, end * np.array([0.1 if steps else 1e-3, 0.4, 1]))
        u = fh.solve(problem, times, estimate=True, **options)
        mass = exact(u.times)
        error = abs(u.mass - mass)
        found += (u.error.mass / error)[error > 1e-6 * abs(mass)].tolist()
    return np.array(found)


@pytest.mark.long
@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_no_bar_of_the_first_draws_is_below_half_the_error(family):
    assert (ratios(family, 2) >= 0.5).all()


@pytest.mark.exhaustive
def test_nine_bars_in_ten_lie_between_1_and_3_times_the_error_and_none_below_half():
    by_family = [ratios(k, draws) for k, (*_, draws) in enumerate(FAMILIES)]
    found = np.concatenate(by_family)
    assert len(found) > 250 and min(map(len, by_family)) >= 5
    assert found.min() >= 0.5
    assert np.mean((found >= 1) & (found <= 3)) >= 0.9
    assert all(1 <= np.median(each) <= 3 for each in by_family)
