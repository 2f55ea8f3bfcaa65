"""Coefficients given by their values at quadrature points.

Forms see such a coefficient only as data, so no formula, α, ε or Δt ever needs a new compilation.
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
    """The rule for data in elements of this degree.

    It has degree + 2 points a direction (3 × 3 for Q1), and degree + 1 in 3-D, where memory counts
    and the order of convergence is the same.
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
            reference.ufl_cellwise_constant(kind, shape)
            if self.centres
            else reference.ufl_at_gauss_points(kind, self.degree, shape)
        )
        key = ("coefficient", self.centres, self.degree, shape)
        return fem.Function(self.space.derived(key, lambda V: fem.functionspace(V.mesh, element)))

    def batches(self) -> Iterator[tuple[slice, Array]]:
        """Runs of cells, each with its points."""
        for cells in chunks(self.space.cell_count, CHUNK):
            yield cells, self.space.geometry.map(self.places, cells)


def fill(coefficient: fem.Function, cells: slice, values: Array | float) -> None:
    """Set a coefficient at the points of a batch."""
    dofmap, shape = coefficient.function_space.dofmap, coefficient.ufl_shape
    coefficient.x.array.reshape(-1, *shape)[dofmap.list[cells].ravel()] = values


def radial_weight(coordinates: str, radius: Any) -> Any:
    """The volume that a unit of the mesh stands for, at a radius given by NumPy or by UFL."""
    if coordinates == CARTESIAN:
        return 1.0
    return 2 * math.pi * radius if coordinates == CYLINDRICAL else 4 * math.pi * radius**2
