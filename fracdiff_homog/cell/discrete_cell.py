"""The cell on a finite element mesh, for the cell problem and for the cell's memory."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..discrete.coefficients import Coefficients, sampled
from ..media import conductivity
from ..media.layouts import Layout, PhaseLayout, Shape
from ..media.period import Period
from ..meshes.data import uniform_grid
from ..meshes.distribute import distribute
from ..meshes.quadrature import Quadrature, fill
from ..plumbing.parallel import Comm, largest
from ..plumbing.types import Array
from .constraints.nitsche import Nitsche
from .constraints.sides import CellSides


class DiscreteCell:
    """A mesh of the cell without its solid and its sealed pores, with κ and c on it. Collective.

    κ is divided by its largest entry, `kappa_scale`. The matrix is then of order 1, like the
    diagonal entries that dolfinx_mpc gives to its slave nodes.
    """

    def __init__(
        self, layout: Layout, period: Period, shape: Shape, degree: int, comm: Comm
    ) -> None:
        if isinstance(layout, PhaseLayout):
            is_open = layout.pores(period.mirror).open.ravel()
            self.mesh = layout.mesh().subset(is_open)
            self.space = distribute(self.mesh, degree, comm)
            quadrature = Quadrature(self.space, centres=True)
            phase = layout.index.ravel()[is_open][self.space.cell_ids]
            kappa = _elementwise(quadrature, layout.phases.kappa[phase])
            capacity = _elementwise(quadrature, layout.phases.capacity[phase])
        else:
            self.mesh = uniform_grid(layout.size, shape)
            self.space = distribute(self.mesh, degree, comm)
            quadrature = Quadrature(self.space)
            kappa, capacity = sampled(quadrature, layout.sample, quadrature)[:2]
        self.kappa_scale = largest(comm, kappa.x.array)
        kappa.x.array[:] /= self.kappa_scale
        self._kappa_values = kappa.x.array.reshape(-1, *kappa.ufl_shape)
        self.coefficients = Coefficients(kappa, capacity, 1.0, quadrature.dx, quadrature.dx)
        self.sides = CellSides(layout, period)
        self.nitsche: Nitsche | None = None
        """The terms that join opposite sides, if their meshes do not match."""
        if self.sides.nonmatching_seams:
            self.nitsche = Nitsche(self.sides, self.space, self.kappa_scale)

    @cached_property
    def contrast(self) -> float:
        """The largest diagonal entry of κ over the least positive one. Collective."""
        entries = np.diagonal(conductivity.as_matrices(self._kappa_values, 1), axis1=1, axis2=2)
        least = float(entries.min(initial=1.0, where=entries > 0))
        return 1 / self.space.comm.allreduce(least, MPI.MIN)

    def kappa_on_elements(self) -> Array:
        """The magnitude of the unscaled κ at one point of each element, for pictures."""
        first_points = self.coefficients.kappa.function_space.dofmap.list[:, 0]
        return self.kappa_scale * conductivity.magnitude(self._kappa_values[first_points])


def _elementwise(quadrature: Quadrature, values: Array) -> fem.Function:
    """The coefficient that has one of these values on each of this rank's elements."""
    coefficient = quadrature.coefficient(values.shape[1:])
    fill(coefficient, slice(len(values)), values)
    return coefficient
