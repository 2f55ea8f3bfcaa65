"""VTK's .vtu and legacy .vtk, by VTK's own readers. meshio drops voxels and pixels."""

import base64
import io
import math
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ...plumbing.textfiles import decode
from ...plumbing.types import Array
from .common import (
    SHAPES,
    DamagedMesh,
    ElementBlock,
    RawMesh,
    TruncatedMesh,
    UnsupportedMesh,
    choose_tag_field,
    require_size,
    rows_by_tag,
    unknown_elements,
)

# Linear, quadratic and Lagrange cells.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 74),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_POLYGON, _PIXEL, _VOXEL = 7, 8, 11
_HIDDEN = 32
"""The bit of vtkGhostType that blanks a cell."""


def read(path: Path, field: str | None) -> RawMesh:
    if not (arrays := _arrays(path)):
        return RawMesh(np.empty((0, 3)), [])
    fields = {name[5:]: [values] for name, values in arrays.items() if name.startswith("cell ")}
    types, offsets, nodes = (
        arrays[name].astype(np.int64) for name in ("types", "offsets", "nodes")
    )
    sizes = np.diff(offsets)
    if {len(sizes), *(len(values) for (values,) in fields.values())} != {len(types)}:
        raise DamagedMesh("its arrays are not as long as its list of cells")
    if offsets[0] != 0 or sizes.min() < 0 or offsets[-1] > len(nodes):
        raise DamagedMesh("its offsets do not fit its list of nodes")
    chosen = choose_tag_field(fields, field, path)
    shown = types != 0
    if "vtkGhostType" in fields:
        shown &= fields["vtkGhostType"][0].astype(int) & _HIDDEN == 0

    blocks = []
    for code in np.unique(types[shown]).tolist():
        for size in np.unique(sizes[shown & (types == code)]).tolist():
            rows = np.flatnonzero(shown & (types == code) & (sizes == size))
            block = _block(code, nodes[offsets[rows, None] + np.arange(size)])
            if chosen is not None:
                block.groups = rows_by_tag(fields[chosen][0][rows].ravel())
            blocks.append(block)
    return RawMesh(arrays["points"], blocks)


def _block(code: int, nodes: Array) -> ElementBlock:
    """Elements of VTK's cell type `code`."""
    size = nodes.shape[1]
    shape = {3: "triangle", 4: "quad"}.get(size) if code == _POLYGON else _SHAPES.get(code)
    if shape is None:
        names = {4: "polyline", 6: "triangle strip", _POLYGON: "polygon", 42: "polyhedron"}
        raise unknown_elements(names.get(code, f"type {code}"))
    if size < SHAPES[shape][1]:
        raise DamagedMesh(f"it has a {shape} with {size} nodes")
    if code in (_PIXEL, _VOXEL):  # Their corners go by rows, and not round each face.
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: SHAPES[shape][1]]]
    return ElementBlock(shape, nodes)


def _arrays(path: Path) -> dict[str, Array]:
    """What vtk_script.py reads from a checked copy of the file, in a process of its own."""
    checked = _checked_xml if path.suffix.lower() == ".vtu" else _checked_legacy
    with tempfile.NamedTemporaryFile(suffix=path.suffix) as clean:
        clean.write(checked(path.read_bytes(), path))
        clean.flush()
        # -P keeps the script's folder, which has a vtk.py, off the path.
        command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_script.py")), clean.name]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").replace(clean.name, path.name).strip()
        cause = f"says {said.splitlines()[-1][:200]!r}" if said else "crashes on it"
        raise UnsupportedMesh(f"cannot be read: VTK {cause}. Copy or export it again.")
    with np.load(io.BytesIO(done.stdout)) as arrays:
        return dict(arrays)


def _checked_xml(content: bytes, path: Path) -> bytes:
    """The content, cleaned for VTK, after checks that it is complete and not too large."""
    if b"<AppendedData" not in content:
        content = re.sub(r"^<\?xml.*?>", "", decode(content)[0].lstrip()).encode()
    if b"<VTKFile" not in content:
        raise UnsupportedMesh("is not in VTK's XML format. Export it again.")
    if b"</VTKFile>" not in content:
        raise TruncatedMesh("it lacks the closing </VTKFile>")
    head, _, tail = content.partition(b"<AppendedData")
    nodes, cells = (
        sum(map(int, re.findall(rb"NumberOf%b\s*=\s*[\"']\s*(\d{1,30})" % what, head)))
        for what in (b"Points", b"Cells")
    )
    require_size(path, nodes, cells)
    if re.search(rb"<VTKFile[^>]*compressor=.\w", head):
        require_size(path, stored=_unpacked_bytes(head, tail))
    return content


def _unpacked_bytes(head: bytes, tail: bytes) -> int:
    """The size of all arrays when decompressed.

    A compressed array begins with its number of blocks, their size, and the size of the last.
    """
    order = ">" if re.search(rb"byte_order=.Big", head) else "<"
    word = np.dtype(order + ("u8" if re.search(rb"header_type=.UInt64", head) else "u4"))
    encoding, _, appended = tail.partition(b"_")
    offsets = map(int, re.findall(rb"<DataArray[^>]*offset=.\s*(\d{1,30})", head))
    starts = [appended[offset : offset + 32] for offset in offsets]
    inline = re.findall(rb"<DataArray[^>]*format=.binary[^>]*(?<!/)>\s*([^<\s]{1,32})", head)
    try:
        if b"raw" not in encoding:
            starts, inline = [], inline + starts
        starts += [base64.b64decode(start[: 4 * word.itemsize]) for start in inline]
        headers = [np.frombuffer(start, word, 3).tolist() for start in starts]
    except ValueError:
        raise DamagedMesh("a compressed array has no header") from None
    if any(blocks * word.itemsize > len(head) + len(tail) for blocks, _, _ in headers):
        raise DamagedMesh("a compressed array states more blocks than it holds")
    return sum(max(blocks - 1, 0) * size + (last or size) for blocks, size, last in headers)


def _checked_legacy(content: bytes, path: Path) -> bytes:
    """The content, cleaned for VTK, after checks that it is complete and not too large."""
    if not re.search(rb"(?im)^BINARY\s", content[:1000]):
        content = f"{decode(content)[0].lstrip()}\n".encode()
    for count in re.findall(rb"(?im)^\s*(?:POINTS|POINT_DATA) +(\d{1,30})", content):
        require_size(path, nodes=int(count))
    for count in re.findall(
        rb"(?im)^\s*(?:CELLS|POLYGONS|CELL_TYPES|CELL_DATA) +(\d{1,30})", content
    ):
        require_size(path, elements=int(count))
    for sides in re.findall(rb"(?im)^\s*DIMENSIONS +(\d{1,30}) +(\d{1,30}) +(\d{1,30})", content):
        require_size(path, *[math.prod(map(int, sides))] * 2)
    if re.search(rb"(?i)DATASET\s+UNSTR", content) and not re.search(rb"(?i)CELL_TYPES", content):
        raise TruncatedMesh("it ends before its CELL_TYPES")
    return content
