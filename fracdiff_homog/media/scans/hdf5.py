"""HDF5, and the files of DREAM.3D that are built on it."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .colours import one_channel
from .faults import damaged, reading, unsupported
from .hdf5_axes import (
    StatedAxis,
    default_signal,
    is_nxdata,
    members,
    stated_axes,
    text,
    voxel_sides,
)
from .scan import Box, Request, Scan, chosen, likely, steps, without_axis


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
        nxdata = _nxdata_groups(file)
        dataset, doubts = _chosen_dataset(file, found, nxdata, request)
        scan = replace(of_dataset(dataset, request.path), doubts=doubts)
        axes = stated_axes(dataset, nxdata, request)
        element_size = np.ravel(dataset.attrs.get("element_size_um", [])).tolist()
    return _oriented(scan, axes, element_size, request)


def _nxdata_groups(file: Any) -> list[Any]:
    groups = [file]
    file.visititems(lambda _, item: groups.append(item) if hasattr(item, "keys") else None)
    return [group for group in groups if is_nxdata(group)]


def _chosen_dataset(
    file: Any, found: dict[str, Any], nxdata: list[Any], request: Request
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
    for group in nxdata if not images else []:
        signal = text(group.attrs.get("signal", "data"))
        link = group.get(signal, getlink=True)
        if hasattr(link, "filename") and group.get(signal) is None:
            raise _missing_part(request.path, link.filename, "beside it")
    if request.field is None and len(images) > 1 and (signal := default_signal(file)) is not None:
        for name in images:
            if found[name] == signal:
                return signal, [
                    f"{request.path} holds several images, and its default, {name}, is read. "
                    "Name another with `field`."
                ]
    return found[likely({name: dataset.shape for name, dataset in found.items()}, request)], []


def _images(found: dict[str, Any]) -> list[str]:
    return [name for name, dataset in found.items() if sum(n > 1 for n in dataset.shape) > 1]


def _oriented(
    scan: Scan, axes: list[StatedAxis], element_size: list[float], request: Request
) -> Scan:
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

    def spacing() -> list[float]:
        if not has_element_size:
            return voxel_sides(axes, request.path)
        sides = dict(zip("xyz", element_size[::-1]))
        return [sides.get(axis.letter, math.nan) for axis in axes]

    signs = np.array([[-1 if axis.step < 0 else 1] for axis in axes])
    directions = signs * np.eye(3)[["xyz".index(axis.letter) for axis in axes]]
    return replace(scan, directions=directions, spacing=spacing)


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
            if file.get(inner) is None or file[inner].size < target.get_select_npoints():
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
    raise _missing_part(path, name, "beside it" if searched else "in the working folder")


def _missing_part(path: Path, name: str, where: str) -> InputError:
    return InputError(f"{path} keeps values in {name}, which is missing. Put that file {where}.")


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
