"""Problems whose data release 1.2 integrated less well. It has left checkpoints of them."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fracdiff_homog as fh

TIMES = fh.TimeGrid(1.0, steps=8)


def spot(x, t):
    return np.hypot(x[0] - 0.3 - 0.4 * t, x[1] - 0.5) < 0.27


def dosed(source):
    return fh.Problem(
        domain=fh.Box([1, 1]),
        medium=0.1,
        alpha=0.7,
        source=source,
        reaction=lambda x: x[0] + x[1] < 0.9,
        boundary={"x1_min": fh.Flux(lambda x: x[1] < 0.43), "rest": fh.Flux(0)},
    )


def flowing():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
    stream = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    stream.interpolate(lambda x: x[1] + np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / 20)
    sides = {"x1_min": fh.Inflow(1), "x1_max": fh.Outflow(), "rest": fh.Flux(0)}
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    return fh.Problem(
        domain=fh.Box([1, 1]), medium=0.2, alpha=0.7, velocity=velocity, boundary=sides
    )


PROBLEMS = {
    "linear": lambda: dosed(spot),
    "nonlinear": lambda: dosed(lambda x, t, u: spot(x, t) * (1 - u)),
    "flow": flowing,
}


def solve(problem, **options):
    return fh.solve_fine(problem, TIMES, 6, method="compressed", **options)
