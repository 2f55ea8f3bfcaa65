"""The sections of a gmsh file, and the numbers in one, whether text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from ...plumbing.textfiles import decode
from ...plumbing.types import Array
from .common import DamagedMesh, UnsupportedMesh, as_integers, parse_numbers

_BINARY = re.compile(rb"\$MeshFormat\s+\S+ 1 ([48])\r?\n(\x01\0\0\0|\0\0\0\x01)")
_START = re.compile(rb"(?m)^[ \t]*\$(\w*)[ \t\r]*(?:\n|\Z)")


class SectionReader:
    """Reads the numbers of a section in order. Their kinds are "int", "size" and "real"."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None = None) -> None:
        """`types` gives the NumPy type of each kind in a binary section."""
        self.name, self._types, self._at = f"${name}", types, 0
        self._bytes = body
        self._values = (
            np.empty(0) if types else parse_numbers(body.decode(errors="replace"), self.name)
        )

    @property
    def binary(self) -> bool:
        return self._types is not None

    @property
    def done(self) -> bool:
        if self.binary:
            return self._bytes[self._at : self._at + 3] in (b"", b"\n", b"\r\n")
        return self._at == len(self._values)

    def table(self, rows: int, *columns: tuple[str, int]) -> list[Array]:
        """Rows that each hold so many numbers of each kind: an array for each of `columns`."""
        source: Array
        if self._types:
            widths = [np.dtype(self._types[kind]).itemsize * count for kind, count in columns]
            source = np.frombuffer(self._bytes, dtype=np.uint8)
        else:
            widths, source = [count for _, count in columns], self._values
        start, self._at = self._at, self._at + rows * sum(widths)
        if rows < 0 or min(widths) < 0 or self._at > len(source):
            raise DamagedMesh(f"{self.name} holds less than it states")
        table = source[start : self._at].reshape(rows, sum(widths))
        result = []
        for (kind, count), part in zip(columns, np.split(table, np.cumsum(widths)[:-1], axis=1)):
            if self._types:
                part = np.frombuffer(part.tobytes(), self._types[kind]).reshape(rows, count)
            result.append(part.astype(float) if kind == "real" else as_integers(part, self.name))
        return result

    def take(self, kind: str, count: int) -> Array:
        return self.table(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self, kind: str) -> Array:
        """A list that follows its length."""
        return self.take(kind, self.one("size"))

    def remaining_integers(self) -> Array:
        left = (len(self._bytes) - self._at) // 4 if self.binary else len(self._values) - self._at
        return self.take("int", left)

    def finish(self) -> None:
        if not self.done:
            raise DamagedMesh(f"{self.name} holds more than it states")


class GmshSections:
    """The bodies of the sections of a file, such as $Nodes … $EndNodes, by name."""

    def __init__(self, content: bytes) -> None:
        self.types: dict[str, str] | None = None
        if binary := _BINARY.search(content[:10_000]):
            order = "<" if binary[2][0] else ">"
            self.types = {"int": f"{order}i4", "real": f"{order}f8"}
            self.types["size"] = f"{order}u{binary[1].decode()}"
        else:
            content = decode(content)[0].encode()
        if re.match(rb"\s*\$NOD\s", content):
            raise UnsupportedMesh(
                "is in gmsh's format 1. Convert it with: gmsh FILE -save -o new.msh"
            )
        self.is_gmsh = not content.lstrip().startswith(b"(")  # Fluent's .msh is in brackets.
        self._bodies: dict[str, list[bytes]] = {}
        self.unclosed: str | None = None
        """The name of the last section, if the file ends within it."""
        for name, body, closed in _split(content) if self.is_gmsh else ():
            self._bodies.setdefault(name, []).append(body)
            if not closed:
                self.unclosed = name[:40]

    def __getitem__(self, name: str) -> list[bytes]:
        """A section may come any number of times."""
        return self._bodies.get(name, [])

    def streams(self, name: str) -> Iterator[SectionReader]:
        """A reader for each section of this name, which the caller must read to its end."""
        for body in self[name]:
            stream = SectionReader(name, body, self.types)
            yield stream
            stream.finish()

    def lines(self, name: str) -> list[str]:
        """The lines of a section that is text in any file."""
        text = decode(b"\n".join(self[name]))[0]
        return [line.strip() for line in text.split("\n") if line.strip()]


def _split(content: bytes) -> Iterator[tuple[str, bytes, bool]]:
    """Each section's name and body, and whether anything closes it.

    As in gmsh itself, any line that begins with $ will do for a missing or misspelt $End line.
    """
    at = 0
    while start := _START.search(content, at):
        name = start[1].decode()
        if name.lower().startswith("end"):
            at = start.end()
            continue
        end = content.find(b"$End" + start[1], start.end())
        if end < 0 and (following := _START.search(content, start.end())):
            end = following.start()
        if end < 0:
            yield name, content[start.end() :], False
            return
        yield name, content[start.end() : end], True
        at = end
