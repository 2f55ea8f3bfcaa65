"""The arrays of NumPy: .npy and .npz."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .blocks import DataBlock, ForwardReader, scan_of_blocks
from .errors import damaged
from .scan import Box, ScanRequest, StoredScan, choose_image


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return read(file)


def _refuse_pickles(dtype: np.dtype, path: Path) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save plain numbers."
        )


def open_npy(request: ScanRequest) -> StoredScan:
    with request.path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        block = DataBlock(request.path, file.tell())
    _refuse_pickles(dtype, request.path)
    scan = scan_of_blocks([block], (shape[::-1] if fortran else shape) or (1,), dtype)
    return replace(scan, shape=shape, first_is_fastest=fortran)


def open_npz(request: ScanRequest) -> StoredScan:
    headers = {}
    with zipfile.ZipFile(request.path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = _npy_header(file)
    name = choose_image({name: header[0] for name, header in headers.items()}, request)
    shape, fortran, dtype = headers[name]
    _refuse_pickles(dtype, request.path)
    stored = shape[::-1] if fortran else shape

    def slabs(box: Box) -> Iterator[Array]:
        with zipfile.ZipFile(request.path) as archive, archive.open(f"{name}.npy") as file:
            _npy_header(file)
            stream = ForwardReader(file)
            yield from stream.slabs(0, stored, dtype, box)
            if stream.length() < math.prod(shape) * dtype.itemsize:
                raise damaged(request.path, f"{name} ends early")

    return StoredScan(shape, dtype, slabs, first_is_fastest=fortran, decoded_whole=stored[1:])
