"""Random slabs and boxes in random units, that fill or empty through some of their sides."""

from dataclasses import dataclass

import numpy as np

import fracdiff_homog as fh

import closed_forms


@dataclass
class Draw:
    problem: fh.Problem
    cell: fh.CellSolution
    rates: list
    full: float
    """The mass at u = 1."""
    fills: bool

    def time(self, tau):
        """The time at which the quickest direction has κ t^α / L² = τ."""
        return (np.asarray(tau) / max(self.rates)) ** (1 / self.problem.alpha)

    def exact(self, times):
        """The mass, and its change since t = 0."""
        left, remaining = self.full * np.array(
            closed_forms.box(self.rates, self.problem.alpha, times)
        )
        return (left, left) if self.fills else (remaining, -left)


def draw(rng, dim):
    size = 10 ** rng.uniform(-8.5, 3.5) * 10 ** rng.uniform(-0.5, 0.5, dim)
    kappa, capacity = (
        10 ** rng.uniform(-24, 5) * 10 ** rng.uniform(-0.5, 0.5, dim),
        rng.uniform(0.1, 9),
    )
    faces, fills = rng.integers(0, 3, dim), bool(rng.integers(2))
    faces[rng.integers(dim)] = rng.integers(1, 3)
    sides = {"rest": fh.Flux(0.0)}
    for axis, count in enumerate(faces):
        for end in rng.permutation(["min", "max"])[:count]:
            sides[f"x{axis + 1}_{end}"] = fh.Dirichlet(float(fills))
    medium = fh.Medium.from_function(np.diag(kappa), dim, capacity=capacity)
    problem = fh.Problem(
        domain=fh.Box(size),
        medium=medium,
        alpha=min(1.0, rng.uniform(0.2, 1.15)),
        initial=float(not fills),
        boundary=sides,
    )
    rates = (kappa / capacity * (faces / size) ** 2)[faces > 0].tolist()
    return Draw(problem, fh.homogenize(medium, 1), rates, capacity * size.prod(), fills)
