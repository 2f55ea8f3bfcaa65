"""Layouts from images. Under MPI a large one stays in its file, and each rank reads its slab."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.parallel import WORLD
from ..plumbing.types import Array
from ..readers import scans
from . import conductivity
from . import phases as labelling
from .faces import SliceDifferences, count_by_slice
from .image_facts import VoxelSize, axis_order, voxel_size
from .layouts import Box, Core, Shape, VoxelLayout, count_phases
from .phases import Phases, PhaseSpecs

HELD_WHOLE = 1 << 22
"""Every rank holds the whole of an image that has at most this many voxels."""

# An axis is a long axis of a core if no slice across it has less than this share of the mean area.
_LEAST_AREA_SHARE = 0.9
# Each lookup of points reads the whole file. After this many, it is better to keep the image.
_MOST_LOOKUPS_IN_FILE = 8


@dataclass(frozen=True)
class PhaseReader:
    """An image whose phases are read on demand."""

    shape: Shape
    read: Callable[[Box], Array]

    def pieces(self, count: int) -> Iterator[tuple[int, Array]]:
        """The image in `count` slabs along the last axis, each with its starting index."""
        ends = np.unique(self.shape[-1] * np.arange(count + 1) // count).tolist()
        for start, stop in pairwise(ends):
            yield start, self.read((*(slice(0, n) for n in self.shape[:-1]), slice(start, stop)))


class ScanLayout(VoxelLayout):
    """A large image that stays in its file.

    Only what needs all the voxels at once, such as a fine solve, reads `index`.
    """

    def __init__(
        self,
        source: PhaseReader,
        counts: Array,
        phases: Phases,
        size: tuple[float, ...],
        description: str,
        core: Core | None,
    ) -> None:
        """`counts` is the number of voxels of each phase in the whole image."""
        self._source = source
        self._counts = counts
        self.phases = phases
        self.size = size
        self.description = description
        self.core = core
        self._results_by_rank = {}
        self._lookups = 0

    @cached_property
    def index(self) -> Array:  # type: ignore[override]
        return self.part(tuple(slice(0, count) for count in self.shape))

    @property
    def shape(self) -> Shape:
        return self._source.shape

    @property
    def _is_in_memory(self) -> bool:
        return "index" in vars(self)

    def part(self, box: Box) -> Array:
        return self.index[box] if self._is_in_memory else self._source.read(box)

    def with_phases(self, phases: Phases) -> "ScanLayout":
        return ScanLayout(
            self._source, self._counts, phases, self.size, self.description, self.core
        )

    def fractions(self, among: Array | None = None) -> Array:
        return self._as_fractions(self._counts) if among is None else super().fractions(among)

    def phase_at(self, y: Array) -> Array:
        """Read slab by slab. After several calls, or for very many points, keep the whole image."""
        self._lookups += 1
        if self._is_in_memory or self._lookups > _MOST_LOOKUPS_IN_FILE or len(y) > HELD_WHOLE // 8:
            return super().phase_at(y)
        phases = np.empty(len(y), dtype=int)
        if len(y) == 0:
            return phases
        voxels = self.voxel_at(y)
        for start, piece in self._source.pieces(WORLD.size):
            in_piece = (voxels[:, -1] >= start) & (voxels[:, -1] < start + piece.shape[-1])
            phases[in_piece] = piece[(*voxels[in_piece, :-1].T, voxels[in_piece, -1] - start)]
        return phases


def image_layout(
    source: Any,
    specs: PhaseSpecs | str | None,
    *,
    sides: str,
    axes: str | None,
    along: int | Sequence[int] | None,
    spacing: Sequence[float] | None,
    size: float | Sequence[float] | None,
    field: str | None,
    raw: str | None,
    crop: scans.Crop | None,
    outside: Any,
) -> tuple[VoxelLayout, VoxelSize, str]:
    """The layout for `Medium.from_image`, which explains the arguments; its voxels' size; and its
    sides, with "auto" decided.
    """
    is_file = isinstance(source, str | os.PathLike)
    name = Path(source).absolute().name if is_file else "the array"
    volume = scans.open_volume(Path(source).absolute() if is_file else source, field, raw, axes)
    cropped = scans.box_of(crop, volume.shape)
    ratios, voxel = voxel_size(volume, spacing, size)
    volume.turn(order := axis_order(along, len(cropped)))
    box, voxel_sides = tuple(cropped[axis] for axis in order), np.take(ratios, order)
    voxel = replace(voxel, sides=tuple(voxel.sides[axis] for axis in order))
    # Without phases the image is still read, so that the error can list its labels.
    if isinstance(specs, str):
        checks.choice("phases, unless it maps labels to conductivities,", specs, ("kappa",))
        conductivity.checked("kappa", np.unique(volume.read(box)).astype(float))
        specs = {"0:": lambda g: g}
    outside = None if outside is None else labelling.name_of(outside)
    phases: Phases | None
    if isinstance(specs, Mapping) and labelling.has_functions(specs):
        image, phases = _reader_of_values(volume, box, specs, outside, name)
    else:
        phases = Phases.read(specs, len(box)) if specs else None
        image = _phase_reader(volume, box, phases.names if phases else (), outside, name)
    if phases is not None and phases.kappa.ndim > 1 and order != sorted(order):
        raise InputError(
            "along turns the image, so it would be unclear in which axes a matrix kappa is meant. "
            "Turn the image with axes instead, and give kappa in the body's axes."
        )
    shape = image.shape

    stays_in_file = is_file and WORLD.size > 1 and math.prod(shape) > HELD_WHOLE
    counts = np.zeros(len(phases.kappa) if phases else 1)
    slice_areas = [np.zeros(count) for count in shape]
    differences = SliceDifferences(shape, phases) if phases and sides == "auto" else None
    for start, index in image.pieces(WORLD.size if stays_in_file else 1):
        counts += count_phases(index, len(counts))
        if differences is not None:
            differences.add(index, start)
        if outside is not None:
            _add_slice_areas(slice_areas, index >= 0, start)
    core = None if outside is None else _core(slice_areas, math.prod(shape), outside, name)
    assert phases is not None  # Otherwise reading, or `_core`, has raised an error.

    description = f"{name}: {' × '.join(map(str, shape))} voxels; {volume.axes_text}"
    if crop is not None:
        description += f"; cropped to {','.join(f'{span.start}:{span.stop}' for span in box)}"
    if np.ptp(voxel_sides) > 0:
        description += f"; voxel sides {' : '.join(f'{h:g}' for h in voxel_sides)}"
    if core is not None:
        description += f"; {1 - core.share:.1%} is outside the core"
    lengths = tuple((voxel_sides * shape / (voxel_sides[0] * shape[0])).tolist())
    sides = sides if differences is None else differences.sides
    if stays_in_file:
        return ScanLayout(image, counts, phases, lengths, description, core), voxel, sides
    # One piece was all of it.
    return VoxelLayout(index, phases, lengths, description, core), voxel, sides


def _phase_reader(
    volume: scans.OrientedScan, crop: Box, names: Sequence[str], outside: str | None, name: str
) -> PhaseReader:
    """A reader of the cropped image that turns labels into phases, and refuses unknown ones."""
    shape = tuple(span.stop - span.start for span in crop)

    def read(part: Box) -> Array:
        labels = volume.read(_within(crop, part))
        index = labelling.assign(labels, names, outside)
        if index.min() == labelling.UNNAMED:
            if labels.shape != shape:  # The message must describe the whole image.
                labels = volume.read(crop)
                index = labelling.assign(labels, names, outside)
            raise labelling.unnamed_labels_error(labels, index, name)
        return index

    return PhaseReader(shape, read)


def _reader_of_values(
    volume: scans.OrientedScan, crop: Box, specs: PhaseSpecs, outside: str | None, name: str
) -> tuple[PhaseReader, Phases]:
    """For phases that are functions of the voxel's value. Each value that occurs is a phase."""
    shape, names = (
        tuple(span.stop - span.start for span in crop),
        list(map(labelling.name_of, specs)),
    )
    labels = PhaseReader(shape, lambda part: volume.read(_within(crop, part)))
    found = [np.unique(piece) for _, piece in labels.pieces(WORLD.size)]
    values = np.unique(np.concatenate(found))
    if (index := labelling.assign(values, names, outside)).min() == labelling.UNNAMED:
        whole = volume.read(crop)
        raise labelling.unnamed_labels_error(whole, labelling.assign(whole, names, outside), name)
    rows = np.where(index < 0, -1, np.arange(len(values))).astype(
        np.min_scalar_type(-len(values) - 2)
    )
    reader = PhaseReader(shape, lambda part: rows[np.searchsorted(values, labels.read(part))])
    return reader, labelling.of_values(specs, values, index, len(shape))


