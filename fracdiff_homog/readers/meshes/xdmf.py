"""XDMF, as DOLFINx writes it, with a grid for each set of tags, and as meshio and others do."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...plumbing.textfiles import decode, existing
from ...plumbing.types import Array
from .common import (
    SHAPES,
    DamagedMesh,
    ElementBlock,
    RawMesh,
    TruncatedMesh,
    UnsupportedMesh,
    add_names,
    as_integers,
    choose_tag_field,
    parse_numbers,
    require_size,
    rows_by_tag,
    unknown_elements,
)

# By the code in a mixed topology: the shape, the number of nodes, and the names.
_TYPES = {
    1: ("vertex", 1, "polyvertex"),
    2: ("line", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quad", 4, "quadrilateral"),
    6: ("tetra", 4, "tetrahedron"),
    7: ("pyramid", 5, "pyramid"),
    8: ("wedge", 6, "wedge"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("line", 3, "edge_3"),
    35: ("quad", 9, "quadrilateral_9 quad_9"),
    36: ("triangle", 6, "triangle_6 tri_6"),
    37: ("quad", 8, "quadrilateral_8 quad_8"),
    38: ("tetra", 10, "tetrahedron_10 tet_10"),
    48: ("hexahedron", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}
_POLYVERTEX, _POLYLINE = 1, 2
_NAMED = {name: (shape, n) for shape, n, names in _TYPES.values() for name in names.split()}

type GridBlocks = list[tuple[ElementBlock, Array]]
"""Blocks, each with the places of its elements in their grid."""


def read(path: Path, field: str | None) -> RawMesh:
    file = _XdmfFile(path)
    grids = list(_grids(file.domain))
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) != 1:
        raise UnsupportedMesh(f"holds {len(meshes)} meshes. Save one, with its tags, in a file.")
    cells = file.cells(meshes[0])
    raw = RawMesh(file.points(meshes[0]), [block for block, _ in cells], companions=file.companions)
    dim = max((block.dim for block in raw.blocks), default=0)

    # A grid with its own topology holds tags, and one without holds a function on the mesh.
    # Functions are used only if there are no tags, or if `field` asks for one.
    tags: dict[str, list[tuple[GridBlocks, Array]]] = {}
    functions: dict[str, list[tuple[GridBlocks, Array]]] = {}
    facets = []
    for grid in grids:
        own = grid.find("Topology") is not None
        part = file.cells(grid) if own and grid is not meshes[0] else cells
        for name, values in file.cell_data(grid, part):
            if any(block.dim == dim for block, _ in part):
                (tags if own else functions).setdefault(name, []).append((part, values))
            elif all(block.dim == dim - 1 for block, _ in part) and values.size == len(values):
                facets.append((name, _tagged(part, as_integers(values, name))))
    fields = tags if tags and field is None else functions | tags
    chosen = choose_tag_field(
        {n: [values for _, values in sets] for n, sets in fields.items()}, field, path
    )
    if chosen is not None:
        if len(fields[chosen]) > 1:
            raise UnsupportedMesh(
                f"has several sets of cell tags named {chosen!r}. Name them apart."
            )
        raw.blocks += _tagged(*fields[chosen][0])
    if chosen == "gmsh:physical":
        for block in raw.blocks:
            add_names(block, _physical_names(meshes[0]))
    raw.blocks += _with_distinct_tags(facets)
    return raw


def _grids(parent: Element) -> Iterator[Element]:
    """The uniform grids, with only the first of a series in time."""
    grids = parent.findall("Grid")
    if parent.get("CollectionType") == "Temporal":
        grids = grids[:1]
    for grid in grids:
        yield from [grid] if grid.find("Grid") is None else _grids(grid)


def _tagged(cells: GridBlocks, values: Array) -> list[ElementBlock]:
    return [
        ElementBlock(block.shape, block.nodes, rows_by_tag(values[rows].ravel()))
        for block, rows in cells
    ]


def _with_distinct_tags(sets: list[tuple[str, list[ElementBlock]]]) -> Iterator[ElementBlock]:
    """The blocks of all the sets of facet tags.

    If there are several sets, each tag is also named SET:TAG. A tag that two sets use has only
    that name.
    """
    uses = Counter(tag for _, blocks in sets for tag in {t for b in blocks for t in b.groups})
    if len({name for name, _ in sets}) < len(sets) and max(uses.values(), default=0) > 1:
        raise UnsupportedMesh("has several sets of facet tags of one name. Name them apart.")
    for name, blocks in sets:
        for block in blocks:
            if len(sets) > 1:
                named = {f"{name}:{tag}": rows for tag, rows in block.groups.items()}
                block.groups = {t: rows for t, rows in block.groups.items() if uses[t] == 1} | named
            yield block


def _physical_names(grid: Element) -> dict[tuple[int, int], str]:
    """The names of physical groups, which meshio stores when it converts a gmsh file."""
    try:
        entries = ElementTree.fromstring(grid.findtext("Information", ""))
        return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}


class _XdmfFile:
    """The XML of a file, and the arrays that it holds or points to."""

    def __init__(self, path: Path) -> None:
        self._path, text = path, decode(path.read_bytes())[0].strip()
        try:
            self._root = ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            if "<Xdmf" in text and "</Xdmf>" not in text:
                raise TruncatedMesh("it lacks the closing </Xdmf>") from None
            raise DamagedMesh(f"it is not XML ({error})") from None
        if len(domains := self._root.findall("Domain")) != 1:
            raise UnsupportedMesh("is not an XDMF file with one Domain. Export it again.")
        self.domain = domains[0]
        self.companions: list[Path] = []

    def cells(self, grid: Element) -> GridBlocks:
        if (topology := grid.find("Topology")) is None:
            raise DamagedMesh("its mesh has no Topology")
        kind = topology.get("TopologyType", topology.get("Type", ""))
        if kind.lower().endswith("mesh"):
            item = grid.findtext("Attribute/DataItem", "").strip()[:200]
            raise UnsupportedMesh(
                f"describes a structured grid ({kind}), not a mesh. Read the HDF5 file that holds "
                f"its voxels as an image{f', such as {item}' if ':' in item else ''}."
            )
        if kind.lower() not in (*_NAMED, "mixed"):
            raise unknown_elements(kind)
        if "Order" in topology.attrib or topology.get("BaseOffset", "0") != "0":
            raise UnsupportedMesh("renumbers its nodes by Order or BaseOffset. Save it without.")
        data = as_integers(self._array(topology.find("DataItem")), "a Topology")
        if kind.lower() == "mixed":
            return _mixed_topology(data.ravel().tolist())
        shape, size = _NAMED[kind.lower()]
        if data.size % size or data.shape[1:] not in ((), (size,)):
            raise DamagedMesh(f"its {kind} elements do not have {size} nodes each")
        return [(ElementBlock(shape, data.reshape(-1, size)), np.arange(data.size // size))]

    def points(self, grid: Element) -> Array:
        geometry = grid.findall("Geometry")[0]
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ"):
            raise UnsupportedMesh(f"has a geometry of type {kind[:40]}. Save it as XY or XYZ.")
        if (points := self._array(geometry.find("DataItem"))).size % len(kind):
            raise DamagedMesh(f"its points do not have {len(kind)} coordinates each")
        return points.reshape(-1, len(kind))

    def cell_data(self, grid: Element, cells: GridBlocks) -> Iterator[tuple[str, Array]]:
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            name, values = attribute.get("Name", ""), self._array(attribute.find("DataItem"))
            if len(values) != sum(len(rows) for _, rows in cells):
                raise DamagedMesh(f"{name!r} does not have a value for each cell")
            yield name, values

    def _array(self, item: Element | None) -> Array:
        """The values of a DataItem, which may be in the XML or in HDF5."""
        if item is not None and (target := item.get("Reference")):
            target = (item.text or "" if target == "XML" else target).strip()
            try:
                item = self._root.find(target.replace("/Xdmf", ".", 1))
            except (SyntaxError, KeyError, TypeError):
                raise UnsupportedMesh(f"refers to {target[:80]!r}. Save it without.") from None
        if item is None:
            raise DamagedMesh("a DataItem is missing")
        if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise UnsupportedMesh(f"has a DataItem of type {kind[:40]}. Save it with plain arrays.")
        shape = as_integers(
            parse_numbers(item.get("Dimensions", ""), "Dimensions"), "Dimensions"
        ).tolist()
        if not 0 < len(shape) < 5 or min(shape) < 0:
            raise DamagedMesh("a DataItem has no proper Dimensions")
        size = math.prod(shape)
        require_size(self._path, nodes=max(shape), stored=8 * size)
        text, stored_as = (item.text or "").strip(), item.get("Format", "XML").upper()
        if stored_as == "HDF":
            values = self._dataset(text)
        elif stored_as == "BINARY":
            raise UnsupportedMesh("has its arrays in raw binary files. Save it with HDF5.")
        else:
            values = parse_numbers(text, "a DataItem")
        if values.size != size:
            raise DamagedMesh(f"a DataItem has {values.size} values, and states {size}")
        return values.reshape(shape)

    def _dataset(self, address: str) -> Array:
        import h5py

        name, _, key = address.rpartition(":")
        if (file := existing(self._path.parent / name)) not in self.companions:
            self.companions.append(file)
        try:
            with h5py.File(file, "r") as store:
                data = store.get(key)
                if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "iuf":
                    raise DamagedMesh(f"{file.name} has no array {key[:80]}")
                if data.is_virtual:  # Its missing parts would be read as zeros.
                    raise UnsupportedMesh(f"uses the virtual dataset {key}. Save a plain one.")
                return np.asarray(data[()])
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            if "truncated" in str(error):
                raise TruncatedMesh(f"{file.name}, which holds its arrays, ends too soon") from None
            raise UnsupportedMesh(
                f"has its arrays in {file.name}, which cannot be read ({str(error)[:200]}). Close "
                "any program that writes it, or export it again."
            ) from None


def _mixed_topology(data: list[int]) -> GridBlocks:
    """Each element is its code, for a vertex or a line its number of nodes, and its nodes."""
    found: dict[int, list[list[int]]] = {}
    at = count = 0
    while at < len(data):
        if (code := data[at]) not in _TYPES:
            raise unknown_elements(f"type {code}")
        shape, size, _ = _TYPES[code]
        states_size = code in (_POLYVERTEX, _POLYLINE)
        if states_size and data[at + 1 : at + 2] != [SHAPES[shape][1]]:
            raise unknown_elements(_TYPES[code][2])
        at += size + (2 if states_size else 1)
        if at > len(data):
            raise DamagedMesh("its Topology has an incomplete element")
        found.setdefault(code, []).append([count, *data[at - size : at]])
        count += 1
    tables = {code: np.array(rows) for code, rows in found.items()}
    return [
        (ElementBlock(_TYPES[code][0], rows[:, 1:]), rows[:, 0]) for code, rows in tables.items()
    ]
