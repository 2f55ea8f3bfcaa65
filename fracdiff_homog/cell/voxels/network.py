"""Both voxel schemes as one network of conductances on a regular lattice, with no mesh.

The stiffness matrix of Q1 elements and that of cell-centred finite volumes are both graph
Laplacians. With weights w on the edges, and Δ the difference along an edge, the cell problem is to
make Σ w (Δy_j + Δχ_j)² least, and κ*_ij = Σ w (Δy_i + Δχ_i)(Δy_j + Δχ_j) / |Y|.

Nodes with the same arrangement of phases round them are of one kind.
"""

from functools import cached_property

import numpy as np

from ...media import conductivity
from ...media.layouts import VoxelLayout
from ...media.slabs import batches, lookup
from ...plumbing import threads
from ...plumbing.parallel import Comm
from ...plumbing.types import Array
from .components import VoxelComponents
from .lattice import Lattice, strides
from .stencils import MIRROR, SOLID, VoxelStencil

# Up to this many possible arrangements of phases, a table of all of them is quicker than sorting.
_MOST_TABULATED = 1 << 24


class Network(Lattice):
    """The nodes and conductances of an image. Collective.

    With mirrored sides χ_j is 0 on the two mirrors across y_j, so the network depends on the
    `direction` j. With `direction=None`, no node is fixed at 0 and nothing crosses a mirror.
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
        # Without periodicity, there is one more plane of corners than of voxels along each axis.
        # Along the first axis it belongs to the last rank.
        extra = 1 if mirror and self.stencil.on_corners else 0
        self._extra = [extra if self.slabs.is_last else 0] + [extra] * (self.dim - 1)

        code = np.cumsum(phases.conducts) + MIRROR
        code = np.where(phases.conducts, code, SOLID).astype(np.min_scalar_type(code.max()))
        # Sealed pores are in no cluster. The product gives them the code of the solid, which is 0.
        codes = self.padded(lookup(code, index) * (clusters.numbers > 0))
        self.shape = codes.shape
        mirrors = self._mirror_planes(direction) if mirror and direction is not None else []
        if not self.stencil.on_corners:
            for plane in mirrors:
                codes[plane] = MIRROR
        kinds, around = self._classify(codes)
        weights, self.edge_fractions = self.stencil.weights(around)
        """For each kind and neighbour: the conductance w, and the edge's length as a share of the
        offset, which is ½ for a finite volume's edge to a mirror."""
        super().__init__(self.slabs, mirror, self.stencil.offsets, kinds, weights)
        self.capacities = self.stencil.lumped(around, phases.capacity[phases.conducts])
        self.volumes = self.stencil.lumped(around, np.ones(len(kappa)))

        self.components = VoxelComponents(
            self.slabs, clusters, mirror, self.stencil.on_corners, direction
        )
        if self.stencil.on_corners:
            for plane in mirrors:
                self.free[plane] = False
        if direction is not None:
            self.free[tuple(self.components.pinned_voxels() + 1)] = False

    def kind_counts(self) -> Array:
        """How many of this rank's nodes are of each kind."""
        flat, count = self.kinds.ravel(), len(self.weights)
        parts = threads.mapped(lambda part: np.bincount(flat[part], None, count), batches(flat))
        return np.sum(parts, axis=0)

    def padded(self, on_voxels: Array) -> Array:
        """Pad an array on this rank's voxels to the shape of the padded slab. Collective."""
        padded = self.slabs.padded(on_voxels, self.mirror)
        return np.pad(padded, [(0, extra) for extra in self._extra]) if any(self._extra) else padded

    def _mirror_planes(self, direction: int) -> list[tuple[slice | int, ...]]:
        """Indices of this rank's planes at the two mirrors across a direction.

        For Q1 they are the nodes on the mirrors, and for finite volumes the ghost voxels beyond.
        """
        axis = self.dim - 1 - direction
        depth = 1 if self.stencil.on_corners else 0
        planes = []
        if axis > 0 or self.slabs.is_first:
            planes.append(depth)
        if axis > 0 or self.slabs.is_last:
            planes.append(-1 - depth)
        return [(*[slice(None)] * axis, plane) for plane in planes]

    def _slots(self, on_voxels: Array) -> list[Array]:
        """For each slot of the stencil, a view of the value there for each node but the ghosts."""
        return [
            on_voxels[tuple(slice(1 + k, n - 1 + k) for k, n in zip(slot[::-1], self.shape))]
            for slot in self.stencil.slots
        ]

    def _classify(self, codes: Array) -> tuple[Array, Array]:
        """The kind of each node, and for each kind the codes in its slots.

        A node's key is the number whose digits are the codes in its slots. Each distinct key is one
        kind, and the key 0, of the solid, is the kind 0.
        """
        slots, base = self._slots(codes), int(codes.max(initial=0)) + 1
        few = base ** len(slots) <= _MOST_TABULATED
        keys = np.zeros(slots[0].shape, np.min_scalar_type(base ** len(slots)) if few else np.int64)
        for slot in slots:
            if not few and (int(keys.max(initial=0)) + 1) * base >= 1 << 62:
                # One more digit would overflow, so the keys so far are renumbered, keeping 0 as 0.
                keys = np.searchsorted(np.union1d(keys, [0]), keys)
            keys *= base
            keys += slot
        if not self.stencil.on_corners:
            keys *= slots[0] > MIRROR  # A finite volume that does not conduct is of the kind 0.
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
        around = codes.ravel()[examples[1:, None] + self.stencil.slots @ strides(self.shape)]
        return kinds.reshape(self.shape), np.pad(around, ((1, 0), (0, 0))).astype(np.intp)

    def coordinate_steps(self, direction: int) -> Array:
        """Δy_j for each kind and offset."""
        return self.edge_fractions * (self.stencil.offsets[:, direction] * self.h[direction])

    @cached_property
    def energy_weights(self) -> Array:
        """The weights for a sum over the nodes, which meets each edge from both ends: w/2.

        An edge to a mirror is met only once, and keeps its whole w.
        """
        return self.weights * np.where(self.edge_fractions < 1, 1.0, 0.5)

    def load(self, direction: int, dtype: type = np.float64) -> Array:
        """Σ w Δy_j over the edges of each unknown."""
        load = lookup(
            (self.weights * self.coordinate_steps(direction)).sum(axis=1).astype(dtype), self.kinds
        )
        load *= self.free
        return load

    def on_nodes(self, on_voxels: Array, combine: np.ufunc) -> Array:
        """At each node, the sum or the maximum over the voxels that it touches. Collective."""
        first, *others = self._slots(self.padded(on_voxels))
        result = np.pad(first, 1)
        if self.stencil.on_corners:
            inner = result[(slice(1, -1),) * self.dim]
            for slot in others:
                combine(inner, slot, out=inner)
        return result
