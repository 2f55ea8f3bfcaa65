"""Image files → an array of labels whose axis i runs along x(i+1)."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks, limits
from .._types import Array
from ..exceptions import InputError
from ..textfiles import existing

_PICTURE_AXES = ("pages", "rows", "columns")


@dataclass(frozen=True)
class Image:
    """Labels in the order of storage."""

    labels: Array
    picture: bool = False
    """Whether the axes are pages, rows and columns, which run along x3, x2 and x1."""
    spacing: Sequence[float] | None = None
    """The voxel's length along each stored axis, if the file says."""


def is_image(path: Path) -> bool:
    if path.suffix.lower() == ".vtk":  # Legacy VTK files hold meshes too.
        with existing(path).open("rb") as file:
            return b"STRUCTURED_POINTS" in file.read(1000).upper()
    return path.suffix.lower() in _READERS


def read_image(path: Path, field: str | None) -> Image:
    path, reader = existing(path), _READERS.get(path.suffix.lower())
    if reader is None:
        lossy = path.suffix.lower() in (".jpg", ".jpeg")
        raise InputError(
            f"{path} is not an image that can be read{': JPEG blurs labels' if lossy else ''}. "
            f"Save it as one of {' '.join(_READERS)}."
        )
    try:
        return reader(path, field)
    except InputError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise _damaged(path, str(error) or type(error).__name__) from error


def orient(image: Image, axes: str | None, source: str) -> tuple[Array, Array, str]:
    """The labels and the voxel's lengths in the order x1, x2, x3, and that reading in words."""
    labels, dim = image.labels, image.labels.ndim
    if labels.dtype.kind not in "biuf" or not 1 <= dim <= 3 or labels.size == 0:
        raise InputError(
            f"{source} holds {labels.dtype} values in the shape {labels.shape}. An image needs "
            "numbers along 1, 2 or 3 axes."
        )
    letters = "xyz"[:dim]
    axes = (letters[::-1] if image.picture else letters) if axes is None else str(axes).lower()
    if sorted(axes) != list(letters):
        raise InputError(
            f"axes must give the direction of each of the {dim} stored axes of {source}, as "
            f"{letters!r} or {letters[::-1]!r} do; {axes!r} does not."
        )
    order = [axes.index(letter) for letter in letters]
    names = _PICTURE_AXES[-dim:] if image.picture else [f"axis {i}" for i in range(dim)]
    reading = ", ".join(f"x{i + 1} = {names[stored]}" for i, stored in enumerate(order))
    spacing = np.ones(dim) if image.spacing is None else np.array(image.spacing)[order]
    return labels.transpose(order), spacing, reading


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"Cannot read {path}: it is truncated or damaged ({' '.join(cause.split())[:200]}). "
        "Copy or export it again."
    )


def _require_size(path: Path, shape: Sequence[int], item_bytes: int) -> None:
    """Refuse from the header alone."""
    voxels, cure = math.prod(map(int, shape)), "Crop or bin it."
    name = f"{path}, of {' × '.join(map(str, shape))} voxels,"
    estimate = voxels * (2 * item_bytes + 12)
    if voxels > limits.IMAGE_VOXELS:
        raise InputError(
            f"{name} is past the limit of {limits.IMAGE_VOXELS:,} voxels, and reading it would "
            f"take an estimated {estimate / 1e9:,.1f} GB of memory. {cure}"
        )
    limits.require_memory(f"Reading {name}", 0, cure, whole=estimate)  # Every rank reads it all.


def _grey(pixels: Array, path: Path, hint: str = "") -> Array:
    """One value a pixel, from samples along the last axis: grey, grey and alpha, RGB or RGBA."""
    if pixels.shape[-1] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise InputError(
            f"{path} is a true colour picture: its red, green and blue differ, so its pixels have "
            f"no single label. Segment it, and save it as grey or with a palette.{hint}"
        )
    if pixels.shape[-1] in (2, 4) and np.ptp(pixels[..., -1]) > 0:
        raise InputError(
            f"{path} is transparent in places, which hides their labels. Flatten it to grey.{hint}"
        )
    return pixels[..., 0]


def _through_palette(indices: Array, palette: Array) -> Array:
    """Grey levels if the colours in use are all grey; otherwise the palette's indices."""
    indices = indices.astype(np.uint8) if indices.dtype == bool else indices
    used = palette[np.flatnonzero(np.bincount(indices.ravel()))]
    return palette[:, 0][indices] if (used == used[:, :1]).all() else indices


def _only(names: list[str], field: str | None, path: Path) -> str:
    if field is not None:
        return checks.choice(f"The field in {path}", field.lstrip("/"), names)
    if len(names) != 1:
        raise InputError(
            f"{path} holds several images: {', '.join(names[:20])}. Name one with `field`."
            if names
            else f"{path} holds no array of labels. Export the image again."
        )
    return names[0]


