"""The local flux κ (e_j + ∇χ_j) of a cell, as a file for ParaView. All is collective."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np

from ..fields import hdf5, xdmf
from ..media import Medium, conductivity
from ..media.layouts import VoxelLayout
from ..media.slabs import Slabs, lookup
from ..plumbing.parallel import on_root, together
from ..plumbing.types import Array
from .correctors import Correctors, MeshCorrectors
from .voxels import solve as voxels
from .voxels.correctors import VoxelCorrectors, grid_file, grid_shape

KIND = "cell flux"


def of_volumes(path: Path, medium: Medium, potentials: Mapping[int, voxels.Potential]) -> None:
    slabs = next(iter(potentials.values())).network.slabs
    _on_grid(
        path, medium, slabs, list(potentials), (voxels.flux(p, j) for j, p in potentials.items())
    )


def of_elements(path: Path, medium: Medium, chi: Correctors) -> None:
    """At the elements' centres."""
    directions = list(range(medium.dim))
    if isinstance(chi, VoxelCorrectors):
        image = medium.layout.voxels(chi.shape)
        _on_grid(
            path, medium, chi.slabs, directions, (_of_voxels(image, chi, j) for j in directions)
        )
        return
    assert isinstance(chi, MeshCorrectors)
    space, mesh = chi.space, chi.space.geometry
    with together(space.comm):
        kappa = conductivity.as_matrices(medium.layout.sample(mesh.centres)[0], medium.dim)
    layout = hdf5.mesh_layout(space)
    layout |= {f"flux_{j + 1}": ((space.cell_total, 3), np.float64) for j in directions}
    file = hdf5.DataFile(space.comm, xdmf.data_path(path), KIND, layout, {})
    hdf5.write_mesh(file, space)
    gradients = space.gradients_at(mesh.middle)
    slopes = (gradients(chi.chi[j], slice(None))[:, 0] + np.eye(medium.dim)[j] for j in directions)
    fluxes = (
        np.pad(np.einsum("nij,nj->ni", kappa, s), ((0, 0), (0, 3 - medium.dim))) for s in slopes
    )
    _finish(path, file, xdmf.mesh_grid(file, space), directions, fluxes)


def _of_voxels(layout: VoxelLayout, chi: VoxelCorrectors, direction: int) -> Array:
    index, slopes = layout.slab(chi.slabs.comm)[1], chi.slopes(direction)
    kappa = conductivity.as_matrices(layout.phases.kappa, layout.dim)
    flux = np.zeros((*index.shape, 3), np.float32)
    for i, k in np.argwhere(kappa.any(axis=0)):
        flux[..., i] += lookup(kappa[:, i, k], index) * slopes[k] * (chi.kappa > 0)
    return flux


def _on_grid(
    path: Path, medium: Medium, slabs: Slabs, directions: list[int], fluxes: Iterable[Array]
) -> None:
    layout: hdf5.Layout = {
        f"flux_{j + 1}": ((*grid_shape(slabs), 3), np.float32) for j in directions
    }
    file = grid_file(xdmf.data_path(path), KIND, medium.layout.size, slabs, layout, {})
    _finish(path, file, xdmf.voxel_grid(file), directions, fluxes)


def _finish(
    path: Path,
    file: hdf5.DataFile,
    grid: ET.Element,
    directions: list[int],
    fluxes: Iterable[Array],
) -> None:
    for j, flux in zip(directions, fluxes):
        file.write(name := f"flux_{j + 1}", flux)
        xdmf.add_field(grid, file, name, name, "Cell")
    file.publish()
    on_root(file.comm, lambda: xdmf.write_xml(path, grid))
