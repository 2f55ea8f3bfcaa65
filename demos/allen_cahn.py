"""The time-fractional Allen-Cahn equation ∂^α u = ε² Δu + u − u³: a drop shrinks and vanishes."""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dot, dx, grad

import fracdiff_homog as fh

alpha, eps, cells = 0.7, 0.05, 16 if "--quick" in sys.argv else 48

# A quarter of the drop is enough, since the sides are closed.
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 2))

# The unknown is a Function, which holds the initial value: 1 in the drop, and −1 around it.
u, v = fem.Function(V), TestFunction(V)
u.interpolate(lambda x: np.tanh((0.5 - np.hypot(x[0], x[1])) / (np.sqrt(2) * eps)))

F = fh.caputo(u, alpha) * v * dx + eps**2 * dot(grad(u), grad(v)) * dx + (u**3 - u) * v * dx

# The solver chooses the steps, and writes each of these times as it is reached.
solution = fh.solve_form(F, u, [0, 10, 30, 60, 100], xdmf="results/allen_cahn/u.xdmf")

areas = (solution.mass + 1) / 2
if domain.comm.rank == 0:
    print(f"{solution.info['steps']} steps. The quarter's area: {areas.round(4)}")
