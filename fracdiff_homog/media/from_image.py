"""Layouts from images. Under MPI a large one stays in its file, and each rank reads its slab."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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
from . import phases as labelling
from .layouts import Box, Core, Shape, VoxelLayout, count_phases
from .phases import Phases, PhaseSpecs

HELD_WHOLE = 1 << 22
"""An image of up to this many voxels is simply read."""

# Along a core, no slice has less than this share of the mean area.
_LEAST_AREA_SHARE = 0.9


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
        self._source, self._all, self.core = source, counts, core
        self.phases, self.size, self.description = phases, size, description

    @cached_property
    def index(self) -> Array:  # type: ignore[override]
        return self.part(tuple(slice(0, count) for count in self.shape))

    @property
    def shape(self) -> Shape:
        return self._source.shape

    def part(self, box: Box) -> Array:
        return self.index[box] if "index" in vars(self) else self._source.read(box)

    def with_phases(self, phases: Phases) -> "ScanLayout":
        return ScanLayout(self._source, self._all, phases, self.size, self.description, self.core)

    def fractions(self, among: Array | None = None) -> Array:
        return self._of_inside(self._all) if among is None else super().fractions(among)

    def phase_at(self, y: Array) -> Array:
        """Read slab by slab. After several calls, or for very many points, keep the whole image."""
        self._asked = getattr(self, "_asked", 0) + 1
        if "index" in vars(self) or self._asked > 8 or len(y) > HELD_WHOLE // 8:
            return super().phase_at(y)
        voxel, found = self.voxel_at(y), np.empty(len(y), dtype=int)
        for start, piece in self._source.pieces(WORLD.size) if len(y) else ():
            own = (voxel[:, -1] >= start) & (voxel[:, -1] < start + piece.shape[-1])
            found[own] = piece[(*voxel[own, :-1].T, voxel[own, -1] - start)]
        return found


def image_layout(
    source: Any,
    specs: PhaseSpecs | None,
    axes: str | None,
    spacing: Sequence[float] | None,
    field: str | None,
    raw: str | None,
    crop: scans.Crop | None,
    outside: Any,
) -> VoxelLayout:
    is_file = isinstance(source, str | os.PathLike)
    name = Path(source).absolute().name if is_file else "the array"
    volume = scans.open_volume(Path(source).absolute() if is_file else source, field, raw, axes)
    box = scans.box_of(crop, volume.shape)
    if spacing is None:
        lengths = volume.spacing()
    else:
        lengths = np.array([checks.positive("each of spacing", h) for h in checks.several(spacing)])
    if len(lengths) != len(box):
        raise InputError(f"spacing must be {len(box)} positive lengths, not {lengths.tolist()}.")
    shape = tuple(span.stop - span.start for span in box)
    phases = Phases.read(specs, len(shape)) if specs else None
    names, outside = (
        phases.names if phases else (),
        None if outside is None else labelling.name_of(outside),
    )

    def read(part: Box) -> Array:
        labels = volume.read(
            tuple(slice(b.start + p.start, b.start + p.stop) for b, p in zip(box, part))
        )
        index = labelling.assign(labels, names, outside)
        if index.min() == labelling.UNNAMED:
            labels = labels if labels.shape == shape else volume.read(box)
            raise labelling.unnamed(labels, labelling.assign(labels, names, outside), name)
        return index

    image, lazy = (
        PhaseReader(shape, read),
        is_file and WORLD.size > 1 and math.prod(shape) > HELD_WHOLE,
    )
    counts, areas = np.zeros(len(names) + 1), [np.zeros(count) for count in shape]
    for start, index in image.pieces(WORLD.size if lazy else 1):
        counts += count_phases(index, len(counts))
        for axis, area in enumerate(areas) if outside is not None else ():
            others, first = tuple(set(range(len(shape))) - {axis}), start * (axis == len(shape) - 1)
            area[first : first + index.shape[axis]] += (index >= 0).sum(axis=others)
    core = None if outside is None else _core(areas, math.prod(shape), outside, name)
    assert phases is not None

    description = f"{name}: {' × '.join(map(str, shape))} voxels; {volume.axes_text}"
    if crop is not None:
        description += f"; cropped to {','.join(f'{span.start}:{span.stop}' for span in box)}"
    if np.ptp(lengths) > 0:
        description += f"; voxel sides {' : '.join(f'{h:g}' for h in lengths)}"
    if core is not None:
        description += f"; {1 - core.share:.1%} is outside the core"
    size = tuple((lengths * shape / (lengths[0] * shape[0])).tolist())
    if lazy:
        return ScanLayout(image, counts, phases, size, description, core)
    return VoxelLayout(index, phases, size, description, core)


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
