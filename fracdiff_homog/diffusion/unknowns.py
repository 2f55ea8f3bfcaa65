"""Which nodes are solved for: not the fixed or the solid ones, and one for each reservoir."""

import copy
from collections.abc import Mapping

import numpy as np
import scipy
from petsc4py import PETSc

from ..meshes.space import Space
from ..plumbing.linear import from_csr
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from .boundary import Bath


class Unknowns:
    """u = P x on the nodes that are not fixed. All methods are collective."""

    def __init__(self, space: Space, solved: Array, baths: Mapping[str, Bath]) -> None:
        self._space, self._comm = space, space.comm
        self._length = space.owned
        leaders = {key: self._leader(bath.mask) for key, bath in baths.items()}
        self._followers = {key: np.flatnonzero(baths[key].mask & ~leaders[key]) for key in baths}
        is_free = solved.copy()
        for nodes in self._followers.values():
            is_free[nodes] = False
        self.nodes = np.flatnonzero(is_free)
        """The node of each of this rank's unknowns."""
        self.of_bath = {key: leader[self.nodes] for key, leader in leaders.items()}
        """The mask of the one unknown that is a reservoir's value."""

    def _leader(self, mask: Array) -> Array:
        """The first node of a side by position, which does not depend on the partition."""
        low, high = self._space.bounds
        keys = (
            (self._space.points[: len(mask)] - low) / (high - low) @ np.sqrt([2, 7, 19])[: len(low)]
        )
        own = keys.min(where=mask, initial=np.inf)
        leader = np.zeros(len(mask), dtype=bool)
        if np.argmin(self._comm.allgather(own)) == self._comm.rank:
            leader[np.where(mask, keys, np.inf).argmin()] = True
        return leader

    def with_layers(self, layers: int, entries: Array) -> "Unknowns":
        """With more layers of values on the nodes, of which these entries are unknowns too."""
        other = copy.copy(self)
        other.nodes, other._length = np.r_[self.nodes, entries], layers * self._length
        other.of_bath = {key: np.pad(mask, (0, len(entries))) for key, mask in self.of_bath.items()}
        return other

    def restrict(self, load: Array) -> Array:
        """Pᵀ load."""
        result = load[self.nodes]
        for key, nodes in self._followers.items():
            result[self.of_bath[key]] += total(self._comm, load[nodes].sum())
        return result

    def expand(self, x: Array) -> Array:
        """P x."""
        values = np.zeros(self._length)
        values[self.nodes] = x
        for key, nodes in self._followers.items():
            values[nodes] = total(self._comm, x[self.of_bath[key]].sum())
        return values

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PᵀAP, which takes the place of A."""
        if not anywhere(self._comm, len(self.nodes) < self._space.owned):
            return matrix
        if anywhere(self._comm, any(map(len, self._followers.values()))):
            reduced = matrix.ptap(self._prolongation())
        else:
            keep = index_set(self._space, self.nodes)
            reduced = matrix.createSubMatrix(keep, keep)
        matrix.destroy()
        return reduced

    def _prolongation(self) -> PETSc.Mat:
        counts = self._comm.allgather(len(self.nodes))
        first = sum(counts[: self._comm.rank])
        columns = np.rint(self.expand(first + 1.0 + np.arange(len(self.nodes)))).astype(int) - 1
        rows = np.flatnonzero(columns >= 0)
        entries = (np.ones(len(rows)), (rows, columns[rows]))
        local = scipy.sparse.csr_array(entries, shape=(len(columns), sum(counts)))
        return from_csr(self._comm, local, len(self.nodes))


def index_set(space: Space, nodes: Array) -> PETSc.IS:
    numbers = (nodes + space.index_map.local_range[0]).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(numbers, space.comm)
