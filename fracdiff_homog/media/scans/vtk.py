"""The image data of VTK: .vti, and STRUCTURED_POINTS in a legacy .vtk file."""

import math
import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing import limits
from ...plumbing.textfiles import decode
from ...plumbing.types import Array
from .colours import one_channel
from .faults import damaged, require_whole, unsupported
from .scan import Box, Request, Scan, chosen

_HEAD_BYTES = 4096
_TAG = re.compile(rb"<(Piece|DataArray|AppendedData)\s[^>]*>")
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
_MARKERS = ("vtkGhostType", "vtkValidPointMask")


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return decode(file.read(_HEAD_BYTES))[0]


def _is_wide(path: Path) -> bool:
    with path.open("rb") as file:
        return 0 in file.read(4)


def _content(path: Path) -> bytes:
    cure = "Save it as a binary .vti."
    limits.require_memory(f"Reading {path}", 0, cure, whole=4 * path.stat().st_size)
    return path.read_bytes()


def _plain_text(path: Path) -> str:
    return decode(_content(path))[0].strip().replace("−", "-").replace("\u00a0", " ") + "\n"


def holds_voxels(path: Path) -> bool:
    """Legacy files hold meshes too."""
    return bool(re.search(r"DATASET\s+STRUCTURED_POINTS", _head(path), re.I))


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    """VTK prints its errors and goes on. Make them an exception."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
    said = (window.GetOutput() or "").strip().splitlines()
    if said:
        raise damaged(
            path, next((line for line in said if "): " in line), said[-1]).split("): ")[-1]
        )


def _numbers(text: str, count: int, name: str, path: Path) -> list[float]:
    """VTK reads 0,5 as 0, or goes on with a default, so the geometry is read here."""
    try:
        if len(values := [float(word) for word in text.replace("−", "-").split()]) == count:
            return values
    except ValueError:
        pass
    raise InputError(
        f"In {path}, {name} must be {count} numbers, with points for decimals, not "
        f"{text.strip()[:60]!r}. Correct the header."
    )


def _scan(
    points: Sequence[int],
    on_cells: bool,
    dtype: np.dtype,
    geometry: tuple[list[float], list[float]],
    values: Callable[[Box], Array],
) -> Scan:
    """`values` takes and gives z, y and x. An axis with one point is no axis of the image."""
    kept = [axis for axis in range(3) if points[axis] > 1]
    lengths, matrix = np.array(geometry[0]), np.reshape(geometry[1], (3, 3))

    def slabs(box: Box) -> Iterator[Array]:
        spans = dict(zip(kept[::-1], box))
        block = values(tuple(spans.get(axis, slice(0, 1)) for axis in (2, 1, 0)))
        yield block.reshape([span.stop - span.start for span in box])

    return Scan(
        tuple(points[axis] - on_cells for axis in kept),
        dtype,
        slabs,
        first_is_fastest=True,
        directions=(matrix * np.where(lengths < 0, -1, 1)).T[kept],  # Its columns are the axes.
        spacing=lambda: lengths[kept].tolist(),
    )


def _labels(array: Any, shape: Sequence[int], path: Path) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    if array is None:
        raise unsupported(path, "has no numbers in that field", "Name another with `field`.")
    if array.IsA("vtkBitArray"):
        bits, array = array, vtkUnsignedCharArray()
        array.DeepCopy(bits)
    values = np.asarray(vtk_to_numpy(array)).reshape(*shape, array.GetNumberOfComponents())
    return one_channel(values, Request(path))


def _field(cells: list[str], points: list[str], request: Request) -> tuple[str, bool]:
    names = [name for name in dict.fromkeys(cells + points) if name not in _MARKERS]
    if not names:
        raise damaged(request.path, "it ends without an array")
    name = chosen(names, request)
    return name, name in cells


def open_vti(request: Request) -> Scan:
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    path, head = request.path, _head(request.path)
    if (kind := re.search(r"<VTKFile[^>]*\stype=.(\w+)\W", head)) and kind[1] != "ImageData":
        raise unsupported(path, f"holds a VTK {kind[1]} under the suffix of an image", "Rename it.")
    tag = re.search(r"<ImageData\s[^>]*>", head)
    stated = dict(re.findall(r"(\w+)\s*=\s*[\"']([^\"']*)", tag[0] if tag else ""))
    geometry = (
        _numbers(stated.get("Spacing", "1 1 1"), 3, "Spacing", path),
        _numbers(stated.get("Direction", "1 0 0 0 1 0 0 0 1"), 9, "Direction", path),
    )
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    if _is_wide(path):  # VTK finds its values by counting bytes, one to a character.
        reader.ReadFromInputStringOn()
        reader.SetInputString(re.sub(r"<\?xml[^>]*>", "", _plain_text(path)))
    with _faults(path):
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(reader.GetExecutive().WHOLE_EXTENT())
    points = [high - low + 1 for low, high in zip(extent[::2], extent[1::2])]
    choices = reader.GetCellDataArraySelection(), reader.GetPointDataArraySelection()
    cells, nodes = ([c.GetArrayName(k) for k in range(c.GetNumberOfArrays())] for c in choices)
    name, on_cells = _field(cells, nodes, request)
    for choice in choices:
        choice.DisableAllArrays()
    choices[not on_cells].EnableArray(name)
    _require_filled(path, extent, name, on_cells)

    def values(box: Box) -> Array:
        part = []
        for span, low, count in zip(box[::-1], extent[::2], points):
            part += [low + span.start, low + span.stop - (not on_cells or count == 1)]
        with _faults(path):
            reader.UpdateExtent(part)
        grid = reader.GetOutput()
        if list(grid.GetExtent()) != part:
            raise damaged(path, "its pieces do not fill its extent")
        data = grid.GetCellData() if on_cells else grid.GetPointData()
        return _labels(data.GetArray(name), [span.stop - span.start for span in box], path)

    if not _has_closing_tag(path):  # Appended values need none, so see whether they are all there.
        require_whole(path, points, 8)
        values(tuple(slice(0, max(count - on_cells, 1)) for count in points[::-1]))
    width = re.search(rf"<DataArray(?=[^>]*Name=.{re.escape(name)}\W)[^>]*type=.(\w+)", head)
    dtype = np.dtype(width[1].lower() if width and width[1][-1].isdigit() else "f8")
    return _scan(points, on_cells, dtype, geometry, values)


def _has_closing_tag(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _HEAD_BYTES, 0))
        return b"</VTKFile>" in file.read().replace(b"\0", b"")


def _require_filled(path: Path, whole: Sequence[int], name: str, on_cells: bool) -> None:
    """VTK makes up the values that no piece has, and passes over those that are too many."""

    def count(extent: Sequence[int], of_cells: bool) -> int:
        return math.prod(max(b - a + (not of_cells), 1) for a, b in zip(extent[::2], extent[1::2]))

    def attribute(tag: bytes, key: str, default: str = "") -> str:
        found = re.search(rf"""\s{key}\s*=\s*["']([^"']*)""", tag.decode(errors="replace"))
        return found[1] if found else default

    covered, extent = 0, whole
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        content: Any = _plain_text(path).encode() if _is_wide(path) else mapped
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


def open_legacy(request: Request) -> Scan:
    """Only reading it all shows which arrays it has."""
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsReader

    path, head = request.path, _head(request.path)
    if (kind := re.search(r"^\s*DATASET\s+(\w+)\s", head, re.I | re.M)) and not holds_voxels(path):
        raise unsupported(path, f"holds a {kind[1]} as an image", "Give it as a mesh.")
    content, stated = _without_geometry(_legacy_content(path, head), path)
    points = _points(stated, path)
    geometry = (
        _numbers(stated.get("SPACING", stated.get("ASPECT_RATIO", "1 1 1")), 3, "SPACING", path),
        _numbers(stated.get("DIRECTION", "1 0 0 0 1 0 0 0 1"), 9, "DIRECTION", path),
    )
    require_whole(path, points, 4)
    # VTK insists on a spacing and an origin, and its older versions know no direction.
    plain = "\nDIMENSIONS {} {} {}\nSPACING 1 1 1\nORIGIN 0 0 0\n".format(*points).encode()
    content = _DATASET.sub(lambda found: found[0] + plain, content, count=1)
    reader = vtkStructuredPointsReader()
    reader.ReadFromInputStringOn()
    source = _characters(content)
    reader.SetInputArray(source)
    for kind_of_array in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind_of_array}On")()
    with _faults(path):
        reader.Update()
    both = reader.GetOutput().GetCellData(), reader.GetOutput().GetPointData()
    cells, nodes = ([d.GetArrayName(k) for k in range(d.GetNumberOfArrays())] for d in both)
    name, on_cells = _field(cells, nodes, request)
    shape = [max(count - on_cells, 1) for count in points[::-1]]
    labels = _labels(both[not on_cells].GetArray(name), shape, path)
    scan = _scan(points, on_cells, labels.dtype, geometry, lambda box: labels[box])
    return replace(scan, at_once=tuple(points))


def _legacy_content(path: Path, head: str) -> bytes:
    if re.match(r"\s*BINARY", head.lstrip().split("\n", 2)[-1], re.I):
        return _content(path)
    content = _plain_text(path).encode()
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
        return [int(count) for count in _numbers(stated["DIMENSIONS"], 3, "DIMENSIONS", path)]
    if "EXTENT" in stated:
        ends = _numbers(stated["EXTENT"], 6, "EXTENT", path)
        return [int(high - low) + 1 for low, high in zip(ends[::2], ends[1::2])]
    raise damaged(path, "it lacks DIMENSIONS")


def _characters(content: bytes) -> Any:
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import VTK_CHAR

    return numpy_to_vtk(np.frombuffer(content, np.int8), array_type=VTK_CHAR)
