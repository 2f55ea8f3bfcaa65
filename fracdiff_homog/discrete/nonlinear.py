"""Forms whose coefficient is a function of t and u, given by NumPy at the Gauss points.

To UFL the coefficient and its derivative in u are only data, so another law compiles no new form.
"""

from collections.abc import Callable
from dataclasses import dataclass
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
from ..plumbing.parallel import anywhere, largest, together
from ..plumbing.types import Array
from ..problem.value_range import ValueRange
from .matrices import VectorAssembler

Law = Callable[..., Array]
"""(t, u) ↦ a coefficient, for u with a row of Gauss points for each cell. One that is `subdivided`
also takes (t, u, x), for u at other points x."""

# The step of the difference quotient for a law's slope, relative to u and to its largest value.
_STEP, _LEAST_STEP = 1e-6, 1e-12


class InvalidValue(ArithmeticError):
    """A law has no valid value at some u on this rank. The text says which."""


class NonlinearForm:
    """`form`(coefficient, u, v), which adds to the left-hand side. Collective.

    If it `is_storage`, it stands under the derivative in time. What its negative adds to the mass
    is counted as the `output`. A law with jumps in x is integrated on the pieces of cells that
    `subdivided` gives for each time.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        law: Law,
        form: Callable[[Any, Any, Any], ufl.Form],
        shape: tuple[int, ...] = (),
        *,
        uses_u: bool = True,
        uses_t: bool = False,
        is_storage: bool = False,
        output: Output | None = None,
        subdivided: Callable[[float], Subdivision | None] | None = None,
    ) -> None:
        self._space = space = quadrature.space
        self._law, self._uses_u, self.uses_t = law, uses_u, uses_t
        self.is_storage, self.output = is_storage, output
        self._subdivided = None if subdivided is None else lru_cache(maxsize=1)(subdivided)
        self._basis = reference.basis(space.element, quadrature.places).T
        self._u, self._factor = fem.Function(space.V), fem.Constant(space.mesh, 1.0)
        self._value, self._slope = quadrature.coefficient(shape), quadrature.coefficient(shape)
        self._rows = self._value.function_space.dofmap.list[: space.cell_count].ravel()
        if np.array_equal(self._rows, np.arange(len(self._rows))):  # As a rule, and far quicker.
            self._rows = slice(len(self._rows))
        residual = form(self._value, self._u, ufl.TestFunction(space.V))
        slopes = {self._value: self._slope}
        jacobian = ufl.derivative(residual, self._u, ufl.TrialFunction(space.V), slopes)
        self._vector = VectorAssembler(jit.form(residual, space.comm), space.V)
        self._jacobian = jit.form(
            self._factor * ufl.algorithms.expand_derivatives(jacobian), space.comm
        )

    def vector(self, t: float, u: Array) -> Array:
        """On the owned nodes, for u on all nodes."""
        self._set(t, u, self._value, self._law)
        return self._vector()

    def new_matrix(self) -> PETSc.Mat:
        return compat.create_matrix(self._jacobian)

    def add_jacobian(self, matrix: PETSc.Mat, factor: float, t: float, u: Array) -> None:
        least_step = _LEAST_STEP * (largest(self._space.comm, u) or 1.0)

        def slope(t: float, at: Array, *x: Array) -> Array:
            step = np.maximum(_STEP * np.abs(at), least_step)
            rise = self._law(t, at + step, *x) - self._law(t, at - step, *x)
            return (rise.T / (2 * step.T)).T

        self._set(t, u, self._value, self._law)
        if self._uses_u:
            self._set(t, u, self._slope, slope)
        self._factor.value = factor
        compat.assemble_matrix(self._jacobian, matrix)

    def _set(self, t: float, u: Array, coefficient: fem.Function, law: Law) -> None:
        self._u.x.array[:] = u
        fault, shape = None, (-1, *coefficient.ufl_shape)
        pieces = self._subdivided(t if self.uses_t else 0.0) if self._subdivided else None
        with together(self._space.comm):
            try:
                values = law(t, at := u.take(self._space.dofmap) @ self._basis)
                if pieces is not None and len(pieces.cells):
                    on_pieces = law(t, pieces.interpolated(at), callables.padded(pieces.points))
                    values = np.array(values)
                    values[pieces.cells] = pieces.projected(on_pieces)
                coefficient.x.array.reshape(shape)[self._rows] = values.reshape(shape)
            except InvalidValue as error:
                fault = str(error)
        if anywhere(self._space.comm, fault):
            raise OutOfRange(next(each for each in self._space.comm.allgather(fault) if each))


@dataclass(frozen=True)
class Mirror:
    """Continues a law by reflection, beyond the values of u for which it was meant.

    Finite elements overshoot a little at a steep front. There u^0.7 would have no value, κ = u
    would be negative, and Langmuir's isotherm might pass its pole.
    """

    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0

    @classmethod
    def around(cls, values: ValueRange, is_valid: Callable[[Array], Array]) -> "Mirror":
        """`is_valid` gives the mask of the good ones among values of u that lead away from it."""
        distances = values.scale * np.r_[0, 1e-9, np.linspace(0, 1, 65)[1:]]
        low = values.low
        if low > 0 and is_valid(np.linspace(low, 0, 65)).all():  # Sinks can take u down to 0.
            low = 0.0
        edges = []
        for end, sign in ((low, -1), (values.high, 1)):
            invalid = distances[1:][~is_valid(end + sign * distances)[1:]]
            distance = invalid.min(initial=np.inf)
            if distance == distances[1]:
                distance = 0.0
            elif values.is_driven:  # u may really go there, so the law has to hold as it is.
                distance = np.inf
            edges.append(end + sign * distance / 2)
        return cls(edges[0], edges[1], values.scale)

    def even(self, law: Callable[[Array], Array], u: Array) -> Array:
        if self.low == -np.inf and self.high == np.inf:
            return law(u)
        return law(np.clip(2 * np.clip(u, self.low, self.high) - u, self.low, self.high))

    def odd(self, law: Callable[[Array], Array], u: Array) -> Array:
        """It keeps the slope, so that an isotherm still rises and a sink still stops."""
        inside = np.clip(u, self.low, self.high)
        if np.array_equal(inside, u):
            return law(u)
        return 2 * law(inside) - self.even(law, u)

    def excess(self, u: Array) -> float:
        """How far these values go beyond it, as a share of the range of u."""
        beyond = np.abs(u - np.clip(u, self.low, self.high)).max(initial=0.0)
        return float(beyond / max(self.scale, np.abs(u).max(initial=0.0)))
