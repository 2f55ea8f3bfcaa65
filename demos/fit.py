"""α and κ from films of two thicknesses at once, and what a Fickian fit would have forecast.

The "measurements" are made here, from the series solution with α = 0.7 and κ = 2e-12 m²/s^α.
"""

from mpi4py import MPI

import numpy as np
from pymittagleffler import mittag_leffler

import fracdiff_homog as fh

DAY = 86400.0
times = np.geomspace(600, 2 * DAY, 12)
noise = np.random.default_rng(0)


def measure(thickness):
    """The percentage released, with a burst of 5% and noise of 0.5%."""
    roots = (np.arange(200) + 0.5) * np.pi
    decays = mittag_leffler(-np.outer(times**0.7, 2e-12 * (roots / thickness) ** 2), 0.7, 1.0)
    return 5 + 95 * (1 - decays.real @ (2 / roots**2)) + noise.normal(0, 0.5, len(times))


# The model is a function from parameters to a problem: a film that is open on one face.
def film(order, D, thickness):
    return fh.Problem(
        domain=fh.Box([thickness]),
        medium=D,
        alpha=order,
        initial=1.0,
        boundary={"x1_min": fh.Flux(0.0), "x1_max": fh.Dirichlet(0.0)},
    )


# Each set says what was measured, and which parameters are its own. The burst is no part of the
# problem, so changing it costs no solve.
data = [
    fh.Measurement(
        times,
        measure(thickness),
        curve="burst + (100 - burst) * fraction",
        parameters={"thickness": thickness},
        name=f"the film of {1e6 * thickness:.0f} µm",
    )
    for thickness in (100e-6, 250e-6)
]

# The bounds of D span eight decades, and no start is needed.
result = fh.fit(
    film,
    "results/fit",
    data=data,
    vary={"order": (0.2, 1), "D": (1e-16, 1e-8), "burst": (0, 20)},
    forecast=[2 * DAY, 7 * DAY, 30 * DAY],
    overwrite=True,
)
if MPI.COMM_WORLD.rank == 0:
    print(result)
    print("Open results/fit/report.html for the figures.")
