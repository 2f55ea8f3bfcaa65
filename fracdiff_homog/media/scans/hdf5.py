"""HDF5, and the files of DREAM.3D that are built on it."""

import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .colours import one_channel
from .faults import damaged, reading, unsupported
from .scan import Box, Request, Scan, by, chosen, likely, steps, without_axis

# The attributes in which FANS, ilastik, xarray and others name the axes.
_AXES = ("permute_order", "axis_order", "axes", "axistags", "DIMENSION_LABELS", "_ARRAY_DIMENSIONS")


def text(value: Any) -> str:
    """An attribute that is a string or a list of them, however it is stored."""
    parts = np.ravel(value).tolist()
    return " ".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)


def datasets(group: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    group.visititems(
        lambda name, item: found.update({name: item} if hasattr(item, "dtype") else {})
    )
    return {name: dataset for name, dataset in found.items() if dataset.shape is not None}


def open_hdf5(request: Request) -> Scan:
    import h5py

    with h5py.File(request.path, "r") as file:
        found = datasets(file)
        if voxels := _dream3d_arrays(found):
            return _of_dream3d(voxels, request)
        if request.path.suffix.lower() == ".dream3d":
            raise unsupported(request.path, "has no image geometry of DREAM.3D 6 or later")
        if request.field and isinstance(linked := file.get(request.field), h5py.Dataset):
            dataset = linked
        else:
            dataset = found[likely({name: item.shape for name, item in found.items()}, request)]
        scan, letters = of_dataset(dataset, request.path), _stated_axes(dataset, request)
        # Fiji and ilastik give the lengths along z, y and x, and store the axes in that order.
        lengths = np.ravel(dataset.attrs.get("element_size_um", [])).tolist()
    while len(scan.shape) > max(len(letters), 3) and scan.shape[-1] == 1:
        scan = without_axis(scan, len(scan.shape) - 1)
    for axis in reversed(range(len(letters))):
        if letters[axis] not in "xyz":
            scan = without_axis(scan, axis, lambda v: one_channel(v, replace(request, field=None)))
    dim = len(scan.shape)
    letters = re.sub("[^xyz]", "", letters) or ("zyx"[-dim:] if len(lengths) >= dim else "")
    if len(letters) != dim:
        return scan
    if len(lengths) >= dim:
        sides = dict(zip("xyz", lengths[::-1]))
        scan = replace(scan, spacing=lambda: [sides.get(letter, math.nan) for letter in letters])
    return replace(scan, directions=np.eye(3)[["xyz".index(letter) for letter in letters]])


def _stated_axes(dataset: Any, request: Request) -> str:
    """A letter for each axis, if the file says: x, y, z, or c and t for channels and times."""
    stated = {name: text(dataset.attrs[name]) for name in _AXES if name in dataset.attrs}
    if "axistags" in stated:
        stated["axistags"] = "".join(axis["key"] for axis in json.loads(stated["axistags"])["axes"])
    if "DIMENSION_LIST" in dataset.attrs and all(len(axis) for axis in dataset.dims):
        stated["scales"] = " ".join(PurePosixPath(axis[0].name).name for axis in dataset.dims)
    for name, value in stated.items():
        letters = re.sub(r"[\W_]", "", value.lower())
        unnamed = dataset.shape[len(letters) :]
        if len(set(letters) & set("xyzct")) == len(letters) <= dataset.ndim and set(unnamed) <= {1}:
            return letters if len(letters) >= min(dataset.ndim, 3) else ""
        if name in _AXES[:2] and request.axes is None:
            raise InputError(
                f"{request.path} has {name} = {value[:40]!r}, which does not name the axes of its "
                f"{by(dataset.shape)} values. Give them with `axes`."
            )
    return ""


def of_dataset(dataset: Any, path: Path) -> Scan:
    home, name, chunks = dataset.file.filename, dataset.name, dataset.chunks or ()

    def slabs(box: Box) -> Iterator[Array]:
        import h5py

        with h5py.File(home, "r") as file:
            voxels = math.prod(span.stop - span.start for span in box[1:])
            for span in steps(box[0], voxels, chunks[0] if chunks else 1):
                yield file[name][span, *box[1:]]

    files = _parts(dataset, path, 0)
    return Scan(dataset.shape, dataset.dtype, slabs, at_once=chunks, files=files)


def _parts(dataset: Any, path: Path, depth: int) -> list[Path]:
    """The files that hold the values. HDF5 itself would read what is missing as zeros."""
    import h5py

    home, settings = Path(dataset.file.filename), dataset.id.get_create_plist()
    for k in range(settings.get_nfilters()):
        code, _, _, name = settings.get_filter(k)
        if not h5py.h5z.filter_avail(code):
            what = f"is compressed by the HDF5 plug-in {text(name)[:30] or code}"
            raise unsupported(path, what, "Repack it: h5repack -f GZIP=4 OLD NEW.")
    files, left = [home], dataset.nbytes
    for name, offset, size in dataset.external or []:
        files.append(_part(name, home, path, os.environ.get("HDF5_EXTFILE_PREFIX", "."), False))
        if files[-1].stat().st_size < offset + min(size, left):
            raise damaged(files[-1], f"it is too short for its part of {path}")
        left -= min(size, left)
    if not dataset.is_virtual:
        return files
    if depth > 8:
        raise damaged(path, "its virtual datasets refer to each other")
    covered = 0
    for target, name, inner in _sources(settings):
        prefix = os.environ.get("HDF5_VDS_PREFIX", "")
        part = home if name == "." else _part(name, home, path, prefix, True)
        with reading(part), h5py.File(part, "r") as file:
            if inner not in file or file[inner].size < target.get_select_npoints():
                raise InputError(
                    f"{path} takes values from {inner} in {part}, which is missing or too small. "
                    "Restore it."
                )
            files += _parts(file[inner], path, depth + 1)
        covered += target.get_select_npoints()
    if covered < dataset.size:
        raise InputError(
            f"The virtual dataset in {path} has a source for only {covered:,} of its "
            f"{dataset.size:,} values. Build it again with all its parts."
        )
    return list(dict.fromkeys(files))


def _sources(settings: Any) -> Iterator[tuple[Any, str, str]]:
    for k in range(settings.get_virtual_count()):
        name, inner = settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)
        yield settings.get_virtual_vspace(k), name, inner


