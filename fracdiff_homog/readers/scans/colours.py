"""One label for a voxel that has several channels or colours."""

from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks
from ...plumbing.types import Array
from .scan import ScanRequest

TRANSPARENT = -1
"""The label of a transparent background."""


def one_channel(values: Array, request: ScanRequest) -> Array:
    """The channel on the last axis that `field` numbers, or the one that all agree on."""
    count = values.shape[-1]
    if request.field is not None and count > 1:
        return values[..., channel_number(count, request)]
    # A last channel that is fully opaque is alpha, and says nothing about the label.
    has_alpha = count in (2, 4) and values.dtype == np.uint8 and (values[..., -1] == 255).all()
    others = values[..., 1:-1] if has_alpha else values[..., 1:]
    if (others != values[..., :1]).any():
        raise several_channels(count, request.path)
    return values[..., 0]


def channel_number(count: int, request: ScanRequest) -> int:
    numbers = [str(k + 1) for k in range(count)]
    what = f"The field, a channel of {request.path},"
    return numbers.index(checks.choice(what, str(request.field), numbers))


def several_channels(count: int, path: Path, hint: str = "") -> InputError:
    return InputError(
        f"{path} has {count} channels, so its voxels have no single label. Save one channel, or "
        f"in a TIFF, MetaImage or NRRD give its number, from 1, as `field`.{hint}"
    )


def grey(colours: Array, opaque: Array | None, path: Path, hint: str = "") -> Array:
    """The grey levels of grey or RGB pixels. Those outside the mask `opaque` get `TRANSPARENT`."""
    levels = colours[..., 0]
    coloured = (colours[..., 1:] != colours[..., :1]).any(axis=-1)
    if opaque is None and not coloured.any():
        return levels
    if opaque is not None:
        labels = np.where(opaque, levels, np.int8(TRANSPARENT))
        if not (coloured & opaque).any():
            return labels
        drawn = colours[opaque]
        if np.ptp(drawn, axis=0).max() <= 2:  # One colour, but for rounding at soft edges.
            # These are the weights of red, green and blue in the luma of ITU-R BT.601.
            labels[opaque] = np.rint(np.median(drawn, axis=0) @ [0.299, 0.587, 0.114])
            return labels
    raise InputError(
        f"{path} is a true colour picture: its red, green and blue differ, so its pixels have "
        f"no single label. Segment it, and save it as grey or with a palette.{hint}"
    )
