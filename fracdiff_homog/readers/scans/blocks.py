"""Reading binary voxel values, plain or compressed. Most formats store them after a header."""

import bz2
import gzip
import io
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .errors import as_input_errors, damaged
from .scan import Box, StoredScan, shape_text, slab_ranges

_PIECE = 2**18


class _ZlibReader(io.RawIOBase):
    """A zlib stream, for which the standard library has no file object."""

    def __init__(self, file: Any) -> None:
        self._file, self._inflater = file, zlib.decompressobj(32 + zlib.MAX_WBITS)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(_PIECE)
            if data := self._inflater.decompress(packed, len(buffer)):
                buffer[: len(data)] = data
                return len(data)
            if not packed and not self._inflater.eof:
                raise EOFError("its compressed data end early")
        return 0


_UNPACK: dict[str, Callable[[Any], Any]] = {
    "gzip": lambda file: gzip.GzipFile(fileobj=file),
    "bzip2": bz2.BZ2File,
    "zlib": lambda file: io.BufferedReader(_ZlibReader(file)),
}


@dataclass(frozen=True)
class DataBlock:
    """A run of values in one file."""

    path: Path
    start: int = 0
    """Where in the file the data begin."""
    compression: str | None = None
    skip: int = 0
    """The bytes before the values, once unpacked. With −1 the values are the file's last bytes."""

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            yield _UNPACK[self.compression](file) if self.compression else file


SizeCheck = Callable[[DataBlock, int, int], InputError | None]
"""The error, if any, for a block with so many bytes of values where so many were expected."""


def check_not_shorter(block: DataBlock, found: int, expected: int) -> InputError | None:
    if found >= expected:
        return None
    return damaged(block.path, f"it has {max(found, 0):,} of its {expected:,} bytes of values")


def check_exact_size(block: DataBlock, found: int, expected: int) -> InputError | None:
    """Spare bytes mean a wrong size or type in the header, unless they are a final line end."""
    if found <= expected:
        return check_not_shorter(block, found, expected)
    if found <= expected + 2 and not block.compression:
        with block.path.open("rb") as file:
            file.seek(expected - found, io.SEEK_END)
            if file.read() in (b"\n", b"\r\n"):
                return None
    return InputError(
        f"{block.path} has {found:,} bytes of values, and its header describes {expected:,}. "
        "Correct the sizes, the type, or the bytes to skip."
    )


def scan_of_blocks(
    blocks: Sequence[DataBlock],
    shape: Sequence[int],
    dtype: np.dtype,
    check_size: SizeCheck = check_not_shorter,
) -> StoredScan:
    """`shape` has the slowest axis first, and the blocks share that axis equally."""
    if not blocks or shape[0] % len(blocks):
        raise InputError(
            f"{len(blocks)} data files cannot hold equal parts of {shape_text(shape[::-1])} "
            "voxels. Give one file, or one for each slice."
        )
    each = (shape[0] // len(blocks), *shape[1:])
    expected = math.prod(each) * dtype.itemsize

    def slabs(box: Box) -> Iterator[Array]:
        skips = [checked_skip(block, expected, check_size) for block in blocks]
        for k, (block, skip) in enumerate(zip(blocks, skips)):
            start, stop = (end - k * each[0] for end in (box[0].start, box[0].stop))
            if stop <= 0 or start >= each[0]:
                continue
            with as_input_errors(block.path), block.opened() as file:
                stream = ForwardReader(file, seeks=not block.compression)
                part = (slice(max(start, 0), min(stop, each[0])), *box[1:])
                yield from stream.slabs(skip, each, dtype, part)
                if block.compression:  # Its length and checksum are known only at its end.
                    if error := check_size(block, stream.length() - skip, expected):
                        raise error
                elif stream.ended:
                    raise EOFError("it became shorter while it was read")

    files = [block.path for block in blocks]
    decoded_whole = tuple(shape[1:]) if len(shape) < 3 else tuple(shape[2:])
    return StoredScan(tuple(shape), dtype, slabs, decoded_whole=decoded_whole, files=files)


def checked_skip(block: DataBlock, expected: int, check_size: SizeCheck) -> int:
    """The bytes before the values. The length of a plain file is checked on the way."""
    if block.compression:
        if block.skip != -1:
            return block.skip
        with as_input_errors(block.path), block.opened() as file:
            return max(ForwardReader(file).length() - expected, 0)
    length = block.path.stat().st_size - block.start
    skip = max(length - expected, 0) if block.skip == -1 else block.skip
    if error := check_size(block, length - skip, expected):
        raise error
    return skip


class ForwardReader:
    """A stream that is read from front to back, with gaps."""

    def __init__(self, file: Any, seeks: bool = False) -> None:
        self._file = file
        self._seeks = seeks
        self._at = 0
        self.ended = False

    def _move_to(self, place: float) -> None:
        if self._seeks:
            self._file.seek(int(place) - self._at, io.SEEK_CUR)
            self._at = int(place)
        while self._at < place and (passed := self._file.read(int(min(place - self._at, _PIECE)))):
            self._at += len(passed)

    def length(self) -> int:
        """The length of a stream that cannot seek, found by reading it to the end."""
        self._move_to(math.inf)
        return self._at

    def slabs(self, skip: int, shape: Sequence[int], dtype: np.dtype, box: Box) -> Iterator[Array]:
        """The values in a box, a slab at a time. If the stream is too short, this sets `ended`."""
        plane, row = math.prod(shape[1:]), math.prod(shape[2:])
        rows = box[1] if len(shape) > 2 else slice(0, plane)
        columns = box[2:] if len(shape) > 2 else box[1:]
        # Whole planes are contiguous, so several can be read at once. Otherwise one at a time.
        whole = rows.stop - rows.start == plane // row
        singly = (slice(k, k + 1) for k in range(box[0].start, box[0].stop))
        for span in slab_ranges(box[0], plane) if whole else singly:
            self._move_to(skip + (span.start * plane + rows.start * row) * dtype.itemsize)
            planes = span.stop - span.start
            count = planes * (rows.stop - rows.start) * row * dtype.itemsize
            data = self._file.read(count)
            self._at += len(data)
            if len(data) < count:
                self.ended = True
                return
            values = np.frombuffer(data, dtype)
            if len(shape) > 2:
                yield values.reshape(planes, -1, *shape[2:])[:, :, *columns]
            else:
                yield values.reshape(planes, *shape[1:])[:, *columns]


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"
