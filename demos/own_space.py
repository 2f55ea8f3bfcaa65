"""Subdiffusion in your own DOLFINx code, checked against a manufactured solution."""

import math
import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import fracdiff_homog as fh

cells, alpha = 8 if "--quick" in sys.argv else 32, 0.5

domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 2))
domain.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

x = ufl.SpatialCoordinate(domain)
kappa = 1 + x[0] ** 2
shape = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

# u = t^α · shape has ∂^α u = Γ(1 + α) · shape, and UFL derives the rest of the source.
source = fh.Separable(
    [(math.gamma(1 + alpha), shape), (lambda t: t**alpha, -ufl.div(kappa * ufl.grad(shape)))]
)


def watch(t, u):
    """Called on every rank after each step."""
    peak = domain.comm.allreduce(u.x.array.max(), MPI.MAX)
    if domain.comm.rank == 0 and t > 0.9:
        print(f"t = {t:.3f}: max u = {peak:.5f}, exactly {t**alpha:.5f}")


solution = fh.solve_subdiffusion(
    V,
    kappa,
    alpha,
    fh.TimeGrid(end=1.0, steps=100, grading="optimal"),
    source=source,
    bcs=[fem.dirichletbc(0.0, wall, V)],
    watch=watch,
)
solution.write_xdmf("results/own_space/u.xdmf")
