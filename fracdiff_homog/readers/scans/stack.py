"""Planes of pixels, from one file or from many → a scan.

What a palette or transparency means is settled for the whole stack, so that a pixel has the same
label in every slice and in every crop.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from .calibration import UNKNOWN_SIDES, VoxelSides
from .colours import TRANSPARENT, grey
from .errors import as_input_errors
from .scan import Box, StoredScan, shape_text

_NAMES = ("pages", "rows", "columns")


@dataclass(frozen=True)
class ImagePlane:
    """One slice, whose pixels are decoded on demand."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    load: Callable[[], Array]
    """Rows × columns × samples: grey or an index, or red, green and blue; then any alpha."""
    palette: Callable[[], Array] | None = None
    """Red, green, blue and alpha of each index, from 0 to 255."""
    hint: str = ""
    """What to add if its colours are refused."""


@dataclass(frozen=True)
class ImageStack:
    """The slices of an image, in order."""

    planes: Sequence[ImagePlane]
    sides: Callable[[], VoxelSides] = lambda: UNKNOWN_SIDES
    """The voxel's lengths along pages, rows and columns, or NaN."""
    cautions: Sequence[str] = ()


def scan_of_stack(stack: ImageStack) -> StoredScan:
    planes, first = stack.planes, stack.planes[0]
    for plane in planes:
        if plane.shape != first.shape:
            raise InputError(
                f"The slices differ in size: {shape_text(first.shape[::-1])} in {first.path}, and "
                f"{shape_text(plane.shape[::-1])} in {plane.path}. Crop them to one size."
            )
    # PNG optimizers store a slice of only black and white in one bit, so that may mix with bytes.
    types = {np.dtype("u1") if p.dtype == bool else p.dtype.newbyteorder("=") for p in planes}
    if len(types) > 1:
        raise InputError(
            f"The slices in {first.path} and after it mix {' and '.join(sorted(map(str, types)))} "
            "values, whose labels may not agree. Save them all in one type."
        )
    labels = _StackLabeller(planes)
    is_2d = len(planes) == 1
    first_axis = 1 if is_2d else 0  # A single plane has no axis of pages.

    def slabs(box: Box) -> Iterator[Array]:
        if is_2d:
            yield labels.of(first)[box]
        else:
            yield from (labels.of(plane)[None, *box[1:]] for plane in planes[box[0]])

    return StoredScan(
        (len(planes), *first.shape)[first_axis:],
        types.pop(),
        slabs,
        decoded_whole=first.shape,
        names=_NAMES[first_axis:],
        axes="zyx"[first_axis:],
        spacing=lambda: stack.sides().along(slice(first_axis, None)),
        files=list(dict.fromkeys(plane.path for plane in planes)),
        cautions=stack.cautions,
    )


class _StackLabeller:
    """Turns the pixels of each plane into labels, by one rule for the whole stack."""

    def __init__(self, planes: Sequence[ImagePlane]) -> None:
        self._planes, self._has_warned = planes, False
        self._all_bits = all(plane.dtype == bool for plane in planes)

    def of(self, plane: ImagePlane) -> Array:
        with as_input_errors(plane.path):
            pixels = plane.load()
            if plane.palette is not None:
                return self._apply_palette(plane.palette(), pixels[..., 0].astype(np.uint16), plane)
        if pixels.dtype == bool and not self._all_bits:
            pixels = pixels.astype(np.uint8) * np.uint8(255)
        if pixels.shape[-1] in (1, 3):
            return grey(pixels, None, plane.path, plane.hint)
        opaque = _opaque(pixels[..., -1])
        is_plain_grey = opaque.all() and (pixels[..., 1:-1] == pixels[..., :1]).all()
        # A slice may be wholly transparent or wholly opaque. Then the other slices show whether
        # the stack is of shapes on a transparent background.
        is_uniform = opaque.all() or not opaque.any()
        if is_plain_grey or (is_uniform and not self._has_background):
            return grey(pixels[..., :-1], None, plane.path, plane.hint)
        self._warn_of_transparency(plane)
        return grey(pixels[..., :-1], opaque, plane.path, plane.hint)

    @cached_property
    def _has_background(self) -> bool:
        """Whether the stack has both opaque and transparent pixels. If not, alpha means nothing."""
        seen: set[bool] = set()
        for plane in self._planes:
            pixels = plane.load()
            seen.update(
                np.unique(_opaque(pixels[..., -1])) if pixels.shape[-1] in (2, 4) else [True]
            )
            if len(seen) == 2:
                return True
        return False

    def _warn_of_transparency(self, plane: ImagePlane) -> None:
        if not self._has_warned:
            warn(f"{plane.path} is transparent in places. They have the label {TRANSPARENT}.")
        self._has_warned = True

    @cached_property
    def _palette_entries_in_use(self) -> Array:
        """Index, red, green, blue and alpha of the entries in use. Empty for plain grey."""
        palettes = [(plane, plane.palette()) for plane in self._planes if plane.palette]
        if all((p[:, :3] == p[:, :1]).all() and (p[:, 3] > 127).all() for _, p in palettes):
            return np.empty((0, 5), dtype=int)
        rows = []
        for plane, palette in palettes:
            indices = np.unique(plane.load()[..., 0]).astype(int)
            rows.append(np.c_[indices, palette[indices]])
        return np.unique(np.concatenate(rows), axis=0)

    def _apply_palette(self, palette: Array, indices: Array, plane: ImagePlane) -> Array:
        """Grey levels if the colours in use are all grey; otherwise the indices."""
        used = self._palette_entries_in_use
        if (used[:, 1:4] != used[:, 1:2]).any():
            if len(set(used[:, 0])) < len(used) or not all(p.palette for p in self._planes):
                raise InputError(
                    f"{plane.path} and the other slices do not share one palette, so an index "
                    "means several colours. Save them as grey, or with one palette."
                )
            return indices
        levels, opaque = palette[:, 0].astype(np.int16), used[:, 4] > 127
        if set(used[opaque, 1]) & set(used[~opaque, 1]):  # Only transparency tells them apart.
            self._warn_of_transparency(plane)
            levels[palette[:, 3] <= 127] = TRANSPARENT
        return levels[indices]


def _opaque(alpha: Array) -> Array:
    """The pixels that are more opaque than not."""
    return alpha > (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1) / 2
