"""What the readers of all formats share: their result, their errors, and the parsing of numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks, limits
from ...plumbing.types import Array
from .periodic import PeriodicLink

SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
"""The dimension and the number of corners of each shape of element."""

# Where programs keep the tags of cells, in the order of preference.
_TAG_FIELDS = (
    "gmsh:physical",
    "medit:ref",
    "cell_tags",
    "CellEntityIds",
    "YarnIndex",
    "gmsh:geometrical",
)


class TruncatedMesh(Exception):
    """A file ends too soon. The text says where."""


class DamagedMesh(Exception):
    """A file breaks the rules of its format. The text says how."""


class UnsupportedMesh(Exception):
    """A valid file that we cannot use. The text continues a sentence that begins with its name."""


@dataclass
class ElementBlock:
    """Elements of one shape. An element may stand in several blocks, and has the groups of all."""

    shape: str
    nodes: Array
    """A row of indices into the points for each element, in VTK's order."""
    groups: dict[str, Array] = field(default_factory=dict)
    """The rows that belong to each tag or name."""

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class RawMesh:
    """All that a file holds, before `assemble` picks the cells and checks them."""

    points: Array
    blocks: list[ElementBlock]
    node_sets: dict[str, Array] = field(default_factory=dict)
    """Each set names a side: the boundary facets whose corners are all in the set."""
    links: list[PeriodicLink] = field(default_factory=list)
    companions: list[Path] = field(default_factory=list)
    """The other files that were read."""
    unlisted: set[str] = field(default_factory=set)
    """Groups that the writing program made for itself. They can be asked for, but only by name."""
    is_axisymmetric: bool = False
    """Whether its elements stand for rings round the x2 axis."""


class Numbering:
    """The numbers that a file gives its nodes or elements, which may have gaps and any order."""

    def __init__(self, labels: Array, what: str) -> None:
        self._order, self._what = np.argsort(labels, kind="stable"), what
        self._sorted = labels[self._order]

    def require_distinct(self) -> None:
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise DamagedMesh(f"it defines {self._what} {twice[0]} twice")

    def find(self, labels: Array) -> Array:
        """The index of each label's last definition, or −1."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        at = np.searchsorted(self._sorted, labels, side="right") - 1
        return np.where(self._sorted[at] == labels, self._order[at], -1)

    def indices(self, labels: Array) -> Array:
        """Like `find`, for labels that must be defined."""
        found = self.find(labels)
        if (found < 0).any():
            raise DamagedMesh(
                f"it uses {self._what} {labels[found < 0][0]}, which it does not define"
            )
        return found


def require_size(path: Path, nodes: int = 0, elements: int = 0, stored: int = 0) -> None:
    """Refuse a mesh that is too large, by the counts that it states or its `stored` bytes."""
    for count, what in ((nodes, "nodes"), (elements, "elements")):
        if count > limits.MESH_ITEMS:
            raise InputError(
                f"{path} states {count:,} {what}, and the limit is {limits.MESH_ITEMS:,}. "
                "Use a coarser mesh."
            )
    whole = limits.mesh_file_bytes(nodes, elements, stored)
    limits.require_memory(f"Reading {path}", 0, "Use a coarser mesh.", whole)


def parse_numbers(text: str, where: str) -> Array:
    """The numbers in a text. It is split a piece at a time, since a list of words is large."""
    pieces = [np.empty(0)]
    for piece in re.finditer(r"(?s).{1,1000000}\S*", text):
        try:
            pieces.append(np.array(piece[0].split(), dtype=float))
        except ValueError as error:
            word = str(error).partition(": ")[2][:40]
            raise DamagedMesh(f"{where} has {word} where a number belongs") from None
    return np.concatenate(pieces)


def are_integers(values: Array) -> bool:
    if values.dtype.kind not in "biuf":
        return False
    return bool(np.all(np.abs(values) < 2.0**53) and np.all(values == np.rint(values)))


def as_integers(values: Array, where: str) -> Array:
    if not are_integers(values):
        raise DamagedMesh(f"{where} has a fraction or a huge number where an integer belongs")
    return values.astype(np.int64)


def concatenated(parts: Sequence[Array]) -> Array:
    """Arrays of integers as one. Unlike NumPy's function, it takes an empty list."""
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])


def rows_by_tag(tags: Array) -> dict[str, Array]:
    """The indices at which each tag stands."""
    order = np.argsort(tags, kind="stable")
    found, starts = np.unique(tags[order], return_index=True)
    return {str(int(tag)): rows for tag, rows in zip(found, np.split(order, starts[1:]))}


def choose_tag_field(
    fields: Mapping[str, Sequence[Array]], wanted: str | None, path: Path
) -> str | None:
    """The name of the cell data that hold the tags, or None if there are no tags.

    That is the `wanted` field; or else the first of a well-known name that is not all zero; or else
    the only other field of integers.
    """
    whole = [
        name
        for name, parts in fields.items()
        if all(part.size == len(part) and are_integers(part) for part in parts)
    ]
    if wanted is not None:
        if not whole:
            raise InputError(f"{path} has no cell data of whole numbers. Leave out `field`.")
        return checks.choice(f"The field of tags in {path}", wanted, whole)
    for name in _TAG_FIELDS:
        if name in whole and any(part.any() for part in fields[name]):
            return name
    rest = [name for name in whole if name not in _TAG_FIELDS and name[:3] != "vtk"]
    if len(rest) > 1:
        raise InputError(f"{path} has several fields of tags: {rest}. Name one with `field`.")
    return rest[0] if rest else None


def add_names(block: ElementBlock, names: Mapping[tuple[int, int], str]) -> None:
    """Give a block's tags the `names` that go with (dimension, tag).

    A name that is a number hides the tag of that number.
    """
    tags = block.groups
    own = {str(tag): name for (dim, tag), name in names.items() if dim == block.dim}
    hidden = set(own.values())
    block.groups = {tag: rows for tag, rows in tags.items() if tag not in hidden}
    for tag in filter(own.__contains__, tags):
        earlier = block.groups.get(own[tag])
        block.groups[own[tag]] = (
            tags[tag] if earlier is None else concatenated([earlier, tags[tag]])
        )


def unknown_elements(name: str) -> UnsupportedMesh:
    """The error to raise for a kind of element that cannot be used."""
    return UnsupportedMesh(
        f"has {name[:40]} elements. Mesh it with triangles, quadrilaterals, tetrahedra or "
        "hexahedra, of first or second order."
    )
