"""Ordinary diffusion through slow phases looks anomalous: the apparent α of a release curve."""

import sys

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh

THICKNESS, PERIOD = 1e-3, 2e-5
voxels = 3 if "--quick" in sys.argv else 12

# Four grains in a quick matrix. Each has a tenth of the κ of the last, and half its capacity.
grain = np.pad(np.ones((2 * voxels,) * 2, dtype=int), voxels // 3)
grains = {k + 1: {"kappa": 1e-16 * 10.0**-k, "capacity": 2 * 2.0**-k} for k in range(4)}
medium = fh.Medium.from_image(np.kron([[1, 2], [3, 4]], grain), {0: 1e-10} | grains)

# A full film drains through one face, with α = 1.
sides = {"x1_max": fh.Dirichlet(0.0), "rest": fh.Flux(0.0)}
composite = fh.Problem(
    domain=fh.Box([THICKNESS, THICKNESS]),
    medium=medium,
    eps=PERIOD,
    alpha=1,
    initial=1.0,
    boundary=sides,
)
cell, times = fh.homogenize(medium, estimate=False), np.geomspace(1e2, 1e6, 17)


# What an experimenter would fit: a uniform film, of unknown order.
def film(order, D):
    uniform = fh.Medium.from_function(D, dim=1)
    box = fh.Box([THICKNESS])
    return fh.Problem(domain=box, medium=uniform, alpha=order, initial=1.0, boundary=sides)


orders, noise = {}, np.random.default_rng(0).normal(0, 0.005, len(times))
for model in ("classical", "memory"):
    u0 = fh.solve_homogenized(composite, cell, fh.TimeGrid(1e6, save=times), [64, 1], model=model)
    release = fh.Measurement(times, u0.curves["fraction"] + noise, curve="fraction")
    result = fh.fit(
        film,
        f"results/apparent_order/{model}",
        data=release,
        vary={"order": (0.2, 1), "D": (1e-14, 1e-6)},
        overwrite=True,
    )
    orders[model] = result.values["order"]

if MPI.COMM_WORLD.rank == 0:
    print(f"With the grains at equilibrium, the release has α = {orders['classical']:.2f}.")
    print(f"With their memory, it seems to have α = {orders['memory']:.2f}.")
    print("Open results/apparent_order/memory/report.html for the figures.")
