"""Both voxel schemes as one network of conductances on a regular lattice, with no mesh.

The stiffness matrix of Q1 elements and that of cell-centred finite volumes are both graph
Laplacians. With weights w on the edges, and Δ the difference along an edge, the cell problem is to
make Σ w (Δy_j + Δχ_j)² least, and κ*_ij = Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j) / |Y|.

Each rank takes a slab of planes across y1, padded all round by one layer, so that every
neighbour of a node lies at a fixed distance in the flat arrays.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import scipy
from petsc4py import PETSc

from .._types import Array
from ..graphs import components
from ..linear import from_csr
from ..media import conductivity
from ..media.layouts import VoxelLayout, opposite_faces
from ..meshes import reference
from ..parallel import Comm, chunks, total

_BATCH = 1 << 16
_SOLID, _MIRROR = -1, -2

Edges = Iterator[tuple[Array, Array, Array, Array | float]]
"""For each offset: the offset, the neighbours, w, and the part of the offset that an edge spans."""


class Lattice:
    """The network of one scheme. With mirrored sides it depends on the `direction`.

    Q1 has its nodes at the voxels' corners, finite volumes at their centres. Without a direction
    no node is held at 0, and nothing passes a mirror.
    """

    def __init__(
        self, layout: VoxelLayout, scheme: str, mirror: bool, direction: int | None, comm: Comm
    ) -> None:
        self.comm, self.dim = comm, layout.dim
        self._q1, self._mirror, self._direction = scheme == "q1", mirror, direction
        self._h = np.divide(layout.size, layout.index.shape)
        self._volume = math.prod(layout.size)
        is_open = layout.pores(mirror).open
        self.parts, self.floating = _node_parts(is_open, self._q1, mirror, direction or 0)
        """Each node's connected part, 0 in the solid; and the mask of the parts that float."""
        unknown = self._unknown_nodes()

        # Slabs with about equally many unknowns.
        counts = unknown.reshape(len(unknown), -1).sum(axis=1)
        starts = np.r_[0, np.cumsum(counts)]
        cuts = np.searchsorted(starts, np.linspace(0, starts[-1], comm.size + 1)[1:-1])
        self._planes = range(*np.r_[0, cuts, len(counts)][comm.rank : comm.rank + 2])
        self.size, self.first = int(starts[-1]), int(starts[self._planes.start])
        self.local_size = int(starts[self._planes.stop]) - self.first

        numbers = np.where(
            unknown, np.cumsum(unknown, dtype=np.int32).reshape(unknown.shape) - 1, -1
        )
        self._numbers = self._slab(numbers, -1)
        self._phases = self._slab(np.where(is_open, layout.index, _SOLID), _SOLID)
        self._strides = np.array(self._numbers.strides) // self._numbers.itemsize
        inner = np.pad(self.parts[self._planes.start : self._planes.stop] > 0, 1)
        self._nodes = np.flatnonzero(inner)
        self._rows = self._nodes[self._numbers.ravel()[self._nodes] >= 0]

        kappa = conductivity.as_matrices(layout.phases.kappa, self.dim)
        self.unit = kappa.max()
        if self._q1:
            self._elements = _element_matrices(kappa / self.unit, self._h)
        else:
            with np.errstate(divide="ignore"):
                self._resistances = self.unit / np.diagonal(kappa, axis1=1, axis2=2).T
            # Between the last phase and the solid: a mirror, which has no resistance of its own.
            self._resistances = np.insert(self._resistances, -1, 0.0, axis=1)
            self._mark_mirrors()

    def _unknown_nodes(self) -> Array:
        """Open nodes, but for those with χ = 0: one of each floating part, and Q1's on mirrors."""
        unknown = self.parts > 0
        if self._direction is None:
            return unknown
        if self._mirror and self._q1:
            np.moveaxis(unknown, self._direction, 0)[[0, -1]] = False
        adrift = np.flatnonzero(self.floating[self.parts])
        first = np.full(len(self.floating), self.parts.size)
        np.minimum.at(first, self.parts.ravel()[adrift], adrift)
        unknown.ravel()[first[self.floating]] = False
        return unknown

    def _slab(self, array: Array, outside: int) -> Array:
        """This rank's planes of an array on the nodes or voxels, with the padding."""
        spans = [self._planes, *map(range, self.parts.shape[1:])]
        for axis, span in enumerate(spans):
            index, count = np.arange(span.start - 1, span.stop + 1), array.shape[axis]
            array = array.take(index, axis, mode="wrap")
            if self._mirror:
                np.moveaxis(array, axis, 0)[(index < 0) | (index >= count)] = outside
        return np.ascontiguousarray(array)

    def _mark_mirrors(self) -> None:
        if self._mirror and self._direction is not None:
            axis, count = self._direction, self.parts.shape[self._direction]
            index = np.arange(self._phases.shape[axis]) - 1 + self._planes.start * (axis == 0)
            np.moveaxis(self._phases, axis, 0)[(index < 0) | (index >= count)] = _MIRROR

    def _edges(self, nodes: Array) -> Edges:
        phases = self._phases.ravel()
        if self._q1:
            corners = reference.vertices(reference.BOX_KINDS[self.dim]).astype(int)
            around = [phases[nodes - corner @ self._strides].astype(np.intp) for corner in corners]
        else:
            own = phases[nodes].astype(np.intp)
        for offset in map(np.array, itertools.product((-1, 0, 1), repeat=self.dim)):
            others = nodes + offset @ self._strides
            if self._q1 and offset.any():
                shared = np.argwhere((corners[None] - corners[:, None] == offset).all(axis=2))
                if any(self._elements[a, b].any() for a, b in shared):
                    yield (
                        offset,
                        others,
                        -reduce(np.add, (self._elements[a, b][around[a]] for a, b in shared)),
                        1.0,
                    )
            elif not self._q1 and np.abs(offset).sum() == 1:
                axis, other = np.abs(offset).argmax(), phases[others]
                resistance = self._resistances[axis][own] + self._resistances[axis][other]
                weight = 2 * self._h.prod() / self._h[axis] ** 2 / resistance
                yield offset, others, weight, np.where(other == _MIRROR, 0.5, 1.0)

    def assemble(self, directions: list[int]) -> "tuple[scipy.sparse.csr_array, Array]":
        """This rank's rows of the matrix, with global columns, and a load for each direction."""
        numbers, loads = self._numbers.ravel(), np.zeros((len(directions), self.local_size))
        blocks = [scipy.sparse.csr_array((0, self.size))]
        for batch in chunks(self.local_size, _BATCH):
            nodes = self._rows[batch]
            columns, values, diagonal = [], [], np.zeros(len(nodes))
            for offset, others, weight, reach in self._edges(nodes):
                columns.append(numbers[others])
                values.append(-weight)
                diagonal += weight
                for load, j in zip(loads, directions):
                    load[batch] += offset[j] * self._h[j] * reach * weight if offset[j] else 0.0
            columns.insert(len(columns) // 2, numbers[nodes])
            values.insert(len(values) // 2, diagonal)
            column, value = np.column_stack(columns), np.column_stack(values)
            kept = (column >= 0) & (value != 0)
            starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(np.int32)
            block = scipy.sparse.csr_array(
                (value[kept], column[kept], starts), (len(nodes), self.size)
            )
            block.sum_duplicates()  # Sorts the rows that wrap round.
            blocks.append(block)
        return scipy.sparse.vstack(blocks, format="csr"), loads

    def matrix(self, rows: "scipy.sparse.csr_array") -> PETSc.Mat:
        return from_csr(self.comm, rows, self.local_size)

    def positions(self) -> Array:
        """The lattice indices of this rank's unknowns, shape (dim, unknowns)."""
        return np.array(np.unravel_index(self._rows, self._numbers.shape), dtype=np.int32) - 1

    def _own(self, on_nodes: Array) -> Array:
        """The entries of this rank's unknowns, from an array on all nodes."""
        return self._slab(on_nodes, 0).ravel()[self._rows]

    def part_of_unknowns(self) -> Array:
        return self._own(self.parts)

    def lumped(self, on_voxels: Array) -> Array:
        """Each voxel's value, dealt out equally among its nodes."""
        if self._q1:
            on_voxels = _around_corners(on_voxels, self._mirror) / 2**self.dim
        return self._own(on_voxels)

    def on_corners(self, unknowns: Array) -> Array:
        """Finite volumes' values, averaged at each corner of the voxels, on every rank."""
        own = self.spread(unknowns).reshape(self._numbers.shape)[(slice(1, -1),) * self.dim]
        sums, counts = (
            _around_corners(values, self._mirror)
            for values in (np.concatenate(self.comm.allgather(own)), self.parts > 0)
        )
        means = sums / np.maximum(counts, 1)
        return means if self._mirror else np.pad(means, (0, 1), mode="wrap")

    def spread(self, unknowns: Array) -> Array:
        """χ on the padded slab, from this rank's unknowns."""
        numbers, chi = self._numbers.ravel(), np.zeros(self._numbers.size)
        own = (numbers >= self.first) & (numbers < self.first + self.local_size)
        chi[own] = unknowns[numbers[own] - self.first]
        if self.comm.size > 1:
            halo = np.flatnonzero((numbers >= 0) & ~own)
            source = PETSc.Vec().createWithArray(unknowns, (len(unknowns), None), comm=self.comm)
            target = PETSc.Vec().createSeq(len(halo))
            wanted = PETSc.IS().createGeneral(numbers[halo].astype(PETSc.IntType), PETSc.COMM_SELF)
            PETSc.Scatter().create(source, wanted, target, None).scatter(source, target)
            chi[halo] = target.array
        return chi

    def energies(self, correctors: dict[int, Array]) -> Array:
        """κ*_ij for the directions that have a corrector."""
        sums = [np.zeros((len(correctors),) * 2)]
        for batch in chunks(len(self._nodes), _BATCH):
            nodes = self._nodes[batch]
            here = {j: chi[nodes] for j, chi in correctors.items()}
            for offset, others, weight, reach in self._edges(nodes):
                if (
                    offset @ 3 ** np.arange(self.dim) < 0
                ):  # Each edge once; one to a mirror has one end.
                    if np.all(reach == 1):
                        continue
                    weight = weight * (reach < 1)
                rises = np.array(
                    [
                        offset[j] * self._h[j] * reach + (chi[others] - here[j])
                        for j, chi in correctors.items()
                    ]
                )
                sums.append((rises * weight) @ rises.T)
        return total(self.comm, np.sum(sums, axis=0)) * self.unit / self._volume

    def energy(self, direction: int, unknowns: Array) -> float:
        """Σ w (Δy_j + Δχ)², in the matrix's units."""
        tensor = self.energies({direction: self.spread(unknowns)})
        return float(tensor[0, 0]) * self._volume / self.unit

    def residual(self, direction: int, unknowns: Array, load: float) -> Array:
        """Σ w (load Δy_j + Δχ) over the edges of each of this rank's unknowns."""
        chi, result = self.spread(unknowns), np.zeros(self.local_size)
        for batch in chunks(self.local_size, _BATCH):
            nodes = self._rows[batch]
            for offset, others, weight, reach in self._edges(nodes):
                rise = load * offset[direction] * self._h[direction] * reach
                result[batch] += weight * (rise + (chi[others] - chi[nodes]))
        return result

    def whole(self, chi: Array, is_open: Array) -> Array:
        """Q1's χ on all corners of all voxels, on every rank, with mean zero on floating parts."""
        own = chi.reshape(self._numbers.shape)[(slice(1, -1),) * self.dim]
        values = np.concatenate(self.comm.allgather(own))
        volumes = _around_corners(is_open, self._mirror)
        sums = [np.bincount(self.parts.ravel(), f.ravel()) for f in (volumes * values, volumes)]
        values -= (self.floating * sums[0] / np.maximum(sums[1], 1))[self.parts]
        return values if self._mirror else np.pad(values, (0, 1), mode="wrap")


def _element_matrices(kappa: Array, h: Array) -> Array:
    """∫ κ ∇φ_b·∇φ_a over a voxel, shape (a, b, phases)."""
    kind = reference.BOX_KINDS[len(h)]
    points, weights = reference.gauss(kind, 2)
    slopes = reference.basis_gradients(reference.lagrange(kind, 1), points) / h
    products = np.einsum("q,qai,qbj->abij", weights * h.prod(), slopes, slopes)
    matrices = np.einsum("abij,pij->abp", products, kappa, optimize=True)
    # In a cube of scalar κ, neighbours along an edge have no coupling but for rounding.
    return np.where(np.abs(matrices) < 1e-14 * matrices[0, 0], 0.0, matrices)


def _around_corners(voxels: Array, mirror: bool, combine: np.ufunc = np.add) -> Array:
    """For each node of Q1, the sum or other combination of the voxels that meet there."""
    result = voxels.astype(np.uint8) if voxels.dtype == bool else voxels
    result = np.pad(result, 1) if mirror else np.pad(result, (1, 0), mode="wrap")
    for axis in range(voxels.ndim):
        along = np.moveaxis(result, axis, 0)
        result = np.moveaxis(combine(along[:-1], along[1:]), 0, axis)
    return np.ascontiguousarray(result)


def _node_parts(is_open: Array, q1: bool, mirror: bool, direction: int) -> tuple[Array, Array]:
    """Number the connected parts of the network, and say which of them no mirror holds in place."""
    parts, count = scipy.ndimage.label(is_open, np.ones((3,) * is_open.ndim) if q1 else None)
    if q1:  # Voxels that share a corner have one number.
        parts = _around_corners(parts, True, np.maximum)
    faces = opposite_faces(parts)
    if not mirror:
        links = np.concatenate([np.column_stack(pair) for pair in faces])
        if q1:  # The images of a corner are one node, even if some of them lie in the solid.
            links, parts = _fold(parts)
        merged = components(count + 1, *links[links.all(axis=1)].T)
        parts, count = merged[parts], merged.max()
    floating = np.arange(count + 1) > 0
    if mirror:
        floating[np.concatenate(faces[direction])] = False
    return parts, floating


def _fold(parts: Array) -> tuple[Array, Array]:
    """Merge each last plane of nodes into the first. Returns the parts that meet, and the rest."""
    links = []
    for axis in range(parts.ndim):
        along = np.moveaxis(parts, axis, 0)
        links.append(np.column_stack([along[0].ravel(), along[-1].ravel()]))
        along[0] = np.maximum(along[0], along[-1])
        parts = np.moveaxis(along[:-1], 0, axis)
    return np.concatenate(links), np.ascontiguousarray(parts)
