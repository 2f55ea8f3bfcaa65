"""The image data of VTK as XML: .vti."""

import math
import mmap
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .errors import damaged, require_decodable, unsupported
from .scan import Box, ScanRequest, StoredScan
from .vtk import (
    HEAD_BYTES,
    array_names,
    choose_field,
    head_of,
    header_numbers,
    is_utf16,
    labels_of_array,
    plain_text,
    raising_vtk_errors,
    scan_of_grid,
)

_TAG = re.compile(rb"<(Piece|DataArray|AppendedData)\s[^>]*>")


def open_vti(request: ScanRequest) -> StoredScan:
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    path, head = request.path, head_of(request.path)
    if (kind := re.search(r"<VTKFile[^>]*\stype=.(\w+)\W", head)) and kind[1] != "ImageData":
        raise unsupported(path, f"holds a VTK {kind[1]} under the suffix of an image", "Rename it.")
    tag = re.search(r"<ImageData\s[^>]*>", head)
    stated = dict(re.findall(r"(\w+)\s*=\s*[\"']([^\"']*)", tag[0] if tag else ""))
    geometry = (
        header_numbers(stated.get("Spacing", "1 1 1"), 3, "Spacing", path),
        header_numbers(stated.get("Direction", "1 0 0 0 1 0 0 0 1"), 9, "Direction", path),
    )
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    if is_utf16(path):  # VTK finds its values by counting bytes, one to a character.
        reader.ReadFromInputStringOn()
        reader.SetInputString(re.sub(r"<\?xml[^>]*>", "", plain_text(path)))
    with raising_vtk_errors(path):
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(reader.GetExecutive().WHOLE_EXTENT())
    points = [high - low + 1 for low, high in zip(extent[::2], extent[1::2])]
    of_cells, of_points = reader.GetCellDataArraySelection(), reader.GetPointDataArraySelection()
    name, on_cells = choose_field(array_names(of_cells), array_names(of_points), request)
    of_cells.DisableAllArrays()
    of_points.DisableAllArrays()
    (of_cells if on_cells else of_points).EnableArray(name)
    _require_filled(path, extent, name, on_cells)

    def values(box: Box) -> Array:
        part = []
        for span, low, count in zip(box[::-1], extent[::2], points):
            # An extent names its first and last point, and n cells lie between n + 1 points.
            last = span.stop if on_cells and count > 1 else span.stop - 1
            part += [low + span.start, low + last]
        with raising_vtk_errors(path):
            reader.UpdateExtent(part)
        grid = reader.GetOutput()
        if list(grid.GetExtent()) != part:
            raise damaged(path, "its pieces do not fill its extent")
        data = grid.GetCellData() if on_cells else grid.GetPointData()
        return labels_of_array(data.GetArray(name), [span.stop - span.start for span in box], path)

    # A file with appended values is readable without its closing tag. Read them all, to see
    # whether it was cut short.
    if not _has_closing_tag(path):
        require_decodable(path, points, 8)
        values(tuple(slice(0, max(count - 1 if on_cells else count, 1)) for count in points[::-1]))
    width = re.search(rf"<DataArray(?=[^>]*Name=.{re.escape(name)}\W)[^>]*type=.(\w+)", head)
    dtype = np.dtype(width[1].lower() if width and width[1][-1].isdigit() else "f8")
    return scan_of_grid(points, on_cells, dtype, geometry, values)


def _has_closing_tag(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - HEAD_BYTES, 0))
        return b"</VTKFile>" in file.read().replace(b"\0", b"")


def _require_filled(path: Path, whole: Sequence[int], name: str, on_cells: bool) -> None:
    """Refuse too few or too many values. VTK would invent the missing, and ignore the spare."""

    def count(extent: Sequence[int], of_cells: bool) -> int:
        cells = [high - low for low, high in zip(extent[::2], extent[1::2])]
        return math.prod(max(n if of_cells else n + 1, 1) for n in cells)

    def attribute(tag: bytes, key: str, default: str = "") -> str:
        found = re.search(rf"""\s{key}\s*=\s*["']([^"']*)""", tag.decode(errors="replace"))
        return found[1] if found else default

    covered, extent = 0, whole
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        content: Any = plain_text(path).encode() if is_utf16(path) else mapped
        at = 0
        while tag := _TAG.search(content, at):
            kind, text, at = tag[1], tag[0], tag.end()
            if kind == b"AppendedData":
                break
            if kind == b"Piece":
                extent = [int(end) for end in attribute(text, "Extent").split()]
                covered += count(extent, True)
            elif (attribute(text, "Name"), attribute(text, "format")) == (name, "ascii"):
                found = sum(1 for _ in re.finditer(rb"\S+", content[at : content.find(b"<", at)]))
                each = int(attribute(text, "NumberOfComponents", "1"))
                if found > each * count(extent, on_cells):
                    raise InputError(
                        f"{path} has {found:,} values of {name}, more than its extent holds. "
                        "Correct the extent."
                    )
    if covered < count(whole, True):
        raise unsupported(path, "is only a part of its image", "Join the parts into one .vti.")
