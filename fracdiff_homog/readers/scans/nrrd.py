"""NRRD (.nrrd, .nhdr), the format of Teem and 3D Slicer: lines of `field: value`, up to a blank."""

import math
import re
from dataclasses import replace

import numpy as np

from .blocks import DataBlock, check_exact_size, scan_of_blocks
from .calibration import VoxelSides, in_one_unit
from .errors import damaged, unsupported
from .headers import TextHeader, listed_fastest_first, scan_of_text
from .scan import ScanRequest, StoredScan

_SPELLINGS = {
    "i1": "signed char, int8, int8_t",
    "u1": "uchar, unsigned char, uint8, uint8_t",
    "i2": "short, short int, signed short, signed short int, int16, int16_t",
    "u2": "ushort, unsigned short, unsigned short int, uint16, uint16_t",
    "i4": "int, signed int, int32, int32_t",
    "u4": "uint, unsigned int, uint32, uint32_t",
    "i8": "longlong, long long, long long int, signed long long, signed long long int, int64, "
    "int64_t",
    "u8": "ulonglong, unsigned long long, unsigned long long int, uint64, uint64_t",
    "f4": "float",
    "f8": "double",
}
_TYPES = {name: code for code, names in _SPELLINGS.items() for name in names.split(", ")}
_BINARY = {"raw": None, "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"}
_DECIMAL = ("txt", "text", "ascii")
_SPATIAL_KINDS = ("domain", "space", "none", "???")


def open_nrrd(request: ScanRequest) -> StoredScan:
    header = _header(request)
    dim = header.integers("dimension", 1)[0]
    sizes = header.integers("sizes", dim)
    encoding = header.text("encoding").lower()
    if encoding not in (*_BINARY, *_DECIMAL):
        raise unsupported(request.path, f"has the encoding {encoding[:20]!r}", "Use raw or gzip.")
    dtype = _dtype(header, encoding)
    blocks = _blocks(header, sizes[-1], encoding)
    if encoding in _BINARY:
        scan = scan_of_blocks(blocks, sizes[::-1], dtype, check_exact_size)
    else:
        scan = scan_of_text(blocks, sizes[::-1], dtype)

    vectors = _vectors(header, dim)
    kinds = (header.get("kinds") or "domain " * dim).lower().split()
    if len(kinds) != dim:
        raise header.wrong("kinds", f"{dim} words")
    spatial = [
        k for k in range(dim) if (vectors[k] is not None if vectors else kinds[k] in _SPATIAL_KINDS)
    ]
    others = [k for k in range(dim) if k not in spatial]
    if len(others) > 1 or not spatial:
        raise unsupported(request.path, f"has {len(others)} axes that are not in space")
    scan = listed_fastest_first(scan, others[0] if others else None, request)
    if not vectors:
        return replace(scan, spacing=lambda: _spacings(header, sizes, spatial))
    directions = np.array([vectors[k] for k in spatial])

    def spacing() -> VoxelSides:
        units = re.findall(r'"([^"]*)"', header.get("space units") or "")
        scales = in_one_unit([1.0] * directions.shape[1], units or [""], request.path)
        lengths = np.linalg.norm(directions * scales.lengths, axis=1)
        return replace(scales, lengths=lengths.tolist())

    return replace(scan, directions=directions, spacing=spacing)


def _header(request: ScanRequest) -> TextHeader:
    header = TextHeader(request.path)
    if not next((line for line in header.lines if line), "").upper().startswith("NRRD0"):
        raise damaged(request.path, "it does not begin with NRRD")
    for line in header.lines:
        if not line:
            break
        name, colon, value = line.partition(":")
        if line.startswith("#") or ":=" in line:  # A comment, or a key of the writer's own.
            continue
        if not colon:
            raise damaged(request.path, f"the line {line[:40]!r} of its header is no field")
        if header.add(name, value) == "datafile" and value.split()[:1] == ["LIST"]:
            break
    return header


def _dtype(header: TextHeader, encoding: str) -> np.dtype:
    code = _TYPES.get(" ".join(header.text("type").lower().split()))
    if code is None:
        raise header.wrong("type", "a type of numbers, such as uint8")
    if code[1] == "1" or encoding in _DECIMAL:
        return np.dtype(code)
    order = {"little": "<", "big": ">"}.get((header.get("endian") or "").lower())
    if order is None:
        raise header.wrong("endian", "little or big")
    return np.dtype(order + code)


def _blocks(header: TextHeader, slices: int, encoding: str) -> list[DataBlock]:
    name = header.get("data file")
    if name is None:
        blocks = [DataBlock(header.path, header.end)]
    elif name.split()[:1] == ["LIST"]:
        blocks = [DataBlock(header.data_file(line)) for line in header.lines if line]
    elif found := re.fullmatch(r"(.*%.*?)" + r"\s+(-?[0-9]{1,9})" * 3 + r"(\s+\d)?", name):
        first, last, step = int(found[2]), int(found[3]), int(found[4]) or 1
        numbers = range(first, last + (1 if step > 0 else -1), step)
        blocks = [DataBlock(path) for path in header.numbered(found[1], numbers, slices)]
    else:
        blocks = [DataBlock(header.data_file(name))]
    # "line skip" counts lines before decompression, and "byte skip" counts bytes after it.
    lines, skip = header.integer_or_zero("line skip", 0), header.integer_or_zero("byte skip", -1)
    if skip == -1 and encoding not in _BINARY:
        raise header.wrong("byte skip", "at least 0, when the values are text")
    return [DataBlock(b.path, _after(b, lines), _BINARY.get(encoding), skip) for b in blocks]


def _after(block: DataBlock, lines: int) -> int:
    """The position in the block's file after so many lines."""
    with block.opened() as file:
        for _ in range(lines):
            if not file.readline():
                raise damaged(block.path, f"it has fewer than the {lines} lines to skip")
        return int(file.tell())


def _vectors(header: TextHeader, dim: int) -> list[list[float] | None]:
    """The step in space along each axis, or None for an axis that is not in space."""
    if (text := header.get("space directions")) is None:
        return []
    wrong = header.wrong("space directions", f"{dim} vectors such as (0.5,0,0), or none")
    try:
        vectors = [
            [float(part) for part in inside.split(",")] if inside else None
            for inside in re.findall(r"\(([^()]+)\)|none", text.lower())
        ]
    except ValueError:
        raise wrong from None
    lengths = {len(vector) for vector in vectors if vector}
    if len(vectors) != dim or len(lengths) != 1 or max(lengths) > 4:
        raise wrong
    return vectors


def _spacings(header: TextHeader, sizes: list[int], spatial: list[int]) -> VoxelSides:
    dim = len(sizes)
    lengths = header.numbers("spacings", dim) if header.get("spacings") else [math.nan] * dim
    if header.get("axis mins") and header.get("axis maxs"):
        spans = np.subtract(header.numbers("axis maxs", dim), header.numbers("axis mins", dim))
        centres = (header.get("centers", "centerings") or "").lower().split() + ["cell"] * dim
        # Samples on nodes span one interval fewer than samples in cells.
        counts = [max(n - 1, 1) if centre == "node" else n for n, centre in zip(sizes, centres)]
        lengths = np.where(np.isnan(lengths), spans / counts, lengths).tolist()
    units = re.findall(r'"([^"]*)"', header.get("units") or "")
    units = [units[k] for k in spatial] if len(units) == dim else [""]
    return in_one_unit([lengths[k] for k in spatial], units, header.path)
