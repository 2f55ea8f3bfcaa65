"""VTK's .vtu and legacy .vtk, by VTK's own readers. meshio drops voxels and pixels."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Array
from ...textfiles import decode
from .raw import (
    SHAPES,
    Block,
    Damaged,
    Raw,
    Truncated,
    Unsupported,
    by_tag,
    require_size,
    tag_field,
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


def read(path: Path, field: str | None) -> Raw:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    grid = _grid(path)
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        return Raw(np.empty((0, 3)), [])
    data = grid.GetCellData()
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    fields = {array.GetName(): [vtk_to_numpy(array)] for array in arrays if array.GetName()}
    types = vtk_to_numpy(_cell_types(grid))
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    sizes = np.diff(offsets)
    if {len(sizes), *(len(values) for (values,) in fields.values())} != {len(types)}:
        raise Damaged("its arrays are not as long as its list of cells")
    chosen = tag_field(fields, field, path)
    shown = types != 0
    if "vtkGhostType" in fields:
        shown &= fields["vtkGhostType"][0].astype(int) & _HIDDEN == 0

    blocks = []
    for code in np.unique(types[shown]).tolist():
        for size in np.unique(sizes[shown & (types == code)]).tolist():
            rows = np.flatnonzero(shown & (types == code) & (sizes == size))
            block = _block(code, nodes[offsets[rows, None] + np.arange(size)])
            if chosen is not None:
                block.groups = by_tag(fields[chosen][0][rows].ravel())
            blocks.append(block)
    return Raw(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), blocks)


def _cell_types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _block(code: int, nodes: Array) -> Block:
    size = nodes.shape[1]
    shape = {3: "triangle", 4: "quad"}.get(size) if code == _POLYGON else _SHAPES.get(code)
    if shape is None:
        names = {4: "polyline", 6: "triangle strip", _POLYGON: "polygon", 42: "polyhedron"}
        raise unknown_elements(names.get(code, f"type {code}"))
    if size < SHAPES[shape][1]:
        raise Damaged(f"it has a {shape} with {size} nodes")
    if code in (_PIXEL, _VOXEL):  # Their corners go by rows, and not round each face.
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: SHAPES[shape][1]]]
    return Block(shape, nodes)


def _grid(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    reader = _xml_reader(path) if path.suffix.lower() == ".vtu" else _legacy_reader(path)
    # VTK prints its errors and goes on.
    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
    said, grid = window.GetOutput(), reader.GetOutput()
    if said or grid is None:
        lines = str(said).strip().splitlines()[1:2] or ["nothing"]
        cause = lines[0].split("): ", 1)[-1][:200]
        raise Unsupported(f"cannot be read: VTK says {cause!r}. Copy or export it again.")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    unstructured = vtkAppendFilter()
    unstructured.AddInputData(grid)
    unstructured.Update()
    return unstructured.GetOutput()


def _xml_reader(path: Path) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    content, reader = path.read_bytes(), vtkXMLUnstructuredGridReader()
    if b"<AppendedData" in content:
        reader.SetFileName(str(path))
    else:
        text = re.sub(r"^<\?xml.*?>", "", decode(content)[0].lstrip())
        content = text.encode()
        reader.SetInputString(text.replace("\0", " "))
        reader.ReadFromInputStringOn()
    if b"<VTKFile" not in content:
        raise Unsupported("is not in VTK's XML format. Export it again.")
    if b"</VTKFile>" not in content:
        raise Truncated("it lacks the closing </VTKFile>")
    head = content.partition(b"<AppendedData")[0]
    nodes, cells = (
        sum(map(int, re.findall(rb"NumberOf%b\s*=\s*[\"']\s*(\d{1,30})" % what, head)))
        for what in (b"Points", b"Cells")
    )
    require_size(path, nodes, cells)
    return reader


def _legacy_reader(path: Path) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    content, reader = path.read_bytes(), vtkDataSetReader()
    if re.search(rb"(?im)^BINARY\s", content[:1000]):
        reader.SetFileName(str(path))
    else:
        text = decode(content)[0].lstrip()
        content = text.encode()
        reader.SetInputString(text.replace("\0", " ") + "\n")
        reader.ReadFromInputStringOn()
    for count in re.findall(rb"(?im)^\s*(?:POINTS|POINT_DATA) +(\d{1,30})", content):
        require_size(path, nodes=int(count))
    for count in re.findall(
        rb"(?im)^\s*(?:CELLS|POLYGONS|CELL_TYPES|CELL_DATA) +(\d{1,30})", content
    ):
        require_size(path, elements=int(count))
    for sides in re.findall(rb"(?im)^\s*DIMENSIONS +(\d{1,30}) +(\d{1,30}) +(\d{1,30})", content):
        require_size(path, *[math.prod(map(int, sides))] * 2)
    if re.search(rb"(?i)DATASET\s+UNSTR", content) and not re.search(rb"(?i)CELL_TYPES", content):
        raise Truncated("it ends before its CELL_TYPES")
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return reader
