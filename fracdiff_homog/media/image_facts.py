"""What is known of an image beyond its voxels: their size, and how a forecast is to use it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..readers import scans

TENSORS = ("estimate", "fv", "q1")
VOXELS = "voxel"


@dataclass(frozen=True)
class VoxelSize:
    sides: tuple[float, ...]
    unit: str
    """Metres, as "m"; `VOXELS` if the side along x1 is the unit; or empty if it is the user's, or
    the file names none."""
    is_given: bool = False
    """Whether the user gave it, so that it is in the units of the problem."""


@dataclass(frozen=True)
class ImageFacts:
    voxel: VoxelSize
    tensor: str | None
    """Which κ* a homogenized solve takes, if the user has chosen one of `TENSORS`."""
    has_stated_axes: bool
    has_stated_sides: bool
    subvolumes: bool = False
    """Whether a forecast's error bar is to have the scatter between samples."""


def voxel_size(
    volume: scans.OrientedScan,
    spacing: Sequence[float] | None,
    size: float | Sequence[float] | None,
) -> tuple[list[float], VoxelSize]:
    """The voxel's sides in any unit, and its size: as the user gave them, or else as the file does.

    `spacing` gives only the ratios of the sides. One `size` is then that along x1.
    """
    dim = len(volume.shape)
    ratios = None if spacing is None else _lengths("spacing", spacing, (dim,))
    if size is not None:
        sides = _lengths("voxel_size", size, (1, dim))
        if len(sides) < dim:
            if ratios is None and np.ptp(stated := volume.voxel_sides().lengths) > 0:
                shown = " : ".join(f"{side:g}" for side in stated)
                warn(
                    "voxel_size makes the voxels cubes, though the file gives their sides as "
                    f"{shown}. To keep that, give {dim} lengths."
                )
            shape = ratios or [1.0] * dim
            sides = [sides[0] * ratio / shape[0] for ratio in shape]
        elif ratios is not None and np.ptp(np.log(np.divide(sides, ratios))) > 1e-3:
            raise InputError("voxel_size and spacing give the voxel two shapes. Remove spacing.")
        return sides, VoxelSize(tuple(sides), "", is_given=True)
    if ratios is None:
        found = volume.voxel_sides()
        ratios = list(found.lengths)
        if found.unit is not None:
            factor, unit = (1.0, "") if found.metres is None else (found.metres, "m")
            return ratios, VoxelSize(tuple(side * factor for side in ratios), unit)
    return ratios, VoxelSize(tuple(side / ratios[0] for side in ratios), VOXELS)


def _lengths(name: str, given: float | Sequence[float], counts: tuple[int, ...]) -> list[float]:
    lengths = [checks.positive(f"each of {name}", each) for each in checks.several(given)]
    if len(lengths) not in counts:
        wanted = " or ".join(map(str, dict.fromkeys(counts)))
        raise InputError(f"{name} must be {wanted} positive lengths, not {lengths}.")
    return lengths


def axis_order(along: int | Sequence[int] | None, dim: int) -> list[int]:
    """The image's axes, from 0, with those that the body runs `along` first."""
    given = [] if along is None else checks.several(along)
    first = [int(checks.choice("each of along", axis, range(1, dim + 1))) - 1 for axis in given]
    if len(set(first)) < len(first):
        raise InputError(
            f"along names an axis twice: {list(given)}. Give one for each of the body's."
        )
    return first + [axis for axis in range(dim) if axis not in first]
