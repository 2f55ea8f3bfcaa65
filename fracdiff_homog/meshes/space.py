"""A scalar Lagrange space: its nodes and cells as arrays, ghost updates, and point evaluation."""

import zlib
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple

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
from .lifetime import Recipe, SpaceHandle
from .locate import INSIDE, ROUNDING, GridLocator, Locator

# A point this close to a facet, in reference coordinates, may belong to the cell across it too.
_ON_FACET = 1e-6


class _LocalValues(NamedTuple):
    """What one rank finds at some points, in its own cell that is nearest to each."""

    distances: Array
    inside: Array
    values: Array


class Space:
    """Wraps the DOLFINx function space `V`.

    Arrays "on the nodes" have an entry for each of this rank's nodes, ghosts last, like a
    Function's. Arrays "on the cells" cover the cells that this rank owns. There are `owned` nodes
    on this rank, `local` with the ghosts, and `size` on all ranks.

    Given a `recipe` for the mesh, it releases `V` once many newer spaces have been built (see
    lifetime.py). Asking for `V` or `mesh` then rebuilds them, and is collective.
    """

    def __init__(self, V: fem.FunctionSpace, recipe: Recipe | None = None) -> None:
        mesh = V.mesh
        _require_double(mesh)
        self.dim: int = mesh.topology.dim
        if mesh.geometry.dim != self.dim:
            raise InputError(
                f"The mesh is {self.dim}-D but lies in {mesh.geometry.dim}-D space. "
                f"Create it with gdim={self.dim}."
            )
        self._handle = SpaceHandle(V, recipe, partial(_require_numbering, _numbering(V)))
        self.comm = self._handle.group.comm
        self.element = V.ufl_element().basix_element
        self.degree: int = self.element.degree
        nodes, cells = V.dofmap.index_map, mesh.topology.index_map(self.dim)
        self.owned: int = nodes.size_local
        self.local: int = self.owned + nodes.num_ghosts
        self.size: int = nodes.size_global
        self.cell_count: int = cells.size_local
        self.cell_total: int = cells.size_global
        # Copy DOLFINx's arrays, because a view would keep its objects alive after a release.
        self._first, self._ghosts = nodes.local_range[0], np.array(nodes.ghosts)
        self._dofmap_with_ghosts = np.array(V.dofmap.list)
        self._geometry_with_ghosts = whole = local_cells(mesh)
        self.dofmap: Array = self._dofmap_with_ghosts[: self.cell_count]
        self.geometry = MeshData(whole.element, whole.points, whole.cells[: self.cell_count])
        self.cell_ids = cell_numbers(mesh)
        """Each cell's number in the input, which does not depend on the number of ranks."""
        self.grid: UniformGrid | None = None
        """The grid, if all cells are equal boxes. `distribute.grid_space` sets it."""

    @classmethod
    def on(cls, mesh: Any, degree: int) -> "Space":
        """The space on an existing DOLFINx mesh, which it keeps alive."""
        return cls.made_by(lambda: mesh, degree)

    @classmethod
    def made_by(cls, recipe: Recipe, degree: int) -> "Space":
        """The space on the mesh that `recipe` makes, and can make again after a release."""
        mesh = recipe()
        _require_double(mesh)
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
        """`build(V)`, cached under `key` and released together with V. Collective.

        Cache DOLFINx objects only here, so that old results hold no communicators.
        """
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
        return np.array([self._rank_boxes[:, 0].min(axis=0), self._rank_boxes[:, 1].max(axis=0)])

    @cached_property
    def _rank_boxes(self) -> Array:
        """The bounding box of each rank's part of the mesh. Collective."""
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
        """A small block of cells that repeats with a period of these lengths, if there is one."""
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

    @property
    def broken(self) -> fem.FunctionSpace:
        """The discontinuous space with the same nodes in each cell. Collective."""
        element = reference.ufl_discontinuous(self.geometry.kind, self.degree)
        return self.derived("broken", lambda V: fem.functionspace(V.mesh, element))

    def broken_function(self, on_cells: Array) -> fem.Function:
        """From values in shape (cells, nodes). Collective."""
        function = fem.Function(self.broken, name="u")
        function.x.array[self.broken.dofmap.list[: self.cell_count]] = on_cells
        function.x.scatter_forward()
        return function

    def _ghosted_vector(self) -> la.Vector:
        return self.derived("ghosted vector", lambda V: la.vector(V.dofmap.index_map))

    def with_ghosts(self, values: Array) -> Array:
        """The owned entries of `values`, followed by the ghosts' from their owners. Collective."""
        if self.comm.size == 1:
            return np.array(values[: self.owned], dtype=float)
        vector = self._ghosted_vector()
        vector.array[: self.owned] = values[: self.owned]
        vector.scatter_forward()
        return vector.array.copy()

    def summed(self, values: Array) -> Array:
        """For each node, the sum of what all ranks hold for it. Collective."""
        if self.comm.size == 1:
            return np.array(values, dtype=float)
        vector = self._ghosted_vector()
        vector.array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        return self.with_ghosts(vector.array)

    def assembled(self, by_cell: Array) -> Array:
        """For each node, the sum of what its cells on all ranks hold for it. Collective."""
        return self.summed(np.bincount(self.dofmap.ravel(), by_cell.ravel(), self.local))

    def marked(self, nodes: Array) -> Array:
        """The mask of the nodes that any rank lists. Collective."""
        flags = np.zeros(self.local)
        flags[nodes.ravel()] = 1
        return self.summed(flags) > 0

    def labelled(self, nodes: Array, labels: Array) -> Array:
        """The integer on each node, from labels for the nodes of each rank's cells. Collective.

        A rank may own a node and none of its cells, so the ranks average what they know.
        """
        values, is_known = np.zeros((2, self.local))
        values[nodes], is_known[nodes] = labels, 1
        return np.rint(self.summed(values) / self.summed(is_known)).astype(np.int64)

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
        """A tiny step that moves a point off any facet and into one cell. Collective.

        It is far above rounding and far below any cell's width. Its direction is irrational, so
        that it is parallel to no facet.
        """
        narrowest = np.full(self.dim, np.inf)
        for part in chunks(self.cell_count, CHUNK):
            widths = np.ptp(self.geometry.points[self.geometry.corners[part].T], axis=0)
            narrowest = np.minimum(narrowest, widths.min(axis=0))
        self.comm.Allreduce(MPI.IN_PLACE, narrowest, MPI.MIN)
        step = np.minimum(1e-7 * self.widest, 1e-5 * narrowest)
        step = np.maximum(step, 4 * ROUNDING * np.abs(self.bounds).max(axis=0))
        return step * np.sqrt([2, 7, 19])[: self.dim]

    def evaluate(
        self,
        fields: Array,
        points: Array,
        gradient: bool = False,
        cells: Array | None = None,
        factors: Array | None = None,
    ) -> tuple[Array, Array]:
        """Evaluate fields at this rank's `points`, whichever rank holds their cells. Collective.

        `fields` has a column of nodal values for each field. Returns the values, of shape (points,
        fields), or with `gradient` the gradients, of shape (points, fields, dim). It also returns
        the mask of the points that lie in the mesh, or in the mask `cells` if that is given. A
        point just outside gets the value on the boundary, and one far outside gets 0. The values
        are times the `factors` of their cells, if there are any.
        """
        fields, margin = np.ascontiguousarray(fields), self.widest
        # Gradients and factors jump between cells. Nudging a point on a facet selects the same
        # cell on any number of ranks.
        nudge = self._nudge if gradient or factors is not None else None
        slack = self.slack
        locally = partial(self._evaluate_locally, fields, gradient, nudge, slack, cells, factors)
        shape = (fields.shape[1], self.dim) if gradient else (fields.shape[1],)
        values, inside = np.zeros((len(points), *shape)), np.zeros(len(points), dtype=bool)
        nearest = np.full(len(points), np.inf)
        for part in chunks(len(points), 4 * CHUNK, self.comm):
            # Send each point to the ranks whose bounding boxes are near it, and keep the answer
            # that comes from the nearest cell.
            asked = [
                part.start + np.flatnonzero(_within(points[part], low - margin, high + margin))
                for low, high in self._rank_boxes
            ]
            questions = self.comm.alltoall([points[which] for which in asked])
            for which, answer in zip(asked, self.comm.alltoall([*map(locally, questions)])):
                if answer is None:
                    continue
                tied = (answer.distances == nearest[which]) & answer.inside
                better = (answer.distances < nearest[which]) | tied
                nearest[which[better]] = answer.distances[better]
                inside[which[better]] = answer.inside[better]
                values[which[better]] = answer.values[better]
        return values, inside & _within(points, self.bounds[0] - slack, self.bounds[1] + slack)

    def _evaluate_locally(
        self,
        fields: Array,
        gradient: bool,
        nudge: Array | None,
        slack: Array,
        mask: Array | None,
        factors: Array | None,
        points: Array,
    ) -> _LocalValues | None:
        if not len(points):
            return None
        cells, places, distances = self._locator(points if nudge is None else points + nudge)
        misses = distances
        if nudge is not None:
            places, misses = self._locator.place(points, cells)
        inside = misses <= np.linalg.norm(slack)
        if mask is not None:
            inside &= self._in_masked_cells(mask, points, cells, places)
        nodes = self.dofmap[cells]
        starts = np.arange(len(points) + 1) * nodes.shape[1]

        def combine(weights: Array) -> Array:
            weights = weights if factors is None else weights * factors[cells, None]
            entries = (weights.ravel(), nodes.ravel(), starts)
            return scipy.sparse.csr_array(entries, shape=(len(points), self.local)) @ fields

        if not gradient:
            return _LocalValues(distances, inside, combine(reference.basis(self.element, places)))
        slopes = reference.basis_gradients(self.element, places)
        slopes = slopes @ self._locator.inverse_jacobians(cells, places)
        gradients = np.stack([combine(s) for s in slopes.transpose(2, 0, 1)], axis=2)
        return _LocalValues(distances, inside, gradients)

    def _in_masked_cells(self, mask: Array, points: Array, cells: Array, places: Array) -> Array:
        """Which points lie in a cell of the mask, or on such a cell's boundary.

        A point on a facet may have been located in the neighbour, which is outside the mask.
        """
        touch, margins = mask[cells], np.minimum(places, 1 - places).min(axis=1)
        if reference.is_simplex(self.geometry.kind):
            margins = np.minimum(margins, 1 - places.sum(axis=1))
        on_facet = np.flatnonzero(~touch & (margins < _ON_FACET))
        if len(on_facet) and mask.any():
            _, _, distances = Locator(self.geometry.subset(mask))(points[on_facet])
            touch[on_facet] = distances == 0
        return touch

    def gradients_at(self, places: Array) -> Callable[[Array, slice], Array]:
        """A function that gives a field's gradient at the reference points `places`.

        It takes the nodal values and a slice of cells, and returns the shape (cells, points, dim).
        """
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


