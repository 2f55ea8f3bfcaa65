"""MetaImage (.mhd, .mha), the format of ITK: lines of `Name = value`, up to ElementDataFile."""

import re
from dataclasses import replace

import numpy as np

from .blocks import Block, not_equal, of_blocks
from .faults import unsupported
from .headers import Header, listed_fastest_first, of_text
from .scan import Request, Scan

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


def open_metaimage(request: Request) -> Scan:
    header = Header(request.path)
    for line in header.lines:
        found = re.match(r"(\w+)\s*[=:](.*)", line)
        if found and header.add(found[1], found[2]) == "elementdatafile":
            break
    if (header.get("ObjectType") or "image").lower() != "image" and header.get("NDims"):
        raise unsupported(request.path, f"holds a {header.get('ObjectType')} and no image")
    header.text("ElementDataFile")
    dim = header.wholes("NDims", 1)[0]
    sizes = header.wholes("DimSize", dim)
    channels = header.skip("ElementNumberOfChannels", 1)
    stored = [*sizes[::-1], *[channels] * (channels > 1)]

    kind = header.text("ElementType").upper().removeprefix("MET_").removesuffix("_ARRAY")
    if kind not in _TYPES:
        raise header.wrong("ElementType", "a type of numbers, such as MET_UCHAR")
    big = _flag(header, "BinaryDataByteOrderMSB", _flag(header, "ElementByteOrderMSB", False))
    dtype = np.dtype((">" if big else "<") + _TYPES[kind])

    binary = _flag(header, "BinaryData", True)
    blocks = _blocks(header, sizes[-1], binary)
    scan = of_blocks(blocks, stored, dtype, not_equal) if binary else of_text(blocks, stored, dtype)
    scan = listed_fastest_first(scan, 0 if channels > 1 else None, request)

    if name := _first(header, "TransformMatrix", "Rotation", "Orientation"):
        scan = replace(scan, directions=np.reshape(header.numbers(name, dim**2), (dim, dim)))
    if lengths := _first(header, "ElementSpacing", "ElementSize"):
        scan = replace(scan, spacing=lambda: header.numbers(lengths, dim))
    return scan


def _first(header: Header, *names: str) -> str | None:
    return next((name for name in names if header.get(name) is not None), None)


def _flag(header: Header, name: str, default: bool) -> bool:
    value = (header.get(name) or str(default)).lower()
    if value not in ("true", "t", "1", "false", "f", "0"):
        raise header.wrong(name, "True or False")
    return value[0] in "t1"


def _blocks(header: Header, slices: int, binary: bool) -> list[Block]:
    name, skip = header.text("ElementDataFile"), header.skip("HeaderSize", -1)
    compression = "zlib" if _flag(header, "CompressedData", False) else None
    if compression and skip == -1:
        raise header.wrong("HeaderSize", "the true size when the data are compressed")
    numbered = re.fullmatch(r"(.*%\d*[diu]\S*)((?:\s+-?[0-9]{1,9}){0,3})", name)
    if name.upper() == "LOCAL":
        blocks = [header.attached(text=not binary)]
    elif re.fullmatch(r"LIST(\s+\dD?)?", name.upper()):
        blocks = [Block(header.data_file(line)) for line in header.lines if line]
    elif numbered:
        given = [int(word) for word in numbered[2].split()]
        first = given[0] if given else 1
        last = given[1] if len(given) > 1 else first + slices - 1
        step = given[2] if len(given) > 2 else (last - first) // max(slices - 1, 1)
        numbers = range(first, last + 1, max(step, 1))
        blocks = [Block(path) for path in header.numbered(numbered[1], numbers, slices)]
    else:
        blocks = [Block(header.data_file(name))]
    # HeaderSize counts from the start of the file.
    return [
        Block(block.path, skip if skip > 0 else block.start, compression, min(skip, 0))
        for block in blocks
    ]
