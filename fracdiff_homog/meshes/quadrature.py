"""Quadrature in cells, and coefficients that are given by their values at its points.

To a form such a coefficient is only data, so a new formula, α, ε or Δt needs no new compilation.
"""

import math
from collections.abc import Iterator
from typing import Any

import ufl
from dolfinx import fem

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import reference
from .coordinates import CARTESIAN, CYLINDRICAL
from .data import CHUNK
from .space import Space


def gauss_degree(dim: int, degree: int) -> int:
    """The degree of the Gauss rule that integrates data on elements of this degree.

    The rule has degree + 2 points in each direction, 3 × 3 for Q1. In 3-D it has degree + 1, which
    saves memory and keeps the order of convergence.
    """
    return 2 * degree + (0 if dim == 3 else 2)


class Quadrature:
    """The points at which data are sampled: Gauss points, or with `centres` one for each cell."""

    def __init__(self, space: Space, centres: bool = False) -> None:
        self.space, self.centres = space, centres
        self.degree = 2 * space.degree if centres else gauss_degree(space.dim, space.degree)
        self.dx = ufl.Measure("dx", space.mesh, metadata={"quadrature_degree": self.degree})
        self.rule = reference.gauss(space.geometry.kind, self.degree)
        self.places = space.geometry.middle if centres else self.rule[0]

    def coefficient(self, shape: tuple[int, ...] = ()) -> fem.Function:
        """A new coefficient, zero until it is filled. Collective."""
        kind = self.space.geometry.kind
        element = (
            reference.ufl_discontinuous(kind, 0, shape or None)
            if self.centres
            else reference.ufl_at_gauss_points(kind, self.degree, shape)
        )
        key = ("coefficient", self.centres, self.degree, shape)
        return fem.Function(self.space.derived(key, lambda V: fem.functionspace(V.mesh, element)))

    def as_ufl(self, values: Array) -> fem.Function:
        """From the values at each cell's points, or from one for each cell. Collective."""
        shape = values.shape[2:]
        coefficient = Quadrature(self.space, centres=values.shape[1] == 1).coefficient(shape)
        fill(coefficient, slice(self.space.cell_count), values.reshape(-1, *shape))
        return coefficient

    def batches(self) -> Iterator[tuple[slice, Array]]:
        """Consecutive slices of this rank's cells, each with the positions of its points."""
        for cells in chunks(self.space.cell_count, CHUNK):
            yield cells, self.space.geometry.map(self.places, cells)


def fill(coefficient: fem.Function, cells: slice, values: Array | float) -> None:
    """Set a coefficient's values at the points of one of `Quadrature.batches`."""
    dofmap, shape = coefficient.function_space.dofmap, coefficient.ufl_shape
    coefficient.x.array.reshape(-1, *shape)[dofmap.list[cells].ravel()] = values


def radial_weight(coordinates: str, radius: Any) -> Any:
    """The weight in the volume element: 1, 2πr or 4πr². `radius` is an array or UFL."""
    if coordinates == CARTESIAN:
        return 1.0
    return 2 * math.pi * radius if coordinates == CYLINDRICAL else 4 * math.pi * radius**2
