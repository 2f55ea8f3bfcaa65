"""The L² norm and the H¹ seminorm of finite element fields."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..meshes import reference
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import CHUNK
from ..meshes.quadrature import Quadrature, fill, radial_weight
from ..meshes.space import Space
from ..plumbing import jit
from ..plumbing.parallel import chunks
from ..plumbing.types import Array


class Norms:
    """Norms over the `open_cells` or the whole mesh, with any `factors` by cell. Collective."""

    def __init__(
        self, space: Space, open_cells: Array | None, coordinates: str, factors: Array | None = None
    ) -> None:
        self._coordinates, self._factors = coordinates, factors
        self._space, self._open_cells = space, open_cells

    def l2(self, values: Array) -> float:
        return self._norm(values, gradient=False)

    def h1_semi(self, values: Array) -> float:
        return self._norm(values, gradient=True)

    def _norm(self, values: Array, gradient: bool) -> float:
        space, comm = self._space, self._space.comm
        cells_alike = space.grid is not None and self._coordinates == CARTESIAN
        square = self._square_on_grid if cells_alike and self._factors is None else self._square
        # Scale the values to 1, or the square of a strongly decayed solution would underflow.
        scale = comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)
        return scale * math.sqrt(square(values / (scale or 1.0), gradient))

    def _square_on_grid(self, values: Array, gradient: bool) -> float:
        """The squared norm on a uniform grid, without a form.

        All cells are equal, so one small matrix maps any cell's nodal values to √w u, or to √w ∇u,
        at its Gauss points with weights w.
        """
        space = self._space
        assert space.grid is not None
        places, weights = reference.gauss(space.geometry.kind, 2 * space.degree)
        if gradient:
            shapes = reference.basis_gradients(space.element, places) / space.grid.widths
        else:
            shapes = reference.basis(space.element, places)[:, :, None]
        roots = np.sqrt(weights * space.grid.widths.prod())
        matrix = np.hstack([root * shape for root, shape in zip(roots, shapes)])
        nodes = space.dofmap if self._open_cells is None else space.dofmap[self._open_cells]
        parts = (values.take(nodes[cells]) @ matrix for cells in chunks(len(nodes), CHUNK))
        return space.comm.allreduce(sum(float(np.vdot(part, part)) for part in parts))

    def _square(self, values: Array, gradient: bool) -> float:
        """The squared norm on any mesh, by assembling a form."""
        space, comm = self._space, self._space.comm

        def build(V: fem.FunctionSpace) -> tuple[fem.Function, fem.Function, fem.Form]:
            cells = Quadrature(space, centres=True)
            u, inside = fem.Function(V), cells.coefficient()
            weight = radial_weight(self._coordinates, ufl.SpatialCoordinate(V.mesh)[0])
            dx = cells.dx if self._coordinates == CARTESIAN else Quadrature(space).dx
            square = ufl.dot(ufl.grad(u), ufl.grad(u)) if gradient else u * u
            return u, inside, jit.form(weight * inside * square * dx, comm)

        u, inside, form = space.derived(("norm", gradient, self._coordinates), build)
        counted = 1.0 if self._open_cells is None else self._open_cells
        squares = 1.0 if self._factors is None else self._factors**2
        fill(inside, slice(space.cell_count), counted * squares)
        u.x.array[:] = values
        return jit.integrate(form, comm)
