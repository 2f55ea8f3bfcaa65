"""STRUCTURED_POINTS in a legacy .vtk file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from .errors import damaged, require_decodable, unsupported
from .scan import ScanRequest, StoredScan
from .vtk import (
    array_names,
    choose_field,
    content_of,
    head_of,
    header_numbers,
    labels_of_array,
    plain_text,
    raising_vtk_errors,
    scan_of_grid,
)

_DATASET = re.compile(
    rb"(?<=\n)[ \t]*(?:(?:ASCII|BINARY)\s+)?DATASET\s+STRUCTURED_POINTS(?=\s)", re.I
)
_CELL_OR_POINT_DATA = re.compile(rb"(?<=\s)(?:CELL|POINT)_DATA\s+\d", re.I)
# A keyword and its numbers. If a type follows them, it is only the name of an array of field data.
_GEOMETRY = re.compile(
    rb"(?<=\s)(DIMENSIONS|EXTENT|SPACING|ASPECT_RATIO|ORIGIN|DIRECTION)"
    rb"((?:\s+(?:[-+.\d]|\xe2\x88\x92)\S*)++)"
    rb"(?![ \t]+(?:bit|char|short|int|long|float|double|string|variant|(?:un)?signed_|utf8|vtk))",
    re.I,
)


def holds_voxels(path: Path) -> bool:
    """Whether a legacy file holds an image. It may hold a mesh instead."""
    return bool(re.search(r"DATASET\s+STRUCTURED_POINTS", head_of(path), re.I))


def open_legacy_vtk(request: ScanRequest) -> StoredScan:
    """This reads the whole file, because nothing less shows which arrays it has."""
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsReader

    path, head = request.path, head_of(request.path)
    if (kind := re.search(r"^\s*DATASET\s+(\w+)\s", head, re.I | re.M)) and not holds_voxels(path):
        raise unsupported(path, f"holds a {kind[1]} as an image", "Give it as a mesh.")
    content, stated = _without_geometry(_legacy_content(path, head), path)
    points = _points(stated, path)
    geometry = (
        header_numbers(
            stated.get("SPACING", stated.get("ASPECT_RATIO", "1 1 1")), 3, "SPACING", path
        ),
        header_numbers(stated.get("DIRECTION", "1 0 0 0 1 0 0 0 1"), 9, "DIRECTION", path),
    )
    require_decodable(path, points, 4)
    # VTK insists on a spacing and an origin, and its older versions know no direction.
    plain = "\nDIMENSIONS {} {} {}\nSPACING 1 1 1\nORIGIN 0 0 0\n".format(*points).encode()
    content = _DATASET.sub(lambda found: found[0] + plain, content, count=1)
    reader = vtkStructuredPointsReader()
    reader.ReadFromInputStringOn()
    source = _characters(content)
    reader.SetInputArray(source)
    for kind_of_array in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind_of_array}On")()
    with raising_vtk_errors(path):
        reader.Update()
    cell_data, point_data = reader.GetOutput().GetCellData(), reader.GetOutput().GetPointData()
    name, on_cells = choose_field(array_names(cell_data), array_names(point_data), request)
    shape = [max(count - 1 if on_cells else count, 1) for count in points[::-1]]
    labels = labels_of_array((cell_data if on_cells else point_data).GetArray(name), shape, path)
    scan = scan_of_grid(points, on_cells, labels.dtype, geometry, lambda box: labels[box])
    return replace(scan, decoded_whole=tuple(points))


def _legacy_content(path: Path, head: str) -> bytes:
    if re.match(r"\s*BINARY", head.lstrip().split("\n", 2)[-1], re.I):
        return content_of(path)
    content = plain_text(path).encode()
    if re.search(rb"(?m)^[-+0-9.eE \t]*[0-9],[0-9]", content[content.upper().find(b"DATASET") :]):
        raise InputError(f"{path} has commas in its values. Write decimals with points.")
    return content


def _without_geometry(content: bytes, path: Path) -> tuple[bytes, dict[str, str]]:
    """Take out the geometry and the field data, and return the geometry's numbers by keyword.

    Both come, in any order, before the data of cells or points. Field data may be of any length.
    """
    if not (dataset := _DATASET.search(content)):
        raise damaged(path, "it lacks DATASET STRUCTURED_POINTS")
    data = _CELL_OR_POINT_DATA.search(content, dataset.end())
    start, end = dataset.end(), data.start() if data else len(content)
    stated = {
        keyword.decode().upper(): numbers.decode(errors="replace")
        for keyword, numbers in _GEOMETRY.findall(content, start, end)
    }
    return content[:start] + b"\n" + content[end:], stated


def _points(stated: dict[str, str], path: Path) -> list[int]:
    """The number of points along x, y and z."""
    if "DIMENSIONS" in stated:
        return [int(count) for count in header_numbers(stated["DIMENSIONS"], 3, "DIMENSIONS", path)]
    if "EXTENT" in stated:
        ends = header_numbers(stated["EXTENT"], 6, "EXTENT", path)
        return [int(high - low) + 1 for low, high in zip(ends[::2], ends[1::2])]
    raise damaged(path, "it lacks DIMENSIONS")


def _characters(content: bytes) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import VTK_CHAR

    return numpy_to_vtk(np.frombuffer(content, np.int8), array_type=VTK_CHAR)
