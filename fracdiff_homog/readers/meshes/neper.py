"""The sections that Neper adds to a gmsh file: periodicity, faces, node sets, groups of grains."""

import re
from collections.abc import Iterator

import numpy as np

from ...plumbing.types import Array
from .common import (
    DamagedMesh,
    ElementBlock,
    Numbering,
    RawMesh,
    as_integers,
    concatenated,
    parse_numbers,
    rows_by_tag,
)
from .gmsh_sections import GmshSections, SectionReader
from .periodic import PeriodicLink

_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}


def is_periodicity(body: bytes) -> bool:
    """Whether a $Periodic section is Neper's, with five numbers in a row, rather than gmsh's."""
    return re.match(rb"\s*\d+\s*\n[ \t]*\d+[ \t]+\d+([ \t]+-?\d){3}\s*\n", body) is not None


def add_sections(raw: RawMesh, sections: GmshSections, nodes: Numbering) -> None:
    """Add the periodicity, the sides and the groups of grains that Neper's sections hold."""
    dim = max((block.dim for block in raw.blocks), default=0)
    for body in [*sections["Periodicity"], *filter(is_periodicity, sections["Periodic"])]:
        # Each row has a node, its original, and the periods between them along each axis.
        stream = SectionReader("Periodicity", body)
        pairs, periods = stream.table(stream.one("int"), ("int", 2), ("int", 3))
        stream.finish()
        for shift in np.unique(periods, axis=0):
            raw.links.append(
                PeriodicLink(0, None, nodes.indices(pairs[(periods == shift).all(axis=1)]))
            )
    for name, rows in _named_lists(sections, "NSets"):
        raw.node_sets[name] = nodes.indices(rows.ravel())
    for name, rows in _named_lists(sections, "Fasets"):
        faces = rows[:, 1:]  # The first column is the element that the face belongs to.
        if dim == 3 and faces.shape[1] in _FACES:
            # Neper lists a face's nodes backwards, so its corners need not come first.
            corners = [block.corners.ravel() for block in raw.blocks if block.dim == 3]
            faces = nodes.indices(faces)
            first = np.argsort(~np.isin(faces, concatenated(corners)), axis=1, kind="stable")
            faces = np.take_along_axis(faces, first, axis=1)
            raw.blocks.append(
                ElementBlock(_FACES[faces.shape[1]], faces, {name: np.arange(len(faces))})
            )
    if (lines := sections.lines("Groups"))[:1] == ["elset"]:
        stream = SectionReader("Groups", " ".join(lines[1:]).encode())
        grains, groups = stream.table(stream.one("int"), ("int", 1), ("int", 1))
        for group, rows in rows_by_tag(groups.ravel()).items():
            tags = set(map(str, grains[rows, 0]))
            for block in raw.blocks:
                if block.dim == dim and (members := tags.intersection(block.groups)):
                    block.groups[f"group{group}"] = concatenated(
                        [block.groups[tag] for tag in members]
                    )


def _named_lists(sections: GmshSections, name: str) -> Iterator[tuple[str, Array]]:
    """The lists of a section. After their count, each has its name, its length, and its rows."""
    lines, at = sections.lines(name), 1
    while at < len(lines):
        count = SectionReader(name, " ".join(lines[at + 1 : at + 2]).encode()).one("int")
        rows = lines[at + 2 : at + 2 + max(count, 0)]
        values = as_integers(parse_numbers(" ".join(rows), f"${name}"), f"${name}")
        if len(rows) != count or len(values) % max(count, 1):
            raise DamagedMesh(f"${name} does not hold what it states")
        if count:
            yield lines[at], values.reshape(count, -1)
        at += 2 + count
