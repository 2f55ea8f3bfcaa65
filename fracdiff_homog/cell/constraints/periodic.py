"""Periodic and mirrored sides as constraints on a space: by dolfinx_mpc, or by a prolongation."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import scipy
from dolfinx import fem
from petsc4py import PETSc

from ...discrete.matrices import vector
from ...exceptions import InputError, SolverError
from ...media.tiling import MATCH
from ...meshes.space import Space
from ...plumbing import checks, compat
from ...plumbing.graphs import components
from ...plumbing.linear import Product, from_csr
from ...plumbing.types import Array

BACKENDS = ("auto", "mpc", "prolongation")


@dataclass(frozen=True)
class PeriodicPairs:
    """The slaves among this rank's nodes and ghosts, each with a master that is no slave itself."""

    slaves: Array
    """Their numbers on this rank."""
    masters: Array
    """Their global numbers."""
    owners: Array
    """The rank that owns each master."""

    @classmethod
    def none(cls) -> "PeriodicPairs":
        return cls(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0, np.int32))


def image_labels(points: Array, vectors: Array, tolerance: float) -> Array:
    """A label for each point, the same for those that are periodic images of each other."""
    lengths = np.linalg.norm(vectors, axis=1)
    folded = np.mod(np.mod(points @ np.linalg.inv(vectors), 1.0) * lengths, lengths)
    pairs = scipy.spatial.KDTree(folded, boxsize=lengths).query_pairs(
        tolerance, output_type="ndarray"
    )
    # Two nodes at the same place, as on the faces of a crack, are not images of each other.
    apart = np.abs(points[pairs[:, 0]] - points[pairs[:, 1]]).max(axis=1, initial=0) > 2 * tolerance
    return components(len(points), *pairs[apart].T)


def on_faces(points: Array, size: Array, tolerance: float = MATCH) -> Array:
    """The mask, of shape (points, dim), of the points on either face across each axis."""
    return (np.abs(points) < tolerance) | (np.abs(points - size) < tolerance)


def periodic_pairs(space: Space, size: Array) -> PeriodicPairs:
    """The pairs of nodes on opposite faces of the box from 0 to `size`. Collective."""
    return pairs_among(space, on_faces(space.points, size).any(axis=1), np.diag(size), MATCH)


def pairs_among(space: Space, outer: Array, vectors: Array, tolerance: float) -> PeriodicPairs:
    """The pairs among the `outer` nodes, for these lattice vectors. Collective.

    A node on an edge or a corner has several images. The first of them is the master of the rest.
    """
    numbers, local = space.global_numbers(), np.flatnonzero(outer)
    owned = local[local < space.owned]
    by_rank = space.comm.allgather((numbers[owned], space.points[owned]))
    nodes, points = (np.concatenate(part) for part in zip(*by_rank))
    if not len(nodes):
        return PeriodicPairs.none()
    owners = np.repeat(np.arange(space.comm.size), [len(part[0]) for part in by_rank])
    labels = image_labels(points, vectors, tolerance)
    first_image = np.unique(labels, return_index=True)[1][labels]
    master = first_image[np.searchsorted(nodes, numbers[local])]
    is_slave = nodes[master] != numbers[local]
    master = master[is_slave]
    return PeriodicPairs(
        local[is_slave].astype(np.int32), nodes[master], owners[master].astype(np.int32)
    )


def mpc_module() -> Any:
    try:
        return import_module("dolfinx_mpc")
    except ImportError:
        return None


def resolve_backend(name: str) -> str:
    if checks.choice("constraints", name, BACKENDS) == "mpc" and mpc_module() is None:
        raise InputError(
            "dolfinx_mpc is not installed. Use constraints='auto', or the Docker image."
        )
    if name != "auto":
        return name
    return "prolongation" if mpc_module() is None else "mpc"


