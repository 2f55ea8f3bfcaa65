"""Vectors of any function space, in files that any number of ranks can read back."""

from typing import Any

import numpy as np
from dolfinx import fem, la

from ..meshes.space import cell_numbers
from ..plumbing.types import Array
from . import hdf5


class DofOrder:
    """Tells the degrees of freedom apart by their cells, whose numbers no partition changes.

    A vector has this rank's own values of some `fields`, such as u and its stores, in turn.
    Collective.
    """

    def __init__(self, V: fem.FunctionSpace, fields: int = 1) -> None:
        topology, self._map = V.mesh.topology, V.dofmap.index_map
        cells = topology.index_map(topology.dim)
        self._cell_ids = cell_numbers(V.mesh)
        self._dofmap, self._block = V.dofmap.list[: cells.size_local], V.dofmap.index_map_bs
        self._fields, self._cell_total = fields, cells.size_global
        self.identity = [fields, self._cell_total, self._map.size_global, self._block]
        """What a file must share with this space."""
        self.depends_on_ranks: bool = V.element.needs_dof_transformations
        """The signs and the order of such degrees of freedom, as of Raviart-Thomas elements,
        follow the numbering of the partition."""

    def layout(self, name: str, count: int) -> hdf5.Layout:
        """The datasets for `count` vectors."""
        return {
            name: ((count * self._fields, self._map.size_global, self._block), np.float64),
            "dofs": ((self._cell_total, self._dofmap.shape[1]), np.int64),
            "cell_ids": ((self._cell_total,), np.int64),
        }

    def write(self, file: hdf5.DataFile, name: str, vectors: list[Array]) -> None:
        numbers = np.r_[np.arange(*self._map.local_range), self._map.ghosts]
        file.write("dofs", numbers[self._dofmap])
        file.write("cell_ids", self._cell_ids)
        for number, vector in enumerate(vectors):
            for k, field in enumerate(np.split(vector, self._fields)):
                file.write(name, field, number * self._fields + k)

    def read(self, file: Any, name: str) -> list[Array]:
        cell_rows = np.argsort(file["cell_ids"][()])[self._cell_ids]
        sums = self._summed(hdf5.pick(file["dofs"], cell_rows))
        rows = np.rint(sums / self._summed(np.ones(self._dofmap.shape))).astype(np.int64)
        fields = [hdf5.pick(file[name], rows, k).ravel() for k in range(len(file[name]))]
        starts = range(0, len(fields), self._fields)
        return [np.concatenate(fields[first : first + self._fields]) for first in starts]

    def irregular(self) -> Array:
        """A positive vector with no pattern, which is the same on any partition."""
        places = self._cell_ids[:, None] * self._dofmap.shape[1] + np.arange(self._dofmap.shape[1])
        values = self._summed(2 + np.sin(places * 0.7391))
        return np.tile(values.repeat(self._block), self._fields)

    def _summed(self, on_cells: Array) -> Array:
        """For each own node, the sum over its cells on all ranks."""
        vector = la.vector(self._map)
        vector.array[:] = np.bincount(self._dofmap.ravel(), on_cells.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        return np.array(vector.array[: self._map.size_local])
