"""VTK's .vtu and legacy .vtk, by VTK's own readers. meshio drops voxels and pixels."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...plumbing.types import Array
from ..vtk_calls import VtkError, raising_vtk_errors, read_legacy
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
    from vtkmodules.util.numpy_support import vtk_to_numpy

    try:
        grid = _xml_grid(path) if path.suffix.lower() == ".vtu" else _legacy_grid(path)
    except VtkError as error:
        raise UnsupportedMesh(
            f"cannot be read: VTK says {str(error)[:200]!r}. Copy or export it again."
        ) from None
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return RawMesh(np.empty((0, 3)), [])
    data, cells = grid.GetCellData(), grid.GetCells()
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    fields = {array.GetName(): [vtk_to_numpy(array)] for array in arrays if array.GetName()}
    types, offsets, nodes = (
        vtk_to_numpy(array).astype(np.int64)
        for array in (_cell_types(grid), cells.GetOffsetsArray(), cells.GetConnectivityArray())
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
    return RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).copy(), blocks)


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


def _xml_grid(path: Path) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    content = path.read_bytes()
    if b"<VTKFile" in content and b"</VTKFile>" not in content:
        raise TruncatedMesh("it lacks the closing </VTKFile>")
    nodes, cells = (
        sum(map(int, re.findall(rb"NumberOf%b\s*=\s*.\s*(\d{1,30})" % what, content)))
        for what in (b"Points", b"Cells")
    )
    require_size(path, nodes, cells)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    with raising_vtk_errors():
        reader.Update()
    return reader.GetOutput()


def _legacy_grid(path: Path) -> Any:
    """It may hold any kind of grid, which becomes an unstructured one."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    content = path.read_bytes()
    if re.search(rb"(?i)DATASET\s+UNSTR", content) and b"CELL_TYPES" not in content.upper():
        raise TruncatedMesh("it ends before its CELL_TYPES")
    for count in re.findall(rb"(?im)^(?:POINTS|CELLS) +(\d{1,30})", content):
        require_size(path, nodes=int(count))
    grid = read_legacy(vtkDataSetReader(), content)
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    require_size(path, grid.GetNumberOfPoints(), grid.GetNumberOfCells())
    unstructured = vtkAppendFilter()
    unstructured.AddInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # In older versions of VTK, GetCellTypes has another meaning.
        return grid.GetCellTypesArray()
