"""A scan, turned so that axis i runs along x(i+1)."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from .calibration import VoxelSides, print_resolution
from .errors import as_input_errors, require_decodable, require_size
from .scan import Box, StoredScan, slab_ranges

_INTEGERS = [np.dtype(name) for name in ("u1", "i1", "u2", "i2", "u4", "i4", "i8")]
_WORKING_BYTES = 12  # For each voxel, while its label is turned into a phase.
_ROUNDING = 1e-5
"""Headers hold directions and lengths to about six digits."""


class OrientedScan:
    """`shape` and `axes_text` come from the header. No value is read before `read`."""

    def __init__(self, scan: StoredScan, path: Path, axes: str | None) -> None:
        self._scan, self._path = scan, path
        dim = len(scan.shape)
        if scan.dtype.kind not in "biuf" or not 1 <= dim <= 3 or 0 in scan.shape:
            raise InputError(
                f"{path} holds {scan.dtype} values in the shape {scan.shape}. An image needs "
                "numbers along 1, 2 or 3 axes."
            )
        self._cautions = list(scan.cautions)
        self._backwards = [False] * dim
        letters = "xyz"[:dim]
        if axes is None and scan.directions is not None:
            axes = self._axes_from_directions(scan.directions)
        axes = (scan.axes or letters) if axes is None else str(axes).lower()
        if sorted(axes) != list(letters):
            raise InputError(
                f"axes must give the direction of each of the {dim} stored axes of {path}, as "
                f"{letters!r} or {letters[::-1]!r} do; {axes!r} does not."
            )
        self._order = [axes.index(letter) for letter in letters]
        names = scan.names or [f"axis {axis}" for axis in range(dim)]
        self._names = [
            f"{name} backwards" if backwards else name
            for name, backwards in zip(names, self._backwards)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._scan.shape[axis] for axis in self._order)

    @property
    def axes_text(self) -> str:
        return ", ".join(f"x{i} = {self._names[k]}" for i, k in enumerate(self._order, 1))

    def turn(self, order: Sequence[int]) -> None:
        """Let axis i be what has been axis order[i]."""
        self._order = [self._order[axis] for axis in order]

    def _axes_from_directions(self, directions: Array) -> str | None:
        """The letters of the axes from their vectors, and which of them run backwards."""
        with np.errstate(all="ignore"):
            units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        if not np.allclose(units @ units.T, np.eye(len(units)), atol=1e-3):
            raise InputError(
                f"The axes of {self._path} are not at right angles, so its voxels are no boxes. "
                "Resample it, or give `axes` to take them for boxes."
            )
        if np.sort(abs(units), axis=1)[:, :-1].max(initial=0) > 10 * _ROUNDING:
            self._cautions.append(
                f"The grid of {self._path} lies at an angle to its x, y and z. Here x1, x2 and x3 "
                "run along the grid, and so does κ*."
            )
            return None
        along = abs(units).argmax(axis=1)
        self._backwards = [bool(unit[k] < 0) for unit, k in zip(units, along)]
        return "".join("xyz"[rank] for rank in np.argsort(np.argsort(along)))

    def voxel_sides(self) -> VoxelSides:
        """As the file states them. A missing one is set to the first known."""
        cubes = VoxelSides([1.0] * len(self.shape), None)
        if self._scan.spacing is None:
            return cubes
        with as_input_errors(self._path):
            stated = self._scan.spacing()
            lengths = abs(np.array(stated.lengths, dtype=float))[self._order]
        if dpi := print_resolution(lengths.tolist()):
            warn(
                f"The voxel's sides in {self._path} come from {dpi} dots per inch, a resolution "
                "for printing. The voxels are taken to be cubes; give `spacing` if they are not."
            )
            return cubes
        known = np.isfinite(lengths) & (lengths > 0)
        first = lengths[known][0] if known.any() else 1.0
        lengths[~known | (abs(lengths - first) < _ROUNDING * first)] = first
        if not known.all() and np.ptp(lengths) > 0:
            warn(
                f"{self._path} has voxels of unequal sides, and lacks their length along "
                f"x{np.argmin(known) + 1}. It is taken as {first:g}; give `spacing` if it is not."
            )
        # Programs write a length of 1 when they know none, and MRC files give it a unit too.
        is_default = (lengths == 1).all() and (stated.unit in ("", "Å") or not known.any())
        if is_default or print_resolution([*lengths[:2], 1.0]):
            return VoxelSides(lengths.tolist(), None)
        return VoxelSides(lengths.tolist(), stated.unit)

    def read(self, box: Box) -> Array:
        """The labels in a box, in the smallest type that holds them."""
        scan = self._scan
        cure = "Read a part of it with `crop`, or bin it."
        voxel_bytes = 2 * scan.dtype.itemsize + _WORKING_BYTES
        require_size(self._path, [s.stop - s.start for s in box], voxel_bytes, cure)
        require_decodable(self._path, scan.decoded_whole, scan.dtype.itemsize)
        for caution in self._cautions:
            warn(caution)
        self._cautions = []
        stored = [box[self._order.index(axis)] for axis in range(len(box))]
        for axis, (span, count) in enumerate(zip(stored, scan.shape)):
            if self._backwards[axis]:
                stored[axis] = slice(count - span.stop, count - span.start)
        asked = tuple(stored[::-1] if scan.first_is_fastest else stored)
        with as_input_errors(self._path):
            labels = _gathered(scan.slabs(asked), [span.stop - span.start for span in asked])
        labels = labels.T if scan.first_is_fastest else labels
        return np.flip(labels, tuple(np.flatnonzero(self._backwards))).transpose(self._order)


def _gathered(slabs: Iterable[Array], shape: list[int]) -> Array:
    """One array from slabs. It starts in the smallest type, and widens when a slab needs that."""
    labels = np.empty(shape, dtype=np.uint8)
    filled = 0
    low = high = 0.0
    for slab in slabs:
        for span in slab_ranges(slice(0, len(slab)), math.prod(shape[1:])):
            piece = slab[span]
            if piece.dtype.kind == "f" and not (piece == np.rint(piece)).all():
                high = math.inf  # No integer type then fits, so the stored type is kept.
            else:
                low, high = min(low, float(piece.min())), max(high, float(piece.max()))
            dtype = _smallest_type(low, high, piece.dtype)
            if dtype != labels.dtype:
                done, labels = labels[:filled], np.empty(shape, dtype)
                labels[:filled] = done
                del done
            labels[filled : filled + len(piece)] = piece
            filled += len(piece)
    if filled != len(labels):
        raise EOFError(f"it has {filled} of {len(labels)} slices")
    return labels


def _smallest_type(low: float, high: float, stored: np.dtype) -> np.dtype:
    if stored.kind != "b":  # Bits stay bits, because white may be called 1 or 255.
        for dtype in _INTEGERS:
            if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                return dtype
    return stored.newbyteorder("=")
