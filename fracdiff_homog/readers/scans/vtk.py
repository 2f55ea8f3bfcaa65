"""What the readers of .vti and of legacy .vtk images share."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .calibration import VoxelSides
from .colours import one_channel
from .errors import damaged, unsupported
from .scan import Box, ScanRequest, StoredScan, choose_array

_HEAD_BYTES = 4096
_MARKERS = ("vtkGhostType", "vtkValidPointMask")
"""Arrays that VTK adds for its own use."""


def head_of(path: Path) -> str:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).decode(errors="replace")


def header_numbers(text: str, count: int, name: str, path: Path) -> list[float]:
    """VTK reads 0,5 as 0, or goes on with a default, so the geometry is read here."""
    try:
        if len(values := [float(word) for word in text.split()]) == count:
            return values
    except ValueError:
        pass
    raise InputError(
        f"In {path}, {name} must be {count} numbers, with points for decimals, not "
        f"{text.strip()[:60]!r}. Correct the header."
    )


def scan_of_grid(
    points: Sequence[int],
    on_cells: bool,
    dtype: np.dtype,
    geometry: tuple[list[float], list[float]],
    values: Callable[[Box], Array],
) -> StoredScan:
    """The scan of a grid with so many `points` along x, y and z. An axis with one is dropped.

    `geometry` is VTK's spacing and direction matrix. `values` reads a box, in the order z, y, x.
    """
    kept = [axis for axis in range(3) if points[axis] > 1]
    lengths, matrix = np.array(geometry[0]), np.reshape(geometry[1], (3, 3))

    def slabs(box: Box) -> Iterator[Array]:
        spans = dict(zip(kept[::-1], box))
        block = values(tuple(spans.get(axis, slice(0, 1)) for axis in (2, 1, 0)))
        yield block.reshape([span.stop - span.start for span in box])

    return StoredScan(
        tuple(points[axis] - 1 if on_cells else points[axis] for axis in kept),
        dtype,
        slabs,
        first_is_fastest=True,
        directions=(matrix * np.where(lengths < 0, -1, 1)).T[kept],  # Its columns are the axes.
        spacing=lambda: VoxelSides(lengths[kept].tolist()),
    )


def labels_of_array(array: Any, shape: Sequence[int], path: Path) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    if array is None:
        raise unsupported(path, "has no numbers in that field", "Name another with `field`.")
    if array.IsA("vtkBitArray"):
        bits, array = array, vtkUnsignedCharArray()
        array.DeepCopy(bits)
    values = np.asarray(vtk_to_numpy(array)).reshape(*shape, array.GetNumberOfComponents())
    return one_channel(values, ScanRequest(path))


def array_names(arrays: Any) -> list[str]:
    return [arrays.GetArrayName(k) for k in range(arrays.GetNumberOfArrays())]


def choose_field(cells: list[str], points: list[str], request: ScanRequest) -> tuple[str, bool]:
    """The name of the array to read, and whether its values are on cells rather than on points."""
    names = [name for name in dict.fromkeys(cells + points) if name not in _MARKERS]
    if not names:
        raise damaged(request.path, "it ends without an array")
    name = choose_array(names, request)
    return name, name in cells
