"""The correctors of an image, on the corners of its voxels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree as ET

import numpy as np
from dolfinx import fem

from ...fields import hdf5, xdmf
from ...media.slabs import Slabs
from ...meshes.data import uniform_grid
from ...meshes.distribute import distribute
from ...plumbing import limits
from ...plumbing.parallel import Comm, chunks
from ...plumbing.types import Array
from ..correctors import KIND, MeshCorrectors

_BATCH = 1 << 18


@dataclass(frozen=True, eq=False)
class VoxelCorrectors:
    """Each rank holds its slab, whose axes are in reverse order. All methods are collective."""

    size: tuple[float, ...]
    slabs: Slabs
    chi: Sequence[Array]
    """For each direction, an array on the corners of the slab's voxels."""
    kappa: Array
    """The size of κ on those voxels; 0 in the solid and in sealed pores."""

    @classmethod
    def zero(cls, shape: tuple[int, ...], kappa: float, comm: Comm) -> Self:
        """The correctors of a uniform medium, which are 0."""
        slabs = Slabs(shape[::-1], comm)
        own = np.broadcast_to(kappa, slabs.shape)[slabs.planes]
        return cls((1.0,) * len(shape), slabs, [np.zeros(np.add(own.shape, 1))] * len(shape), own)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slabs.shape[::-1]

    def values(self, y: Array) -> Array:
        return self._evaluate(y, [None])[:, :, 0]

    def gradients(self, y: Array) -> Array:
        return self._evaluate(y, range(len(self.size)))

    def _evaluate(self, y: Array, derivatives: Sequence[int | None]) -> Array:
        """χ_j and its derivatives, of shape (points, j, derivatives).

        A derivative is an axis, or None for the value. Each point is sent to the rank that holds
        its voxel.
        """
        comm, position = self.slabs.comm, y / self.size * self.shape
        if comm.size == 1:
            return self._evaluate_in_slab(position, derivatives)
        result = np.empty((len(y), len(self.chi), len(derivatives)))
        for part in chunks(len(y), _BATCH, comm):
            owners = np.searchsorted(self.slabs.starts[1:-1], position[part, -1], side="right")
            asked = [part.start + np.flatnonzero(owners == rank) for rank in range(comm.size)]
            questions = comm.alltoall([position[which] for which in asked])
            answers = comm.alltoall(
                [self._evaluate_in_slab(each, derivatives) for each in questions]
            )
            for which, answer in zip(asked, answers):
                result[which] = answer
        return result

    def _evaluate_in_slab(self, position: Array, derivatives: Sequence[int | None]) -> Array:
        dim, slopes = len(self.size), np.divide(self.shape, self.size)
        voxel = np.clip(position.astype(int), 0, np.subtract(self.shape, 1))
        factors = np.stack([1 - (position - voxel), position - voxel])
        voxel[:, -1] -= self.slabs.planes.start
        result = np.zeros((len(position), len(self.chi), len(derivatives)))
        for corner in itertools.product((0, 1), repeat=dim):
            values = np.transpose([chi[tuple((voxel + corner).T[::-1])] for chi in self.chi])
            for k, derivative in enumerate(derivatives):
                weight = math.prod(
                    (2 * side - 1) * slopes[axis] if axis == derivative else factors[side, :, axis]
                    for axis, side in enumerate(corner)
                )
                result[:, :, k] += values * np.reshape(weight, (-1, 1))
        return result

    def functions(self) -> list[fem.Function]:
        return self._on_mesh.functions()

    @cached_property
    def _on_mesh(self) -> MeshCorrectors:
        limits.require_memory(
            "A DOLFINx mesh of this image",
            1000 * math.prod(self.shape),
            "Use `evaluate` or `write_xdmf`.",
        )
        is_open = np.concatenate(self.slabs.comm.allgather(self.kappa > 0)).T
        mesh = uniform_grid(self.size, self.shape).subset(is_open.ravel())
        space = distribute(mesh, 1, self.slabs.comm)
        return MeshCorrectors(space, self.values(space.points).T, np.empty(0))

    def total_gradient(self, direction: int) -> list[Array]:
        """The components of e_j + ∇χ_j at the centres of the slab's voxels."""
        dim, found = len(self.size), []
        for i in range(dim):
            slope = np.diff(self.chi[direction], axis=dim - 1 - i) * (self.shape[i] / self.size[i])
            for other in set(range(dim)) - {dim - 1 - i}:
                along = np.moveaxis(slope, other, 0)
                slope = np.moveaxis((along[1:] + along[:-1]) / 2, 0, other)
            found.append(slope + 1 if i == direction else slope)
        return found

    def write(self, path: Path, about: Mapping[str, Any]) -> tuple[hdf5.DataFile, ET.Element]:
        voxels = grid_shape(self.slabs)
        corners, dtype = tuple(count + 1 for count in voxels), self.kappa.dtype.type
        layout: hdf5.Layout = {f"chi_{j + 1}": (corners, dtype) for j in range(len(self.chi))}
        file = grid_file(
            path, KIND, self.size, self.slabs, layout | {"kappa": (voxels, dtype)}, about
        )
        file.write("kappa", self.kappa)
        for j, chi in enumerate(self.chi):
            own = chi if self.slabs.is_last else chi[:-1]
            # A 1-D or 2-D image is written one voxel thick, so its corners occur 4 or 2 times.
            for copy in range(2 ** (3 - len(self.size))):
                file.write(f"chi_{j + 1}", own, start=copy * math.prod(np.add(self.shape, 1)))
        return file, xdmf.voxel_grid(file)

    @classmethod
    def read(cls, file: Any, about: Mapping[str, Any], comm: Comm) -> Self:
        dim = len(about["size"])
        slabs, flat = Slabs(file["kappa"].shape[3 - dim :], comm), (0,) * (3 - dim)
        corners = slice(slabs.planes.start, slabs.planes.stop + 1)
        chi = [file[f"chi_{j + 1}"][(*flat, corners)] for j in range(dim)]
        return cls(tuple(about["size"]), slabs, chi, file["kappa"][(*flat, slabs.planes)])


type Correctors = MeshCorrectors | VoxelCorrectors


def grid_shape(slabs: Slabs) -> tuple[int, ...]:
    """XDMF wants three axes, so a flat image becomes one voxel thick."""
    return (1,) * (3 - len(slabs.shape)) + slabs.shape


def grid_file(
    path: Path,
    kind: str,
    size: tuple[float, ...],
    slabs: Slabs,
    layout: hdf5.Layout,
    about: Mapping[str, Any],
) -> hdf5.DataFile:
    """A data file that has the positions of the grid's planes already."""
    counts = grid_shape(slabs)[::-1]
    lengths = (*size, *[size[0] / counts[0]] * 2)
    axes = {f"y{i + 1}": np.linspace(0, lengths[i], counts[i] + 1) for i in range(3)}
    layout = layout | {name: (axis.shape, np.float64) for name, axis in axes.items()}
    file = hdf5.DataFile(slabs.comm, path, kind, layout, about)
    for name, axis in axes.items():
        file.write_shared(name, axis)
    return file