def _within(crop: Box, part: Box) -> Box:
    return tuple(slice(c.start + p.start, c.start + p.stop) for c, p in zip(crop, part))


def _add_slice_areas(areas: list[Array], inside: Array, start: int) -> None:
    """Add to areas[i][k] the voxels of a mask that lie in slice k across axis i.

    The mask is a slab of the image that begins at `start` along the last axis.
    """
    for axis, area in enumerate(areas):
        first = start if axis == inside.ndim - 1 else 0
        area[first : first + inside.shape[axis]] += count_by_slice(inside, axis)


def _core(areas: list[Array], voxels: int, outside: str, name: str) -> Core:
    """The sample's share of the image, and its long axes, from its `areas` in each slice."""
    share = float(areas[0].sum()) / voxels
    if not 0 < share < 1:
        raise InputError(
            f"{'No' if share else 'Every'} voxel of {name} has the label {outside}, which is to "
            "lie outside the sample. Give the label of the air round the core, or leave outside "
            "out."
        )
    along = tuple(
        k for k, area in enumerate(areas) if area.min() >= _LEAST_AREA_SHARE * area.mean()
    )
    if not along:
        raise InputError(
            f"Without the label {outside}, {name} has no axis along which its cross-section stays "
            "the same. Cut off the core's ends with crop; the pores need a label of their own."
        )
    return Core(share, along)
