"""The L² norm and the H¹ seminorm of finite element fields."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .. import jit
from .._types import Array
from ..meshes.coordinates import CARTESIAN, measure
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space


class Norms:
    """Norms over the `open_cells`, or over the whole mesh. Collective."""

    def __init__(self, space: Space, open_cells: Array | None, coordinates: str) -> None:
        self._coordinates = coordinates
        self._space, self._inside = space, 1.0 if open_cells is None else open_cells

    def l2(self, values: Array) -> float:
        return self._norm("l2", lambda u: u * u, values)

    def h1_semi(self, values: Array) -> float:
        return self._norm("h1_semi", lambda u: ufl.dot(ufl.grad(u), ufl.grad(u)), values)

    def _norm(self, name: str, square: Callable[[fem.Function], Any], values: Array) -> float:
        space, comm = self._space, self._space.comm

        def build(V: fem.FunctionSpace) -> tuple[fem.Function, fem.Function, fem.Form]:
            cells = Quadrature(space, centres=True)
            u, inside = fem.Function(V), cells.coefficient()
            weight = measure(self._coordinates, ufl.SpatialCoordinate(V.mesh)[0])
            dx = cells.dx if self._coordinates == CARTESIAN else Quadrature(space).dx
            return u, inside, jit.form(weight * inside * square(u) * dx, comm)

        u, inside, form = space.derived((name, self._coordinates), build)
        fill(inside, slice(space.cell_count), self._inside)
        # Scaled, so that the square of a solution that has decayed far does not underflow.
        scale = comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)
        u.x.array[:] = values / (scale or 1.0)
        return scale * math.sqrt(jit.integrate(form, comm))
