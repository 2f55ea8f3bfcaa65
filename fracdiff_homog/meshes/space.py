"""A scalar Lagrange space, with what the rest of the package asks of it."""

import zlib
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
import ufl
from dolfinx import fem, la

from ..exceptions import InputError, SolverError
from ..plumbing import compat, jit
from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import reference
from .data import CHUNK, MeshData, Tile, UniformGrid
from .lifetime import Handle, Recipe
from .locate import INSIDE, ROUNDING, GridLocator, Locator


class Space:
    """Wraps the DOLFINx function space `V`.

    Arrays "on the nodes" have an entry for each of this rank's nodes, ghosts last, like a
    Function's. Arrays "on the cells" cover the cells that this rank owns.

    It holds plain arrays itself. Given a `recipe` for the mesh, it lets go of `V` when many newer
    spaces have been built; asking for `V` or `mesh` then makes them again, and is collective.
    """

    def __init__(self, V: fem.FunctionSpace, recipe: Recipe | None = None) -> None:
        _require_double(mesh := V.mesh)
        self.dim: int = mesh.topology.dim
        if mesh.geometry.dim != self.dim:
            raise InputError(
                f"The mesh is {self.dim}-D but lies in {mesh.geometry.dim}-D space. "
                f"Create it with gdim={self.dim}."
            )
        self._handle = Handle(V, recipe, partial(_require_numbering, _numbering(V)))
        self.comm = self._handle.group.comm
        self.element = V.ufl_element().basix_element
        self.degree: int = self.element.degree
        nodes, cells = V.dofmap.index_map, mesh.topology.index_map(self.dim)
        self.owned: int = nodes.size_local
        self.local: int = self.owned + nodes.num_ghosts
        self.size: int = nodes.size_global
        self.cell_count: int = cells.size_local
        self.cell_total: int = cells.size_global
        # Copies, because a view keeps its DOLFINx object alive.
        self._first, self._ghosts = nodes.local_range[0], np.array(nodes.ghosts)
        self._dofmap_with_ghosts = np.array(V.dofmap.list)
        self._geometry_with_ghosts = whole = MeshData(
            mesh.ufl_domain().ufl_coordinate_element().basix_element,
            np.array(mesh.geometry.x[:, : self.dim], order="C"),
            np.array(compat.geometry_dofmap(mesh)),
        )
        self.dofmap: Array = self._dofmap_with_ghosts[: self.cell_count]
        self.geometry = MeshData(whole.element, whole.points, whole.cells[: self.cell_count])
        self.cell_ids = np.array(mesh.topology.original_cell_index[: self.cell_count], np.int64)
        """Each cell's number in the input, which does not depend on the number of ranks."""
        self.grid: UniformGrid | None = None
        """Set by the maker of a mesh whose cells are all the same box."""

    @classmethod
    def on(cls, mesh: Any, degree: int) -> "Space":
        """The space on a mesh that cannot be made again, and so is kept."""
        return cls.made_by(lambda: mesh, degree)

    @classmethod
    def made_by(cls, recipe: Recipe, degree: int) -> "Space":
        _require_double(mesh := recipe())
        element = reference.ufl_lagrange(mesh.topology.cell_type.name, degree)
        return cls(fem.functionspace(mesh, element), recipe)

    @property
    def V(self) -> fem.FunctionSpace:
        return self._handle.V

    @property
    def mesh(self) -> Any:
        return self.V.mesh

    @property
    def index_map(self) -> Any:
        return self.V.dofmap.index_map

    def derived[T](self, key: Hashable, build: Callable[[fem.FunctionSpace], T]) -> T:
        """The place to cache any DOLFINx object: `build(V)`, dropped along with V. Collective."""
        return self._handle.derived(key, build)

    @cached_property
    def points(self) -> Array:
        """The positions of the nodes."""
        points, geometry = np.empty((self.local, self.dim)), self._geometry_with_ghosts
        for part in chunks(len(geometry.cells), CHUNK):
            points[self._dofmap_with_ghosts[part].ravel()] = geometry.map(self.element.points, part)
        return points

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper corner of the whole mesh. Collective."""
        return np.array([self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)])

    @cached_property
    def _boxes(self) -> Array:
        axes = self.geometry.points.T
        box = [[x.min(initial=np.inf) for x in axes], [x.max(initial=-np.inf) for x in axes]]
        return np.array(self.comm.allgather(box))

    @cached_property
    def widest(self) -> Array:
        """The largest extent of any cell along each axis. Collective."""
        if self.grid is not None:
            return self.grid.widths
        widths = self.geometry.widest()
        self.comm.Allreduce(MPI.IN_PLACE, widths, MPI.MAX)
        return widths

    def tile(self, lengths: Array) -> Tile | None:
        """A small block that the mesh repeats with the period of these lengths, if it has one."""
        if self.grid is None:
            return None
        return self.grid.tile(lengths, self.cell_ids, min(self.cell_total // 2, 2 * CHUNK))

    def weights(self, rule: tuple[Array, Array], cells: slice) -> Array:
        """The physical weights of a quadrature rule, shape (cells, points)."""
        if self.grid is None:
            return self.geometry.weights(rule, cells)
        return np.tile(self.grid.widths.prod() * rule[1], (len(self.dofmap[cells]), 1))

    def function(self, values: Array, name: str = "u") -> fem.Function:
        function = fem.Function(self.V, name=name)
        function.x.array[:] = values
        return function

    def _exchange(self) -> la.Vector:
        return self.derived("exchange", lambda V: la.vector(V.dofmap.index_map))

    def with_ghosts(self, values: Array) -> Array:
        """An array on the nodes from its owned entries. Collective."""
        if self.comm.size == 1:
            return np.array(values[: self.owned], dtype=float)
        vector = self._exchange()
        vector.array[: self.owned] = values[: self.owned]
        vector.scatter_forward()
        return vector.array.copy()

    def summed(self, values: Array) -> Array:
        """For each node, the sum of what all ranks hold for it. Collective."""
        if self.comm.size == 1:
            return np.array(values, dtype=float)
        vector = self._exchange()
        vector.array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        return self.with_ghosts(vector.array)

    def marked(self, nodes: Array) -> Array:
        """The mask of the nodes that any rank lists. Collective."""
        flags = np.zeros(self.local)
        flags[nodes.ravel()] = 1
        return self.summed(flags) > 0

    def global_numbers(self) -> Array:
        return np.r_[self._first + np.arange(self.owned), self._ghosts]

    @cached_property
    def _locator(self) -> Locator | GridLocator:
        if self.grid is None:
            return Locator(self.geometry)
        return GridLocator(self.geometry, self.grid.widths)

    @cached_property
    def slack(self) -> Array:
        """How far along each axis a point may lie outside, and count as inside. Collective."""
        return INSIDE * self.widest + ROUNDING * np.abs(self.bounds).max(axis=0)

    @cached_property
    def _nudge(self) -> Array:
        """A step along no facet, far above rounding and far below any cell's width. Collective."""
        narrowest = np.full(self.dim, np.inf)
        for part in chunks(self.cell_count, CHUNK):
            widths = np.ptp(self.geometry.points[self.geometry.corners[part].T], axis=0)
            narrowest = np.minimum(narrowest, widths.min(axis=0))
        self.comm.Allreduce(MPI.IN_PLACE, narrowest, MPI.MIN)
        step = np.minimum(1e-7 * self.widest, 1e-5 * narrowest)
        step = np.maximum(step, 4 * ROUNDING * np.abs(self.bounds).max(axis=0))
        return step * np.sqrt([2, 7, 19])[: self.dim]

    def evaluate(
        self, fields: Array, points: Array, gradient: bool = False, cells: Array | None = None
    ) -> tuple[Array, Array]:
        """Fields, one a column, at this rank's points, wherever in the mesh those lie. Collective.

        Returns the values (points, fields), or the gradients (points, fields, dim), and the mask
        of the points that lie in the mesh, and there in one of the `cells` if that mask is given.
        Points just outside take the value on the boundary; those far outside, 0.
        """
        fields, margin = np.ascontiguousarray(fields), self.widest
        # A gradient jumps between cells, so take the same side on any number of ranks.
        nudge, slack = self._nudge if gradient else None, self.slack
        shape = (fields.shape[1], self.dim) if gradient else (fields.shape[1],)
        values, inside = np.zeros((len(points), *shape)), np.zeros(len(points), dtype=bool)
        nearest = np.full(len(points), np.inf)
        for part in chunks(len(points), 4 * CHUNK, self.comm):
            asked = [
                part.start + np.flatnonzero(_within(points[part], low - margin, high + margin))
                for low, high in self._boxes
            ]
            questions = self.comm.alltoall([points[which] for which in asked])
            answers = [self._answer(fields, each, nudge, slack, cells) for each in questions]
            for which, answer in zip(asked, self.comm.alltoall(answers)):
                if answer is not None:
                    tied = (answer[0] == nearest[which]) & answer[1]
                    better = (answer[0] < nearest[which]) | tied
                    for into, given in zip((nearest, inside, values), answer):
                        into[which[better]] = given[better]
        return values, inside & _within(points, self.bounds[0] - slack, self.bounds[1] + slack)

    def _answer(
        self, fields: Array, points: Array, nudge: Array | None, slack: Array, mask: Array | None
    ) -> tuple[Array, Array, Array] | None:
        if not len(points):
            return None
        cells, places, distances = self._locator(points if nudge is None else points + nudge)
        misses = distances
        if nudge is not None:
            places, misses = self._locator.place(points, cells)
        inside = misses <= np.linalg.norm(slack)
        if mask is not None:
            inside &= self._touch(mask, points, cells, places)
        nodes = self.dofmap[cells]
        starts = np.arange(len(points) + 1) * nodes.shape[1]

        def combine(weights: Array) -> Array:
            entries = (weights.ravel(), nodes.ravel(), starts)
            return scipy.sparse.csr_array(entries, shape=(len(points), self.local)) @ fields

        if nudge is None:
            return distances, inside, combine(reference.basis(self.element, places))
        slopes = reference.basis_gradients(self.element, places)
        slopes = slopes @ self._locator.inverse_jacobians(cells, places)
        return distances, inside, np.stack([combine(s) for s in slopes.transpose(2, 0, 1)], axis=2)

    def _touch(self, mask: Array, points: Array, cells: Array, places: Array) -> Array:
        """Which points lie in a cell of the mask, or on its wall though found in the next cell."""
        touch, margins = mask[cells], np.minimum(places, 1 - places).min(axis=1)
        if reference.is_simplex(self.geometry.kind):
            margins = np.minimum(margins, 1 - places.sum(axis=1))
        if len(doubtful := np.flatnonzero(~touch & (margins < 1e-6))) and mask.any():
            touch[doubtful] = Locator(self.geometry.subset(mask))(points[doubtful])[2] == 0
        return touch

    def gradients_at(self, places: Array) -> Callable[[Array, slice], Array]:
        """(field, cells) ↦ its gradient at these reference points: (cells, points, dim)."""
        if self.grid is not None:
            slopes = reference.basis_gradients(self.element, places) / self.grid.widths
            matrix, shape = np.hstack(list(slopes)), (-1, len(places), self.dim)
            return lambda values, cells: (values[self.dofmap[cells]] @ matrix).reshape(shape)
        u = fem.Function(self.V)
        gradient, mesh = jit.expression(ufl.grad(u), places, self.comm), self.mesh

        def evaluate(values: Array, cells: slice) -> Array:
            u.x.array[:] = values
            which = np.arange(*cells.indices(self.cell_count), dtype=np.int32)
            found = gradient.eval(mesh, which) if len(which) else np.empty(0)
            return found.reshape(len(which), len(places), self.dim)

        return evaluate


def _require_double(mesh: Any) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates, and the solvers need double "
            "precision. Create it with dtype=np.float64."
        )


def _numbering(V: fem.FunctionSpace) -> list[int]:
    """Checksums of the order of this rank's cells and nodes."""
    parts = (V.mesh.topology.original_cell_index, V.dofmap.list, V.dofmap.index_map.ghosts)
    return [zlib.crc32(np.ascontiguousarray(part).reshape(-1).data) for part in parts]


def _require_numbering(numbering: list[int], V: fem.FunctionSpace) -> None:
    if V.mesh.comm.allreduce(_numbering(V) != numbering, MPI.LOR):
        raise SolverError(
            "DOLFINx numbered the mesh of an earlier result differently when it was made again. "
            "Keep a reference to that result's function_space from the start."
        )


def _within(points: Array, low: Array, high: Array) -> Array:
    # Axis by axis, because NumPy is slow to reduce along a short last axis.
    return np.all([(a <= x) & (x <= b) for x, a, b in zip(points.T, low, high)], axis=0)
