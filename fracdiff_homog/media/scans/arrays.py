"""The arrays of NumPy (.npy, .npz) and of MATLAB (.mat)."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError
from ...plumbing.types import Array
from . import hdf5
from .blocks import Block, Forward, of_blocks
from .faults import damaged, unsupported
from .scan import Box, Request, Scan, likely

_MATLAB_NUMBERS = {
    "double": "f8",
    "single": "f4",
    "logical": "u1",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return read(file)


def _refuse_pickles(dtype: np.dtype, path: Path) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save plain numbers."
        )


def open_npy(request: Request) -> Scan:
    with request.path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        block = Block(request.path, file.tell())
    _refuse_pickles(dtype, request.path)
    scan = of_blocks([block], (shape[::-1] if fortran else shape) or (1,), dtype)
    return replace(scan, shape=shape, first_is_fastest=fortran)


def open_npz(request: Request) -> Scan:
    headers = {}
    with zipfile.ZipFile(request.path) as archive:
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise unsupported(request.path, "is encrypted", "Save it without a password.")
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = _npy_header(file)
    name = likely({name: header[0] for name, header in headers.items()}, request)
    shape, fortran, dtype = headers[name]
    _refuse_pickles(dtype, request.path)
    stored = shape[::-1] if fortran else shape

    def slabs(box: Box) -> Iterator[Array]:
        with zipfile.ZipFile(request.path) as archive, archive.open(f"{name}.npy") as file:
            _npy_header(file)
            stream = Forward(file)
            yield from stream.slabs(0, stored, dtype, box)
            if stream.length() < math.prod(shape) * dtype.itemsize:
                raise damaged(request.path, f"{name} ends early")

    return Scan(shape, dtype, slabs, first_is_fastest=fortran, at_once=stored[1:])


def open_mat(request: Request) -> Scan:
    import h5py

    path = request.path
    if h5py.is_hdf5(path):
        return _open_mat_73(request)
    listed = scipy.io.whosmat(path)
    variables = {name: (shape, kind) for name, shape, kind in listed if kind in _MATLAB_NUMBERS}
    shapes = {name: shape for name, (shape, _) in variables.items()}
    others = [f"the {kind} {name}" for name, _, kind in listed if name not in variables]
    if others and all(sum(n > 1 for n in shape) < 2 for shape in shapes.values()):
        cure = "Save the image as a full array, in a variable of its own."
        raise unsupported(path, f"holds its data in {others[0]}", cure)
    if not listed:
        raise damaged(path, "it has no variable")
    name = likely(shapes, request)
    shape, kind = variables[name]

    def slabs(box: Box) -> Iterator[Array]:
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            raise unsupported(path, f"holds {name} as complex or sparse", "Save it real and full.")
        yield values.T[box]

    dtype = np.dtype(_MATLAB_NUMBERS[kind])
    return Scan(tuple(map(int, shape)), dtype, slabs, first_is_fastest=True, at_once=shape)


def _open_mat_73(request: Request) -> Scan:
    """Version 7.3 is HDF5, which lists MATLAB's axes in reverse."""
    import h5py

    with h5py.File(request.path, "r") as file:
        shapes = {
            name: dataset.shape
            for name, dataset in hdf5.datasets(file).items()
            if not name.startswith("#")
            and hdf5.text(dataset.attrs.get("MATLAB_class", "double")) in _MATLAB_NUMBERS
            and not {"MATLAB_empty", "MATLAB_sparse"} & {*dataset.attrs, *dataset.parent.attrs}
        }
        scan = hdf5.of_dataset(file[likely(shapes, request)], request.path)
    return replace(scan, shape=scan.shape[::-1], first_is_fastest=True)
