"""gmsh's types of element, and the sections of nodes and elements in formats 2 and 4."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...plumbing.types import Array
from .common import DamagedMesh, UnsupportedMesh, require_size, unknown_elements
from .gmsh_sections import GmshSections, SectionReader

# The number of nodes of each type, up to the fifth order.
_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_SHAPES = {code: (shape, n) for shape, types in _TYPES.items() for code, n in types.items()}
# Where VTK's nodes stand among gmsh's, for the types whose inner nodes are used.
_HEXAHEDRON_20 = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_TO_VTK = {
    11: [*range(8), 9, 8],
    12: [*_HEXAHEDRON_20, 22, 23, 21, 24, 20, 25, 26],
    17: _HEXAHEDRON_20,
}


@dataclass
class GmshElements:
    """Elements of one type, as the file numbers and tags them."""

    shape: str
    labels: Array
    nodes: Array
    """The labels of their nodes."""
    entities: Array
    physical: list[Array]
    """Each array gives every element a physical tag, or 0."""


@dataclass
class GmshEntity:
    """A point, curve, surface or volume of the geometry."""

    tag: int
    """Its own, or that of the entity of which it is a partition."""
    physical: list[int]
    partitions: frozenset[int] = frozenset()


def _type(code: int) -> tuple[str, int]:
    if code not in _SHAPES:
        raise unknown_elements(f"type {code}")
    return _SHAPES[code]


def _only_one_partition() -> UnsupportedMesh:
    return UnsupportedMesh(
        "holds only one partition of a mesh. Save it without Mesh.PartitionSplitMeshFiles."
    )


def _counted_sections(sections: GmshSections, name: str) -> Iterator[tuple[int, SectionReader]]:
    """Format 2 has a line of text with a count, before what may be binary."""
    for body in sections[name]:
        head, _, rest = body.lstrip().partition(b"\n")
        count = SectionReader(name, head).one("int")
        stream = SectionReader(name, rest, sections.types)
        yield count, stream
        stream.finish()


def nodes_2(sections: GmshSections, path: Path) -> Iterator[list[Array]]:
    """Labels and coordinates, a part at a time."""
    for count, stream in _counted_sections(sections, "Nodes"):
        require_size(path, nodes=count)
        yield stream.table(count, ("int", 1), ("real", 3))
    for count, stream in _counted_sections(sections, "ParametricNodes"):
        require_size(path, nodes=count)
        for _ in range(count):
            label, point, entity = stream.table(1, ("int", 1), ("real", 3), ("int", 2))
            # Skip its parametric coordinates: one on a curve, two on a surface, and otherwise none.
            stream.take("real", int(entity[0, 0]) % 3)
            yield [label, point]


def elements_2(sections: GmshSections, path: Path) -> Iterator[GmshElements]:
    """The elements in format 2, a type at a time. Each lists its own tags."""
    partitions: set[int] = set()
    for count, stream in _counted_sections(sections, "Elements"):
        require_size(path, elements=count)
        data = stream.remaining_integers()
        starts = _element_offsets(data, stream.binary)
        if sum(map(len, starts.values())) != count:
            raise DamagedMesh(f"$Elements does not hold the {count} elements that it states")
        for code in dict.fromkeys(code for code, _ in starts):
            shape, size = _type(code)
            # Elements of one type may differ in their numbers of tags. Keep the file's order.
            found = [(at, tags) for (c, tags), ats in starts.items() if c == code for at in ats]
            at, tags = np.array(sorted(found)).T
            first = at + (1 if stream.binary else 3)
            nodes = data[(first + tags)[:, None] + _TO_VTK.get(code, range(size))]
            physical, entity, partition = (
                np.where(tags > k, data.take(first + k, mode="clip"), 0) for k in (0, 1, 3)
            )
            partitions.update(np.unique(partition[partition > 0]).tolist())
            yield GmshElements(shape, data[at], nodes, entity, [np.abs(physical)])
    # Nothing but its name says that a file of format 2 is one of several.
    if len(partitions) == 1 and path.stem.endswith(f"_{min(partitions)}"):
        raise _only_one_partition()


def _element_offsets(data: Array, binary: bool) -> dict[tuple[int, int], list[int]]:
    """Where the elements of each type and number of tags begin."""
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    values, at = data.data, 0
    while at + 3 <= len(values):
        if binary:
            code, count, tags = values[at : at + 3]
            at += 3
        else:
            code, count, tags = values[at + 1], 1, values[at + 2]
        width = (1 if binary else 3) + tags + _type(code)[1]
        if tags < 0 or count < 0 or at + count * width > len(values):
            raise DamagedMesh("$Elements has an incomplete element")
        if count:
            starts[code, tags] += range(at, at + count * width, width)
        at += count * width
    if at != len(values):
        raise DamagedMesh("$Elements has an incomplete element")
    return starts


def _entities(sections: GmshSections, old: bool) -> dict[tuple[int, int], GmshEntity | None]:
    """The entities by dimension and tag; None for the interfaces and ghosts of partitions."""
    entities: dict[tuple[int, int], GmshEntity | None] = {}

    def physical(stream: SectionReader, dim: int) -> list[int]:
        stream.take("real", 6 if dim or old else 3)
        tags = stream.counted("int")  # A sign gives the entity's orientation in the group.
        if dim:
            stream.counted("int")
        return np.unique(np.abs(tags)).tolist()

    def dimensions(stream: SectionReader) -> Iterator[int]:
        for dim, count in enumerate(stream.take("size", 4).tolist()):
            yield from itertools.repeat(dim, count)

    for stream in sections.streams("Entities"):
        for dim in dimensions(stream):
            tag = stream.one("int")
            entities[dim, tag] = GmshEntity(tag, physical(stream, dim))
    for stream in sections.streams("PartitionedEntities"):
        stream.one("size")  # The number of partitions.
        ghosts = stream.table(stream.one("size"), ("int", 2))[0][:, 0]
        top = 0
        for dim in dimensions(stream):
            tag, parent_dim, parent = stream.take("int", 3).tolist()
            partitions, tags = stream.counted("int"), physical(stream, dim)
            entity = GmshEntity(parent, tags, frozenset(partitions.tolist()))
            entities[dim, tag] = entity if parent_dim == dim else None
            top = dim
        entities |= {(top, tag): None for tag in ghosts.tolist() if (top, tag) not in entities}
    return entities


def _blocks(stream: SectionReader, old: bool, total: int) -> Iterator[tuple[int, int, int, int]]:
    """The dimension, entity, type and length of each block. Format 4.0 is `old`."""
    while not stream.done:
        first, second, code = stream.take("int", 3).tolist()
        count = stream.one("size")
        total -= count
        yield (second, first, code, count) if old else (first, second, code, count)
    if total:
        raise DamagedMesh(f"{stream.name} does not hold as many as it states")


def nodes_4(sections: GmshSections, path: Path, old: bool) -> Iterator[list[Array]]:
    """Labels and coordinates in format 4, an entity at a time. Format 4.0 is `old`."""
    for stream in sections.streams("Nodes"):
        total = int(stream.take("size", 2 if old else 4)[1])
        require_size(path, nodes=total)
        for dim, _, parametric, count in _blocks(stream, old, total):
            if dim not in range(4):
                raise DamagedMesh(f"$Nodes has an entity of dimension {dim}")
            reals = ("real", 3 + dim if parametric else 3)
            if old:
                labels, points = stream.table(count, ("int", 1), reals)
            else:
                labels, points = stream.take("size", count), stream.table(count, reals)[0]
            yield [labels, points[:, :3]]


def elements_4(sections: GmshSections, path: Path, old: bool) -> Iterator[GmshElements]:
    """The elements in format 4, with their entity's groups. Format 4.0 is `old`."""
    entities = _entities(sections, old)
    held: dict[int, set[int]] = defaultdict(set)
    for stream in sections.streams("Elements"):
        total = int(stream.take("size", 2 if old else 4)[1])
        require_size(path, elements=total)
        for dim, tag, code, count in _blocks(stream, old, total):
            shape, size = _type(code)
            kind = "int" if old else "size"
            labels, nodes = stream.table(count, (kind, 1), (kind, size))
            if entity := entities.get((dim, tag), GmshEntity(tag, [])):
                held[dim] |= entity.partitions
                yield GmshElements(
                    shape,
                    labels.ravel(),
                    nodes[:, _TO_VTK.get(code, slice(None))],
                    np.full(count, entity.tag),
                    [np.broadcast_to(group, count) for group in entity.physical],
                )
    top = max(held, default=0)
    listed = {p for (dim, _), e in entities.items() if e and dim == top for p in e.partitions}
    if len(held[top]) == 1 and len(listed) > 1:
        raise _only_one_partition()
