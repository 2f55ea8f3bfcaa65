"""Laws that are taken at the nodes, so that Newton's method assembles no form."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from ..fields.curves import Output
from ..meshes import reference
from ..meshes.quadrature import Quadrature
from ..meshes.space import Space
from ..plumbing.linear import Product
from ..plumbing.types import Array
from .nonlinear import NonlinearPart, PointLaw
from .tables import Knots, Polyline, interval_of
from .unknowns import Unknowns


class NodalLaw(NonlinearPart):
    """A y(u): a matrix that is assembled once, times a law at the nodes of some `cells`.

    `tabulated` gives y from t and the knots, or raises `OutOfRange` on all ranks.
    """

    def __init__(
        self,
        space: Space,
        matrix: PETSc.Mat,
        cells: Array,
        knots: Knots,
        tabulated: Callable[[float, Array], Array],
        *,
        uses_t: bool = False,
        is_storage: bool = False,
    ) -> None:
        self.uses_t, self.is_storage, self._owned = uses_t, is_storage, space.owned
        self.graph = knots, space.marked(space.dofmap[cells])[: space.owned]
        self._product, self._knots = Product(matrix), knots
        self._table = lru_cache(maxsize=1)(
            lambda t, _: Polyline.through(knots(), tabulated(t, knots()))
        )
        self._reduced: list[PETSc.Mat] = []
        """The matrix on the unknowns, and room for it with its columns scaled."""

    def table(self, t: float) -> Polyline:
        return self._table(t if self.uses_t else 0.0, len(self._knots()))

    def vector(self, t: float, u: Array) -> Array:
        return self._product(self.table(t)(u[: self._owned]))

    def add_jacobian(
        self, matrix: PETSc.Mat, unknowns: Unknowns, factor: float, t: float, u: Array
    ) -> None:
        if not self._reduced:
            reduced = unknowns.reduce(self._product.matrix.copy())
            self._reduced, self._slopes = [reduced, reduced.copy()], reduced.createVecRight()
        (reduced, scaled), same = self._reduced, PETSc.Mat.Structure.SAME
        self._slopes.array[:] = self.table(t).slope(u[unknowns.nodes])
        reduced.copy(scaled, same).diagonalScale(R=self._slopes)
        matrix.axpy(factor, scaled, same)

    def free(self) -> None:
        for matrix in (self._product.matrix, *self._reduced):
            matrix.destroy()


class LumpedSource(NonlinearPart):
    """−(w f(x, t, u_i), φ_i): f keeps its course in x, and takes u from the test function's node.

    Between two knots it is linear in u. `weights` are w times those of the Gauss points.
    """

    def __init__(
        self, quadrature: Quadrature, weights: Array, law: PointLaw, knots: Knots, output: Output
    ) -> None:
        self._space = space = quadrature.space
        self.uses_t, self.output = law.uses_t, output
        self.graph = knots, np.ones(space.owned, dtype=bool)
        self._law, self._knots, self._weights = law, knots, weights
        self._basis = reference.basis(space.element, quadrature.places).T

    def _integrals(self, t: float, u: Array) -> Array:
        space, weights = self._space, self._weights
        by_cell = [
            (self._law(t, np.broadcast_to(u[nodes, None], weights.shape)) * weights) @ basis
            for nodes, basis in zip(space.dofmap.T, self._basis)
        ]
        return -space.assembled(np.transpose(by_cell))[: space.owned]

    def _value_and_slope(self, t: float, u: Array) -> tuple[Array, Array]:
        knots, owned = self._knots(), slice(self._space.owned)
        k = interval_of(knots, u)
        low, high = knots[k], knots[k + 1]
        below = self._integrals(t, low)
        slope = (self._integrals(t, high) - below) / (high - low)[owned]
        return below + slope * (u - low)[owned], slope

    def vector(self, t: float, u: Array) -> Array:
        return self._value_and_slope(t, u)[0]

    def add_jacobian(
        self, matrix: PETSc.Mat, unknowns: Unknowns, factor: float, t: float, u: Array
    ) -> None:
        diagonal = matrix.createVecLeft()
        diagonal.array[:] = factor * unknowns.restrict(self._value_and_slope(t, u)[1])
        matrix.setDiagonal(diagonal, addv=True)
