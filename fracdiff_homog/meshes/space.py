"""A scalar Lagrange space, with what the rest of the package asks of it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
import ufl
from dolfinx import fem, la

from .. import _compat, jit
from .._types import Array
from ..exceptions import InputError
from ..parallel import chunks
from . import elements, reference
from .data import CHUNK, MeshData
from .locate import INSIDE, Locator


class Space:
    """Wraps the DOLFINx function space `V`.

    Arrays "on the nodes" have an entry for each of this rank's nodes, ghosts last, like a
    Function's. Arrays "on the cells" cover the cells that this rank owns.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        _require_double(V.mesh)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.dim: int = self.mesh.topology.dim
        if self.mesh.geometry.dim != self.dim:
            raise InputError(
                f"The mesh is {self.dim}-D but lies in {self.mesh.geometry.dim}-D space. "
                f"Create it with gdim={self.dim}."
            )
        self.element = V.ufl_element().basix_element
        self.degree: int = self.element.degree
        self.index_map = V.dofmap.index_map
        self.owned: int = self.index_map.size_local
        self.local: int = self.owned + self.index_map.num_ghosts
        self.size: int = self.index_map.size_global
        self.cell_count: int = self.mesh.topology.index_map(self.dim).size_local
        self.dofmap: Array = V.dofmap.list[: self.cell_count]
        self.for_coefficients: dict[object, fem.FunctionSpace] = {}
        """The spaces that quadratures have built on this mesh."""
        self.geometry = MeshData(
            self.mesh.ufl_domain().ufl_coordinate_element().basix_element,
            np.ascontiguousarray(self.mesh.geometry.x[:, : self.dim]),
            _compat.geometry_dofmap(self.mesh)[: self.cell_count],
        )

    @classmethod
    def on(cls, mesh: Any, degree: int) -> "Space":
        _require_double(mesh)
        return cls(fem.functionspace(mesh, elements.lagrange(mesh.topology.cell_type.name, degree)))

    @property
    def cell_ids(self) -> Array:
        """Each cell's number in the input, which does not depend on the number of ranks."""
        return np.asarray(self.mesh.topology.original_cell_index[: self.cell_count], dtype=np.int64)

    @cached_property
    def points(self) -> Array:
        """The positions of the nodes."""
        points = np.empty((self.local, self.dim))
        everywhere = MeshData(
            self.geometry.element, self.geometry.points, _compat.geometry_dofmap(self.mesh)
        )
        for part in chunks(len(everywhere.cells), CHUNK):
            points[self.V.dofmap.list[part].ravel()] = everywhere.map(self.element.points, part)
        return points

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole mesh. Collective."""
        return np.array([self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)])

    @cached_property
    def _boxes(self) -> Array:
        points = self.geometry.points
        box = [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        return np.array(self.comm.allgather(box))

    @cached_property
    def widest(self) -> Array:
        """The largest extent of any cell along each axis. Collective."""
        widths = self.geometry.widest()
        self.comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)
        return widths

    def function(self, values: Array, name: str = "u") -> fem.Function:
        function = fem.Function(self.V, name=name)
        function.x.array[:] = values
        return function

    @cached_property
    def _exchange(self) -> la.Vector:
        return la.vector(self.index_map)

    def with_ghosts(self, values: Array) -> Array:
        """An array on the nodes from its owned entries. Collective."""
        self._exchange.array[: self.owned] = values[: self.owned]
        self._exchange.scatter_forward()
        return self._exchange.array.copy()

    def summed(self, values: Array) -> Array:
        """For each node, the sum of what all ranks hold for it. Collective."""
        self._exchange.array[:] = values
        self._exchange.scatter_reverse(la.InsertMode.add)
        return self.with_ghosts(self._exchange.array)

    def marked(self, nodes: Array) -> Array:
        """The mask of the nodes that any rank lists. Collective."""
        flags = np.zeros(self.local)
        flags[nodes.ravel()] = 1
        return self.summed(flags) > 0

    def global_numbers(self) -> Array:
        return np.r_[np.arange(*self.index_map.local_range), self.index_map.ghosts]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.geometry)

    def evaluate(
        self, fields: Array, points: Array, gradient: bool = False, cells: Array | None = None
    ) -> tuple[Array, Array]:
        """Fields, one a column, at this rank's points, wherever in the mesh those lie. Collective.

        Returns the values (points, fields), or the gradients (points, fields, dim), and the mask
        of the points that lie in the mesh, and there in one of the `cells` if that mask is given.
        Points just outside take the value on the boundary; those far outside, 0.
        """
        fields, margin = np.ascontiguousarray(fields), self.widest
        if gradient:  # It jumps between cells, so take the same side on any number of ranks.
            points = points + 1e-7 * margin * np.sqrt([2, 7, 19])[: self.dim]
        shape = (fields.shape[1], self.dim) if gradient else (fields.shape[1],)
        values, inside = np.zeros((len(points), *shape)), np.zeros(len(points), dtype=bool)
        nearest = np.full(len(points), np.inf)
        for part in chunks(len(points), 4 * CHUNK, self.comm):
            asked = [
                part.start + np.flatnonzero(_within(points[part], low - margin, high + margin))
                for low, high in self._boxes
            ]
            questions = self.comm.alltoall([points[which] for which in asked])
            answers = [self._answer(fields, question, gradient, cells) for question in questions]
            for which, answer in zip(asked, self.comm.alltoall(answers)):
                if answer is not None:
                    better = answer[0] < nearest[which]
                    for into, given in zip((nearest, inside, values), answer):
                        into[which[better]] = given[better]
        return values, inside

    def _answer(
        self, fields: Array, points: Array, gradient: bool, mask: Array | None
    ) -> tuple[Array, Array, Array] | None:
        if not len(points):
            return None
        cells, places, distances = self._locator(points)
        inside = distances <= INSIDE * self._locator.reach
        if mask is not None:
            inside &= mask[cells]
        nodes = self.dofmap[cells]
        starts = np.arange(len(points) + 1) * nodes.shape[1]

        def combine(weights: Array) -> Array:
            entries = (weights.ravel(), nodes.ravel(), starts)
            return scipy.sparse.csr_array(entries, shape=(len(points), self.local)) @ fields

        if not gradient:
            return distances, inside, combine(reference.basis(self.element, places))
        slopes = reference.basis_gradients(self.element, places)
        slopes = slopes @ self._locator.inverse_jacobians(cells, places)
        return distances, inside, np.stack([combine(s) for s in slopes.transpose(2, 0, 1)], axis=2)

    def gradients_at(self, places: Array) -> Callable[[Array, slice], Array]:
        """(field, cells) ↦ its gradient at these reference points: (cells, points, dim)."""
        u = fem.Function(self.V)
        gradient = jit.expression(ufl.grad(u), places, self.comm)

        def evaluate(values: Array, cells: slice) -> Array:
            u.x.array[:] = values
            which = np.arange(*cells.indices(self.cell_count), dtype=np.int32)
            found = gradient.eval(self.mesh, which) if len(which) else np.empty(0)
            return found.reshape(len(which), len(places), self.dim)

        return evaluate


def _require_double(mesh: Any) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates, and the solvers need double "
            "precision. Create it with dtype=np.float64."
        )


def _within(points: Array, low: Array, high: Array) -> Array:
    return ((points >= low) & (points <= high)).all(axis=1)
