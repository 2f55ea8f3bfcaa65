"""Which reader opens which file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.textfiles import existing
from . import raw as raw_files
from .arrays import open_npy, open_npz
from .errors import as_input_errors
from .hdf5 import open_hdf5
from .matlab import open_mat
from .metaimage import open_metaimage
from .mrc import open_mrc
from .nrrd import open_nrrd
from .other_formats import is_other_format, other_format_error
from .pictures import open_picture
from .scan import ScanRequest, StoredScan, scan_of_array
from .slices import is_folder_or_pattern, numbered, open_slices
from .stack import scan_of_stack
from .tiff import open_tiff
from .volume import OrientedScan
from .vtk_legacy import holds_voxels, open_legacy_vtk
from .vtk_xml import open_vti

# These are suffixes of MRC files, but some programs use them for raw files without a header.
_MRC_OR_RAW = (".rec", ".map", ".map.gz", ".ccp4", ".mrcs", ".st", ".ali")
_SLICES = {".tif": open_tiff, ".tiff": open_tiff, ".png": open_picture, ".bmp": open_picture}
_READERS: dict[str, Callable[[ScanRequest], StoredScan]] = {
    **dict.fromkeys((".tif", ".tiff"), lambda request: scan_of_stack(open_tiff(request))),
    **dict.fromkeys((".png", ".bmp"), lambda request: scan_of_stack(open_picture(request))),
    **dict.fromkeys(raw_files.SUFFIXES, raw_files.open_raw),
    **dict.fromkeys((".mhd", ".mha"), open_metaimage),
    **dict.fromkeys((".nrrd", ".nhdr"), open_nrrd),
    **dict.fromkeys((".mrc", ".mrc.gz", *_MRC_OR_RAW), open_mrc),
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".dream3d"), open_hdf5),
    ".vti": open_vti,
    ".vtk": open_legacy_vtk,
}

KINDS = tuple(_READERS)
"""The suffixes of the files that are read."""


def _suffix(path: Path) -> str | None:
    return next((suffix for suffix in KINDS if path.name.lower().endswith(suffix)), None)


def is_image(path: Path) -> bool:
    if is_folder_or_pattern(path):
        return True
    if _suffix(path) == ".vtk":
        return holds_voxels(existing(path))
    return _suffix(path) is not None or is_other_format(path)


def located(path: Path) -> Path:
    """The path, which must be a file that exists, a folder or a pattern."""
    return path if is_folder_or_pattern(path) else existing(path)


def open_volume(
    source: Any, field: str | None = None, raw: str | None = None, axes: str | None = None
) -> OrientedScan:
    """Open an array, a file, or a folder or pattern of slices. Only headers are read."""
    if isinstance(source, str | os.PathLike):
        request = ScanRequest(located(Path(source)), field, raw, axes)
        return OrientedScan(_open(request), request.path, axes)
    if raw is not None:
        raise InputError("raw goes with a file, and not with an array. Remove it.")
    return OrientedScan(scan_of_array(np.asarray(source)), Path("the array"), axes)


def files_of(path: Path, field: str | None, raw: str | None, axes: str | None) -> list[Path]:
    """Every file on which an image depends."""
    if is_folder_or_pattern(path):
        files = list(_open(ScanRequest(path, field, raw, axes)).files)
    elif _suffix(path) == ".vtk":  # It never refers to other files, and is slow to open.
        files = [path]
    else:
        files = [path, *_open(ScanRequest(path, field, raw, axes)).files]
    return list({file.resolve(): file for file in files}.values())


def _open(request: ScanRequest) -> StoredScan:
    path, suffix = request.path, _suffix(request.path)
    with as_input_errors(path):
        if is_folder_or_pattern(path):
            if request.raw is None and suffix not in raw_files.SUFFIXES:
                return scan_of_stack(open_slices(request, _SLICES))
            files, others = numbered(path, raw_files.SUFFIXES if path.is_dir() else None)
            if others:
                raise InputError(
                    f"{others[0]} is not named like the slices. Leave it out by a pattern."
                )
            return raw_files.open_raw(request, files)
        if request.raw is not None:
            if suffix not in (None, *_MRC_OR_RAW, *raw_files.SUFFIXES):
                raise InputError(f"{path} says its own shape and type. Remove raw.")
            return raw_files.open_raw(request)
        if suffix is None:
            raise other_format_error(path) or InputError(
                f"{path} is not an image that can be read. Save it as one of "
                f"{' '.join(KINDS)}, or as a folder of slices. If it holds bare values, give `raw`."
            )
        return _READERS[suffix](request)
