"""The correctors χ_j on the sample: on a DOLFINx mesh, or on the corners of voxels."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self
from xml.etree import ElementTree as ET

import numpy as np
from dolfinx import fem

from .. import limits
from .._types import Array
from ..fields import store, xdmf
from ..meshes.data import uniform_grid
from ..meshes.distribute import distribute
from ..meshes.space import Space
from ..parallel import Comm

KIND = "cell solution"


class Correctors(Protocol):
    """All methods are collective."""

    def values(self, y: Array) -> Array:
        """χ_j(y), shape (points, j)."""

    def gradients(self, y: Array) -> Array:
        """∂χ_j/∂y_i, shape (points, j, i)."""

    def functions(self) -> list[fem.Function]: ...

    def write(self, path: Path, about: Mapping[str, Any]) -> tuple[store.DataFile, ET.Element]:
        """The data file, and the XDMF grid that its `kappa` and `chi_j` lie on."""


@dataclass(frozen=True)
class MeshCorrectors:
    space: Space
    chi: Array
    """A row for each direction, on the nodes."""
    kappa: Array
    """The size of κ on the cells, to look at."""

    def values(self, y: Array) -> Array:
        return self.space.evaluate(self.chi.T, y)[0]

    def gradients(self, y: Array) -> Array:
        return self.space.evaluate(self.chi.T, y, gradient=True)[0]

    def functions(self) -> list[fem.Function]:
        def build(_: fem.FunctionSpace) -> list[fem.Function]:
            return [self.space.function(chi, f"chi_{j + 1}") for j, chi in enumerate(self.chi)]

        return self.space.derived("correctors", build)

    def write(self, path: Path, about: Mapping[str, Any]) -> tuple[store.DataFile, ET.Element]:
        space, layout = self.space, store.mesh_layout(self.space)
        layout |= {f"chi_{j + 1}": ((space.size,), np.float64) for j in range(space.dim)}
        layout["kappa"] = (layout["cell_ids"][0], np.float64)
        file = store.DataFile(
            space.comm, path, KIND, layout, {**about, "mesh": store.mesh_about(space)}
        )
        store.write_mesh(file, space)
        file.write("kappa", self.kappa)
        for j, chi in enumerate(self.chi):
            file.write(f"chi_{j + 1}", chi[: space.owned])
        return file, xdmf.mesh_grid(file, space)

    @classmethod
    def read(cls, file: Any, about: Mapping[str, Any], comm: Comm) -> Self:
        space = store.read_mesh(file, about["mesh"], comm)
        rows = store.rows_of_nodes(file, space, space.cell_ids)
        chi = np.array([store.pick(file[f"chi_{j + 1}"], rows) for j in range(space.dim)])
        return cls(space, chi, store.pick(file["kappa"], space.cell_ids))


@dataclass(frozen=True)
class VoxelCorrectors:
    """Every rank holds them whole, as it does the image."""

    size: tuple[float, ...]
    chi: Array
    """For each direction, an array on the voxels' corners."""
    kappa: Array
    """The size of κ on the voxels; 0 in the solid and in sealed pores."""
    comm: Comm

    def values(self, y: Array) -> Array:
        return self._interpolate(y, None)

    def gradients(self, y: Array) -> Array:
        return np.stack([self._interpolate(y, axis) for axis in range(len(self.size))], axis=2)

    def _interpolate(self, y: Array, derivative: int | None) -> Array:
        shape = np.array(self.kappa.shape)
        position = y / self.size * shape
        voxel = np.clip(position.astype(int), 0, shape - 1)
        factors = np.stack([1 - (position - voxel), position - voxel])
        if derivative is not None:
            factors[:, :, derivative] = (
                np.array([[-1], [1]]) * shape[derivative] / self.size[derivative]
            )
        result = np.zeros((len(self.chi), len(y)))
        for corner in itertools.product((0, 1), repeat=len(shape)):
            weight = np.prod([factors[side, :, axis] for axis, side in enumerate(corner)], axis=0)
            result += weight * self.chi[(slice(None), *(voxel + corner).T)]
        return result.T

    def functions(self) -> list[fem.Function]:
        return self._on_mesh.functions()

    @cached_property
    def _on_mesh(self) -> MeshCorrectors:
        limits.require_memory(
            "A DOLFINx mesh of this image",
            1000 * self.kappa.size,
            "Use `evaluate` or `write_xdmf`.",
        )
        mesh = uniform_grid(self.size, self.kappa.shape).subset(self.kappa.ravel() > 0)
        space = distribute(mesh, 1, self.comm)
        return MeshCorrectors(space, self.values(space.points).T, np.empty(0))

    def write(self, path: Path, about: Mapping[str, Any]) -> tuple[store.DataFile, ET.Element]:
        """XDMF wants three axes, y1 varying fastest; a flat image becomes one voxel thick."""
        flat, thickness = 3 - len(self.size), self.size[0] / self.kappa.shape[0]
        voxels = self.kappa.shape + (1,) * flat
        arrays = {"kappa": self.kappa.reshape(voxels).T}
        for i, (length, count) in enumerate(zip(self.size + (thickness,) * flat, voxels)):
            arrays[f"y{i + 1}"] = np.linspace(0, length, count + 1)
        for j, chi in enumerate(self.chi):
            thick = np.broadcast_to(chi.reshape(chi.shape + (1,) * flat), np.add(voxels, 1))
            arrays[f"chi_{j + 1}"] = thick.T
        layout: store.Layout = {name: (array.shape, np.float64) for name, array in arrays.items()}
        file = store.DataFile(self.comm, path, KIND, layout, about)
        for name, array in arrays.items():
            file.write_shared(name, array)
        return file, xdmf.voxel_grid(file)

    @classmethod
    def read(cls, file: Any, about: Mapping[str, Any], comm: Comm) -> Self:
        dim = len(about["size"])
        first_layer = (..., *[0] * (3 - dim))
        chi = np.array([file[f"chi_{j + 1}"][()].T[first_layer] for j in range(dim)])
        return cls(tuple(about["size"]), chi, file["kappa"][()].T[first_layer], comm)
