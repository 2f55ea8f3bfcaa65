"""TIFF: which pages are the slices, in plain stacks and in those of ImageJ and OME.

tifffile groups a file's pages into "series", by what its header says. Each has a "keyframe": the
page whose tags hold for all of them.
"""

import json
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...plumbing.types import Array
from .calibration import UNKNOWN_SIDES, VoxelSides, imagej_sides, in_one_unit
from .colours import channel_number, one_channel, several_channels
from .errors import damaged, unsupported
from .scan import ScanRequest, choose_array, shape_text
from .stack import ImagePlane, ImageStack
from .tiff_pages import WHITE_IS_ZERO, planes_of_page, planes_of_series

# tifffile logs the tags that a truncated file has lost. We need the description, the resolution and
# the palette.
_LOST_TAG = r"TiffTag (270|282|283|320) .*invalid value offset"
# Older versions call it an error when a header does not suit the pages. We compare those ourselves.
_HARMLESS = r"TiffTag|series metadata (invalid )?or corrupted file"
_PADDING_BYTES = 16
"""Writers round a file up to a multiple of at most this."""


def open_tiff(request: ScanRequest) -> ImageStack:
    import tifffile

    path, cautions = request.path, list[str]()
    with _raising_logged_errors(path), tifffile.TiffFile(path) as file:
        if not len(file.pages):
            raise damaged(path, "it has no page")
        if stale_header := _check_stated_pages(file, path):
            cautions += stale_header
            file.is_imagej = file.is_shaped = False  # So that tifffile goes by the pages alone.
        series = _without_thumbnails(file.series, path, cautions)
        if len(series) > 1 and any(len(_outer_axes(part)) for part in series) and file.is_ome:
            names = [part.name or str(k) for k, part in enumerate(series, 1)]
            series, request = [series[names.index(choose_array(names, request))]], ScanRequest(path)
        if len(series) == 1:
            planes = _series_planes(series[0], file, request, cautions)
        else:  # tifffile sorts pages into series by their encoding, so put them back in order.
            planes = _joined_planes(series, file, request, cautions)
        planes += _uncounted_planes(series, file, request, cautions)
        first = series[0].keyframe
        if first.photometric == WHITE_IS_ZERO:
            cautions.append(
                f"In {path}, 0 is shown as white. The labels are the stored values, so 0 is the "
                "white phase, and not the black one."
            )
        sides = _sides(file, series[0], len(planes), path)
        return ImageStack(planes, sides, cautions)


