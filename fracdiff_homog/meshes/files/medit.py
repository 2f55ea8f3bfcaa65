"""Medit's text format, which Mmg, CGAL and FreeFEM write."""

import re
from pathlib import Path

from ...plumbing.textfiles import decode
from .raw import (
    SHAPES,
    Block,
    Damaged,
    Raw,
    Truncated,
    Unsupported,
    by_tag,
    integers,
    numbers,
    require_size,
    tag_field,
    unknown_elements,
)

_SHAPES = {
    "Edges": "line",
    "Triangles": "triangle",
    "Quadrilaterals": "quad",
    "Tetrahedra": "tetra",
    "Pyramids": "pyramid",
    "Prisms": "wedge",
    "Hexahedra": "hexahedron",
    "Hexaedra": "hexahedron",
}


def read(path: Path, field: str | None) -> Raw:
    text = re.sub(r'#.*|"[^"\n]*"', "", decode(path.read_bytes())[0])
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z0-9]+)(?!\S)", text)
    keywords = parts[::2]
    if keywords[:1] != ["MeshVersionFormatted"]:
        raise Unsupported("is not in Medit's format. Export it as a gmsh .msh file.")
    dim, points, blocks, tags = 0, None, [], []
    for number, (keyword, body) in enumerate(zip(keywords, parts[1::2]), 1):
        if keyword == "End":  # Many programs leave it out.
            break
        is_last = number == len(keywords)
        if is_last and not body.strip() and any(name.startswith(keyword) for name in _SHAPES):
            raise Truncated(f"it ends with the word {keyword}")
        if re.search(r"[PQ][2-4]$", keyword):
            raise Unsupported(f"has {keyword}. Save curved elements as a gmsh .msh file.")
        if keyword in ("Polygons", "Polyhedra"):
            raise unknown_elements(keyword)
        if keyword not in ("Dimension", "Vertices", *_SHAPES):
            continue
        first, rest = [*body.split(None, 1), "", ""][:2]
        count = int(integers(numbers(first, keyword), keyword).sum())
        if is_last and not first:
            raise Truncated(f"it ends with the word {keyword}")
        if keyword == "Dimension":
            dim = count
            continue
        if dim not in (2, 3):
            raise Damaged("its Dimension is not 2 or 3")
        require_size(path, *((count, 0) if keyword == "Vertices" else (0, count)))
        width = 1 + (dim if keyword == "Vertices" else SHAPES[_SHAPES[keyword]][1])
        if len(values := numbers(rest, keyword)) != count * width:
            fault = Truncated if is_last and len(values) < count * width else Damaged
            raise fault(f"it does not hold the {count} {keyword} that it states")
        table = values.reshape(count, width)
        if keyword == "Vertices":
            points = table[:, :-1]
        else:
            table = integers(table, keyword)
            blocks.append(Block(_SHAPES[keyword], table[:, :-1] - 1, by_tag(table[:, -1])))
            tags.append(table[:, -1])
    if points is None:
        raise Damaged("it has no Vertices")
    tag_field({"medit:ref": tags}, field, path)  # Refuses any other field.
    return Raw(points, blocks)
