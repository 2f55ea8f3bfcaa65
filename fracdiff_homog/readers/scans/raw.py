"""Files of bare values, whose shape and type the user gives as `raw`. x1 runs fastest."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks
from .blocks import DataBlock, ForwardReader, checked_skip, is_gzipped, scan_of_blocks
from .scan import ScanRequest, StoredScan

SUFFIXES = (".raw", ".bin", ".raw.gz", ".bin.gz")
_TYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64".split()  # noqa: SIM905
_USUAL = {1: "uint8", 2: "uint16", 4: "float32", 8: "float64"}
_SIZES = r"[1-9][0-9]{0,11}"
_RAW = re.compile(rf"({_SIZES}(?:x{_SIZES}){{0,2}})(?::(\w+?)(le|be)?)?(?::([0-9]{{1,15}}))?")


def open_raw(request: ScanRequest, paths: Sequence[Path] = ()) -> StoredScan:
    """One file, or several with equal shares of the slices."""
    paths = paths or [request.path]
    if request.raw is None:
        block = DataBlock(paths[0], compression="gzip" if is_gzipped(paths[0]) else None)
        with block.opened() as file:
            size = ForwardReader(file).length() if block.compression else paths[0].stat().st_size
        raise InputError(
            f"{request.path} is raw, so it does not say its shape and type. Give them with `raw`, "
            f"as in --raw 500x500x400:uint8."
            + _shapes_that_fit(size * len(paths), (), None, request.path)
        )
    shape, dtype, skip = _parsed(request.raw)

    def check_size(block: DataBlock, found: int, expected: int) -> InputError | None:
        if found == expected:
            return None
        cause = "it is truncated, or has another shape" if found < expected else "it has more"
        advice = _shapes_that_fit(found * len(paths), shape, dtype, request.path)
        if 0 < (spare := found - expected + skip) < expected // shape[-1]:
            advice += f" If a header comes first, skip it: {_raw_text(shape, dtype.name)}:{spare}."
        return InputError(
            f"{block.path} has {max(found, 0):,} bytes of values, and raw = {request.raw} needs "
            f"{expected:,}: {cause}.{advice}"
        )

    def block_of(path: Path) -> DataBlock:
        fits = (path.stat().st_size - skip) * len(paths) == math.prod(shape) * dtype.itemsize
        packed = is_gzipped(path) and (path.suffix.lower() == ".gz" or not fits)
        return DataBlock(path, compression="gzip" if packed else None, skip=skip)

    blocks = [block_of(path) for path in paths]
    scan = scan_of_blocks(blocks, shape[::-1], dtype, check_size)
    # Check the size now. A mistyped shape would otherwise be reported as a bad crop.
    checked_skip(blocks[0], math.prod(shape) * dtype.itemsize // len(blocks), check_size)
    names = ["the fastest axis", "the next", "the slowest"][: len(shape)]
    return replace(scan, shape=shape, first_is_fastest=True, names=names)


def _parsed(raw: str) -> tuple[tuple[int, ...], np.dtype, int]:
    found = _RAW.fullmatch(re.sub(r"[×*,]", "x", "".join(str(raw).lower().split())))
    if not found:
        raise InputError(
            "raw takes the voxels along x1, x2 and x3, and their type, as in 500x500x400:uint8, "
            f"not {checks.brief(raw)}. For big-endian values write uint16be, and to skip a header "
            "of 512 bytes add :512."
        )
    dtype = np.dtype(checks.choice("The type in raw", found[2] or "uint8", _TYPES))
    shape = tuple(map(int, found[1].split("x")))
    return shape, dtype.newbyteorder(">" if found[3] == "be" else "<"), int(found[4] or 0)


def _shapes_that_fit(size: int, shape: Sequence[int], dtype: np.dtype | None, path: Path) -> str:
    given = {} if dtype is None else {dtype.itemsize: dtype.name}
    types = given | {width: name for width, name in _USUAL.items() if width not in given}
    guesses = (
        _raw_text(guess, types[width])
        for guess in _shapes(size, list(types), shape, path)
        if (width := size // math.prod(guess)) in types and width * math.prod(guess) == size
    )
    fitting = list(islice(dict.fromkeys(guesses), 6)) if size > 0 else []
    return f" Its size would fit {', '.join(fitting)}." if fitting else ""


def _shapes(
    size: int, widths: list[int], shape: Sequence[int], path: Path
) -> Iterator[Sequence[int]]:
    """Shapes to try, the likeliest first."""
    if shape:
        yield shape
    named = [int(digits) for digits in re.findall(r"[1-9][0-9]*", path.name)]
    yield from (named[k : k + 3] for k in range(len(named) - 2))
    for voxels in (size // width for width in widths if size >= width):
        yield [round(voxels ** (1 / 3))] * 3
    voxels = max(size // widths[0], 1)
    for axis in reversed(range(len(shape))):
        others = math.prod(shape) // shape[axis]
        yield [*shape[:axis], max(voxels // others, 1), *shape[axis + 1 :]]
    sides = [n for n in range(2, min(math.isqrt(voxels), 10_000) + 1) if voxels % n**2 == 0]
    for side in sorted(sides, key=lambda n: abs(math.log(n**3 / voxels)))[:3]:
        yield [side, side, voxels // side**2]


def _raw_text(shape: Sequence[int], kind: str) -> str:
    return f"{'x'.join(map(str, shape))}:{kind}"
