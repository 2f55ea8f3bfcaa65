"""Submeshes as domains, on any number of ranks. A rank may own none of their cells."""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import fracdiff_homog as fh

sys.path.append(str(Path(__file__).parents[1]))
from flows import THROUGH, block, darcy_flux

warnings.filterwarnings("ignore", "Through the mesh")
square, times = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12), fh.TimeGrid(1.0)
whole = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
whole.interpolate(lambda x: x[0])


def within(width, height, x):
    return (x[0] < width + 0.01) & (x[1] < height + 0.01)


for width, height in (0.5, 1), (1 / 6, 1 / 6):
    cells = mesh.locate_entities(square, 2, partial(within, width, height))
    part, area = mesh.create_submesh(square, 2, cells)[0], width * height
    V = fem.functionspace(part, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 1
    found = fh.solve_form((fh.caputo(u, 1) + u) * v * ufl.dx, u, [1.0])
    assert_allclose(found.mass, area / np.e, rtol=2e-3)
    own = fh.solve_subdiffusion(V, 1 + u, 0.5, times, initial=u)
    assert_allclose(own.mass, area / np.e, rtol=2e-3)

    closed = fh.Problem(
        domain=part, medium=1 + u, alpha=1, initial=whole, boundary={"rest": fh.Flux()}
    )
    found = fh.solve(closed, times, probes={"corner": [0, 0]})
    assert_allclose([found.mass / area, found.curves["corner"]], width / 2, rtol=1e-6)
    found.write_xdmf("u.xdmf")
    assert fh.errors(found, fh.Solution.read_xdmf("u.xdmf")).rel_l2 < 1e-12
    with pytest.raises(fh.InputError, match="does not reach"):
        replace(closed, domain=square)

    steps, checkpoint = fh.TimeGrid(0.01, 4), fh.Checkpoint(f"{height}.h5", 0)
    first, again = (fh.solve(closed, steps, method="full", checkpoint=checkpoint) for _ in "12")
    assert "resumed_at_step" in again.info and fh.errors(first, again).rel_l2 < 1e-12

    flow = ufl.as_vector([u / u, 0])
    found = fh.solve(replace(closed, velocity=flow, boundary=THROUGH), fh.TimeGrid(20))
    assert_allclose([found.mass / area, found.curves["rate_x1_max"] / height], 1, rtol=1e-6)

    cell = fh.homogenize(fh.Medium.from_mesh(part, {0: 3.0}))
    assert_allclose(np.diag(cell.tensor), 3)

aquifer = fh.Problem(
    domain=square,
    medium=0,
    alpha=1,
    velocity=darcy_flux(square, block),
    dispersivity=0.2,
    stores=[fh.Store(1, rate=1)],
    boundary=THROUGH,
)
first = fh.solve(aquifer, fh.TimeGrid(0.05))
later = fh.solve(replace(aquifer, initial=first.at()), fh.TimeGrid(0.05))
assert_allclose([first.mass / 0.05, later.mass / 0.1], 1, rtol=1e-3)
