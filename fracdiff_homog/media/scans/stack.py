"""Planes of pixels, from one file or from many → a scan.

What a palette or transparency means is settled for the whole stack, so that a pixel has the same
label in every slice and in every crop.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from .colours import TRANSPARENT, grey
from .faults import reading
from .scan import Box, Scan, by

_NAMES = ("pages", "rows", "columns")


@dataclass(frozen=True)
class Plane:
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
class Stack:
    planes: Sequence[Plane]
    sides: Callable[[], Sequence[float]] = lambda: [math.nan] * 3
    """The voxel's lengths along pages, rows and columns, or NaN."""
    doubts: Sequence[str] = ()


def of_stack(stack: Stack) -> Scan:
    planes, first = stack.planes, stack.planes[0]
    for plane in planes:
        if plane.shape != first.shape:
            raise InputError(
                f"The slices differ in size: {by(first.shape[::-1])} in {first.path}, and "
                f"{by(plane.shape[::-1])} in {plane.path}. Crop them to one size."
            )
    # A program that packs pictures keeps a slice of black and white alone in one bit.
    types = {np.dtype("u1") if p.dtype == bool else p.dtype.newbyteorder("=") for p in planes}
    if len(types) > 1:
        raise InputError(
            f"The slices in {first.path} and after it mix {' and '.join(sorted(map(str, types)))} "
            "values, whose labels may not agree. Save them all in one type."
        )
    labels, flat = _Labels(planes), len(planes) == 1

    def slabs(box: Box) -> Iterator[Array]:
        if flat:
            yield labels.of(first)[box]
        else:
            yield from (labels.of(plane)[None, *box[1:]] for plane in planes[box[0]])

    return Scan(
        (len(planes), *first.shape)[flat:],
        types.pop(),
        slabs,
        at_once=first.shape,
        names=_NAMES[flat:],
        axes="zyx"[flat:],
        spacing=lambda: stack.sides()[flat:],
        files=list(dict.fromkeys(plane.path for plane in planes)),
        doubts=stack.doubts,
    )


class _Labels:
    def __init__(self, planes: Sequence[Plane]) -> None:
        self._planes, self._said = planes, False
        self._all_bits = all(plane.dtype == bool for plane in planes)

    def of(self, plane: Plane) -> Array:
        with reading(plane.path):
            pixels = plane.load()
            if plane.palette is not None:
                return self._through(plane.palette(), pixels[..., 0].astype(np.uint16), plane)
        if pixels.dtype == bool and not self._all_bits:
            pixels = pixels.astype(np.uint8) * np.uint8(255)
        if pixels.shape[-1] in (1, 3):
            return grey(pixels, None, plane.path, plane.hint)
        shown = _shown(pixels[..., -1])
        is_plain_grey = shown.all() and (pixels[..., 1:-1] == pixels[..., :1]).all()
        # A slice may be all ground or all shape, and then its stack decides.
        if is_plain_grey or (shown.all() == shown.any() and not self._has_ground):
            return grey(pixels[..., :-1], None, plane.path, plane.hint)
        self._say_transparent(plane)
        return grey(pixels[..., :-1], shown, plane.path, plane.hint)

    @cached_property
    def _has_ground(self) -> bool:
        """If nothing at all is opaque, the last sample is mere padding."""
        seen: set[bool] = set()
        for plane in self._planes:
            pixels = plane.load()
            seen.update(
                np.unique(_shown(pixels[..., -1])) if pixels.shape[-1] in (2, 4) else [True]
            )
            if len(seen) == 2:
                return True
        return False

    def _say_transparent(self, plane: Plane) -> None:
        if not self._said:
            warn(f"{plane.path} is transparent in places. They have the label {TRANSPARENT}.")
        self._said = True

    @cached_property
    def _used(self) -> Array:
        """Index, red, green, blue and alpha of the entries in use. Empty for plain grey."""
        palettes = [(plane, plane.palette()) for plane in self._planes if plane.palette]
        if all((p[:, :3] == p[:, :1]).all() and (p[:, 3] > 127).all() for _, p in palettes):
            return np.empty((0, 5), dtype=int)
        rows = []
        for plane, palette in palettes:
            indices = np.unique(plane.load()[..., 0]).astype(int)
            rows.append(np.c_[indices, palette[indices]])
        return np.unique(np.concatenate(rows), axis=0)

    def _through(self, palette: Array, indices: Array, plane: Plane) -> Array:
        """Grey levels if the colours in use are all grey; otherwise the indices."""
        used = self._used
        if (used[:, 1:4] != used[:, 1:2]).any():
            if len(set(used[:, 0])) < len(used) or not all(p.palette for p in self._planes):
                raise InputError(
                    f"{plane.path} and the other slices do not share one palette, so an index "
                    "means several colours. Save them as grey, or with one palette."
                )
            return indices
        levels, shown = palette[:, 0].astype(np.int16), used[:, 4] > 127
        if set(used[shown, 1]) & set(used[~shown, 1]):  # Only transparency tells them apart.
            self._say_transparent(plane)
            levels[palette[:, 3] <= 127] = TRANSPARENT
        return levels[indices]


def _shown(alpha: Array) -> Array:
    """The pixels that are more opaque than not."""
    return alpha > (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1) / 2
