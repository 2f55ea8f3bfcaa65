"""TIFF: plain stacks, and those of ImageJ and OME."""

import json
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...exceptions import InputError
from ...plumbing.types import Array
from .calibration import imagej_sides, in_one_unit
from .colours import channel_number, one_channel, several_channels
from .faults import damaged, require_whole, unsupported
from .scan import Request, by, chosen
from .stack import Plane, Stack

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
# Of the tags that a cut may take, the description, the resolution and the palette are needed.
_LOST_TAG = r"TiffTag (270|282|283|320) .*invalid value offset"
_PADDING_BYTES = 16
"""Writers round a file up to a multiple of at most this."""
_HINT = " If it is a stack of 3 or 4 slices, save it with photometric='minisblack'."


def open_tiff(request: Request) -> Stack:
    import tifffile

    path, doubts = request.path, list[str]()
    with _logged_faults(path), tifffile.TiffFile(path) as file:
        if not len(file.pages):
            raise damaged(path, "it has no page")
        doubts += _check_stated_pages(file, path)
        series = _without_thumbnails(file.series, path, doubts)
        if len(series) > 1 and any(len(_outer_axes(part)) for part in series) and file.is_ome:
            names = [part.name or str(k) for k, part in enumerate(series, 1)]
            series, request = [series[names.index(chosen(names, request))]], Request(path)
        if len(series) == 1:
            planes = _series_planes(series[0], file, request, doubts)
        else:  # tifffile sorts pages into series by their encoding, so put them back in order.
            planes = _joined(series, file, request, doubts)
        planes += _uncounted_planes(series, file, request, doubts)
        first = series[0].keyframe
        if first.photometric == _WHITE_IS_ZERO:
            doubts.append(
                f"In {path}, 0 is shown as white. The labels are the stored values, so 0 is the "
                "white phase, and not the black one."
            )
        sides = _sides(file, series[0], len(planes), path)
        return Stack(planes, sides, doubts)


@contextmanager
def _logged_faults(path: Path) -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with those it has. Make that an error."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        is_error = record.levelno >= logging.ERROR and "TiffTag" not in message
        if is_error or re.search(_LOST_TAG, message):
            faults.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise damaged(path, faults[0])


def _check_stated_pages(file: Any, path: Path) -> list[str]:
    """Refuse a file that was cut short of the pages that its header counts. Return any warning.

    A large stack may have tags for its first page only, which the other pages' values follow.
    tifffile reads just that page if they are cut.
    """
    first, found = file.pages.first, len(file.pages)
    stated = int((file.imagej_metadata or {}).get("images", 1))
    with suppress(ValueError, KeyError, TypeError):
        shape = json.loads(first.shaped_description)["shape"]
        if tuple(shape[-first.ndim :]) == first.shape:
            stated = math.prod(shape) // first.size
    if stated <= 1:
        return []

    # How many pages' values could follow the first one's start, before the next tags or the end?
    second = file.pages.get(1) if found > 1 else None
    start, size = first.dataoffsets[0], file.filehandle.size
    end = min(
        at
        for at in (first.offset, (first if second is None else second).offset, size, math.inf)
        if at >= start
    )
    room = (end - start) // first.nbytes if first.is_final else 0
    if room >= stated and (second is None or second.dataoffsets[0] > end):
        if second is not None and not file.series[0].is_truncated:
            what = "has pages added to a stack that has tags for its first page only"
            raise unsupported(path, what, "Save all its slices again as one stack.")
        return []
    if found >= stated:
        return []
    if room > found or (first.is_final and end == size > start + first.nbytes + _PADDING_BYTES):
        raise damaged(path, f"its header counts {stated} images, and it has fewer")
    # It ends in good order. Programs that copy some pages to a new file copy the header too.
    return [
        f"The header of {path} counts {stated} pages, and it has {found}. That is as it should be "
        "only if they were taken out of a larger stack."
    ]


