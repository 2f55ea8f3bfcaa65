"""PNG and BMP pictures, through Pillow."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...plumbing.types import Array
from .calibration import pixel_sides
from .errors import unsupported
from .scan import ScanRequest
from .stack import ImagePlane, ImageStack

_PNG_DEPTH = 24
"""The byte of a PNG that gives the bits of a sample."""


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import PIL.Image

    usual, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None  # We have our own limit.
    try:
        with PIL.Image.open(path, formats=["PNG", "BMP"]) as picture:
            yield picture
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = usual


def open_picture(request: ScanRequest) -> ImageStack:
    path = request.path
    with _opened(path) as picture, path.open("rb") as file:
        if getattr(picture, "n_frames", 1) > 1:
            raise unsupported(path, "is an animation", "Save its frames as a folder of slices.")
        deep = picture.format == "PNG" and file.read(_PNG_DEPTH + 1)[-1] == 16
        (columns, rows), mode, info = picture.size, picture.mode, picture.info
        palette = _palette(picture) if mode == "P" else None

    def load() -> Array:
        # A wrong checksum is a SyntaxError. A missing end matters only if pixels are missing too.
        with _opened(path) as picture, suppress(OSError):
            picture.verify()
        if deep:  # Pillow would drop the low byte of all but plain grey.
            import imagecodecs

            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            return pixels[..., :1] if mode.startswith("I") else pixels
        with _opened(path) as picture:
            keyed = mode == "RGB" and len(set(info.get("transparency", ()))) > 1
            return np.atleast_3d(np.asarray(picture.convert("RGBA") if keyed else picture))

    dtype = np.dtype("u2" if deep else bool if mode == "1" else "u1")
    plane = ImagePlane(
        path, (rows, columns), dtype, load, None if palette is None else lambda: palette
    )
    sides = pixel_sides(*info.get("dpi", info.get("aspect", (1, 1))))
    return ImageStack([plane], lambda: sides)


def _palette(picture: Any) -> Array:
    """The palette as RGBA, from the header. Pillow's `getpalette` would decode all the pixels."""
    order, content = picture.palette.getdata()
    entries = np.frombuffer(bytes(content), np.uint8).reshape(-1, len(order))[:256]
    palette = np.zeros((256, 4), np.uint8)
    palette[: len(entries), :3] = entries[:, [order.index(letter) for letter in "RGB"]]
    palette[:, 3] = 255
    transparency = picture.info.get("transparency", b"")
    if isinstance(transparency, int):
        palette[transparency, 3] = 0
    else:
        palette[: len(transparency), 3] = list(transparency)
    return palette
