"""Forms with solutions that behave like t^α. They are quadratic in x, so P2 elements hold them
exactly, and all the error is that of the steps. As a script it solves one, for the MPI tests.
"""

import json
import math
import sys
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import fracdiff_homog as fh

KINDS = ["one order", "two orders", "pair"]


@dataclass
class Manufactured:
    F: ufl.Form
    u: fem.Function
    t: fem.Constant
    bcs: list
    exact: object

    def solve(self, times, **options):
        return fh.solve_form(self.F, self.u, times, self.bcs, self.t, **options)

    def errors(self, times, **options):
        return fh.errors(self.solve(times, **options), self.exact).rel_l2


def manufactured(kind, alpha, cells=6):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    P2 = basix.ufl.element("Lagrange", "interval", 2)
    V = fem.functionspace(domain, basix.ufl.mixed_element([P2, P2]) if kind == "pair" else P2)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    x, dx = ufl.SpatialCoordinate(domain)[0], ufl.dx(metadata={"quadrature_degree": 10})
    shape = x * (1 - x)

    def power(p, order=0.0):
        """∂^order t^p. Constants, so that another α compiles no new form."""
        factor = math.gamma(p + 1) / math.gamma(p + 1 - order)
        return fem.Constant(domain, factor) * t ** fem.Constant(domain, p - order + 0.0)

    def flux(w):
        return (1 + w**2) / 10 * ufl.grad(w)

    def history(order):
        return (power(alpha, order) + power(3, order)) * shape

    a, low = (1 + power(alpha) + power(3)) * shape, alpha / 2
    if kind == "pair":
        (p, q), (r, s), b = ufl.split(u), ufl.split(v), power(low) * shape
        F = (fh.caputo(p, alpha) - history(alpha) + p * q - a * b + ufl.div(flux(a))) * r * dx
        F += (fh.caputo(q, low) - power(low, low) * shape + (q - p - b + a).dx(0)) * s * dx
        F += (ufl.dot(flux(p), ufl.grad(r)) + q.dx(0) * s.dx(0) + b.dx(0).dx(0) * s) * dx
        exact, spaces = ufl.as_vector([a, b]), [V.sub(0), V.sub(1)]
    else:
        F = (fh.caputo(u, alpha) - history(alpha) + u**3 - a**3 + ufl.div(flux(a))) * v * dx
        F += ufl.dot(flux(u), ufl.grad(v)) * dx
        if kind == "two orders":
            F += 2 * (fh.caputo(u, low) - history(low)) * v * dx
        exact, spaces = a, [V]
    (u.sub(0) if kind == "pair" else u).interpolate(lambda x: x[0] * (1 - x[0]))
    domain.topology.create_connectivity(0, 1)
    ends = mesh.exterior_facet_indices(domain.topology)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 0, ends), W) for W in spaces]
    return Manufactured(F, u, t, bcs, exact)


def observed_order(kind, alpha):
    """That of graded L1 steps."""
    grids = (fh.TimeGrid(1.0, steps, grading="optimal") for steps in (300, 600))
    coarse, fine = (manufactured(kind, alpha).errors(grid)[0] for grid in grids)
    return float(np.log2(coarse / fine))


if __name__ == "__main__":
    if sys.argv[1] == "resumable":
        problem = manufactured(sys.argv[2], float(sys.argv[3]))
        solution = problem.solve(
            [0.01, 0.1, 1], accuracy=1e-5, xdmf="u.xdmf", checkpoint=fh.Checkpoint("u.chk", 0.05)
        )
        found = solution.info | {"errors": fh.errors(solution, problem.exact).rel_l2.tolist()}
    else:
        found = {
            f"{kind} {alpha}": [
                observed_order(kind, alpha),
                *(
                    manufactured(kind, alpha).errors([0.1, 1], accuracy=a).max()
                    for a in (1e-3, 1e-5)
                ),
            ]
            for kind, alpha in json.loads(sys.argv[1])
        }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
