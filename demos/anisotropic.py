"""Wavy fibres, far too fine to mesh: solve for u0 alone, then zoom in with the correctors."""

import sys

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

cells = 16 if "--quick" in sys.argv else 64


def kappa(y):
    """Twenty times the conductivity along a direction that swings about 30°."""
    angle = np.pi / 6 + 0.6 * np.sin(2 * np.pi * y[0])
    c, s = np.cos(angle), np.sin(angle)
    return [[1 + 19 * c * c, 19 * c * s], [19 * c * s, 1 + 19 * s * s]]


medium = fh.Medium.from_function(kappa, dim=2)
cell = fh.homogenize(medium, cells=cells)

problem = fh.Problem(
    domain=fh.Box([2.0, 1.0]),
    medium=medium,
    eps=1e-4,
    alpha=0.6,
    # Written as Σ g(t) f(x), a source needs no time steps.
    source=fh.Separable(
        [(lambda t: np.exp(-t), lambda x: np.exp(-40 * ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)))]
    ),
    boundary={"x1_min": fh.Flux(0.02), "x1_max": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)},
)

# Without `steps` the solution is exact in time.
macro = fh.solve_homogenized(problem, cell, fh.TimeGrid(end=10, save=[0.01, 1, 10]), cells=cells)
macro.write_xdmf("results/anisotropic/homogenized.xdmf")
macro.plot(1, "results/anisotropic/homogenized.png")

# U1 is a formula, so it can be looked at anywhere: here on 4 × 4 of the 200 million periods.
corrected = fh.first_order(macro, cell)
corrected.window([1.2, 0.5], [1.2004, 0.5004]).write_xdmf("results/anisotropic/window.xdmf")
flux = corrected.flux([1.2, 0.5], t=1)

if MPI.COMM_WORLD.rank == 0:
    angle = np.degrees(np.arctan2(*cell.principal_axes[0][::-1]))
    print(f"κ* =\n{cell.tensor}\nIt conducts best at {angle:.1f}°.")
    print(f"The flux at (1.2, 0.5) and t = 1 is {flux[:, 0]}.")
