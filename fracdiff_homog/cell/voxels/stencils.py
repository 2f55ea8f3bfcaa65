"""The stencils of the two schemes: which voxels a node's edges depend on, and their weights.

Each voxel has a code: 0 for the solid, 1 for a mirror, and from 2 on the phases that conduct.
"""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from ...meshes import reference
from ...plumbing.types import Array

SOLID, MIRROR = 0, 1


class VoxelStencil(ABC):
    """`kappa` has a matrix for each phase that conducts, and `h` the lengths of a voxel."""

    on_corners: bool
    """Whether its nodes are the voxels' corners, rather than their centres."""
    slots: Array
    """The voxels that a node's weights depend on, as differences from the node's own indices."""
    offsets: Array
    """The differences of indices to a node's neighbours, in the order of the flattened arrays."""

    @abstractmethod
    def __init__(self, kappa: Array, h: Array) -> None: ...

    @abstractmethod
    def weights(self, around: Array) -> tuple[Array, Array]:
        """Each edge's conductance w, and its length as a share of its offset.

        `around` has a row for each kind of node, with the codes in its slots.
        """

    @abstractmethod
    def lumped(self, around: Array, values: Array) -> Array:
        """For each kind of node, the mean over its volume of a value that is given by phase."""


class FiniteVolumes(VoxelStencil):
    """Cell-centred finite volumes, with the harmonic mean of κ across each face."""

    on_corners = False

    def __init__(self, kappa: Array, h: Array) -> None:
        every = _neighbours(len(h))
        self.offsets = every[np.abs(every).sum(axis=1) == 1]
        self.slots = np.r_[0 * every[:1], self.offsets]
        self._axes, self._h = np.abs(self.offsets).argmax(axis=1), h
        # A mirror has no resistance of its own.
        own = 1 / np.diagonal(kappa, axis1=1, axis2=2)
        self._resistances = np.vstack([np.full(len(h), np.inf), np.zeros(len(h)), own])

    def weights(self, around: Array) -> tuple[Array, Array]:
        own, others, axes = around[:, :1], around[:, 1:], self._axes
        resistance = self._resistances[own, axes] + self._resistances[others, axes]
        weights = 2 * self._h.prod() / self._h[axes] ** 2 / resistance
        return weights, np.where(others == MIRROR, 0.5, 1.0)

    def lumped(self, around: Array, values: Array) -> Array:
        return np.r_[0, 0, values][around[:, 0]]


class Q1(VoxelStencil):
    """Multilinear elements. An edge's weight is minus its entry in the stiffness matrix."""

    on_corners = True

    def __init__(self, kappa: Array, h: Array) -> None:
        kind = reference.BOX_KINDS[len(h)]
        self._corners = reference.vertices(kind).astype(int)
        self.slots = -self._corners
        points, weights = reference.gauss(kind, 2)
        slopes = reference.basis_gradients(reference.lagrange(kind, 1), points) / h
        products = np.einsum("q,qai,qbj->abij", weights * h.prod(), slopes, slopes)
        matrices = np.einsum("abij,pij->abp", products, kappa, optimize=True)
        # In a cube with a scalar κ, the two ends of an edge are not coupled. Such entries are set
        # to exactly 0, so that those neighbours can be left out of the stencil below.
        matrices = np.where(np.abs(matrices) < 1e-14 * matrices[0, 0], 0.0, matrices)
        self._elements = np.pad(matrices, ((0, 0), (0, 0), (2, 0)))
        """∫ κ ∇φ_b·∇φ_a over a voxel, shape (a, b, codes)."""
        self.offsets = _neighbours(len(h))
        along = np.abs(self.offsets).sum(axis=1) == 1
        if not any(
            matrices[a, b].any() for step in self.offsets[along] for a, b in self._joining(step)
        ):
            self.offsets = self.offsets[~along]

    def _joining(self, offset: Array) -> Array:
        """The pairs (a, b) of a voxel's corners for which b lies at this offset from a."""
        return np.argwhere((self._corners[None] - self._corners[:, None] == offset).all(axis=2))

    def weights(self, around: Array) -> tuple[Array, Array]:
        weights = np.zeros((len(around), len(self.offsets)))
        for column, offset in zip(weights.T, self.offsets):
            for a, b in self._joining(offset):
                column -= self._elements[a, b][around[:, a]]
        return weights, np.broadcast_to(1.0, weights.shape)

    def lumped(self, around: Array, values: Array) -> Array:
        return np.r_[0, 0, values][around].mean(axis=1)


STENCILS: dict[str, type[VoxelStencil]] = {"fv": FiniteVolumes, "q1": Q1}


def _neighbours(dim: int) -> Array:
    return np.array([step[::-1] for step in itertools.product((-1, 0, 1), repeat=dim) if any(step)])
