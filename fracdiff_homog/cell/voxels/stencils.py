"""The two schemes: which voxels each node looks at, and the weights of its edges.

Voxels go by a code: solid, a mirror, and then the phases that conduct.
"""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from ...meshes import reference
from ...plumbing.types import Array

SOLID, MIRROR = 0, 1


class VoxelStencil(ABC):
    """For a κ of each phase that conducts, as matrices, and voxels of the lengths `h`."""

    on_corners: bool
    """Whether its nodes are the voxels' corners, rather than their centres."""
    slots: Array
    """The voxels that a node's weights depend on, counted from the one with its own indices."""
    offsets: Array
    """Its neighbours, in the order of the flat arrays."""

    @abstractmethod
    def __init__(self, kappa: Array, h: Array) -> None: ...

    @abstractmethod
    def weights(self, around: Array) -> tuple[Array, Array]:
        """w, and the part of its offset that each edge spans, from rows of codes in the slots."""

    @abstractmethod
    def lumped(self, around: Array, values: Array) -> Array:
        """A node's share of a value that each voxel has by its phase."""


class FiniteVolumes(VoxelStencil):
    """Harmonic means across the faces."""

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
    on_corners = True

    def __init__(self, kappa: Array, h: Array) -> None:
        kind = reference.BOX_KINDS[len(h)]
        self._corners = reference.vertices(kind).astype(int)
        self.slots = -self._corners
        points, weights = reference.gauss(kind, 2)
        slopes = reference.basis_gradients(reference.lagrange(kind, 1), points) / h
        products = np.einsum("q,qai,qbj->abij", weights * h.prod(), slopes, slopes)
        matrices = np.einsum("abij,pij->abp", products, kappa, optimize=True)
        # In a cube of scalar κ, neighbours along an edge have no coupling but for rounding.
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
