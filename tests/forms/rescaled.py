"""Mixed forms whose solutions the elements hold exactly, with each field and each equation in a
unit of its own. As a script it prints the errors and the work for some seeds, for the MPI tests.
"""

import json
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx
from ufl import div, dx, grad, inner

import fracdiff_homog as fh

TIMES = np.array([0.01, 1.0, 30.0])
RELAXED = erfcx(np.sqrt(TIMES))


def space(domain, *parts):
    elements = [basix.ufl.element(n, domain.basix_cell(), k, shape=s) for n, k, s in parts]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def held(W, where):
    """W is 0 on these facets."""
    dim = W.mesh.topology.dim - 1
    own, facets = W.collapse()[0], mesh.locate_entities_boundary(W.mesh, dim, where)
    return fem.dirichletbc(fem.Function(own), fem.locate_dofs_topological((W, own), dim, facets), W)


def in_units(w, units):
    """The unknowns and the test functions. `units` has a row for each of the two."""
    domain = w.function_space.mesh
    pairs = ufl.split(w), ufl.split(ufl.TestFunction(w.function_space))
    return [
        [part / fem.Constant(domain, unit) for part, unit in zip(parts, own)]
        for parts, own in zip(pairs, units)
    ]


def species(units, as_vector=False):
    """Two that react at different orders, one without a derivative, and one that is always 0."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 6)
    W = fem.functionspace(line, ("P", 1, (4,))) if as_vector else space(line, *[("P", 1, ())] * 4)
    w = fem.Function(W)
    for k in range(3):
        w.sub(k).interpolate(lambda x, k=k: units[0, k] + 0 * x[0])
    (a, b, c, zero), (p, q, r, s) = in_units(w, units)
    F = ((fh.caputo(a, 0.5) + a) * p + a.dx(0) * p.dx(0) + (b - a**2) * q) * dx
    F += ((fh.caputo(c, 1) + 3 * c**2 + zero) * r + (zero + ufl.sqrt(b) - a) * s) * dx
    return F, w, [], {0: (0, RELAXED), 1: (1, RELAXED**2), 2: (2, 1 / (1 + 3 * TIMES))}


def vector_of_species(units):
    return species(units, as_vector=True)


def zener(units):
    """A bar under a unit load. Its strain is uniform."""
    bar = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
    W = space(bar, ("P", 1, (2,)), ("DG", 0, (2, 2)))
    w = fem.Function(W)
    (u, stress), (v, test) = in_units(w, units)
    strain = ufl.sym(grad(u))
    law = stress + fh.caputo(stress, 0.5) / 4 - strain - fh.caputo(strain, 0.5)
    F = (inner(stress, grad(v)) + inner(law, test)) * dx - ufl.FacetNormal(bar)[0] * v[0] * ufl.ds
    bcs = [held(W.sub(0), lambda x: x[0] < 1e-9)]
    return F, w, bcs, {0: (0, (1 - 0.75 * RELAXED) / 2), 2: (1, 1 + 0 * TIMES)}


def brinkman(units, is_open=True):
    """A plug flow between slippery walls, under the pressure 1 − x. It is a saddle point."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    W = space(square, ("P", 2, (2,)), ("P", 1, ()))
    w, x = fem.Function(W), ufl.SpatialCoordinate(square)
    (u, p), (v, q) = in_units(w, units)
    F = (inner(fh.caputo(u, 0.5) + u, v) + inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    F += (1 - x[0]) * inner(ufl.FacetNormal(square), v) * ufl.ds
    bcs = [held(W.sub(0).sub(k), lambda x, k=k: np.isclose(x[k] % 1, 0)) for k in range(is_open, 2)]
    return F, w, bcs, {0: (0, 1 - RELAXED), 2: (1, 0.5 + 0 * TIMES)}


FORMS = [species, vector_of_species, zener, brinkman]


def error_and_work(form, seed):
    """The worst relative error of a mass, the steps, and Newton's iterations. Seed 0 has no units,
    and the odd ones have only the extremes.
    """
    exponents = np.random.default_rng(seed).uniform(-12, 12, (2, 4)) * (seed > 0)
    units = 10.0 ** (12 * np.sign(exponents) if seed % 2 else exponents)
    F, w, bcs, masses = form(units)
    found = fh.solve_form(F, w, TIMES, bcs)
    errors = [found.mass[:, k] / units[0, part] / mass - 1 for k, (part, mass) in masses.items()]
    return float(np.abs(errors).max()), found.info["steps"], found.info["iterations"]


if __name__ == "__main__":
    found = {f.__name__: [error_and_work(f, int(seed)) for seed in sys.argv[1:]] for f in FORMS}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
