"""MetaImage (.mhd, .mha): lines of `Name = value`, up to ElementDataFile.

The format is defined by what ITK's library MetaIO reads, which this follows.
"""

import io
import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .blocks import DataBlock, check_exact_size, check_not_shorter, is_gzipped, scan_of_blocks
from .calibration import VoxelSides
from .errors import unsupported
from .headers import TextHeader, listed_fastest_first, scan_of_text
from .scan import ScanRequest, StoredScan, without_axis

# MET_LONG has four bytes on every machine.
_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}


def open_metaimage(request: ScanRequest) -> StoredScan:
    header = TextHeader(request.path, ignores_spare_words=True)
    for line in header.lines:
        found = re.match(r"(\w+)\s*[=:](.*)", line)
        if found and header.add(found[1], found[2]) == "elementdatafile":
            break
    if (header.get("ObjectType") or "image").lower() != "image" and header.get("NDims"):
        raise unsupported(request.path, f"holds a {header.get('ObjectType')} and no image")
    header.text("ElementDataFile")  # This refuses a header that was cut short of its last field.
    dim = header.integers("NDims", 1)[0]
    sizes = header.integers("DimSize", dim)
    channels = header.integer_or_zero("ElementNumberOfChannels", 1)
    stored = [*sizes[::-1], channels] if channels > 1 else sizes[::-1]

    kind = header.text("ElementType").upper().removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise header.wrong("ElementType", "a type of numbers, such as MET_UCHAR")
    big = _flag(header, "BinaryDataByteOrderMSB", _flag(header, "ElementByteOrderMSB", False))
    dtype = np.dtype((">" if big else "<") + _TYPES[kind])

    binary = _flag(header, "BinaryData", True)
    blocks = _blocks(header, sizes, binary)
    scan = _binary_scan(blocks, stored, dtype) if binary else scan_of_text(blocks, stored, dtype)
    scan = listed_fastest_first(scan, 0 if channels > 1 else None, request)
    while len(scan.shape) > 3 and scan.shape[-1] == 1:  # A time series of one volume.
        scan = without_axis(scan, len(scan.shape) - 1)

    kept = len(scan.shape)
    if (directions := _directions(header, dim)) is not None:
        scan = replace(scan, directions=directions[:kept])
    if lengths := _first(header, "ElementSpacing", "ElementSize"):
        scan = replace(scan, spacing=lambda: VoxelSides(header.numbers(lengths, kept)))
    return scan


def _directions(header: TextHeader, dim: int) -> Array | None:
    """A row for each axis. Some writers give a slice the matrix of a volume, or leave it zero."""
    name = _first(header, "ElementDirection", "TransformMatrix", "Rotation", "Orientation")
    if name is None:
        return None
    rows = 3 if dim < 3 and len(header.text(name).split()) == 9 else dim
    matrix = np.reshape(header.numbers(name, rows**2), (rows, rows))
    return matrix[:dim] if matrix.any() else None


def _binary_scan(blocks: list[DataBlock], shape: list[int], dtype: np.dtype) -> StoredScan:
    """MetaIO ignores bytes after the values. We do so only if they cannot be values themselves."""
    size = math.prod(shape) * dtype.itemsize
    if len(blocks) > 1 or not blocks or not (spare := _padding(blocks[0], size, max(shape))):
        return scan_of_blocks(blocks, shape, dtype, check_exact_size)
    caution = (
        f"{blocks[0].path} has {spare} bytes more than its header describes, which are taken for "
        f"padding at its end. If they come before the values, set HeaderSize = -1."
    )
    return replace(scan_of_blocks(blocks, shape, dtype, check_not_shorter), cautions=[caution])


def _padding(block: DataBlock, size: int, longest_axis: int) -> int:
    """The number of blank bytes after the values, if they are too few for one more layer."""
    found = block.path.stat().st_size - block.start
    spare = found - size
    if block.compression or block.skip or not 0 < spare < size // longest_axis:
        return 0
    with block.path.open("rb") as file:
        file.seek(-spare, io.SEEK_END)
        is_blank = not file.read().strip(b"\0 \r\n")
    return spare if is_blank and check_exact_size(block, found, size) else 0


def _first(header: TextHeader, *names: str) -> str | None:
    return next((name for name in names if header.get(name) is not None), None)


def _flag(header: TextHeader, name: str, default: bool) -> bool:
    value = (header.get(name) or str(default)).lower()
    if value not in ("true", "t", "1", "false", "f", "0"):
        raise header.wrong(name, "True or False")
    return value[0] in "t1"


def _blocks(header: TextHeader, sizes: list[int], binary: bool) -> list[DataBlock]:
    name, skip = header.text("ElementDataFile"), header.integer_or_zero("HeaderSize", -1)
    compression = "zlib" if _flag(header, "CompressedData", False) else None
    if name.upper() == "LOCAL":
        files = [DataBlock(header.path, header.end)]
    elif listed := re.fullmatch(r"LIST(?:\s+(\d)D?)?", name.upper()):
        if 0 < int(listed[1] or 0) < len(sizes) - 1:
            raise unsupported(header.path, "has several files to a slice", "Save it as one .mha.")
        names = [line for line in header.lines if line]
        files = [DataBlock(header.data_file(line)) for line in names[: sizes[-1]]]
    elif pattern := re.fullmatch(r"(.*%\d*[diu]\S*)((?:\s+-?[0-9]{1,9}){0,3})", name):
        given = [int(word) for word in pattern[2].split()]
        paths = _numbered_files(header, pattern[1], given, sizes[-1])
        files = [DataBlock(path) for path in paths]
    else:
        path, is_packed = _data_file(header, name)
        files, compression = [DataBlock(path)], "zlib" if is_packed else compression

    def located(file: DataBlock) -> DataBlock:
        is_gzip = file.path.suffix.lower() == ".gz" and is_gzipped(file.path)
        if binary and is_gzip:  # Its header, if it has one, was compressed with it.
            return DataBlock(file.path, 0, "gzip", skip)
        # HeaderSize counts from the start of the file.
        return DataBlock(file.path, skip if skip > 0 else file.start, compression, min(skip, 0))

    return [located(file) for file in files]


def _data_file(header: TextHeader, name: str) -> tuple[Path, bool]:
    """The file, and whether it is a compressed one that stands in for the one named."""
    try:
        return header.data_file(name), False
    except InputError:
        for suffix in (".gz", ".Z"):
            with suppress(InputError):
                return header.data_file(name + suffix), True
        raise


def _numbered_files(header: TextHeader, pattern: str, given: list[int], slices: int) -> list[Path]:
    """From a pattern and up to three numbers: the first, the last and the step."""
    first = given[0] if given else 1
    last = given[1] if len(given) > 1 else first + slices - 1

    def files(step: int) -> list[Path]:
        return header.numbered(pattern, range(first, last + 1, max(step, 1))[:slices], slices)

    if len(given) > 2:
        return files(given[2])
    try:
        return files((last - first) // slices)  # MetaIO's step, which stops short of the last.
    except InputError:
        return files((last - first) // max(slices - 1, 1))
