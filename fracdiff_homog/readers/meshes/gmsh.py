"""gmsh's formats 2.2, 4.0 and 4.1. We read them ourselves, since meshio loses their groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from ...plumbing.types import Array
from . import gmsh_elements, neper, other_formats
from .common import (
    SHAPES,
    DamagedMesh,
    ElementBlock,
    Numbering,
    RawMesh,
    TruncatedMesh,
    UnsupportedMesh,
    add_names,
    choose_tag_field,
    concatenated,
    rows_by_tag,
)
from .gmsh_elements import GmshElements
from .gmsh_sections import GmshSections, SectionReader
from .periodic import PeriodicLink

PHYSICAL, GEOMETRICAL = "gmsh:physical", "gmsh:geometrical"
# Format 2.0 gives no dimension, Neper writes no quotes, and libMesh adds words after them.
_PHYSICAL_NAME = re.compile(
    r'(?:(?P<dim>-1|[0-3])\s+)?-?(?P<tag>[0-9]{1,18})\s+(?:"(?P<quoted>.*)".*|(?P<bare>.*))'
)


def read(path: Path, field: str | None) -> RawMesh:
    sections = GmshSections(path.read_bytes())
    if not sections.is_gmsh:
        return other_formats.read(path, field)
    if sections.unclosed is None:
        return _mesh(sections, path, field)
    cut = TruncatedMesh(f"it ends within ${sections.unclosed}")
    if not any(body.strip() for body in sections[sections.unclosed]):
        raise cut
    try:
        raw = _mesh(sections, path, field)
    except DamagedMesh:  # The file holds less than its counts state.
        raise cut from None
    warn(f"{path} has no $End{sections.unclosed}. Check that it was copied whole.")
    return raw


def _mesh(sections: GmshSections, path: Path, field: str | None) -> RawMesh:
    version = _version(sections)
    if not sections["Elements"]:
        raise TruncatedMesh("it ends before its elements")
    if version == 2:
        parts = list(gmsh_elements.nodes_2(sections, path))
        elements = list(gmsh_elements.elements_2(sections, path))
    else:
        parts = list(gmsh_elements.nodes_4(sections, path, old=version == 4.0))
        elements = list(gmsh_elements.elements_4(sections, path, old=version == 4.0))
    node_labels = concatenated([labels.ravel() for labels, _ in parts])
    nodes = Numbering(node_labels, "node")
    points = np.concatenate([np.empty((0, 3)), *(points for _, points in parts)])
    # A node may be listed twice, but only with the same coordinates.
    if (points[nodes.indices(node_labels)] != points).any():
        nodes.require_distinct()

    blocks = [ElementBlock(part.shape, nodes.indices(part.nodes)) for part in elements]
    _add_groups(blocks, elements, sections, field, path)
    raw = RawMesh(points, blocks, links=list(_links(sections, version, nodes)))
    neper.add_sections(raw, sections, nodes)
    return raw


def _version(sections: GmshSections) -> float:
    """2 for any of the formats 2.0 to 2.2, which are read alike; or 4.0; or 4.1."""
    if not sections["MeshFormat"]:
        raise UnsupportedMesh(
            "is not a gmsh file: it has no $MeshFormat. Export it again; from FreeFEM, give "
            "savemesh a name that ends in .mesh."
        )
    words = sections["MeshFormat"][0].decode(errors="replace").split()
    if len(words) < 3 or words[1] != ("1" if sections.types else "0"):
        raise DamagedMesh("its $MeshFormat is not that of a text or a binary file")
    versions = {"2": 2, "2.1": 2, "2.2": 2, "4": 4.0, "4.1": 4.1}
    version = words[0].rstrip("0").rstrip(".") if "." in words[0] else words[0]  # As in 2.200000.
    if version not in versions:
        raise UnsupportedMesh(f"is in gmsh's format {words[0][:10]}. Save it in format 4.1.")
    return versions[version]


def _add_groups(
    blocks: list[ElementBlock],
    elements: list[GmshElements],
    sections: GmshSections,
    field: str | None,
    path: Path,
) -> None:
    """Group each block's elements by physical group, by entity, or by an $ElementData."""
    fields = {
        PHYSICAL: [tags for part in elements for tags in part.physical],
        GEOMETRICAL: [part.entities for part in elements],
    }
    views = {}
    if field not in fields and (field or not any(t.any() for f in fields.values() for t in f)):
        views = dict(_element_data(sections, elements))
    chosen = choose_tag_field(fields | views, field, path)
    names = _names(sections, path)
    if names and field is None and chosen != PHYSICAL:
        warn(
            f"{path} names physical groups, but no element is in one, so its tags are those of "
            "the geometry's entities. Format 2.2 loses the groups with Mesh.SaveAll: use 4.1."
        )
    for number, (block, part) in enumerate(zip(blocks, elements)):
        if chosen == GEOMETRICAL:
            block.groups = rows_by_tag(part.entities)
        elif chosen in views:
            block.groups = rows_by_tag(views[chosen][number].ravel())
        else:
            for tags in part.physical:
                block.groups |= rows_by_tag(tags)
            block.groups.pop("0", None)
            add_names(block, names)