def _uncounted_planes(
    series: Sequence[Any], file: Any, request: Request, doubts: list[str]
) -> list[Plane]:
    """The pages that the header does not count, if they continue its stack. tifffile drops them."""
    counted = {
        page.treeindex
        for part in file.series
        for level in part.levels
        for page in ([level.keyframe] if level.is_truncated else level)
        if page is not None and page.parent is file
    }
    pages = [file.pages.get(k) for k in range(len(file.pages)) if (k,) not in counted]
    pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
    if not pages:
        return []
    key, letters = series[0].keyframe, [letter for letter, _ in _outer_axes(series[0])]
    are_slices = letters != ["C"] or (request.field is None and _channels_are_slices(file, request))
    is_one_stack = len(file.series) == 1 and len(letters) <= 1 and are_slices
    come_last = (pages[0].index,) > max(counted, default=())
    are_alike = all((page.shaped, page.dtype) == (key.shaped, key.dtype) for page in pages)
    found = (
        f"{request.path} has {len(pages)} page{'s' * (len(pages) > 1)} more than its header counts"
    )
    if not (is_one_stack and come_last and are_alike):
        doubts.append(
            f"{found}. Only those that it counts are read. If all are slices, save it again."
        )
        return []
    doubts.append(f"{found}. All are read as slices; `crop` leaves out any that are none.")
    return [plane for page in pages for plane in _planes_of(page, None, file, request)]


def _without_thumbnails(series: Sequence[Any], path: Path, doubts: list[str]) -> list[Any]:
    kept = [part for part in series if not (part.keyframe.is_reduced or part.keyframe.is_mask)]
    kept = kept or list(series)
    sizes = np.array([part.keyframe.shaped[2:4] for part in kept])
    small = np.flatnonzero((2 * sizes <= sizes.max(axis=0) + 1).all(axis=1))
    if len(small) != 1 or len(kept) == 1:
        return kept
    odd, size = kept[small[0]], by(sizes[small[0]][::-1])
    if _outer_axes(odd) or odd.keyframe.index not in (0, len(odd.parent.pages) - 1):
        return kept
    doubts.append(f"A page of {size} pixels in {path} is left out as a thumbnail.")
    return [part for part in kept if part is not odd]


def _outer_axes(series: Any) -> list[tuple[str, int]]:
    """The letters and lengths of the axes along which the pages are arranged."""
    pages, axes = series.size // series.keyframe.size, list[tuple[str, int]]()
    for letter, count in zip(series.axes, series.shape):
        if count > 1 and math.prod(n for _, n in axes) < pages:
            axes.append((letter, count))
    return axes if math.prod(n for _, n in axes) == pages else [("Q", pages)]


def _joined(series: Sequence[Any], file: Any, request: Request, doubts: list[str]) -> list[Plane]:
    placed: list[tuple[int, Plane]] = []
    for part in series:
        planes = _series_planes(part, file, request, doubts)
        if part.kind == "generic" and len(planes) == len(part):
            placed += zip((page.index for page in part), planes)
        elif _outer_axes(part) and all(_outer_axes(other) for other in series):
            cure = "Save each in a file of its own, or all as one stack."
            raise unsupported(request.path, f"holds {len(series)} stacks", cure)
        else:
            placed += [(part.keyframe.index, plane) for plane in planes]
    return [plane for _, plane in sorted(placed, key=lambda pair: pair[0])]


def _series_planes(series: Any, file: Any, request: Request, doubts: list[str]) -> list[Plane]:
    path, outer = request.path, _outer_axes(series)
    letters = "".join(letter for letter, _ in outer)
    pages = _page_planes(series, file, request)
    if letters == "C" and request.field is None and not _channels_are_slices(file, request):
        hint = " If they are slices, say so with the axes zyx."
        raise several_channels(len(pages), path, hint)
    has_channels = "C" in letters and (len(letters) > 1 or request.field is not None)
    if len(letters) - has_channels > 1:
        what = f"has pages along the axes {letters}, of {by([n for _, n in outer])}"
        raise unsupported(path, what, "Save the slices of one time and one channel.")
    if "T" in letters and request.axes is None:
        doubts.append(f"{path} calls its pages times. They are read as slices along x3.")
    if not has_channels:
        return pages
    numbers = np.arange(len(pages)).reshape([n for _, n in outer] + [-1])
    count = numbers.shape[letters.index("C")]
    groups = np.moveaxis(numbers, letters.index("C"), -1).reshape(-1, count)
    if request.field is not None:
        return [pages[k] for k in groups[:, channel_number(count, request)]]

    def merged(group: Array) -> Array:
        return one_channel(np.dstack([pages[k].load() for k in group]), request)[..., None]

    return [replace(pages[group[0]], load=partial(merged, group)) for group in groups]