def local_cells(mesh: Any) -> MeshData:
    """A copy of this rank's cells of a DOLFINx mesh, with the ghosts last."""
    return MeshData(
        mesh.ufl_domain().ufl_coordinate_element().basix_element,
        np.array(mesh.geometry.x[:, : mesh.topology.dim], dtype=float, order="C"),
        np.array(compat.geometry_dofmap(mesh)),
    )


def cell_numbers(mesh: Any) -> Array:
    """For the cells that this rank owns, numbers from 0 that no partition changes. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        return np.array(mesh.topology.original_cell_index[: cells.size_local], np.int64)
    except RuntimeError:  # A submesh has none, but its nodes keep their numbers in the input.
        nodes = mesh.geometry.input_global_indices[compat.geometry_dofmap(mesh)[: cells.size_local]]
        order = np.lexsort(np.concatenate(mesh.comm.allgather(nodes)).T)
        return np.argsort(order)[slice(*cells.local_range)]


def _require_double(mesh: Any) -> None:
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates, and the solvers need double "
            "precision. Create it with dtype=np.float64."
        )


def _numbering(V: fem.FunctionSpace) -> list[int]:
    """Checksums of the order of this rank's cells and nodes."""
    parts = (cell_numbers(V.mesh), V.dofmap.list, V.dofmap.index_map.ghosts)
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
