"""The argument and the result of every format's reader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks
from ...plumbing.types import Array
from .calibration import VoxelSides

Box = tuple[slice, ...]
"""A start and a stop along each axis."""

SLAB_VOXELS = 2**22
"""About how many voxels are handled at a time."""


@dataclass(frozen=True)
class ScanRequest:
    """A file, and the user's options for reading it."""

    path: Path
    field: str | None = None
    raw: str | None = None
    axes: str | None = None


@dataclass(frozen=True)
class StoredScan:
    """An image as its header describes it, with the axes in the order that the format lists."""

    shape: tuple[int, ...]
    dtype: np.dtype
    slabs: Callable[[Box], Iterator[Array]]
    """The values in a box, in pieces along the slowest axis. Both have that axis first."""
    first_is_fastest: bool = False
    """If so, `slabs` takes and gives the axes of `shape` in reverse."""
    decoded_whole: tuple[int, ...] = ()
    """The shape of what has to be decoded whole, however small the box."""
    names: Sequence[str] = ()
    """What the format calls its axes."""
    axes: str | None = None
    """The direction of each axis, as in "zyx". By default the first is x."""
    directions: Array | None = None
    """An alternative to `axes`: the direction of each axis as a vector, in a row for each."""
    spacing: Callable[[], VoxelSides] | None = None
    """It is not called if the user gives the voxel's sides."""
    files: Sequence[Path] = ()
    """The files that hold the values, if there are others than the one named."""
    cautions: Sequence[str] = ()
    """Warnings, to be given when the values are read."""


def scan_of_array(values: Array) -> StoredScan:
    return StoredScan(values.shape, values.dtype, lambda box: iter([values[box]]))


def without_axis(
    scan: StoredScan, axis: int, pick: Callable[[Array], Array] | None = None
) -> StoredScan:
    """Drop an axis of length 1. A longer one is moved to the end, and reduced by `pick`."""
    stored = len(scan.shape) - 1 - axis if scan.first_is_fastest else axis

    def slabs(box: Box) -> Iterator[Array]:
        pieces = scan.slabs((*box[:stored], slice(0, scan.shape[axis]), *box[stored:]))
        if stored == 0 and scan.shape[axis] > 1:
            pieces = iter([np.concatenate(list(pieces))])
        for piece in pieces:
            last = np.moveaxis(piece, stored, -1)
            yield last[..., 0] if pick is None else pick(last)

    return replace(scan, shape=scan.shape[:axis] + scan.shape[axis + 1 :], slabs=slabs)


def slab_ranges(span: slice, voxels_each: int, multiple: int = 1) -> Iterator[slice]:
    """A range of the slowest axis, in slabs that end at multiples of `multiple`."""
    step = max(SLAB_VOXELS // max(voxels_each * multiple, 1), 1) * multiple
    for start in range(span.start - span.start % multiple, span.stop, step):
        yield slice(max(start, span.start), min(start + step, span.stop))


def choose_array(names: Sequence[str], request: ScanRequest) -> str:
    """The name of the array to read."""
    if not names:
        raise InputError(f"{request.path} holds no array of labels. Export the image again.")
    if request.field is not None:
        return checks.choice(f"The field in {request.path}", request.field.lstrip("/"), names)
    if len(names) > 1:
        raise InputError(
            f"{request.path} holds several images: {', '.join(names[:20])}. Name one with `field`."
        )
    return names[0]


def choose_image(shapes: dict[str, tuple[int, ...]], request: ScanRequest) -> str:
    """The name of the array to read. Scalars and vectors that stand beside an image are ignored."""
    for least in (2, 1):
        names = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= least]
        if names and request.field is None:
            return choose_array(names, request)
    return choose_array(list(shapes), request)


def shape_text(shape: Sequence[int]) -> str:
    """As in "5 × 6 × 7"."""
    return " × ".join(map(str, shape))