def _part(name: str, home: Path, path: Path, prefix: str, searched: bool) -> Path:
    """Where HDF5 finds a file that another names."""
    folders = [Path(f.replace("${ORIGIN}", str(home.parent))) for f in prefix.split(":") if f]
    places = [folder / name for folder in folders]
    if searched:
        short = Path(name).name if Path(name).is_absolute() else name
        places = [Path(name)] if Path(name).is_absolute() else []
        places += [folder / short for folder in (*folders, home.parent, Path())]
    for place in places:
        if place.is_file():
            return place
    where = "beside it" if searched else "in the working folder"
    raise InputError(f"{path} keeps values in {name}, which is missing. Put that file {where}.")


def _dream3d_arrays(found: dict[str, Any]) -> dict[str, tuple[Any, list[float]]]:
    """The arrays with one number for each voxel of a geometry, and that voxel's x, y and z."""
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


def _of_dream3d(arrays: dict[str, tuple[Any, list[float]]], request: Request) -> Scan:
    last = [PurePosixPath(name).name for name in arrays]
    names = {short if last.count(short) == 1 else name: name for short, name in zip(last, arrays)}
    name = (request.field or "").lstrip("/")
    dataset, lengths = arrays[name if name in arrays else names[chosen(list(names), request)]]
    scan = of_dataset(dataset, request.path)
    if len(scan.shape) == 4:
        scan = without_axis(scan, 3)
    if scan.shape[0] == 1:
        scan = without_axis(scan, 0)
    letters = "zyx"[-len(scan.shape) :]
    sides = lengths[::-1][-len(letters) :]
    return replace(scan, axes=letters, names=letters, spacing=lambda: sides)
