"""The correctors χ(x, y) of a graded medium, with the methods of a periodic `CorrectorField`."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

from ...exceptions import InputError
from ...media import Graded
from ...plumbing.parallel import Comm, together
from ...plumbing.types import Array
from .chebyshev import ChebyshevBox, Point, group_by_box


@dataclass(frozen=True, eq=False)
class GradedCorrectorField:
    medium: Graded
    _boxes: list[ChebyshevBox]
    _chi: dict[Point, Any]
    """At each x where a cell was solved: χ on the grid of its nodes, or None if it was not kept."""
    _info: dict[str, Any]
    comm: Comm

    def correctors(self) -> list[Array]:
        if next(iter(self._chi.values())) is None:
            raise InputError("This cell solution has no correctors. Leave out correctors=False.")
        return self._stacked

    @cached_property
    def _stacked(self) -> list[Array]:
        """For each box, an array of χ indexed by the cell's node, the direction j and the x."""
        return [np.stack([self._chi[x] for x in box.points], axis=-1) for box in self._boxes]

    def values(self, x: Array, y: Array, derivative: int | None) -> Array:
        """χ_j(x, y), or its derivative along the axis `derivative` of y: shape (points, j).

        It is interpolated in x on the Chebyshev points, and in y by the cell's Lagrange elements.
        """
        stacks = self.correctors()
        degree, shape = self._info["degree"], np.array(self._info["cells"])
        element = np.clip((y * shape).astype(int), 0, shape - 1)
        lagrange = np.linalg.inv(polyvander(np.linspace(0, 1, degree + 1), degree))
        factors = [
            polyval(t, count * polyder(lagrange) if axis == derivative else lagrange)
            for axis, (t, count) in enumerate(zip((y * shape - element).T, shape))
        ]
        chi = np.zeros(y.shape)
        for k, own in group_by_box(self._boxes, x):
            weights = self._boxes[k].weights(x[own])
            for node in itertools.product(range(degree + 1), repeat=len(shape)):
                share = np.prod([factor[i, own] for factor, i in zip(factors, node)], axis=0)
                values = stacks[k][tuple((degree * element[own] + node).T)]
                chi[own] += share[:, None] * np.einsum("njk,nk->nj", values, weights)
        return chi

    def oscillation(self, x: Array, eps: float) -> Array:
        """ε χ_j(x, x/ε), shape (points, j)."""
        y, signs = self.medium.period.fold(x, eps)
        return self.medium.period.scale(eps) * signs * self.values(x, y, None)

    def typical_correctors(self, y: Array) -> Array:
        """χ_j at points of the sample at the middle of the box."""
        return self.values(np.tile(self.medium.bounds.mean(axis=0), (len(y), 1)), y, None)

    def oscillation_gradient(self, x: Array, eps: float) -> Array:
        """∂χ_j/∂y_i at (x, x/ε), shape (points, j, i)."""
        y, signs = self.medium.period.fold(x, eps)
        slopes = np.stack([self.values(x, y, axis) for axis in range(y.shape[1])], axis=2)
        return signs[:, :, None] * signs[:, None, :] * slopes

    def require_medium(self, medium: object) -> None:
        """Refuse a medium other than the one that was homogenized, or a larger box. Collective."""
        ours = self.medium
        if (
            isinstance(medium, Graded)
            and medium.period == ours.period
            and medium.bounds.shape == ours.bounds.shape
        ):
            (low, high), slack = ours.bounds, 1e-9 * np.ptp(ours.bounds, axis=0)
            if np.any(low - medium.bounds[0] > slack) or np.any(medium.bounds[1] - high > slack):
                raise InputError(
                    "The cell solution does not cover the problem's domain. Give homogenize that."
                )
            x = medium.variation.places
            with together(self.comm):
                if all_close(ours.variation.table(x), medium.variation.table(x)):
                    return
        raise InputError(
            f"The cell solution is of another medium ({self._info['medium']}) than the problem's. "
            "Homogenize the problem's medium."
        )


def all_close(ours: Any, theirs: Any) -> bool:
    """Whether two sequences of arrays are equal but for rounding."""
    return all(a.shape == b.shape and np.allclose(a, b, 1e-12, 0) for a, b in zip(ours, theirs))