@contextmanager
def _raising_logged_errors(path: Path) -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with those it has. Make that an error."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        is_error = record.levelno >= logging.ERROR and not re.search(_HARMLESS, message)
        if is_error or re.search(_LOST_TAG, message):
            errors.append(message.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise damaged(path, errors[0])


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
    # The file is not cut short. Programs that copy some pages to a new file copy the header too.
    return [
        f"The header of {path} counts {stated} pages, and it has {found}. That is as it should be "
        "only if they were taken out of a larger stack."
    ]


def _uncounted_planes(
    series: Sequence[Any], file: Any, request: ScanRequest, cautions: list[str]
) -> list[ImagePlane]:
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
    noun = "pages" if len(pages) > 1 else "page"
    found = f"{request.path} has {len(pages)} {noun} more than its header counts"
    if not (is_one_stack and come_last and are_alike):
        cautions.append(
            f"{found}. Only those that it counts are read. If all are slices, save it again."
        )
        return []
    cautions.append(f"{found}. All are read as slices; `crop` leaves out any that are none.")
    return [plane for page in pages for plane in planes_of_page(page, None, file, request)]


def _without_thumbnails(series: Sequence[Any], path: Path, cautions: list[str]) -> list[Any]:
    """A thumbnail is marked as one, or is a single first or last page of at most half the size."""
    kept = [part for part in series if not (part.keyframe.is_reduced or part.keyframe.is_mask)]
    kept = kept or list(series)
    sizes = np.array([part.keyframe.shaped[2:4] for part in kept])
    small = np.flatnonzero((2 * sizes <= sizes.max(axis=0) + 1).all(axis=1))
    if len(small) != 1 or len(kept) == 1:
        return kept
    odd, size = kept[small[0]], shape_text(sizes[small[0]][::-1])
    if _outer_axes(odd) or odd.keyframe.index not in (0, len(odd.parent.pages) - 1):
        return kept
    cautions.append(f"A page of {size} pixels in {path} is left out as a thumbnail.")
    return [part for part in kept if part is not odd]


def _outer_axes(series: Any) -> list[tuple[str, int]]:
    """The letters and lengths of the axes along which the pages are arranged."""
    pages, axes = series.size // series.keyframe.size, list[tuple[str, int]]()
    for letter, count in zip(series.axes, series.shape):
        if count > 1 and math.prod(n for _, n in axes) < pages:
            axes.append((letter, count))
    return axes if math.prod(n for _, n in axes) == pages else [("Q", pages)]


def _joined_planes(
    series: Sequence[Any], file: Any, request: ScanRequest, cautions: list[str]
) -> list[ImagePlane]:
    """The planes of several series, in the order of their pages in the file."""
    placed: list[tuple[int, ImagePlane]] = []
    for part in series:
        planes = _series_planes(part, file, request, cautions)
        if part.kind == "generic" and len(planes) == len(part):
            placed += zip((page.index for page in part), planes)
        elif _outer_axes(part) and all(_outer_axes(other) for other in series):
            cure = "Save each in a file of its own, or all as one stack."
            raise unsupported(request.path, f"holds {len(series)} stacks", cure)
        else:
            placed += [(part.keyframe.index, plane) for plane in planes]
    return [plane for _, plane in sorted(placed, key=lambda pair: pair[0])]


def _series_planes(
    series: Any, file: Any, request: ScanRequest, cautions: list[str]
) -> list[ImagePlane]:
    """A plane for each slice. If the pages are also channels, that of the channel asked for."""
    path, outer = request.path, _outer_axes(series)
    letters = "".join(letter for letter, _ in outer)
    pages = planes_of_series(series, file, request)
    if letters == "C" and request.field is None and not _channels_are_slices(file, request):
        hint = " If they are slices, say so with the axes zyx."
        raise several_channels(len(pages), path, hint)
    has_channels = "C" in letters and (len(letters) > 1 or request.field is not None)
    if len(letters) > (2 if has_channels else 1):
        what = f"has pages along the axes {letters}, of {shape_text([n for _, n in outer])}"
        raise unsupported(path, what, "Save the slices of one time and one channel.")
    if "T" in letters and request.axes is None:
        cautions.append(f"{path} calls its pages times. They are read as slices along x3.")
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


def _channels_are_slices(file: Any, request: ScanRequest) -> bool:
    """Whether pages that the header calls channels are really slices.

    tifffile writes an ImageJ stack that way unless it is told the axes.
    """
    imagej = file.imagej_metadata or {}
    by_tifffile = imagej.get("ImageJ") == "1.11a"  # The version that it writes.
    return len(request.axes or "") == 3 or (by_tifffile and int(imagej.get("channels", 1)) > 4)


def _sides(file: Any, series: Any, slices: int, path: Path) -> Callable[[], VoxelSides]:
    """The voxel's lengths along pages, rows and columns."""
    if file.is_ome:
        return partial(_ome_sides, file.ome_metadata, series.name, path)
    page = series.keyframe
    is_stated = "XResolution" in page.tags and "YResolution" in page.tags
    resolution = page.resolution if is_stated else (1.0, 1.0)
    return partial(imagej_sides, file.imagej_metadata or {}, resolution, slices, path)


def _ome_sides(xml: str, name: str, path: Path) -> VoxelSides:
    images = ElementTree.fromstring(xml).findall("{*}Image")
    for image in [image for image in images if image.get("Name") == name] + images:
        if (pixels := image.find("{*}Pixels")) is not None:
            lengths = [float(pixels.get(f"PhysicalSize{axis}", "nan")) for axis in "ZYX"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
            return in_one_unit(lengths, units, path)
    return UNKNOWN_SIDES
