"""A medium that is periodic in time too, κ(x/ε, t/η): a wave of κ travels through it."""

import sys

from mpi4py import MPI

import numpy as np

import fracdiff_homog as fh


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def kappa(y, tau):
    """It has the period 1 both in y = x/ε and in τ = t/η."""
    return 0.05 * (1 + 0.9 * np.sin(2 * np.pi * (y[0] - tau)))


alpha, medium = 0.6, fh.Medium.pulsing(kappa, dim=1)

# κ* depends on ρ = ε²/η^α, which compares the time to cross a period with that of a pulse. A slow
# wave acts as a frozen one, with the harmonic mean. A quick one acts as its mean over time.
tensors = {
    rho: fh.homogenize(medium, alpha=alpha, rho=rho).tensor[0, 0]
    for rho in (0, 0.05, 0.5, 5, np.inf)
}
for rho, tensor in tensors.items():
    say(f"ρ = {rho:4}: κ*/⟨κ⟩ = {tensor / 0.05:.4f}")

# So the fine solution tends to one u0 only if η shrinks along with ε, at a fixed ρ.
rho, times, masses = 0.5, fh.TimeGrid(end=0.25, accuracy=0.01), {}
cell = fh.homogenize(medium, alpha=alpha, rho=rho)
for periods in [4] if "--quick" in sys.argv else [4, 6, 8]:
    problem = fh.Problem(
        domain=fh.Box([1.0]),
        medium=medium,
        alpha=alpha,
        eps=1 / periods,
        eta=(rho * periods**2) ** (-1 / alpha),
        initial=lambda x: np.sin(np.pi * x[0]),
    )
    macro = fh.solve_homogenized(problem, cell, times, cells=64)
    fine = fh.solve_fine(problem, times, cells=16 * periods, degree=2)  # Steps through each pulse.
    masses[periods] = fine.mass[0], macro.mass[0]
    plain, corrected = (fh.errors(fine, each) for each in (macro, fh.first_order(macro, cell)))
    say(
        f"ε = 1/{periods}: mass {fine.mass[0]:.4f}, of u0 {macro.mass[0]:.4f}; "
        f"H¹ error of u0 {plain.rel_h1_semi[0]:.1%}, of U1 {corrected.rel_h1_semi[0]:.1%}"
    )
