"""The pages of a TIFF, as planes of pixels that are decoded on demand."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .colours import one_channel
from .errors import damaged, require_decodable, unsupported
from .scan import ScanRequest
from .stack import ImagePlane

# Values of the tags PhotometricInterpretation and Compression.
WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
_HINT = " If it is a stack of 3 or 4 slices, save it with photometric='minisblack'."


def planes_of_series(series: Any, file: Any, request: ScanRequest) -> list[ImagePlane]:
    key, planes = series.keyframe, []
    _require_readable(key, request.path)
    count = series.size // key.size
    for k in range(count):
        if series.is_truncated:
            planes += planes_of_page(key, k, file, request)
        elif k < len(series) and (page := series[k]) is not None:
            planes += planes_of_page(page, None, file, request)
        else:
            raise InputError(
                f"{request.path} lacks page {k + 1} of {count}. If it is one of a set of files, "
                "put them all in one folder; if it is truncated, copy it again."
            )
    return planes


def _require_readable(page: Any, path: Path) -> None:
    import tifffile

    if page.dtype is None:
        raise unsupported(path, f"has samples of {page.bitspersample} bits")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise unsupported(path, f"has the compression {name}")
    if page.photometric > _PALETTE and (
        page.photometric != _YCBCR or page.compression not in _JPEG
    ):
        raise unsupported(path, "has colours that are neither grey nor RGB", "Save it as grey.")
    require_decodable(path, [n for n in page.shaped if n > 1], page.dtype.itemsize)


def planes_of_page(
    page: Any, untagged: int | None, file: Any, request: ScanRequest
) -> list[ImagePlane]:
    """The planes of a page.

    In a stack that has tags for its first page only, `untagged` is the number of the page wanted.
    """
    key = page.keyframe
    home = request.path if page.parent is file else Path(page.parent.filehandle.path)
    ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
    if not len(ends) or ends.max() + (untagged or 0) * key.nbytes > home.stat().st_size:
        raise damaged(home, "a page reaches past the end of the file")
    palette = None
    # To ImageJ, a palette is only a way to show the values.
    if key.photometric == _PALETTE and not file.pages.first.is_imagej:
        page = page.aspage()
        palette = partial(np.asarray, _palette(page))
    values = (
        partial(_decoded, page)
        if untagged is None
        else partial(_untagged_page, key, untagged, home)
    )
    depth = key.shaped[1]
    decode = cache(values) if depth > 1 else values  # A page of several planes is decoded once.
    loads = [partial(_samples, decode, key, z, request) for z in range(depth)]
    return [ImagePlane(home, key.shaped[2:4], key.dtype, load, palette, _HINT) for load in loads]


def _decoded(page: Any) -> Array:
    with warnings.catch_warnings():  # tifffile warns when it has to open the file again.
        warnings.filterwarnings("ignore", ".*closed file")
        return np.asarray(page.asarray())


def _untagged_page(first: Any, number: int, path: Path) -> Array:
    dtype = first.dtype.newbyteorder(first.parent.byteorder)
    return np.fromfile(path, dtype, first.size, offset=first.dataoffsets[0] + number * first.nbytes)


def _samples(values: Callable[[], Array], key: Any, z: int, request: ScanRequest) -> Array:
    """Rows × columns × samples, as an `ImagePlane` gives them."""
    pixels = np.moveaxis(values().reshape(key.shaped)[:, z], 0, -1).reshape(*key.shaped[2:4], -1)
    colours = 3 if key.photometric in (_RGB, _YCBCR) else 1
    if tuple(key.extrasamples[:1]) in ((1,), (2,)):  # The first extra sample is alpha.
        if key.is_shaped and key.shaped[0] == 4 and np.ptp(pixels[..., 3]) > 0:
            raise InputError(f"{request.path} has four planes of colour and alpha.{_HINT}")
        return pixels[..., : colours + 1]
    return pixels[..., :3] if colours == 3 else one_channel(pixels, request)[..., None]


def _palette(page: Any) -> Array:
    colours = page.colormap.T
    colours = colours >> 8 if colours.max() > 255 else colours
    return np.c_[colours, np.full(len(colours), 255)].astype(np.uint8)
