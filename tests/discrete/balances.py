"""Problems with every kind of gain and loss at once. As a script, it prints their curves."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

L, D, ALPHA = 2e-3, 1e-10, 0.6
T = (L**2 / D) ** (1 / ALPHA)
RATE = D / L**2


def pulse(t):
    return np.exp(-3 * t / T)


COMMON = {
    "alpha": ALPHA,
    "initial": lambda x: 1 + (x[0] < L / 3),
    "reaction": lambda x: 2 * RATE * x[0] / L,
    "source": fh.Separable([(pulse, lambda x: RATE * (1 + x[1] / L)), (1.0, RATE)]),
}
FILM = fh.Transfer(lambda x: D / L * (1 + x[0] / L), fh.Separable([(pulse, 0.5)]))
POROUS = fh.Medium.square(0, {"kappa": D, "capacity": 2})
SLOW = fh.Medium.square({"kappa": D / 100, "capacity": 3}, D)
PROBLEMS = {
    "porous": fh.Problem(
        domain=fh.Box([L, L]),
        medium=POROUS,
        eps=L / 2,
        boundary={
            "x1_min": fh.Dirichlet(lambda x: x[1] / L),
            "x1_max": fh.Reservoir(L**2 / 2, 3.0),
            "x2_min": FILM,
            "x2_max": fh.Flux(-0.2 * D / L),
        },
        **COMMON,
    ),
    "round layers": fh.Problem(
        domain=fh.Box([L, L], coordinates="cylindrical"),
        medium=fh.Layers([(L / 3, fh.Bulk(lambda x: D * (1 + x[1] / L), 3)), (None, D / 5)]),
        boundary={"x2_min": FILM, "x2_max": fh.Dirichlet(0.5), "x1_max": fh.Dirichlet(0.5)},
        **COMMON,
    ),
    "unseparated": fh.Problem(
        domain=fh.Box([L]),
        medium=D,
        boundary={
            "x1_min": fh.Dirichlet(lambda x, t: np.sin(t / T)),
            "x1_max": fh.Transfer(D / L, lambda x, t: t / T),
        },
        **COMMON | {"source": lambda x, t: RATE * np.cos(x[0] / L * t / T)},
    ),
    "closed": fh.Problem(
        domain=fh.Box([L, L, L]),
        medium=D,
        boundary={"x3_min": fh.Reservoir(L**3, 2), "x3_max": fh.Reservoir(L**3), "rest": fh.Flux()},
        **COMMON | {"reaction": 0.0},
    ),
}
SAVE = T * np.array([0, 0.01, 0.33, 1])


def curves():
    found, cell = {}, fh.homogenize(SLOW, 8, estimate=False)
    for name, problem in PROBLEMS.items():
        for method in ("auto", "krylov", "compressed", "full"):
            if name == "unseparated" and method in ("auto", "krylov"):
                continue
            times = fh.TimeGrid(T, None if method == "auto" else 40, SAVE)
            options = {"method": method, "probes": {"p": [L / 16] * problem.domain.dim}}
            solves = {"u0": fh.solve(problem, times, 3, **options)}
            if name == "porous":
                solves["u"] = fh.solve_fine(problem, times, 16, **options)
                slow = replace(problem, medium=SLOW)
                solves["memory"] = fh.solve_homogenized(
                    slow, cell, times, 3, model="memory", **options
                )
            found |= {f"{name} {method} {k}": u.curves.as_dict() for k, u in solves.items()}
    return found


if __name__ == "__main__":
    found = curves()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
