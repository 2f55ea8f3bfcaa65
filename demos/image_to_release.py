"""From a voxel image to its effective tensor, and on to a release curve."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import fracdiff_homog as fh

size = 16 if "--quick" in sys.argv else 64
folder, comm = Path("results/image_to_release"), MPI.COMM_WORLD

# In place of a CT scan: smoothed noise, of which the lowest 45% is pore (0) and the rest grain.
if comm.rank == 0:
    folder.mkdir(parents=True, exist_ok=True)
    noise = gaussian_filter(np.random.default_rng(1).random((size,) * 3), size / 24)
    grains = noise > np.quantile(noise, 0.45)
    tifffile.imwrite(folder / "scan.tif", 255 * grains.astype(np.uint8))
comm.barrier()

# A scan is not periodic, so mirror it. κ = 0 makes the grains impermeable.
medium = fh.Medium.from_image(folder / "scan.tif", {0: 1.0, "1:255": 0.0}, sides="mirror")
cell = fh.homogenize(medium, correctors=False)

# A full slab drains through one face. Its mass is all we want, so ε is not needed.
times = fh.TimeGrid(end=1e3, save=np.geomspace(1e-3, 1e3, 31))
figure = Figure(layout="constrained")
axes = figure.subplots()
for alpha in (1.0, 0.7, 0.4):
    problem = fh.Problem(
        domain=fh.Box([1.0, 1.0, 1.0]),
        medium=medium,
        alpha=alpha,
        initial=1.0,
        boundary={"x1_min": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)},
    )
    # Nothing varies along x2 and x3, so one element across will do.
    slab = fh.solve_homogenized(problem, cell, times, cells=[256, 1, 1])
    released = 1 - slab.mass / cell.capacity
    axes.semilogx(slab.times, released, label=f"α = {alpha:g}")

if comm.rank == 0:
    print(f"{medium.description}\nporosity {cell.porosity:.3f}, open {cell.open_porosity:.3f}")
    for i in range(3):
        print(f"{cell.lower[i, i]:.4f} ≤ κ*_{i + 1}{i + 1} ≤ {cell.upper[i, i]:.4f}")
    axes.set(xlabel="t", ylabel="share released")
    axes.legend()
    figure.savefig(folder / "release.png")
    print(f"The release curves are in {folder / 'release.png'}.")
