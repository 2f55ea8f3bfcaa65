"""HDF5 and NeXus: which dataset is the image, and how it lies in space."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .calibration import VoxelSides
from .colours import one_channel
from .dream3d import scan_of_dream3d, voxel_arrays
from .errors import unsupported
from .hdf5_axes import (
    StatedAxis,
    default_signal,
    is_nxdata,
    members,
    stated_axes,
    text,
    voxel_sides,
)
from .hdf5_datasets import datasets, missing_file_error, scan_of_dataset
from .scan import ScanRequest, StoredScan, choose_image, without_axis


def open_hdf5(request: ScanRequest) -> StoredScan:
    import h5py

    with h5py.File(request.path, "r") as file:
        found = datasets(file)
        if voxels := voxel_arrays(found):
            return scan_of_dream3d(voxels, request)
        if request.path.suffix.lower() == ".dream3d":
            raise unsupported(request.path, "has no image geometry of DREAM.3D 6 or later")
        nxdata = _nxdata_groups(file)
        dataset, cautions = _chosen_dataset(file, found, nxdata, request)
        scan = replace(scan_of_dataset(dataset, request.path), cautions=cautions)
        axes = stated_axes(dataset, nxdata, request)
        element_size = np.ravel(dataset.attrs.get("element_size_um", [])).tolist()
    return _oriented(scan, axes, element_size, request)


def _nxdata_groups(file: Any) -> list[Any]:
    groups = [file]
    file.visititems(lambda _, item: groups.append(item) if hasattr(item, "keys") else None)
    return [group for group in groups if is_nxdata(group)]


def _chosen_dataset(
    file: Any, found: dict[str, Any], nxdata: list[Any], request: ScanRequest
) -> tuple[Any, list[str]]:
    """The dataset to read, and any warning about that choice."""
    if request.field and hasattr(named := file.get(request.field), "dtype"):
        return named, []
    linked = {}
    for group in nxdata:
        for name, member in members(group).items():
            if name == "errors" or name.endswith("_errors"):  # The uncertainties of a signal.
                found = {key: dataset for key, dataset in found.items() if dataset != member}
            elif member.file != file:
                linked[f"{group.name}/{name}".lstrip("/")] = member
    if not _images(found):
        found = found | linked
    images = _images(found)
    if not images:
        _refuse_broken_links(nxdata, request)
    if request.field is None and len(images) > 1 and (signal := default_signal(file)) is not None:
        for name in images:
            if found[name] == signal:
                return signal, [
                    f"{request.path} holds several images, and its default, {name}, is read. "
                    "Name another with `field`."
                ]
    shapes = {name: dataset.shape for name, dataset in found.items()}
    return found[choose_image(shapes, request)], []


def _refuse_broken_links(nxdata: list[Any], request: ScanRequest) -> None:
    """Name the missing file, if a NeXus signal is a link to one."""
    for group in nxdata:
        signal = text(group.attrs.get("signal", "data"))
        link = group.get(signal, getlink=True)
        if hasattr(link, "filename") and group.get(signal) is None:
            raise missing_file_error(request.path, link.filename)


def _images(found: dict[str, Any]) -> list[str]:
    """The names of the datasets that extend along at least two axes."""
    return [name for name, dataset in found.items() if sum(n > 1 for n in dataset.shape) > 1]


def _oriented(
    scan: StoredScan, axes: list[StatedAxis], element_size: list[float], request: ScanRequest
) -> StoredScan:
    """The scan without channels and times, and with the directions and lengths that are stated."""
    while len(scan.shape) > max(len(axes), 3) and scan.shape[-1] == 1:
        scan = without_axis(scan, len(scan.shape) - 1)
    for k in reversed(range(len(axes))):
        if axes[k].letter not in "xyz":
            scan = without_axis(scan, k, lambda v: one_channel(v, replace(request, field=None)))
    dim, axes = len(scan.shape), [axis for axis in axes if axis.letter in "xyz"]
    # Fiji and ilastik give `element_size_um` along z, y and x, and store the axes in that order.
    has_element_size = len(element_size) >= dim
    if has_element_size and not axes:
        axes = [StatedAxis(letter) for letter in "zyx"[-dim:]]
    if len(axes) != dim or not axes:
        return scan

    def spacing() -> VoxelSides:
        if not has_element_size:
            return voxel_sides(axes, request.path)
        sides = dict(zip("xyz", element_size[::-1]))
        return VoxelSides([sides.get(axis.letter, math.nan) for axis in axes], "µm")

    signs = np.array([[-1 if axis.step < 0 else 1] for axis in axes])
    directions = signs * np.eye(3)[["xyz".index(axis.letter) for axis in axes]]
    return replace(scan, directions=directions, spacing=spacing)