def _channels_are_slices(file: Any, request: Request) -> bool:
    """Unless it is told the axes, tifffile calls the pages of an ImageJ stack channels."""
    imagej = file.imagej_metadata or {}
    by_tifffile = imagej.get("ImageJ") == "1.11a"  # The version that it writes.
    return len(request.axes or "") == 3 or (by_tifffile and int(imagej.get("channels", 1)) > 4)


def _page_planes(series: Any, file: Any, request: Request) -> list[Plane]:
    key, planes = series.keyframe, []
    _require_readable(key, request.path)
    count = series.size // key.size
    for k in range(count):
        if series.is_truncated:
            planes += _planes_of(key, k, file, request)
        elif k < len(series) and (page := series[k]) is not None:
            planes += _planes_of(page, None, file, request)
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
    require_whole(path, [n for n in page.shaped if n > 1], page.dtype.itemsize)


def _planes_of(page: Any, bare: int | None, file: Any, request: Request) -> list[Plane]:
    """Those of a page; or, in a stack with tags for this page only, of the page number `bare`."""
    key = page.keyframe
    home = request.path if page.parent is file else Path(page.parent.filehandle.path)
    ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
    if not len(ends) or ends.max() + (bare or 0) * key.nbytes > home.stat().st_size:
        raise damaged(home, "a page reaches past the end of the file")
    palette = None
    if key.photometric == _PALETTE and not file.is_imagej:  # To ImageJ it is a mere view.
        page = page.aspage()
        palette = partial(np.asarray, _palette(page))
    values = partial(_decoded, page) if bare is None else partial(_bare_page, key, bare, home)
    depth = key.shaped[1]
    decode = lru_cache(maxsize=int(depth > 1))(values)  # A page may have several planes.
    loads = [partial(_samples, decode, key, z, request) for z in range(depth)]
    return [Plane(home, key.shaped[2:4], key.dtype, load, palette, _HINT) for load in loads]


def _decoded(page: Any) -> Array:
    with warnings.catch_warnings():  # That it opens the file again, and closes it.
        warnings.filterwarnings("ignore", ".*closed file")
        return np.asarray(page.asarray())


def _bare_page(first: Any, number: int, path: Path) -> Array:
    dtype = first.dtype.newbyteorder(first.parent.byteorder)
    return np.fromfile(path, dtype, first.size, offset=first.dataoffsets[0] + number * first.nbytes)


def _samples(values: Callable[[], Array], key: Any, z: int, request: Request) -> Array:
    """Rows × columns × samples, as a `Plane` gives them."""
    pixels = np.moveaxis(values().reshape(key.shaped)[:, z], 0, -1).reshape(*key.shaped[2:4], -1)
    colours = 3 if key.photometric in (_RGB, _YCBCR) else 1
    if tuple(key.extrasamples[:1]) in ((1,), (2,)):  # Alpha.
        if key.is_shaped and key.shaped[0] == 4 and np.ptp(pixels[..., 3]) > 0:
            raise InputError(f"{request.path} has four planes of colour and alpha.{_HINT}")
        return pixels[..., : colours + 1]
    return pixels[..., :3] if colours == 3 else one_channel(pixels, request)[..., None]


def _palette(page: Any) -> Array:
    colours = page.colormap.T
    colours = colours >> 8 if colours.max() > 255 else colours
    return np.c_[colours, np.full(len(colours), 255)].astype(np.uint8)


def _sides(file: Any, series: Any, slices: int, path: Path) -> Callable[[], Sequence[float]]:
    """The voxel's lengths along pages, rows and columns."""
    if file.is_ome:
        return partial(_ome_sides, file.ome_metadata, series.name, path)
    page = series.keyframe
    is_stated = "XResolution" in page.tags and "YResolution" in page.tags
    resolution = page.resolution if is_stated else (1.0, 1.0)
    return partial(imagej_sides, file.imagej_metadata or {}, resolution, slices, path)


def _ome_sides(xml: str, name: str, path: Path) -> list[float]:
    images = ElementTree.fromstring(xml).findall("{*}Image")
    for image in [image for image in images if image.get("Name") == name] + images:
        if (pixels := image.find("{*}Pixels")) is not None:
            lengths = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "ZYX"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
            return in_one_unit(lengths, units, path)
    return [math.nan] * 3
