"""Meshes and Darcy fluxes for the tests of flows."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

import fracdiff_homog as fh

THROUGH = {"x1_min": fh.Inflow(1), "x1_max": fh.Outflow(), "rest": fh.Flux()}


def block(x):
    return np.where(np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25, 1e-3, 1)


def rough(x):
    return np.exp(2 * np.sin(1e3 * x[0] + 777 * x[1] ** 2))


def darcy_flux(square, conductivity, recharge=0.0):
    """−K ∇p for a linear p, with a flux of 1 into x1 = 0, and p = 0 at x1 = 1."""
    V, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
    p, q, K = ufl.TrialFunction(V), ufl.TestFunction(V), fem.functionspace(square, ("DG", 0))
    K, pressure = fem.Function(K), fem.Function(V)
    K.interpolate(conductivity)
    outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9), V)
    A = assemble_matrix(fem.form(K * ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx), bcs=[outlet])
    A.assemble()
    inflow = ufl.conditional(x[0] < 1e-9, 1, 0) * q * ufl.ds
    b = assemble_vector(fem.form(inflow + fem.Constant(square, recharge) * q * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    outlet.set(b.array_w)
    solver = PETSc.KSP().create(square.comm)
    solver.setOperators(A)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.solve(b, pressure.x.petsc_vec)
    pressure.x.scatter_forward()
    return -K * ufl.grad(pressure)


def bend(across, along):
    """A quarter of the ring between the radii 1 and 2."""
    made = mesh.create_rectangle(MPI.COMM_WORLD, [[1, 0], [2, np.pi / 2]], [across, along])
    r, angle = made.geometry.x[:, :2].T.copy()
    made.geometry.x[:, :2] = np.c_[r * np.cos(angle), r * np.sin(angle)]
    return made
