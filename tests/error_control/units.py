"""Run as a script: one case in several systems of units, as JSON in the file named."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

ALPHA = 0.7
SOLVERS = {"direct": None, "iterative": {"ksp_type": "cg", "pc_type": "gamg"}}
# Length, κ, capacity and u.
UNITS = [(1, 1, 1, 1), (1e-9, 1e-25, 1, 1e-12), (1e4, 1e6, 1e7, 1e9), (1e-7, 1e-3, 1e-5, 3)]


def solve(length, kappa, capacity, amount, options):
    time = (length**2 * capacity / kappa) ** (1 / ALPHA)
    phases = ({"kappa": k * kappa, "capacity": c * capacity} for k, c in ((10, 2), (1, 1)))
    medium = fh.Medium.square(*phases)
    problem = fh.Problem(
        domain=fh.Box([length, length / 2]),
        medium=medium,
        eps=length / 2,
        alpha=ALPHA,
        initial=lambda x: amount * (x[0] > 0.37 * length),
        source=fh.Separable([(lambda t: np.exp(-t / time), amount * kappa / length**2)]),
        boundary={"x1_min": fh.Dirichlet(amount), "x2_max": fh.Flux(amount * kappa / length)},
    )
    cell = fh.homogenize(medium, 8, petsc_options=options)
    save = [time / 100, time]
    shared = {"petsc_options": options, "estimate": True}
    macro = fh.solve_homogenized(problem, cell, fh.TimeGrid(time, save=save), **shared)
    fine = fh.solve_fine(problem, fh.TimeGrid(time, 5, save), [32, 16], **shared)
    mass = amount * capacity * length**2
    return [
        *cell.tensor.diagonal() / kappa,
        *macro.mass / mass,
        *fine.mass / mass,
        *fine.l2 / (amount * length),
        *fh.errors(fine, fh.first_order(macro, cell)).rel_h1_semi,
        *(macro.mass + macro.error.mass) / mass,
        *(fine.mass + fine.error.mass) / mass,
    ]


warnings.simplefilter("ignore", fh.FracdiffWarning)
found = [solve(*units, options) for options in SOLVERS.values() for units in UNITS]
if MPI.COMM_WORLD.rank == 0:
    Path(sys.argv[1]).write_text(json.dumps(found))