def _names(sections: GmshSections, path: Path) -> dict[tuple[int, int], str]:
    """The names of the physical groups, by dimension and tag."""
    names: dict[tuple[int, int], str] = {}
    for line in sections.lines("PhysicalNames"):
        if found := _PHYSICAL_NAME.fullmatch(line):
            name = (found["quoted"] or found["bare"] or "").strip().strip('"')
            dims = range(4) if found["dim"] in (None, "-1") else [int(found["dim"])]
            if name:
                names |= {(dim, int(found["tag"])): name for dim in dims}
        elif not line.isdecimal():
            raise DamagedMesh(f"$PhysicalNames has the line {line[:40]!r}")
    tags = {(dim, str(tag)) for dim, tag in names}
    for (dim, tag), name in names.items():
        if name != str(tag) and (dim, name) in tags:
            warn(f"{path}: {name} means the physical group named {name!r}, whose tag is {tag}.")
    return names


def _element_data(
    sections: GmshSections, elements: list[GmshElements]
) -> Iterator[tuple[str, list[Array]]]:
    """The $ElementData that give every cell one value, with the values for each of `elements`."""
    top = max((SHAPES[part.shape][0] for part in elements), default=0)
    for body in sections["ElementData"]:
        # The header is three lists, of strings, reals and integers. Each is text: a count, and then
        # one entry on each line.
        lists = []
        for _ in range(3):
            count, _, body = body.lstrip().partition(b"\n")
            lines = body.split(b"\n", max(SectionReader("ElementData", count).one("int"), 0))
            body = lines.pop()
            lists.append(lines)
        _, width, rows = SectionReader("ElementData", b" ".join(lists[2])).take("int", 3).tolist()
        if width != 1 or rows < 1 or not lists[0]:
            continue
        stream = SectionReader("ElementData", body, sections.types)
        labels, values = (column.ravel() for column in stream.table(rows, ("int", 1), ("real", 1)))
        numbering = Numbering(labels, "element")
        found = [numbering.find(part.labels) for part in elements]
        if all((at >= 0).all() for at, p in zip(found, elements) if SHAPES[p.shape][0] == top):
            name = lists[0][0].decode(errors="replace").strip().strip('"')
            yield name, [np.where(at >= 0, values[at], 0) for at in found]


def _links(sections: GmshSections, version: float, nodes: Numbering) -> Iterator[PeriodicLink]:
    """The pairs of entities that $Periodic declares."""
    for body in sections["Periodic"]:
        if neper.is_periodicity(body):
            continue
        if version == 4.1:
            stream = SectionReader("Periodic", body, sections.types)
            count, kind = stream.one("size"), "size"
        else:
            # Format 2 has this section as text, even in a binary file. Binary 4.0 announces a
            # matrix by the count −1, so the word "Affine" of a text file is replaced by that.
            types = sections.types if version == 4.0 else None
            if types:
                stream = SectionReader(
                    "Periodic", body, types | {"size": types["size"].replace("u", "i")}
                )
            else:
                stream = SectionReader("Periodic", body.replace(b"Affine", b"-1"))
            count, kind = stream.one("int"), "int"
        for _ in range(count):
            dim, length = int(stream.take("int", 3)[0]), stream.one("size")
            matrix = np.empty(0)
            if version == 4.1 or length < 0:
                matrix = stream.take("real", length if version == 4.1 else 16)
                length = stream.one("size")
            # The pairs may include nodes that were not saved. Those pairs are dropped.
            pairs = nodes.find(stream.table(length, (kind, 2))[0])
            affine = matrix.reshape(4, 4) if len(matrix) == 16 else None
            yield PeriodicLink(dim, affine, pairs[(pairs >= 0).all(axis=1)])
        stream.finish()
