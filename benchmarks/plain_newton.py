"""The baseline for a nonlinear medium, as a competent FEniCSx user would script it.

∂^α u = div(κ(8x) exp(2u) ∇u) on the unit square, from a sine, with u = 0 all round. Q1 on 128²,
graded L1 steps with their whole history, and Newton's method with a direct solver. It takes the
number of steps, and prints one JSON line with the mass at T.
"""

import json
import math
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

CELLS, STEPS, ALPHA, END = 128, int(sys.argv[1]), 0.7, 0.1

domain = mesh.create_unit_square(MPI.COMM_SELF, CELLS, CELLS, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
fixed = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, fixed, V)]

u, past, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.prod(np.sin(np.pi * x[:2]), axis=0))
angle, newest = 16 * ufl.pi * ufl.SpatialCoordinate(domain), fem.Constant(domain, 1.0)
kappa = (1 + ufl.sin(angle[0]) * ufl.sin(angle[1]) / 2) * ufl.exp(2 * u)
dx = ufl.dx(metadata={"quadrature_degree": 3})
F = ((newest * u + past) * v + kappa * ufl.dot(ufl.grad(u), ufl.grad(v))) * dx
residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))

J = petsc.create_matrix(jacobian)
update, solver = J.createVecRight(), PETSc.KSP().create(domain.comm)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")


def newton_update() -> np.ndarray:
    J.zeroEntries()
    petsc.assemble_matrix(J, jacobian, bcs=bcs).assemble()
    r = petsc.assemble_vector(residual)
    r.array[fixed] = 0
    solver.setOperators(J)
    solver.solve(r, update)
    return update.array_r


nodes = END * (np.arange(STEPS + 1) / STEPS) ** ((2 - ALPHA) / ALPHA)
changes = np.zeros((STEPS, u.x.array.size))
for n, now in enumerate(nodes[1:]):
    ages, before = now - nodes[: n + 2], u.x.array.copy()
    weights = np.diff(ages ** (1 - ALPHA)) / np.diff(ages) / math.gamma(2 - ALPHA)
    newest.value = weights[n]
    past.x.array[:] = weights[:n] @ changes[:n] - weights[n] * before
    for _ in range(25):
        u.x.array[:] -= (step := newton_update())
        if np.abs(step).max() < 1e-4:  # What is left is about its square.
            break
    else:
        sys.exit("Newton's method did not converge.")
    changes[n] = u.x.array - before

print(json.dumps({"mass": fem.assemble_scalar(fem.form(u * dx))}))