@contextmanager
def _logged_faults(path: Path) -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with those it has. Make that an error."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            faults.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise _damaged(path, faults[0])


def _tiff(path: Path, field: str | None) -> Image:
    import tifffile

    with _logged_faults(path), tifffile.TiffFile(path) as file:
        series, page = file.series, file.pages[0]
        if any(part.shape != series[0].shape for part in series):
            raise InputError(f"The pages of {path} differ in size. Crop them to one size.")
        _require_size(
            path, (len(series),) * (len(series) > 1) + series[0].shape, page.dtype.itemsize
        )
        for each in file.pages:
            ends = np.add(each.dataoffsets, each.databytecounts)
            if not len(ends) or ends.max() > file.filehandle.size:
                raise _damaged(path, "a page reaches past the end of the file")
        labels, axes = np.stack([part.asarray() for part in series]), "Q" + series[0].axes
        imagej = file.imagej_metadata or {}
        channel = next((axis for axis in "SC" if axis in axes), "")
        # ImageJ's writers call pages channels unless told otherwise.
        if channel == "S" or (channel and sum(n > 1 for n in labels.shape) > 3):
            hint = " If it is a stack of 3 or 4 slices, save it with photometric='minisblack'."
            labels = _grey(np.moveaxis(labels, axes.index(channel), -1), path, hint)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not imagej:
            palette = page.colormap.T
            labels = _through_palette(labels, palette >> 8 if palette.max() > 255 else palette)
        labels = labels.reshape([n for n in labels.shape[:-2] if n > 1] + list(labels.shape[-2:]))
        spacing = None
        if "unit" in imagej and labels.ndim <= 3:
            across, down = page.resolution
            spacing = [float(imagej.get("spacing", 1)), 1 / down, 1 / across][-labels.ndim :]
            spacing = spacing if "spacing" in imagej or labels.ndim == 2 else None
    return Image(labels, picture=True, spacing=spacing)


def _picture(path: Path, field: str | None) -> Image:
    import PIL.Image

    usual, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None  # Ours is checked below.
    try:
        with PIL.Image.open(path) as picture:
            _require_size(path, picture.size, 4)
            labels = np.asarray(picture)
            if picture.mode == "P":
                palette = np.array(picture.getpalette()).reshape(-1, 3)
                labels = _through_palette(labels, palette)
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = usual
    return Image(_grey(labels, path) if labels.ndim == 3 else labels, picture=True)


def _npy(path: Path, field: str | None) -> Image:
    with path.open("rb") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save plain numbers."
        )
    _require_size(path, shape, dtype.itemsize)
    return Image(np.load(path, allow_pickle=False))


def _hdf5(path: Path, field: str | None) -> Image:
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visititems(lambda name, item: names.append(name) if hasattr(item, "shape") else None)
        if field is None:
            names = [name for name in names if file[name].ndim >= 2] or names
        dataset = file[_only(names, field, path)]
        _require_size(path, dataset.shape, dataset.dtype.itemsize)
        return Image(np.asarray(dataset[()]))


def _vtk(path: Path, field: str | None) -> Image:
    import pyvista
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsReader
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    reader = (
        vtkXMLImageDataReader() if path.suffix.lower() == ".vti" else vtkStructuredPointsReader()
    )
    reader.SetFileName(str(path))
    with _vtk_faults(path):
        reader.UpdateInformation()
        key = reader.GetExecutive().WHOLE_EXTENT()
        if extent := reader.GetOutputInformation(0).Get(key):
            _require_size(path, [b - a + 1 for a, b in zip(extent[::2], extent[1::2])], 4)
        reader.Update()
    grid = pyvista.wrap(reader.GetOutput())
    name = _only([*grid.cell_data, *grid.point_data], field, path)
    on_cells = name in grid.cell_data
    values = np.array((grid.cell_data if on_cells else grid.point_data)[name])
    kept = [axis for axis, count in enumerate(grid.dimensions) if count > 1]
    shape = [grid.dimensions[axis] - on_cells for axis in kept]
    labels = (_grey(values, path) if values.ndim == 2 else values).reshape(shape, order="F")
    return Image(labels, spacing=[abs(grid.spacing[axis]) for axis in kept])


@contextmanager
def _vtk_faults(path: Path) -> Iterator[None]:
    """VTK prints its errors and goes on. Make them an exception."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_INFO)
    if said := window.GetOutput().strip():
        raise _damaged(path, said.splitlines()[-1].split("): ", 1)[-1])


_READERS: dict[str, Callable[[Path, Any], Image]] = {
    **dict.fromkeys((".tif", ".tiff"), _tiff),
    **dict.fromkeys((".png", ".bmp"), _picture),
    ".npy": _npy,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    **dict.fromkeys((".vti", ".vtk"), _vtk),
}
