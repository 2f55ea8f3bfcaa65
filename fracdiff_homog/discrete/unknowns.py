"""Which nodes are solved for: not the fixed or the solid ones, and one for each reservoir."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from petsc4py import PETSc

from ..exceptions import InputError
from ..meshes.space import Space
from ..plumbing.linear import from_csr
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from ..problem.data import Reservoir


@dataclass(frozen=True)
class ReservoirNodes:
    """The nodes of a side that all have one value: that of a stirred volume."""

    side: str
    mask: Array
    stated: Reservoir

    @property
    def volume(self) -> float:
        return self.stated.volume

    @property
    def value(self) -> float:
        """At t = 0."""
        return self.stated.value


class Unknowns:
    """u = P x on the nodes that are not fixed. All methods are collective."""

    def __init__(
        self,
        space: Space,
        fixed: Array,
        open_cells: Array | None,
        reservoirs: Sequence[ReservoirNodes],
    ) -> None:
        self._space, self._comm = space, space.comm
        self._length = space.owned
        self._require_apart(fixed, reservoirs)
        # A reservoir's unknown sits at one of its nodes, the leader, and the others follow it.
        leaders = [self._leader(reservoir.mask) for reservoir in reservoirs]
        self._followers = [np.flatnonzero(r.mask & ~own) for r, own in zip(reservoirs, leaders)]
        is_free = ~fixed
        if open_cells is not None:
            is_free &= space.marked(space.dofmap[open_cells])[: space.owned]
        for nodes in self._followers:
            is_free[nodes] = False
        self.nodes = np.flatnonzero(is_free)
        """The node of each of this rank's unknowns."""
        self._leaders = [np.flatnonzero(leader[self.nodes]) for leader in leaders]

    def _require_apart(self, fixed: Array, reservoirs: Sequence[ReservoirNodes]) -> None:
        taken = fixed
        for reservoir in reservoirs:
            if anywhere(self._comm, (reservoir.mask & taken).any()):
                raise InputError(
                    f"The reservoir on {reservoir.side} touches a side that has a value or another "
                    "reservoir, so an infinite flux would pass between them. Close the sides "
                    "between, as with rest = { flux = 0 }; a side that is not named has the "
                    "value 0."
                )
            taken = taken | reservoir.mask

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
        """The same for a vector of `layers` values on each node: u, and then each store.

        `entries` are the places in that vector at which a store exists, and so has an unknown.
        """
        other = copy.copy(self)
        other.nodes, other._length = np.r_[self.nodes, entries], layers * self._length
        return other

    def at_reservoirs(self, quantities: Sequence[float]) -> Array:
        """A quantity of each reservoir at its unknown, and 0 at all other unknowns."""
        values = np.zeros(len(self.nodes))
        for leader, quantity in zip(self._leaders, quantities):
            values[leader] = quantity
        return values

    def restrict(self, load: Array) -> Array:
        """Pᵀ load."""
        result = load[self.nodes]
        for leader, nodes in zip(self._leaders, self._followers):
            result[leader] += total(self._comm, load[nodes].sum())
        return result

    def expand(self, x: Array) -> Array:
        """P x."""
        values = np.zeros(self._length)
        values[self.nodes] = x
        for leader, nodes in zip(self._leaders, self._followers):
            values[nodes] = total(self._comm, x[leader].sum())
        return values

    def reduce(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PᵀAP, which takes the place of A."""
        if not anywhere(self._comm, len(self.nodes) < self._space.owned):
            return matrix
        if anywhere(self._comm, any(map(len, self._followers))):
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
