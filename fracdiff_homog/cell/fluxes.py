"""A cell's local flux κ (e_j + ∇χ_j), or other vectors, as a file for ParaView. Collective."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np

from ..fields import hdf5, xdmf
from ..media import Medium, conductivity
from ..media.layouts import VoxelLayout, rasterized
from ..media.slabs import Slabs, lookup
from ..meshes.space import Space
from ..plumbing.parallel import together
from ..plumbing.types import Array
from .voxels import solve as voxels
from .voxels.correctors import Correctors, VoxelCorrectors, grid_file, grid_shape

KIND = "cell flux"


def of_volumes(path: Path, medium: Medium, potentials: Mapping[int, voxels.Potential]) -> None:
    """Write the flux of finite volumes in each voxel."""
    slabs = next(iter(potentials.values())).network.slabs
    fluxes = (voxels.flux(potential, j) for j, potential in potentials.items())
    write_on_voxels(path, medium.layout.size, slabs, _names(potentials), fluxes)


def of_elements(path: Path, medium: Medium, chi: Correctors) -> None:
    """Write the flux of finite elements at the centre of each."""
    directions = list(range(medium.dim))
    if isinstance(chi, VoxelCorrectors):
        image = rasterized(medium.layout, chi.shape)
        on_voxels = (_of_voxels(image, chi, j) for j in directions)
        write_on_voxels(path, medium.layout.size, chi.slabs, _names(directions), on_voxels)
        return
    space, mesh = chi.space, chi.space.geometry
    with together(space.comm):
        kappa = conductivity.as_matrices(medium.layout.sample(mesh.centres)[0], medium.dim)
    gradients = space.gradients_at(mesh.middle)
    fluxes = np.zeros((medium.dim, len(kappa), 3))
    for j in directions:
        gradient = gradients(chi.chi[j], slice(None))[:, 0] + np.eye(medium.dim)[j]
        fluxes[j, :, : medium.dim] = np.einsum("nij,nj->ni", kappa, gradient)
    write_on_cells(path, space, _names(directions), fluxes)


def _names(directions: Iterable[int]) -> list[str]:
    return [f"flux_{j + 1}" for j in directions]


def write_on_cells(path: Path, space: Space, names: list[str], fluxes: Iterable[Array]) -> None:
    layout = hdf5.mesh_layout(space) | dict.fromkeys(names, ((space.cell_total, 3), np.float64))
    file = hdf5.DataFile(space.comm, xdmf.data_path(path), KIND, layout, {})
    hdf5.write_mesh(file, space)
    _publish(path, file, xdmf.mesh_grid(file, space), names, fluxes)


def _of_voxels(layout: VoxelLayout, chi: VoxelCorrectors, direction: int) -> Array:
    index = layout.slab(chi.slabs.comm)[1]
    gradient = chi.total_gradient(direction)
    kappa = conductivity.as_matrices(layout.phases.kappa, layout.dim)
    flux = np.zeros((*index.shape, 3), np.float32)
    for i, k in np.argwhere(kappa.any(axis=0)):
        flux[..., i] += lookup(kappa[:, i, k], index) * gradient[k]
    flux[chi.kappa == 0] = 0  # Sealed pores carry no flux.
    return flux


def write_on_voxels(
    path: Path, size: tuple[float, ...], slabs: Slabs, names: list[str], fluxes: Iterable[Array]
) -> None:
    layout: hdf5.Layout = dict.fromkeys(names, ((*grid_shape(slabs), 3), np.float32))
    file = grid_file(xdmf.data_path(path), KIND, size, slabs, layout, {})
    _publish(path, file, xdmf.voxel_grid(file), names, fluxes)


def _publish(
    path: Path, file: hdf5.DataFile, grid: ET.Element, names: list[str], fluxes: Iterable[Array]
) -> None:
    for name, flux in zip(names, fluxes):
        file.write(name, flux)
    file.publish()
    xdmf.write_steady(path, file, grid, dict.fromkeys(names, "Cell"))