class Prolongation:
    """The constraint as u = P û, so that a system A u = b becomes PᵀAP û = Pᵀb.

    `zero` is the mask of the nodes that are fixed at 0, and must include all their images.
    """

    def __init__(self, space: Space, pairs: PeriodicPairs, zero: Array) -> None:
        self._space = space
        own = pairs.slaves < space.owned
        free = ~zero[: space.owned]
        free[pairs.slaves[own]] = False
        counts = space.comm.allgather(int(free.sum()))
        columns = np.where(free, sum(counts[: space.comm.rank]) + np.cumsum(free) - 1, -1)

        # Every rank learns the column of every master, of which there are few.
        start = space.index_map.local_range[0]
        masters = np.unique(np.concatenate(space.comm.allgather(pairs.masters)))
        here = masters[(masters >= start) & (masters < start + space.owned)]
        of_masters = np.concatenate(space.comm.allgather(columns[here - start]))
        columns[pairs.slaves[own]] = of_masters[np.searchsorted(masters, pairs.masters[own])]

        used = columns >= 0
        entries = (np.ones(used.sum()), columns[used], np.r_[0, np.cumsum(used)])
        rows = scipy.sparse.csr_array(entries, shape=(space.owned, sum(counts)))
        self._P = from_csr(space.comm, rows, counts[space.comm.rank])

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        whole = compat.assemble_matrix(form)
        whole.assemble()
        return self.reduce(whole)

    def reduce(self, whole: PETSc.Mat) -> PETSc.Mat:
        return whole.PtAP(self._P)

    def between(self, whole: PETSc.Mat, trial: "Prolongation") -> PETSc.Mat:
        """For a form whose test functions have this constraint, and its trials another."""
        return self._P.transposeMatMult(whole.matMult(trial._P))

    def vector(self, form: fem.Form) -> Array:
        return self.restrict(vector(self._space, form))

    def restrict(self, owned: Array) -> Array:
        reduced, whole = self._P.createVecs()
        whole.array[:] = owned
        self._P.multTranspose(whole, reduced)
        return reduced.array.copy()

    def expand(self, unknowns: Array) -> Array:
        return self._space.with_ghosts(Product(self._P)(unknowns))


class MultiPoint:
    """The constraint by dolfinx_mpc.

    It is given our pairs, since its own search silently skips a node whose master it cannot find.
    """

    def __init__(self, space: Space, pairs: PeriodicPairs, zero: Array) -> None:
        self._space, self._library = space, mpc_module()
        self._zero = zero
        needs_master = ~zero[pairs.slaves]  # A slave that is fixed at 0 needs none.
        slaves, count = pairs.slaves[needs_master], int(needs_master.sum())
        self._mpc = self._library.MultiPointConstraint(space.V)
        offsets = np.arange(count + 1, dtype=np.int32)
        masters, owners = pairs.masters[needs_master], pairs.owners[needs_master]
        self._mpc.add_constraint(space.V, slaves, masters, np.ones(count), owners, offsets)
        self._mpc.finalize()
        if space.comm.allreduce(self._mpc.num_local_slaves != (slaves < space.owned).sum()):
            raise SolverError("dolfinx_mpc lost periodic nodes. Use constraints='prolongation'.")
        self._bc = fem.dirichletbc(0.0, np.flatnonzero(zero).astype(np.int32), space.V)

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        return self._library.assemble_matrix(form, self._mpc, bcs=[self._bc])

    def vector(self, form: fem.Form) -> Array:
        load = self._library.assemble_vector(form, self._mpc)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return np.where(self._zero[: self._space.owned], 0.0, load.array)

    def expand(self, unknowns: Array) -> Array:
        function = fem.Function(self._mpc.function_space)
        function.x.array[: len(unknowns)] = unknowns
        function.x.scatter_forward()
        self._mpc.backsubstitution(function)
        return self._space.with_ghosts(function.x.array)


type Constraint = Prolongation | MultiPoint
"""A subspace in which slaves equal their masters and some nodes are zero. `matrix` and `vector`
assemble a form on it, and `expand` gives the values on all nodes from those of its unknowns."""
