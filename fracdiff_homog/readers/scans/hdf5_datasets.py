"""The values of an HDF5 dataset, which may lie in other files."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...exceptions import InputError
from ...plumbing.types import Array
from .errors import as_input_errors, unsupported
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

    files = _value_files(dataset, path)
    return StoredScan(dataset.shape, dataset.dtype, slabs, decoded_whole=chunks, files=files)


def _value_files(dataset: Any, path: Path) -> list[Path]:
    """The files that hold the values. HDF5 itself would read what is missing as zeros."""
    import h5py

    home, settings = Path(dataset.file.filename), dataset.id.get_create_plist()
    for k in range(settings.get_nfilters()):
        code, _, _, name = settings.get_filter(k)
        if not h5py.h5z.filter_avail(code):
            what = f"is compressed by the HDF5 plug-in {text(name)[:30] or code}"
            raise unsupported(path, what, "Repack it: h5repack -f GZIP=4 OLD NEW.")
    if dataset.external:
        raise unsupported(path, "keeps its values in a raw file", "Give that file, with `raw`.")
    if not dataset.is_virtual:
        return [home]
    files, covered = [home], 0
    for k in range(settings.get_virtual_count()):
        name, inner = settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)
        count = settings.get_virtual_vspace(k).get_select_npoints()
        # HDF5 too looks beside the file, if an absolute path no longer holds.
        places = [home] if name == "." else [home.parent / name, home.with_name(Path(name).name)]
        if (part := next(filter(Path.is_file, places), None)) is None:
            raise missing_file_error(path, name)
        with as_input_errors(part), h5py.File(part, "r") as file:
            if file.get(inner) is None or file[inner].size < count:
                raise InputError(
                    f"{path} takes values from {inner} in {part}, which is missing or too small. "
                    "Restore it."
                )
            files += _value_files(file[inner], path)
        covered += count
    if covered < dataset.size:
        raise InputError(
            f"The virtual dataset in {path} has a source for only {covered:,} of its "
            f"{dataset.size:,} values. Build it again with all its parts."
        )
    return list(dict.fromkeys(files))


def missing_file_error(path: Path, name: str) -> InputError:
    return InputError(f"{path} keeps values in {name}, which is missing. Put that file beside it.")
