"""STRUCTURED_POINTS in a legacy .vtk file."""

import re
from dataclasses import replace
from pathlib import Path

from ...plumbing import limits
from ..vtk_calls import read_legacy
from .errors import damaged, require_decodable, unsupported
from .scan import ScanRequest, StoredScan
from .vtk import array_names, choose_field, head_of, header_numbers, labels_of_array, scan_of_grid

_DATASET = re.compile(
    rb"(?<=\n)[ \t]*(?:(?:ASCII|BINARY)\s+)?DATASET\s+STRUCTURED_POINTS(?=\s)", re.I
)
_CELL_OR_POINT_DATA = re.compile(rb"(?<=\s)(?:CELL|POINT)_DATA\s+\d", re.I)
# A keyword and its numbers. If a type follows them, it is only the name of an array of field data.
_GEOMETRY = re.compile(
    rb"(?<=\s)(DIMENSIONS|EXTENT|SPACING|ASPECT_RATIO|ORIGIN|DIRECTION)"
    rb"((?:\s+[-+.\d]\S*)++)"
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
    limits.require_memory(f"Reading {path}", 0, "Save it as .vti.", whole=4 * path.stat().st_size)
    content, stated = _without_geometry(path.read_bytes(), path)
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
    grid = read_legacy(vtkStructuredPointsReader(), content)
    cell_data, point_data = grid.GetCellData(), grid.GetPointData()
    name, on_cells = choose_field(array_names(cell_data), array_names(point_data), request)
    shape = [max(count - 1 if on_cells else count, 1) for count in points[::-1]]
    labels = labels_of_array((cell_data if on_cells else point_data).GetArray(name), shape, path)
    scan = scan_of_grid(points, on_cells, labels.dtype, geometry, lambda box: labels[box])
    return replace(scan, decoded_whole=tuple(points))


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
