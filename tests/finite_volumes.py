"""An independent solver for nonlinear 1-D problems, which shares no code with the package.

Cell-centred finite volumes. In time, Grünwald's formula with Richardson's extrapolation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

U = np.unique(np.r_[0, np.geomspace(1e-24, 1e-3, 6000), np.linspace(1e-3, 1, 20_000)])
SHAPES = {"cartesian": (0, 1.0), "cylindrical": (1, 2 * np.pi), "spherical": (2, 4 * np.pi)}


@dataclass
class Column:
    """On 0 < x < 1, in layers of equal thickness, with u between 0 and 1.

    Without a flow x = 0 is closed, and x = 1 has the value. With one, that is what flows in at 0.
    The value is 1 − `initial` until the time `pulse`, and `initial` from then on.
    """

    alpha: float
    kappas: list
    isotherms: list
    factor: Callable
    source: Callable
    velocity: float
    coordinates: str
    initial: float
    pulse: float

    def value(self, t):
        return 1 - self.initial if t <= self.pulse * (1 + 1e-12) else self.initial


class Cells:
    """The unknown p runs along the graphs of u, θ and the potential, so none is steep in it."""

    def __init__(self, column, count):
        self.column, (power, scale), even = (
            column,
            SHAPES[column.coordinates],
            np.linspace(0, 1, count + 1),
        )
        bunched = even - 0.9 * np.sin(4 * np.pi * even) / (4 * np.pi)
        faces = even if column.velocity else bunched
        self.volumes = scale * np.diff(faces ** (power + 1)) / (power + 1)
        self.layers = np.array_split(np.arange(count), len(column.kappas))
        halves = np.diff(faces) / 2 / np.repeat(column.kappas, count // len(column.kappas))
        self.conductances = scale * faces[1:] ** power / (halves + np.r_[halves[1:], 0])
        self.shares = halves[1:] / (halves[1:] + halves[:-1])
        potential = np.r_[0, np.cumsum(column.factor((U[1:] + U[:-1]) / 2) * np.diff(U))]
        self.potential = potential[-1]
        self.tables = [
            np.array([U, theta(U), potential, column.source(U)]) for theta in column.isotherms
        ]
        self.graphs = [(table[:3] / table[:3, -1:]).sum(axis=0) for table in self.tables]

    def laws(self, p, along):
        """u, θ, the potential and the source, and their slopes, where `along` each table is p."""
        values, slopes = np.empty((2, 4, len(p)))
        for cells, table, x in zip(self.layers, self.tables, along):
            k = np.searchsorted(x[1:-1], p[cells])
            slopes[:, cells] = (table[:, k + 1] - table[:, k]) / (x[k + 1] - x[k])
            values[:, cells] = table[:, k] + slopes[:, cells] * (p[cells] - x[k])
        return values, slopes

    def gains(self, value, u, _, potential, source):
        q = self.column.velocity
        inner = self.conductances[:-1] * -np.diff(potential)
        inner += q * (self.shares * u[:-1] + (1 - self.shares) * u[1:])
        last = q * u[-1] if q else self.conductances[-1] * (potential[-1] - value * self.potential)
        return source - np.diff(np.r_[q * value, inner, last]) / self.volumes

    def by_grunwald(self, times, steps):
        alpha, width, p = (
            self.column.alpha,
            times[-1] / steps,
            np.full(len(self.volumes), 3 * self.column.initial),
        )
        weights = np.cumprod(1 - (alpha + 1) / np.arange(1, steps + 1))[::-1].copy()
        start, changes = self.laws(p, self.graphs)[0][1], np.zeros((steps + 1, len(p)))
        for n in range(1, steps + 1):
            known, value = start - weights[-n:] @ changes[:n], self.column.value(n * width)
            for iteration in range(2000):
                values, slopes = self.laws(p, self.graphs)
                residual = values[1] - known - width**alpha * self.gains(value, *values)
                update = linalg.solve_banded((1, 1), self.jacobian(slopes, width**alpha), residual)
                p = p - update.clip(-0.5, 0.5) * (1 if iteration < 30 else 0.3)
                if np.abs(update).max() < 1e-8:
                    break
            else:
                raise ArithmeticError("The reference's Newton iteration has failed.")
            changes[n] = values[1] - start
        return (start + changes[np.rint(times / width).astype(int)]) @ self.volumes

    def jacobian(self, slopes, sigma):
        """By its bands. The gains are linear in the laws, so three sweeps give all the columns."""
        bands, count = np.zeros((3, slopes.shape[1])), slopes.shape[1]
        for first in range(3):
            own = np.arange(count) % 3 == first
            change = np.pad(own * slopes[1] - sigma * self.gains(0, *(own * slopes)), 1)
            bands[:, own] = [change[k : count + k][own] for k in range(3)]
        return bands


def masses(column, times, cells=600, steps=400):
    """The times and the pulse must be multiples of times[-1]/`steps`."""
    grid, steps = Cells(column, cells), steps * (3 if column.velocity else 1)
    coarse, fine = (grid.by_grunwald(times, n) for n in (steps, 2 * steps))
    return 2 * fine - coarse
