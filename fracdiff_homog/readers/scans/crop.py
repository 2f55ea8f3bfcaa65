"""Turning the option `crop`, as the user typed it, into a range of voxels along each axis."""

import numbers
from collections.abc import Sequence
from typing import Any

from ...exceptions import InputError
from ...plumbing import checks
from .scan import Box, shape_text

Crop = str | Sequence[Any]
""""0:200,:,50:", or for each axis such a range, a slice, or a start and a stop."""


def box_of(crop: Crop | None, shape: Sequence[int]) -> Box:
    if crop is None:
        return tuple(slice(0, count) for count in shape)
    ranges = crop.split(",") if isinstance(crop, str) else checks.several(crop)
    ends = [_ends(item) for item in ranges]
    if len(ends) != len(shape) or not all(ends):
        example = ",".join(f"0:{count}" for count in shape)
        raise InputError(
            f"crop takes START:STOP for each of the {len(shape)} axes from x1 on, in whole voxels, "
            f"not {checks.brief(crop)}. The whole image is {example}."
        )
    box = []
    for axis, ((start, stop), count) in enumerate(zip(ends, shape), 1):
        start, stop = start or 0, count if stop is None else stop
        if not 0 <= start < stop <= count:
            raise InputError(
                f"The crop {start}:{stop} along x{axis} is empty, or not within the image of "
                f"{shape_text(shape)} voxels. Voxels count from 0, and STOP is left out: "
                f"all is 0:{count}."
            )
        box.append(slice(start, stop))
    return tuple(box)


def _ends(item: Any) -> list[Any]:
    """A start and a stop, each a whole number or None; or nothing, if `item` is no range."""
    if isinstance(item, slice | range):
        ends = [item.start, item.stop] if item.step in (None, 1) else []
    elif isinstance(item, str):
        try:
            ends = [int(end) if end.strip() else None for end in item.split(":")]
        except ValueError:
            return []
    else:
        ends = checks.several(item)
    whole = all(end is None or isinstance(end, numbers.Integral) for end in ends)
    return ends if whole and len(ends) == 2 else []
