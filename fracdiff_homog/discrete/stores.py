"""The values v_k of stores: one more layer on the nodes for each, with lumped capacities."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..meshes import reference
from ..meshes.quadrature import Quadrature, fill, radial_weight
from ..meshes.space import Space
from ..plumbing import compat, jit
from ..plumbing.linear import LinearSolver
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from ..problem.restart import Restart
from .coefficients import Coefficients, StoreRates
from .loads import Assemble, VolumeLoad
from .sampling import Sampler


class StoreLayers:
    """Its arrays have a row for each store, and a column for each owned node. Collective."""

    def __init__(self, space: Space, coefficients: Coefficients, sampler: Sampler) -> None:
        self._on_cells = partial(_Lumping, space, coefficients, sampler=sampler)
        self._zones: list[tuple[StoreRates, _Lumping]] = []

    def add(self, cells: Array, stores: Sequence[StoreRates]) -> None:
        """More stores, on the cells of this mask."""
        lumping = self._on_cells(cells)
        self._zones += [(each, lumping) for each in stores]

    @property
    def capacities(self) -> Array:
        rows = [np.outer(stores.capacities, lumping.weights) for stores, lumping in self._zones]
        return np.vstack(rows)

    @property
    def rates(self) -> Array:
        return np.concatenate([stores.rates for stores, _ in self._zones])

    @property
    def is_fractional(self) -> Array:
        """The mask of the rows that stand for a store of fractional order."""
        return np.concatenate([[each.is_fractional] * len(each.rates) for each, _ in self._zones])

    def at_nodes(self, name: str, f: Any) -> Array:
        """The projection of a number or a function of x."""
        rows = [(lumping.at_nodes(name, f), len(stores.rates)) for stores, lumping in self._zones]
        return np.vstack([np.tile(row, (count, 1)) for row, count in rows])

    def with_capacities(self, on_mesh: Assemble) -> Assemble:
        """Extends a load on u to the stores, with the factor β_k for each.

        The user's stores come last, and those of a `Restart` have values of their own.
        """
        level = self._extended(on_mesh, lambda stores: stores.capacities)

        def assemble(name: str, f: Any) -> Array:
            if not isinstance(f, Restart):
                return level(name, f)
            amounts = level(name, f.field).reshape(1 + len(self.rates), -1)
            for row, (stores, lumping), values in zip(
                amounts[::-1], self._zones[::-1], f.store_values[::-1]
            ):
                row[:] = stores.capacities[0] * lumping.load(name, values)
            return amounts.ravel()

        return assemble

    def with_sources(self, on_mesh: Assemble) -> Assemble:
        """The same with the factor s_k."""
        return self._extended(on_mesh, lambda stores: stores.sources)

    def _extended(self, on_mesh: Assemble, factors: Callable[[StoreRates], Array]) -> Assemble:
        def assemble(name: str, f: Any, *time: float) -> Array:
            layers = [
                np.outer(factors(stores), lumping.load(name, f, *time))
                for stores, lumping in self._zones
            ]
            return np.vstack([on_mesh(name, f, *time), *layers]).ravel()

        return assemble


class _Lumping:
    """A nodal quadrature on some cells, with weights in proportion to ∫ φ_i² on each.

    They are positive for any element. On boxes of degree 2 this is Simpson's rule.
    """

    def __init__(
        self,
        space: Space,
        coefficients: Coefficients,
        cells: Array,
        sampler: Sampler,
    ) -> None:
        self._space, self._quadrature = space, Quadrature(space)
        inside = Quadrature(space, centres=True).coefficient()
        fill(inside, slice(space.cell_count), cells)
        self._inside = coefficients.weight * inside
        self._consistent = VolumeLoad(self._quadrature, self._inside, sampler)
        points, weights = self._quadrature.rule
        squares = weights @ reference.basis(space.element, points) ** 2
        shares = np.outer(space.geometry.volumes * cells, squares / squares.sum())
        lumped = space.summed(np.bincount(space.dofmap.ravel(), shares.ravel(), space.local))
        lumped = (lumped * radial_weight(coefficients.coordinates, space.points[:, 0]))[
            : space.owned
        ]
        sums = self._consistent("", 1.0)
        self.weights = lumped * np.divide(*total(space.comm, np.array([sums.sum(), lumped.sum()])))
        # Where the weights are ∫ φ_i, the consistent load already is the lumped one.
        self._exact = not anywhere(space.comm, not np.allclose(self.weights, sums, 1e-8, 0))

    def load(self, name: str, f: Any, *time: float) -> Array:
        """The weights times f's projection, with the total that f has."""
        if not callable(f):
            return self.weights * f
        consistent = self._consistent(name, f, *time)
        if self._exact:
            return consistent
        load = self.weights * self._projection.solve(consistent)
        sums = np.array([consistent.sum() - load.sum(), np.abs(load).sum()])
        missing, size = total(self._space.comm, sums)
        return load + np.abs(load) * (missing / size if size else 0.0)

    def at_nodes(self, name: str, f: Any) -> Array:
        load = self.load(name, f)
        return np.divide(load, self.weights, out=np.zeros(len(load)), where=self.weights > 0)

    @cached_property
    def _projection(self) -> LinearSolver:
        u, v = ufl.TrialFunction(self._space.V), ufl.TestFunction(self._space.V)
        form = jit.form(self._inside * u * v * self._quadrature.dx, self._space.comm)
        mass: PETSc.Mat = compat.assemble_matrix(form)
        mass.assemble()  # Jacobi takes 1 for the diagonal of an empty row.
        defaults = {"ksp_type": "cg", "pc_type": "jacobi"}
        return LinearSolver(mass, "the data of the stores", defaults, rtol=1e-13)
