"""The baseline for a flow: a plume as a competent FEniCSx user would script it.

Q1 on the unit square, uniform L1 steps, one factorisation, and the whole history summed with one
BLAS call a step. Prints one JSON line with ||u(T)||.
"""

import json
import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

CELLS, STEPS, ALPHA, END = 256, 1000, 0.8, 0.3
KAPPA, ALONG, ACROSS = 1e-5, 0.01, 0.002

domain = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
q = ufl.as_vector([1.0, 0.0])
mixing = ufl.as_matrix([[KAPPA + ALONG, 0], [0, KAPPA + ACROSS]])
transport = ufl.dot(mixing * ufl.grad(u) - u * q, ufl.grad(v)) * ufl.dx
transport += ufl.max_value(ufl.dot(q, n), 0) * u * v * ufl.ds
sigma = math.gamma(2 - ALPHA) * (END / STEPS) ** ALPHA
A = petsc.assemble_matrix(fem.form(u * v * ufl.dx + sigma * transport))
M = petsc.assemble_matrix(fem.form(u * v * ufl.dx))
A.assemble()
M.assemble()

ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(A)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")

spill = ufl.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2) / 0.005)
initial = petsc.assemble_vector(fem.form(spill * v * ufl.dx(degree=4)))
memory, rhs, solution = M.createVecRight(), M.createVecLeft(), M.createVecRight()
history = np.empty((STEPS, memory.local_size))
b = np.diff(np.arange(STEPS + 2.0) ** (1 - ALPHA))
for k in range(STEPS):
    memory.array[:] = (b[:k] - b[1 : k + 1])[::-1].copy() @ history[:k]
    M.mult(memory, rhs)
    rhs.axpy(b[k], initial)
    ksp.solve(rhs, solution)
    history[k] = solution.array_r

M.mult(solution, rhs)
print(json.dumps({"l2_at_T": math.sqrt(solution.dot(rhs))}))
