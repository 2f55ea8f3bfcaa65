"""The values of an HDF5 dataset, which may lie in other files."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...exceptions import InputError
from ...plumbing.types import Array
from .errors import as_input_errors, damaged, unsupported
from .hdf5_axes import text
from .scan import Box, StoredScan, slab_ranges


def datasets(group: Any) -> dict[str, Any]:
    """Every dataset below a group that has a shape, by its path."""
    found: dict[str, Any] = {}

    def collect(name: str, item: Any) -> None:
        if hasattr(item, "dtype") and item.shape is not None:
            found[name] = item

    group.visititems(collect)
    return found


def scan_of_dataset(dataset: Any, path: Path) -> StoredScan:
    home, name, chunks = dataset.file.filename, dataset.name, dataset.chunks or ()

    def slabs(box: Box) -> Iterator[Array]:
        import h5py

        with h5py.File(home, "r") as file:
            voxels = math.prod(span.stop - span.start for span in box[1:])
            for span in slab_ranges(box[0], voxels, chunks[0] if chunks else 1):
                yield file[name][span, *box[1:]]

    files = _value_files(dataset, path, 0)
    return StoredScan(dataset.shape, dataset.dtype, slabs, decoded_whole=chunks, files=files)


def _value_files(dataset: Any, path: Path, depth: int) -> list[Path]:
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
        files.append(
            _linked_file(name, home, path, os.environ.get("HDF5_EXTFILE_PREFIX", "."), False)
        )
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
        part = home if name == "." else _linked_file(name, home, path, prefix, True)
        with as_input_errors(part), h5py.File(part, "r") as file:
            if file.get(inner) is None or file[inner].size < target.get_select_npoints():
                raise InputError(
                    f"{path} takes values from {inner} in {part}, which is missing or too small. "
                    "Restore it."
                )
            files += _value_files(file[inner], path, depth + 1)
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


def _linked_file(name: str, home: Path, path: Path, prefix: str, searched: bool) -> Path:
    """Find a file that the file `home` refers to, by HDF5's own rules.

    `prefix` lists folders to look in. With `searched`, as for the sources of a virtual dataset, the
    folder of `home` and the working folder are tried too.
    """
    folders = [Path(f.replace("${ORIGIN}", str(home.parent))) for f in prefix.split(":") if f]
    places = [folder / name for folder in folders]
    if searched:
        short = Path(name).name if Path(name).is_absolute() else name
        places = [Path(name)] if Path(name).is_absolute() else []
        places += [folder / short for folder in (*folders, home.parent, Path())]
    for place in places:
        if place.is_file():
            return place
    raise missing_file_error(path, name, "beside it" if searched else "in the working folder")


def missing_file_error(path: Path, name: str, where: str) -> InputError:
    return InputError(f"{path} keeps values in {name}, which is missing. Put that file {where}.")
