"""Varied periodic problems that are small enough for a fine solve, on matched meshes."""

from dataclasses import dataclass

import numpy as np

import fracdiff_homog as fh

CLOSED = {"rest": fh.Flux(0.0)}
UPTAKE = {"initial": 0.0, "boundary": {"x1_min": fh.Dirichlet(1.0), **CLOSED}}


@dataclass
class Case:
    problem: fh.Problem
    times: fh.TimeGrid
    cells: int

    def cell(self):
        return fh.homogenize(self.problem.medium, self.cells, scheme="q1", estimate=False)

    def fine(self):
        counts = np.rint(np.divide(self.problem.domain.size, self.problem.eps) * self.cells)
        return fh.solve_fine(self.problem, self.times, counts.astype(int).tolist())

    def homogenized(self, **options):
        return fh.solve_homogenized(self.problem, self.cell(), self.times, **options)


def case(medium, eps, alpha=0.8, times=(0.01, 0.1, 1, 10), cells=16, size=None, **data):
    domain = fh.Box(size or [1.0] * medium.dim)
    data = {"initial": 1.0} | data
    problem = fh.Problem(domain=domain, medium=medium, eps=eps, alpha=alpha, **data)
    return Case(problem, fh.TimeGrid(times[-1], save=times), cells)


def shifted_square(kappa, shift=0.25):
    def inside(y):
        return (np.abs((y[:2] + shift) % 1 - 0.5) < 0.25).all(axis=0)

    return fh.Medium.from_function(lambda y: np.where(inside(y), kappa, 1.0), sampling="centre")


def dead_ends():
    """A cross of channels, with a pocket behind a narrow throat that winds through the cell."""
    pores = np.zeros((16, 16), dtype=int)
    pores[[0, 15]] = pores[:, [0, 15]] = 1
    pores[2, 1:14] = pores[2:5, 13] = pores[4, 2:14] = pores[4:7, 2] = pores[6:14, 2:14] = 1
    return fh.Medium.from_image(pores, {0: 0, 1: 1.0})


def hill(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def wave(y):
    return np.exp(1.5 * np.sin(2 * np.pi * y[0]) + np.cos(2 * np.pi * y[1]))


def varied():
    heavy = fh.Medium.square({"kappa": 1e-3, "capacity": 5}, 1.0)
    grains = fh.Medium.from_image(np.random.default_rng(3).random((16, 16)) < 0.75, {0: 0, 1: 1.0})
    walled = np.ones((8, 8), dtype=int)
    walled[3] = 0
    return {
        "a blocked direction": case(fh.Medium.from_image(walled, {0: 0, 1: 1.0}), 1 / 8, cells=8),
        "slow inclusions": case(fh.Medium.square(1e-5, 1), 1 / 8),
        "contrast 1000": case(fh.Medium.square(1e-3, 1), 1 / 16),
        "contrast 100": case(fh.Medium.square(1e-2, 1), 1 / 8),
        "contrast 3": case(fh.Medium.square(1 / 3, 1), 1 / 16),
        "quick inclusions": case(fh.Medium.square(1e3, 1), 1 / 16),
        "cut slow inclusions": case(shifted_square(1e-4, 0.5), 1 / 8),
        "cut quick inclusions": case(shifted_square(100.0), 1 / 8),
        "touching holes": case(shifted_square(0.0, 0.125), 1 / 8, **UPTAKE),
        "smooth data": case(fh.Medium.from_function(wave), 1 / 8, 0.5, initial=hill),
        "a source": case(heavy, 1 / 8, initial=0.0, source=1.0),
        "dead ends": case(dead_ends(), 1 / 8, 1, (0.01, 0.1, 0.5, 2)),
        "random pores": case(grains, 1 / 8, 0.7, **UPTAKE),
        "a film": case(shifted_square(0.01), 1 / 8, boundary={"rest": fh.Transfer(3.0)}),
        "a laminate": case(fh.Medium.laminate([1, 0.05], dim=1), 1 / 12, 0.6, cells=64, **UPTAKE),
        "an early front": case(
            fh.Medium.laminate([1, 0.01], dim=1), 1 / 20, 1, (1e-4, 1e-2, 1), 256, **UPTAKE
        ),
        "a period cut short": case(
            fh.Medium.laminate([{"kappa": 1, "capacity": 5}, 1], dim=1), 1 / 6.5, cells=64
        ),
        "a weak wave": case(
            fh.Medium.from_function(lambda y: 10 + np.sin(2 * np.pi * y[0])), 1 / 16
        ),
        "cubes": case(fh.Medium.square(1e-3, 1, 1 / 8, dim=3), 1 / 4, cells=8),
        "micrometres": case(
            fh.Medium.square(1e-16, 1e-12), 1e-5, 0.9, (1e2, 1e3, 1e4, 1e5), size=[8e-5, 4e-5]
        ),
    }
