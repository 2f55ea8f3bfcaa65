"""Medit's text format, which Mmg, CGAL and FreeFEM write.

A file is a series of keywords. Most are followed by a count and that many rows, and each row ends
with a reference, which is its tag. The last keyword, End, is often left out.
"""

import re
from pathlib import Path

from ...plumbing.textfiles import decode
from ...plumbing.types import Array
from .common import (
    DamagedMesh,
    ElementBlock,
    RawMesh,
    TruncatedMesh,
    UnsupportedMesh,
    as_integers,
    choose_tag_field,
    parse_numbers,
    require_size,
    rows_by_tag,
    unknown_elements,
)

# The shape and the number of nodes of each kind of element. Their order is VTK's.
_ELEMENTS = {
    "Edges": ("line", 2),
    "EdgesP2": ("line", 3),
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle", 6),
    "Quadrilaterals": ("quad", 4),
    "QuadrilateralsQ2": ("quad", 9),
    "Tetrahedra": ("tetra", 4),
    "TetrahedraP2": ("tetra", 10),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("wedge", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
}
_SAVE_CURVED = "Save curved elements as a gmsh .msh file."


def read(path: Path, field: str | None) -> RawMesh:
    sections = _sections(decode(path.read_bytes())[0])
    dim, points, blocks, tags = 0, None, [], []
    for number, (keyword, body) in enumerate(sections, 1):
        if keyword == "End":
            break
        is_last = number == len(sections)
        if keyword == "Dimension":
            dim = _count(keyword, body, is_last)[0]
        elif keyword == "Vertices":
            if dim not in (1, 2, 3):
                raise DamagedMesh("its Dimension is not 1, 2 or 3")
            points = _table(keyword, body, dim + 1, is_last, path)[:, :-1]
        elif keyword in _ELEMENTS:
            shape, size = _ELEMENTS[keyword]
            table = as_integers(_table(keyword, body, size + 1, is_last, path), keyword)
            blocks.append(ElementBlock(shape, table[:, :-1] - 1, rows_by_tag(table[:, -1])))
            tags.append(table[:, -1])
        elif re.search(r"[PQ][2-4](Ordering)?$", keyword):
            raise UnsupportedMesh(f"has {keyword}. {_SAVE_CURVED}")
        elif keyword.startswith(("Polygons", "Polyhedra")):
            raise unknown_elements("polygon" if keyword.startswith("Polygons") else "polyhedron")
        elif is_last and any(name.startswith(keyword) for name in _ELEMENTS):
            raise TruncatedMesh(f"it ends with the word {keyword}")
    if points is None:
        raise DamagedMesh("it has no Vertices")
    choose_tag_field({"medit:ref": tags}, field, path)  # This refuses any other field.
    return RawMesh(points, blocks)


def _sections(text: str) -> list[tuple[str, str]]:
    """Each keyword, with the text up to the next one."""
    if text.lstrip().startswith("MFEM"):
        raise UnsupportedMesh(
            "is in MFEM's format, not Medit's. Save it as .vtk with MFEM's mesh-explorer."
        )
    text = re.sub(r'#.*|"[^"\n]*"', "", text)
    _, *parts = re.split(r"(?<!\S)(h?[A-Z][A-Za-z0-9]+)(?!\S)", text)  # Bamg has hVertices.
    if parts[:1] not in (["MeshVersionFormatted"], ["Dimension"]):
        raise UnsupportedMesh("is not in Medit's format. Export it as a gmsh .msh file.")
    return list(zip(parts[::2], parts[1::2]))


def _count(keyword: str, body: str, is_last: bool) -> tuple[int, str]:
    """The number that follows a keyword, and the text after that."""
    first, rest = [*body.split(None, 1), "", ""][:2]
    if is_last and not first:
        raise TruncatedMesh(f"it ends with the word {keyword}")
    return int(as_integers(parse_numbers(first, keyword), keyword).sum()), rest


def _table(keyword: str, body: str, width: int, is_last: bool, path: Path) -> Array:
    count, rows = _count(keyword, body, is_last)
    if keyword == "Vertices":
        require_size(path, nodes=count)
    else:
        require_size(path, elements=count)
    values = parse_numbers(rows, keyword)
    # gmsh writes curved quadrilaterals and hexahedra under the keywords of straight ones.
    curved_sizes = {"Quadrilaterals": (8, 9), "Hexahedra": (20, 27)}.get(keyword, ())
    if count and any(len(values) == count * (size + 1) for size in curved_sizes):
        raise UnsupportedMesh(f"has {keyword} with further nodes. {_SAVE_CURVED}")
    if len(values) != count * width:
        fault = TruncatedMesh if is_last and len(values) < count * width else DamagedMesh
        raise fault(f"it does not hold the {count} {keyword} that it states")
    return values.reshape(count, width)
