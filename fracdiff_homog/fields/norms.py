"""The L² norm and the H¹ seminorm of finite element fields."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .. import jit
from .._types import Array
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space


class Norms:
    """Norms over the `open_cells`, or over the whole mesh. Collective."""

    def __init__(self, space: Space, open_cells: Array | None) -> None:
        self._comm, self._u = space.comm, fem.Function(space.V)
        cells = Quadrature(space, centres=True)
        u, inside = self._u, cells.coefficient()
        fill(inside, slice(space.cell_count), 1.0 if open_cells is None else open_cells)
        self._l2 = jit.form(inside * u * u * cells.dx, self._comm)
        self._h1 = jit.form(inside * ufl.dot(ufl.grad(u), ufl.grad(u)) * cells.dx, self._comm)

    def l2(self, values: Array) -> float:
        return self._norm(self._l2, values)

    def h1_semi(self, values: Array) -> float:
        return self._norm(self._h1, values)

    def _norm(self, square: fem.Form, values: Array) -> float:
        # Scaled, so that the square of a solution that has decayed far does not underflow.
        scale = self._comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)
        self._u.x.array[:] = values / (scale or 1.0)
        return scale * math.sqrt(jit.integrate(square, self._comm))
