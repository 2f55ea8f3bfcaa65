"""Both voxel schemes as one network of conductances on a regular lattice, with no mesh.

The stiffness matrix of Q1 elements and that of cell-centred finite volumes are both graph
Laplacians. With weights w on the edges, and Δ the difference along an edge, the cell problem is to
make Σ w (Δy_j + Δχ_j)² least, and κ*_ij = Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j) / |Y|.

Each rank has its slab, padded all round by one layer, so that every neighbour of a node lies at a
fixed distance in the flat arrays. Nodes among the same phases are of one kind, and share a row of
a small table of weights.
"""

from functools import cached_property

import numpy as np

from ...media import conductivity
from ...media.layouts import VoxelLayout
from ...media.slabs import batches, lookup
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from .components import VoxelComponents
from .stencils import MIRROR, SOLID, VoxelStencil


class Network:
    """With mirrored sides it depends on the `direction`. Without one, no node is held at 0 and
    nothing passes a mirror. Collective.
    """

    def __init__(
        self,
        layout: VoxelLayout,
        stencil: type[VoxelStencil],
        mirror: bool,
        direction: int | None,
        comm: Comm,
    ) -> None:
        self.comm, self.dim, self.mirror = comm, layout.dim, mirror
        self.slabs, index = layout.slab(comm)
        clusters, phases = layout.clusters(mirror, comm), layout.phases
        self.h = np.divide(layout.size, layout.shape)
        kappa = conductivity.as_matrices(phases.kappa[phases.conducts], self.dim)
        self.kappa_scale = float(kappa.max())
        """The weights are for κ divided by this."""
        self.stencil = stencil(kappa / self.kappa_scale, self.h)
        # Nodes at the corners need one more layer where a mirror ends the image.
        extra = int(mirror and self.stencil.on_corners)
        self._extra = [extra * self.slabs.is_last, *[extra] * (self.dim - 1)]

        code = np.cumsum(phases.conducts) + MIRROR
        code = np.where(phases.conducts, code, SOLID).astype(np.min_scalar_type(code.max()))
        codes = self.padded(lookup(code, index) * (clusters.numbers > 0))
        self.shape = codes.shape
        self._strides = np.array(codes.strides[::-1]) // codes.itemsize
        walls = self._mirror_planes(direction) if mirror and direction is not None else []
        if not self.stencil.on_corners:
            for wall in walls:
                codes[wall] = MIRROR
        self.kinds, around = self._classified(codes)
        """Each node's row of the tables. Row 0 is for the solid and the padding."""
        self.weights, self.edge_fractions = self.stencil.weights(around)
        """For each kind and offset: w, and the part of the offset that the edge spans."""
        self.offsets = self.stencil.offsets @ self._strides
        self.capacities = self.stencil.lumped(around, phases.capacity[phases.conducts])
        self.volumes = self.stencil.lumped(around, np.ones(len(kappa)))

        self.components = VoxelComponents(
            self.slabs, clusters, mirror, self.stencil.on_corners, direction
        )
        self.free = self.kinds > 0
        """The mask of this rank's unknowns."""
        if self.stencil.on_corners:
            for wall in walls:
                self.free[wall] = False
        if direction is not None:
            self.free[tuple(self.components.pinned_voxels() + 1)] = False

    def padded(self, on_voxels: Array) -> Array:
        """An array on this rank's voxels in the shape of one on its nodes. Collective."""
        padded = self.slabs.padded(on_voxels, self.mirror)
        return np.pad(padded, [(0, extra) for extra in self._extra]) if any(self._extra) else padded

    def exchange(self, on_nodes: Array) -> None:
        self.slabs.exchange(on_nodes, self.mirror)

    def _mirror_planes(self, direction: int) -> list[tuple[slice | int, ...]]:
        """The nodes on the mirrors across a direction, or the voxels just beyond them."""
        axis, depth = self.dim - 1 - direction, int(self.stencil.on_corners)
        here = (self.slabs.is_first, self.slabs.is_last) if axis == 0 else (True, True)
        return [(*[slice(None)] * axis, k) for k, has in zip((depth, -1 - depth), here) if has]

    def _slots(self, on_voxels: Array) -> list[Array]:
        """For the inner nodes: a padded array's values at each voxel that the stencil looks at."""
        return [
            on_voxels[tuple(slice(1 + k, n - 1 + k) for k, n in zip(slot[::-1], self.shape))]
            for slot in self.stencil.slots
        ]

    def _classified(self, codes: Array) -> tuple[Array, Array]:
        """The kind of each node, and for each kind the codes in its slots."""
        slots, base = self._slots(codes), int(codes.max(initial=0)) + 1
        few = base ** len(slots) <= 1 << 24
        keys = np.zeros(slots[0].shape, np.min_scalar_type(base ** len(slots)) if few else np.int64)
        for slot in slots:
            if not few and (int(keys.max(initial=0)) + 1) * base >= 1 << 62:
                # Numbered anew, so that 0 still means that all is solid.
                keys = np.searchsorted(np.union1d(keys, [0]), keys)
            keys *= base
            keys += slot
        if not self.stencil.on_corners:
            keys *= slots[0] > MIRROR
        keys = np.pad(keys, 1).ravel()
        if few:
            examples = np.full(base ** len(slots), -1)
            for part in batches(keys):
                examples[keys[part].astype(np.intp)] = np.arange(part.start, part.stop)
            table, examples = np.cumsum(examples >= 0) - 1, examples[examples >= 0]
        else:
            _, examples, keys = np.unique(keys, return_index=True, return_inverse=True)
            table = np.arange(len(examples))
        kinds = lookup(table.astype(np.uint16 if len(examples) <= 1 << 16 else np.uint32), keys)
        around = codes.ravel()[examples[1:, None] + self.stencil.slots @ self._strides]
        return kinds.reshape(self.shape), np.pad(around, ((1, 0), (0, 0))).astype(np.intp)

    def coordinate_steps(self, direction: int) -> Array:
        """Δy_j for each kind and offset."""
        return self.edge_fractions * (self.stencil.offsets[:, direction] * self.h[direction])

    @cached_property
    def energy_weights(self) -> Array:
        """Of an edge's weight, for sums over the nodes: an edge to a mirror has only one end."""
        return self.weights * np.where(self.edge_fractions < 1, 1.0, 0.5)

    def load(self, direction: int, dtype: type = np.float64) -> Array:
        """Σ w Δy_j over the edges of each unknown."""
        load = lookup(
            (self.weights * self.coordinate_steps(direction)).sum(axis=1).astype(dtype), self.kinds
        )
        load *= self.free
        return load

    def on_nodes(self, on_voxels: Array, combine: np.ufunc) -> Array:
        """The sum, or another combination, of the voxels that each node stands for. Collective."""
        first, *others = self._slots(self.padded(on_voxels))
        result = np.pad(first, 1)
        for slot in others if self.stencil.on_corners else ():
            inner = result[(slice(1, -1),) * self.dim]
            combine(inner, slot, out=inner)
        return result
