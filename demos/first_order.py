"""The paper's first experiment, from the cell problem to the error of U1."""

import sys

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

cells = 128 if "--quick" in sys.argv else 512

# The medium is κ on the unit cell. Functions take points as DOLFINx does, in shape (3, n).
medium = fh.Medium.from_function(
    lambda y: 10 + np.sin(2 * np.pi * y[0] * y[1] * (1 - y[0]) * (1 - y[1])), dim=2
)

# The cell problem gives κ* and the correctors. Its mesh is one period of the fine mesh.
cell = fh.homogenize(medium, cells=cells // 8)

problem = fh.Problem(
    domain=fh.Box([1.0, 1.0]),
    medium=medium,
    eps=1 / 8,
    alpha=0.9,
    initial=lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]),
)
times = fh.TimeGrid(end=1.0, steps=100, save=[0.1, 0.5, 1.0])

# u0 does not oscillate, so a coarse mesh would do. On the fine one, mesh errors cancel in u − U1.
macro = fh.solve_homogenized(problem, cell, times, cells=cells, degree=1)
fine = fh.solve_fine(problem, times, cells=cells)
corrected = fh.first_order(macro, cell)

# Every rank takes part in computing; only one prints.
without, with_corrector = fh.errors(fine, macro), fh.errors(fine, corrected)
if MPI.COMM_WORLD.rank == 0:
    print(f"κ* = {cell.tensor[0, 0]:.6f}\nu − u0\n{without}\nu − U1\n{with_corrector}")

fine.write_xdmf("results/first_order/fine.xdmf")
corrected.on(fine).write_xdmf("results/first_order/first_order.xdmf")
