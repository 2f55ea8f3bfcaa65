"""Sweeps that keep all their results and then use them, as a script for any number of ranks."""

import gc
import sys

import numpy as np
import ufl
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.plumbing import jit
from fracdiff_homog.plumbing.parallel import WORLD

count = int(sys.argv[1])
if WORLD.rank == 1:
    gc.set_threshold(50)  # The ranks must not count on collecting their garbage in step.

media = [fh.Medium.laminate([1, 2 + i], dim=1) for i in range(count)]
cells = [fh.homogenize(medium, 4) for medium in media]


def steady(i):
    """u = x on (0, 1 + i), which every mesh holds exactly."""
    line = {"initial": lambda x: x[0], "boundary": {"rest": fh.Dirichlet(lambda x: x[0])}}
    problem = fh.Problem(domain=fh.Box([1 + i]), medium=media[i], eps=1, alpha=0.5, **line)
    return fh.solve_homogenized(problem, cells[i], fh.TimeGrid(1.0), 4)


solutions = [steady(i) for i in range(4)]
V, mesh, dx = solutions[0].function_space, solutions[1].mesh, ufl.dx(solutions[2].mesh)
on_one_rank = solutions[3].at() if WORLD.rank == 0 else solutions[3].at().name
solutions += [steady(i) for i in range(4, count)]
approximations = [fh.first_order(u, cell) for u, cell in zip(solutions, cells)]

assert solutions[0].at().function_space is V
assert solutions[1].mesh is mesh
assert_allclose(jit.integrate(jit.form(solutions[2].at() * dx, WORLD), WORLD), 9 / 2)

for i, (u, cell, U1) in list(enumerate(zip(solutions, cells, approximations)))[:: 1 + count // 100]:
    length = 1 + i
    # χ is a zigzag of mean 0 whose slope is κ*/κ − 1, and κ* is the harmonic mean.
    peak = (2 * (2 + i) / (3 + i) - 1) / 4
    assert_allclose(u.mass, [length**2 / 2])
    assert_allclose(u.l2, [np.sqrt(length**3 / 3)])
    assert_allclose(u.evaluate([0.5]), [0.5])
    assert_allclose(U1.evaluate([0.5]), [0.5 + peak])
    assert_allclose(fh.errors(u, solutions[-1]).rel_l2, 0, atol=1e-9)
    assert_allclose(jit.integrate(jit.form(u.at() * ufl.dx, WORLD), WORLD), length**2 / 2)
    (chi,) = cell.correctors
    assert_allclose(jit.integrate(jit.form(chi**2 * ufl.dx, WORLD), WORLD), peak**2 / 3)

solutions[5].write_xdmf("kept.xdmf")
assert_allclose(fh.Solution.read_xdmf("kept.xdmf").evaluate([2.5]), [2.5])
on_V = [fh.solve_subdiffusion(V, 1.0, 0.5, fh.TimeGrid(1.0), initial=2.0) for _ in range(count)]
assert_allclose([u.l2 for u in on_V], 2)
assert on_V[0].function_space is V
