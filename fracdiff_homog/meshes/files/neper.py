"""The sections that Neper adds to a gmsh file: periodicity, faces, node sets, groups of grains."""

import re
from collections.abc import Iterator

import numpy as np

from ...plumbing.types import Array
from .gmsh_stream import Sections, Stream
from .periodic import Link
from .raw import Block, Damaged, Numbering, Raw, by_tag, integers, joined, numbers

_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}


def is_periodicity(body: bytes) -> bool:
    """In format 4 Neper gives its own section gmsh's name. Its rows have five numbers."""
    return re.match(rb"\s*\d+\s*\n[ \t]*\d+[ \t]+\d+([ \t]+-?\d){3}\s*\n", body) is not None


def add_sections(raw: Raw, sections: Sections, nodes: Numbering) -> None:
    dim = max((block.dim for block in raw.blocks), default=0)
    for body in [*sections["Periodicity"], *filter(is_periodicity, sections["Periodic"])]:
        # A node, its original, and the periods between them along each axis.
        stream = Stream("Periodicity", body)
        pairs, periods = stream.table(stream.one("int"), ("int", 2), ("int", 3))
        stream.finish()
        for shift in np.unique(periods, axis=0):
            raw.links.append(Link(0, None, nodes.indices(pairs[(periods == shift).all(axis=1)])))
    for name, rows in _lists(sections, "NSets"):
        raw.node_sets[name] = nodes.indices(rows.ravel())
    for name, rows in _lists(sections, "Fasets"):
        faces = rows[:, 1:]  # After the element that each belongs to.
        if dim == 3 and faces.shape[1] in _FACES:
            # Neper lists a face's nodes backwards, so its corners need not come first.
            corners = [block.corners.ravel() for block in raw.blocks if block.dim == 3]
            faces = nodes.indices(faces)
            first = np.argsort(~np.isin(faces, joined(corners)), axis=1, kind="stable")
            faces = np.take_along_axis(faces, first, axis=1)
            raw.blocks.append(Block(_FACES[faces.shape[1]], faces, {name: np.arange(len(faces))}))
    if (lines := sections.lines("Groups"))[:1] == ["elset"]:
        stream = Stream("Groups", " ".join(lines[1:]).encode())
        grains, groups = stream.table(stream.one("int"), ("int", 1), ("int", 1))
        for group, rows in by_tag(groups.ravel()).items():
            tags = set(map(str, grains[rows, 0]))
            for block in raw.blocks:
                if block.dim == dim and (members := tags.intersection(block.groups)):
                    block.groups[f"group{group}"] = joined([block.groups[tag] for tag in members])


def _lists(sections: Sections, name: str) -> Iterator[tuple[str, Array]]:
    """After a count: for each list a line with its label, one with its length, and its rows."""
    lines, at = sections.lines(name), 1
    while at < len(lines):
        count = Stream(name, " ".join(lines[at + 1 : at + 2]).encode()).one("int")
        rows = lines[at + 2 : at + 2 + max(count, 0)]
        values = integers(numbers(" ".join(rows), f"${name}"), f"${name}")
        if len(rows) != count or len(values) % max(count, 1):
            raise Damaged(f"${name} does not hold what it states")
        if count:
            yield lines[at], values.reshape(count, -1)
        at += 2 + count
