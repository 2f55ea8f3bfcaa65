"""What MetaImage and NRRD share: a header of text, and values after it or in other files."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks, limits
from ...plumbing.textfiles import decode, existing
from ...plumbing.types import Array
from .blocks import DataBlock
from .colours import one_channel
from .errors import damaged, require_decodable
from .scan import Box, ScanRequest, StoredScan, without_axis


class TextHeader:
    """The fields of a header, by their names in lower case and without spaces."""

    def __init__(self, path: Path, ignores_spare_words: bool = False) -> None:
        self.path, self.fields = path, dict[str, str]()
        self._ignores_spare_words = ignores_spare_words
        self.end = 0
        """Where the lines that were read so far end, in bytes."""
        with path.open("rb") as file:
            self.lines = self._lines(file.read(limits.HEADER_BYTES))

    def _lines(self, content: bytes) -> Iterator[str]:
        for line in io.BytesIO(content):
            self.end += len(line)
            yield decode(line)[0].strip()

    def add(self, name: str, value: str) -> str:
        """Record a field, and return its key."""
        key, value = _key(name), value.strip()
        if self.fields.setdefault(key, value) != value:
            # A field with two different values becomes one that cannot be parsed. That is an
            # error only if the field is needed.
            self.fields[key] = f"{self.fields[key]} and again {value}"
        return key

    def get(self, *names: str) -> str | None:
        """The value under the first of these names that is there."""
        return next((self.fields[_key(n)] for n in names if _key(n) in self.fields), None)

    def text(self, name: str) -> str:
        if not (value := self.get(name)):
            raise damaged(self.path, f"its header lacks {name}")
        return value

    def wrong(self, name: str, wanted: str) -> InputError:
        return InputError(
            f"In {self.path}, {name} must be {wanted}, not {checks.brief(self.get(name))}. "
            "Correct the header."
        )

    def numbers(self, name: str, count: int) -> list[float]:
        words = self.text(name).split()
        try:
            if len(words) == count or (self._ignores_spare_words and len(words) > count):
                return [float(word) for word in words[:count]]
        except ValueError:
            pass
        noun = "numbers" if count > 1 else "number"
        raise self.wrong(name, f"{count} {noun}, with points for decimals")

    def integers(self, name: str, count: int, least: int = 1) -> list[int]:
        values = self.numbers(name, count)
        if not all(least <= value < 2**53 and value.is_integer() for value in values):
            raise self.wrong(name, f"whole and at least {least}")
        return [int(value) for value in values]

    def integer_or_zero(self, name: str, least: int) -> int:
        return 0 if self.get(name) is None else self.integers(name, 1, least)[0]

    def data_file(self, name: str) -> Path:
        """The file of this name. If it has moved with the header, it is found beside that."""
        written = PureWindowsPath(name.strip('"'))
        for path in (self.path.parent / written.as_posix(), self.path.parent / written.name):
            try:
                return existing(path)
            except InputError as error:
                cause = error
        raise InputError(f"{self.path} keeps its values in another file. {cause}")

    def numbered(self, pattern: str, numbers: range, most: int) -> list[Path]:
        """The files of a pattern such as slice%03d.raw."""
        if not re.fullmatch(r"[^%]*%[0-9]{0,2}[diu][^%]*", pattern) or numbers[most:]:
            raise InputError(
                f"In {self.path}, the data files {checks.brief(pattern)} need one %d, and at most "
                f"{most} numbers. Correct the header."
            )
        return [self.data_file(pattern % number) for number in numbers]


def _key(name: str) -> str:
    return "".join(name.lower().split())


def scan_of_text(blocks: Sequence[DataBlock], shape: Sequence[int], dtype: np.dtype) -> StoredScan:
    """Values in decimal. `shape` has the slowest axis first."""

    def slabs(box: Box) -> Iterator[Array]:
        source = blocks[0].path
        require_decodable(source, shape, 32)
        text = b" ".join(b.path.read_bytes()[b.start + max(b.skip, 0) :] for b in blocks)
        values = np.array(text.replace(b",", b" ").split(), dtype=float)
        values = values.astype(dtype) if dtype.kind == "f" else values
        if len(values) < math.prod(shape):
            raise damaged(source, f"it has {len(values):,} of {math.prod(shape):,} values")
        if len(values) > math.prod(shape):
            raise InputError(
                f"{source} has {len(values):,} values, and its header describes "
                f"{math.prod(shape):,}. Correct the sizes; write decimals with points."
            )
        yield values.reshape(shape)[box]

    if not blocks:
        raise EOFError("it lists no data file")
    return StoredScan(tuple(shape), dtype, slabs, files=[block.path for block in blocks])


def listed_fastest_first(
    scan: StoredScan, channels: int | None, request: ScanRequest
) -> StoredScan:
    """The scan with its axes as these headers list them, and without the axis of `channels`."""
    scan = replace(scan, shape=scan.shape[::-1], first_is_fastest=True)
    if channels is None:
        return scan
    return without_axis(scan, channels, lambda values: one_channel(values, request))
