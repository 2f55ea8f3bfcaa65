"""The stores of the model with memory,  ∂^α v_k = λ_k (u − v_k) − k v_k + (s_k/β_k) f.

Each v_k is one more layer of values on the nodes, with its capacity lumped there. So the pencil
stays symmetric, and a shifted system reduces to one of u's size with another diagonal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..meshes import reference
from ..meshes.coordinates import measure
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..plumbing import compat, jit
from ..plumbing.linear import LinearSolver
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from .forms import Material
from .loads import Survey, VolumeLoad

Assemble = Callable[..., Array]


@dataclass(frozen=True)
class ZoneStores:
    """λ_k, β_k and s_k on some cells."""

    cells: Array
    rates: Array
    capacities: Array
    sources: Array


class Stores:
    """Its arrays have a row for each layer, and a column for each owned node. Collective."""

    def __init__(
        self,
        space: Space,
        material: Material,
        zones: Sequence[ZoneStores],
        reaction: Any,
        survey: Survey | None,
        times: Sequence[float],
    ) -> None:
        self._zones = [(z, _Lumping(space, material, z.cells, survey, times)) for z in zones]
        self.capacities = np.vstack([np.outer(z.capacities, own.weights) for z, own in self._zones])
        self.rates = np.concatenate([zone.rates for zone in zones])
        rows = [own.at_nodes("reaction", reaction) for z, own in self._zones for _ in z.rates]
        self.reaction = np.maximum(rows, 0.0)

    def initial(self, on_mesh: Assemble) -> Assemble:
        return self._extended(on_mesh, lambda zone: zone.capacities)

    def source(self, on_mesh: Assemble) -> Assemble:
        return self._extended(on_mesh, lambda zone: zone.sources)

    def _extended(self, on_mesh: Assemble, shares: Callable[[ZoneStores], Array]) -> Assemble:
        def assemble(name: str, f: Any, *time: float) -> Array:
            layers = [np.outer(shares(z), own.load(name, f, *time)) for z, own in self._zones]
            return np.vstack([on_mesh(name, f, *time), *layers]).ravel()

        return assemble


class _Lumping:
    """A nodal quadrature on some cells, with weights in proportion to ∫ φ_i² on each.

    They are positive for any element. On boxes of degree 2 this is Simpson's rule.
    """

    def __init__(
        self,
        space: Space,
        material: Material,
        cells: Array,
        survey: Survey | None,
        times: Sequence[float],
    ) -> None:
        self._space, self._quadrature = space, Quadrature(space)
        fill(
            inside := Quadrature(space, centres=True).coefficient(), slice(space.cell_count), cells
        )
        self._inside = material.weight * inside
        self._consistent = VolumeLoad(self._quadrature, self._inside, survey, times)
        points, weights = self._quadrature.rule
        squares = weights @ reference.basis(space.element, points) ** 2
        shares = np.outer(space.geometry.volumes * cells, squares / squares.sum())
        lumped = space.summed(np.bincount(space.dofmap.ravel(), shares.ravel(), space.local))
        lumped = (lumped * measure(material.coordinates, space.points[:, 0]))[: space.owned]
        sums = self._consistent("", 1.0)
        self.weights = lumped * np.divide(*total(space.comm, np.array([sums.sum(), lumped.sum()])))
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
