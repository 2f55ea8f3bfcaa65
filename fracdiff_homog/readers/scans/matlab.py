"""The variables of MATLAB's .mat files."""

import io
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from ...plumbing.types import Array
from .errors import damaged, unsupported
from .hdf5_axes import text
from .hdf5_datasets import datasets, scan_of_dataset
from .scan import Box, ScanRequest, StoredScan, choose_image

_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 4096
"""More than the class, shape and name of a variable take, compressed or not."""
_MATLAB_NUMBERS = {
    "double": "f8",
    "single": "f4",
    "logical": "u1",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def open_mat(request: ScanRequest) -> StoredScan:
    import h5py

    path = request.path
    if h5py.is_hdf5(path):
        return _open_mat_73(request)
    listed = _listed_variables(path)
    variables = {name: (shape, kind) for name, shape, kind in listed if kind in _MATLAB_NUMBERS}
    shapes = {name: shape for name, (shape, _) in variables.items()}
    others = [
        f"the {kind} {name}" if name else "an object, such as a table"
        for name, _, kind in listed
        if name not in variables
    ]
    has_image = any(sum(n > 1 for n in shape) > 1 for shape in shapes.values())
    if others and not has_image and request.field not in shapes:
        cure = "Save the image as a full array, in a variable of its own."
        raise unsupported(path, f"holds its data in {others[0]}", cure)
    if not listed:
        raise damaged(path, "it has no variable")
    name = choose_image(shapes, request)
    shape, kind = variables[name]

    def slabs(box: Box) -> Iterator[Array]:
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            raise unsupported(path, f"holds {name} as complex or sparse", "Save it real and full.")
        yield values.T[box]

    dtype = np.dtype(_MATLAB_NUMBERS[kind])
    return StoredScan(
        tuple(map(int, shape)), dtype, slabs, first_is_fastest=True, decoded_whole=shape
    )


def _open_mat_73(request: ScanRequest) -> StoredScan:
    """Version 7.3 is HDF5, which lists MATLAB's axes in reverse."""
    import h5py

    with h5py.File(request.path, "r") as file:
        shapes = {
            name: dataset.shape
            for name, dataset in datasets(file).items()
            if not name.startswith("#")
            and text(dataset.attrs.get("MATLAB_class", "double")) in _MATLAB_NUMBERS
            and not {"MATLAB_empty", "MATLAB_sparse"} & {*dataset.attrs, *dataset.parent.attrs}
        }
        scan = scan_of_dataset(file[choose_image(shapes, request)], request.path)
    return replace(scan, shape=scan.shape[::-1], first_is_fastest=True)


def _listed_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable.

    SciPy's list fails at an object, such as a string, a table or a date, because that has no shape.
    So it is shown the variables one by one. Each is a type, a count of bytes, and those bytes.
    """
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:  # Version 4 has no objects.
            return list(scipy.io.whosmat(file))
        file.seek(0)
        header, listed = file.read(_FILE_HEADER_BYTES), []
        order = "<" if header.endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8 and (size := struct.unpack(f"{order}II", tag)[1]):
            end = file.tell() + size
            start = file.read(min(size, _VARIABLE_HEADER_BYTES))
            try:
                listed += scipy.io.whosmat(io.BytesIO(header + tag + start))
            except TypeError:
                listed.append(("", (), "object"))
            file.seek(end)
    # MATLAB keeps the contents of objects in a last variable without a name.
    return [variable for variable in listed if variable[0] != "__function_workspace__"]
