"""Check a form of your own by a manufactured solution, and measure its order in time.

The equation is ∂^α u = div((1 + u²) ∇u) + f, and f is made so that u = (1 + t^α + t²) w(x).
Like the solutions of real problems, that is not smooth at t = 0.
"""

import sys
from math import gamma

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import SpatialCoordinate, TestFunction, div, dot, grad
from ufl import dx as measure

import fracdiff_homog as fh

alpha = 0.5
step_counts = [20, 40, 80] if "--quick" in sys.argv else [20, 40, 80, 160, 320]

domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
domain.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, wall, V)]


def w(x):
    """The elements hold it exactly, so all of the error is that of the steps."""
    return 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


def flux(u):
    return (1 + u**2) * grad(u) / 20


# Time is a Constant, which the solver sets. ∂^α t^p = Γ(p + 1)/Γ(p + 1 − α) t^(p − α).
t, x = fem.Constant(domain, 0.0), SpatialCoordinate(domain)
exact = (1 + t**alpha + t**2) * w(x)
f = (gamma(1 + alpha) + 2 / gamma(3 - alpha) * t ** (2 - alpha)) * w(x) - div(flux(exact))

u, v, dx = fem.Function(V), TestFunction(V), measure(metadata={"quadrature_degree": 8})
F = (fh.caputo(u, alpha) - f) * v * dx + dot(flux(u), grad(v)) * dx


def solve(times):
    """The number of steps, and the largest relative error at the save times."""
    u.interpolate(w)  # Each solve leaves its last value in u.
    solution = fh.solve_form(F, u, times, bcs, t)
    return solution.info["steps"], fh.errors(solution, exact).rel_l2.max()


# Given steps take the L1 scheme. Graded ones have the order 2 − α.
errors = np.array([solve(fh.TimeGrid(1.0, n, grading="optimal"))[1] for n in step_counts])
orders = np.log2(errors[:-1] / errors[1:])

# With no steps, the solver chooses its own.
chosen = {accuracy: solve(fh.TimeGrid(1.0, accuracy=accuracy)) for accuracy in (1e-3, 1e-5)}

if domain.comm.rank == 0:
    for steps, error, order in zip(step_counts, errors, [np.nan, *orders]):
        print(f"L1, {steps:3} steps: error {error:.2e}, order {order:.2f}")
    for accuracy, (steps, error) in chosen.items():
        print(f"accuracy {accuracy:g}: {steps} steps, error {error:.2e}")
