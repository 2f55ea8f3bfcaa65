"""DREAM.3D: arrays in an HDF5 file, below an image geometry."""

from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from .calibration import VoxelSides
from .hdf5_datasets import scan_of_dataset
from .scan import ScanRequest, StoredScan, choose_array, without_axis


def voxel_arrays(found: dict[str, Any]) -> dict[str, tuple[Any, list[float]]]:
    """The arrays with one number for each voxel, each with the voxel's sides along x, y and z."""
    arrays = {}
    for name, dataset in found.items():
        geometry = dataset.parent.parent
        if "_SIMPL_GEOMETRY/SPACING" in geometry:  # Version 6.
            counts, lengths = (geometry[f"_SIMPL_GEOMETRY/{k}"] for k in ("DIMENSIONS", "SPACING"))
        elif "_SPACING" in geometry.attrs:  # DREAM3D-NX.
            counts, lengths = geometry.attrs["_DIMENSIONS"], geometry.attrs["_SPACING"]
        else:
            continue
        shape = tuple(np.ravel(counts).tolist()[::-1])
        if dataset.shape in (shape, (*shape, 1)):
            arrays[name] = dataset, np.ravel(lengths).tolist()
    return arrays


def scan_of_dream3d(arrays: dict[str, tuple[Any, list[float]]], request: ScanRequest) -> StoredScan:
    """An array is named by its full path, or by the last part of that if it is unique."""
    endings = [PurePosixPath(path).name for path in arrays]
    paths = {end if endings.count(end) == 1 else path: path for end, path in zip(endings, arrays)}
    path = (request.field or "").lstrip("/")
    if path not in arrays:
        path = paths[choose_array(list(paths), request)]
    dataset, lengths = arrays[path]
    scan = scan_of_dataset(dataset, request.path)
    if len(scan.shape) == 4:
        scan = without_axis(scan, 3)
    if scan.shape[0] == 1:
        scan = without_axis(scan, 0)
    letters = "zyx"[-len(scan.shape) :]
    sides = lengths[::-1][-len(letters) :]
    return replace(scan, axes=letters, names=letters, spacing=lambda: VoxelSides(sides))
