"""The parts of a system that are nonlinear or vary in time, and those among them that are forms.

A form's coefficient is given by NumPy at the Gauss points. To UFL it and its derivative in u are
only data, so another law compiles no new form.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..fields.curves import Output
from ..fractional.evolution import OutOfRange
from ..meshes import reference
from ..meshes.adaptive import Subdivision
from ..meshes.quadrature import Quadrature
from ..plumbing import callables, compat, jit
from ..plumbing.parallel import Comm, anywhere, together
from ..plumbing.types import Array
from .matrices import VectorAssembler
from .reach import Reach
from .tables import Knots
from .unknowns import Unknowns


class InvalidValue(ArithmeticError):
    """A law has no valid value at some u on this rank. The text says which."""


class NonlinearPart(ABC):
    """It adds a vector to the left-hand side. Collective."""

    is_storage = False
    """Whether it stands under the derivative in time."""
    uses_t = is_linear = False
    output: Output | None = None
    """The curve that counts what its negative adds to the mass. Without one, it only moves mass."""
    graph: tuple[Knots, Array] | None = None
    """If it takes a law at the nodes: its knots, and the mask of those among the owned nodes."""

    @abstractmethod
    def vector(self, t: float, u: Array) -> Array:
        """On the owned nodes, for u on all nodes."""

    @abstractmethod
    def add_jacobian(
        self, matrix: PETSc.Mat, unknowns: Unknowns, factor: float, t: float, u: Array
    ) -> None:
        """Add its derivative in u, times a factor, to a matrix on the unknowns."""

    def free(self) -> None:
        """Free any matrices."""
        return


class PointLaw:
    """(t, u) ↦ a coefficient, for u with a row of Gauss points for each cell. Collective.

    A `function` with jumps in x also takes (t, u, x), and is projected from the pieces of cells
    that `subdivided` gives for each time.
    """

    def __init__(
        self,
        comm: Comm,
        function: Callable[..., Array],
        uses_t: bool,
        subdivided: Callable[[float], Subdivision | None] | None = None,
    ) -> None:
        self._comm, self.function, self.uses_t = comm, function, uses_t
        self._subdivided = None if subdivided is None else lru_cache(maxsize=1)(subdivided)

    def __call__(self, t: float, u: Array, instead: Callable[..., Array] | None = None) -> Array:
        function, fault = instead or self.function, None
        pieces = self._subdivided(t if self.uses_t else 0.0) if self._subdivided else None
        with together(self._comm):
            try:
                values = function(t, u)
                if pieces is not None and len(pieces.cells):
                    points, values = callables.padded(pieces.points), np.array(values)
                    on_pieces = function(t, pieces.interpolated(u), points)
                    values[pieces.cells] = pieces.projected(on_pieces)
            except InvalidValue as error:
                fault = str(error)
        if anywhere(self._comm, fault):
            raise OutOfRange(next(each for each in self._comm.allgather(fault) if each))
        return values


class NonlinearForm(NonlinearPart):
    """`form`(coefficient, u, v). Its law is asked within the `reach`, unless it does not use u."""

    def __init__(
        self,
        quadrature: Quadrature,
        law: PointLaw,
        form: Callable[[Any, Any, Any], ufl.Form],
        reach: Reach | None,
        shape: tuple[int, ...] = (),
        output: Output | None = None,
    ) -> None:
        self._space = space = quadrature.space
        self._law, self._reach, self.uses_t, self.output = law, reach, law.uses_t, output
        self._basis = reference.basis(space.element, quadrature.places).T
        self._u = fem.Function(space.V)
        self._value, self._slope = quadrature.coefficient(shape), quadrature.coefficient(shape)
        self._rows = self._value.function_space.dofmap.list[: space.cell_count].ravel()
        if np.array_equal(self._rows, np.arange(len(self._rows))):  # As a rule, and far quicker.
            self._rows = slice(len(self._rows))
        residual = form(self._value, self._u, ufl.TestFunction(space.V))
        slopes = {self._value: self._slope}
        jacobian = ufl.derivative(residual, self._u, ufl.TrialFunction(space.V), slopes)
        self._vector = VectorAssembler(jit.form(residual, space.comm), space.V)
        self._jacobian = jit.form(ufl.algorithms.expand_derivatives(jacobian), space.comm)

    def vector(self, t: float, u: Array) -> Array:
        self._set(t, u, self._value)
        return self._vector()

    def add_jacobian(
        self, matrix: PETSc.Mat, unknowns: Unknowns, factor: float, t: float, u: Array
    ) -> None:
        self._set(t, u, self._value)
        if (reach := self._reach) is not None:

            def slope(t: float, at: Array, *x: Array) -> Array:
                return reach.slope(lambda u: self._law.function(t, u, *x), at)

            self._set(t, u, self._slope, slope)
        whole = compat.assemble_matrix(self._jacobian)
        whole.assemble()
        reduced = unknowns.reduce(whole)
        matrix.axpy(factor, reduced, PETSc.Mat.Structure.SUBSET)
        reduced.destroy()

    def _set(
        self, t: float, u: Array, coefficient: fem.Function, law: Callable[..., Array] | None = None
    ) -> None:
        self._u.x.array[:], shape = u, (-1, *coefficient.ufl_shape)
        values = self._law(t, u.take(self._space.dofmap) @ self._basis, law)
        coefficient.x.array.reshape(shape)[self._rows] = values.reshape(shape)
