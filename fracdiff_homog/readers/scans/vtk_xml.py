"""The image data of VTK as XML: .vti."""

import math
import mmap
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...plumbing.types import Array
from ..vtk_calls import raising_vtk_errors
from .errors import damaged, unsupported
from .scan import Box, ScanRequest, StoredScan
from .vtk import array_names, choose_field, head_of, header_numbers, labels_of_array, scan_of_grid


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
    with raising_vtk_errors():
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(reader.GetExecutive().WHOLE_EXTENT())
    points = [high - low + 1 for low, high in zip(extent[::2], extent[1::2])]
    of_cells, of_points = reader.GetCellDataArraySelection(), reader.GetPointDataArraySelection()
    name, on_cells = choose_field(array_names(of_cells), array_names(of_points), request)
    of_cells.DisableAllArrays()
    of_points.DisableAllArrays()
    (of_cells if on_cells else of_points).EnableArray(name)
    _require_whole(path, extent)

    def values(box: Box) -> Array:
        part = []
        for span, low, count in zip(box[::-1], extent[::2], points):
            # An extent names its first and last point, and n cells lie between n + 1 points.
            last = span.stop if on_cells and count > 1 else span.stop - 1
            part += [low + span.start, low + last]
        with raising_vtk_errors():
            reader.UpdateExtent(part)
        grid = reader.GetOutput()
        if list(grid.GetExtent()) != part:
            raise damaged(path, "its pieces do not fill its extent")
        data = grid.GetCellData() if on_cells else grid.GetPointData()
        return labels_of_array(data.GetArray(name), [span.stop - span.start for span in box], path)

    width = re.search(rf"<DataArray(?=[^>]*Name=.{re.escape(name)}\W)[^>]*type=.(\w+)", head)
    dtype = np.dtype(width[1].lower() if width and width[1][-1].isdigit() else "f8")
    return scan_of_grid(points, on_cells, dtype, geometry, values)


def _require_whole(path: Path, whole: Sequence[int]) -> None:
    """Refuse a file that is cut short, or is one piece of a .pvti. VTK would invent the rest."""

    def cells(extent: Sequence[int]) -> int:
        return math.prod(max(high - low, 1) for low, high in zip(extent[::2], extent[1::2]))

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if _is_cut_short(content):
            raise damaged(path, "it ends within its values")
        extents = re.findall(rb"""<Piece\s[^>]*Extent\s*=\s*["']([^"']*)""", content)
    if sum(cells([*map(int, extent.split())]) for extent in extents) < cells(whole):
        raise unsupported(path, "is only a part of its image", "Join the parts into one .vti.")


def _is_cut_short(content: mmap.mmap) -> bool:
    """Some programs end a file with its raw values. Each array of those begins with its length."""
    if content.rfind(b"</VTKFile>", 0) >= 0:
        return False
    raw = re.search(rb"<AppendedData[^>]*raw[^>]*>\s*_", content)
    if not raw or re.search(rb"compressor=.\w", head := content[: raw.start()]):
        return True
    last = raw.end() + max(map(int, re.findall(rb"offset\s*=\s*.\s*(\d+)", head)), default=0)
    start = last + (8 if re.search(rb"header_type=.UInt64", head) else 4)
    length = int.from_bytes(content[last:start], "big" if b"BigEndian" in head else "little")
    return start + length > len(content)
