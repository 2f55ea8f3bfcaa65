"""The voxel's sides: converting their units, and recognizing defaults that nobody measured.

Most pictures carry a resolution for printing, such as 72 dots per inch. Programs that stack them
(ImageJ, Bio-Formats, ITK) take it for the pixel's size, and leave the depth at its default of 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from ...exceptions import InputError
from ...plumbing.parallel import warn

_INCH = 0.0254
_METRES = {
    **dict.fromkeys(["m", "meter", "metre"], 1.0),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e-2),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e-3),
    **dict.fromkeys(["um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1e-6),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-9),
    **dict.fromkeys(["å", "\\u00c5", "\\u212b", "angstrom"], 1e-10),
    **dict.fromkeys(["in", "inch", "inche"], _INCH),
    "pm": 1e-12,
}

_PRINT_RESOLUTIONS = (72, 96, 150, 300, 600)
"""Dots per inch whose pixels have no round size in any unit, so that nobody measured them."""
_INCH_IN_USUAL_UNITS = (1, 2.54, 25.4, 25_400)
_PRINT_ROUNDING = 3e-4
"""PNG and BMP hold whole dots per metre, which makes 72 dpi 2834 or 2835."""

_LONGEST_VOXEL = 25
"""ImageJ omits a depth of 1. If that would make a voxel longer or flatter than this ratio, the
depth was never set. Confocal stacks, whose voxels are the longest, reach about 20."""


@dataclass(frozen=True)
class VoxelSides:
    """A voxel's length along each stored axis, or NaN."""

    lengths: Sequence[float]
    unit: str | None = ""
    """It is empty if the file names none, and None if the lengths tell only the voxel's shape."""

    def along(self, axes: slice) -> Self:
        return replace(self, lengths=self.lengths[axes])

    @property
    def metres(self) -> float | None:
        """The length of the unit, if that is known."""
        return _METRES.get(_unit_name(self.unit or ""))


UNKNOWN_SIDES = VoxelSides([math.nan] * 3)


def _unit_name(unit: str) -> str:
    return unit.strip().casefold().removesuffix("s")


def is_length(unit: str) -> bool:
    return _unit_name(unit) in _METRES


def in_one_unit(lengths: Sequence[float], units: Sequence[str], path: Path) -> VoxelSides:
    """Lengths that each have a unit, converted to the last one's."""
    names = [_unit_name(unit) for unit in units]
    if len(set(names)) == 1:
        return VoxelSides(list(lengths), units[-1])
    if len(names) != len(lengths) or not set(names) <= _METRES.keys():
        raise InputError(
            f"The voxel's sides in {path} have the units {', '.join(map(repr, units))}, which "
            "cannot be compared. Give the sides with `spacing`."
        )
    factors = [_METRES[name] / _METRES[names[-1]] for name in names]
    return VoxelSides([length * factor for length, factor in zip(lengths, factors)], units[-1])


def pixel_sides(across: float, down: float) -> VoxelSides:
    """The lengths along pages, rows and columns, from dots per length.

    A resolution tells only the pixel's shape, and NaN stands for a length that is not known. Pixels
    within 1% of square tell nothing, since programs round the two resolutions differently.
    """
    if not (across > 0 and down > 0) or math.isclose(across, down, rel_tol=0.01):
        return UNKNOWN_SIDES
    return VoxelSides([math.nan, across / down, 1.0], None)


def print_resolution(sides: Sequence[float]) -> int | None:
    """The dots per inch, if these are the sides of a printed pixel and a default depth of 1."""
    pixel = [side for side in sides if side != 1]
    if len(sides) != 3 or len(pixel) != 2:
        return None
    for dpi in _PRINT_RESOLUTIONS:
        for inch in _INCH_IN_USUAL_UNITS:
            if all(math.isclose(side, inch / dpi, rel_tol=_PRINT_ROUNDING) for side in pixel):
                return dpi
    return None


def imagej_sides(
    header: Mapping[str, Any], resolution: tuple[float, float], slices: int, path: Path
) -> VoxelSides:
    """The lengths along pages, rows and columns. ImageJ writes `spacing` unless it is 1."""
    across, down = resolution
    if not {"unit", "spacing"} & header.keys() or not (across > 0 and down > 0):
        return pixel_sides(across, down)
    unit = str(header.get("unit", ""))
    units = [str(header.get("zunit", unit)), str(header.get("yunit", unit)), unit]
    depth = float(header.get("spacing", 1))
    if depth == 1 and all(_METRES.get(_unit_name(name)) == _INCH for name in units):
        return pixel_sides(across, down)
    if slices == 1:
        pixel = in_one_unit([1 / down, 1 / across], units[1:], path)
        return replace(pixel, lengths=[math.nan, *pixel.lengths])

    voxel = in_one_unit([depth, 1 / down, 1 / across], units, path)
    sides = voxel.lengths
    elongation = sides[0] / sides[2]
    if "spacing" in header or math.isclose(elongation, 1, rel_tol=1e-5) or print_resolution(sides):
        return voxel
    found = f"{path} has pixels of {sides[2]:g} {unit} and no depth"
    if 1 / _LONGEST_VOXEL < elongation < _LONGEST_VOXEL:
        warn(
            f"{found}, which to ImageJ means 1 {units[0]}. If the voxels are cubes, set `spacing` "
            "to [1, 1, 1]."
        )
        return voxel
    warn(f"{found}. It is taken to be the pixel's width; give `spacing` if it is not.")
    return replace(voxel, lengths=[sides[2], *sides[1:]])
