"""What an HDF5 file says of a dataset's axes: by attributes, by dimension scales, or as NeXus."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from .calibration import VoxelSides, in_one_unit, is_length
from .scan import ScanRequest, shape_text

# The attributes in which FANS, ilastik, xarray and others name the axes. The first two can mean
# nothing else, so a value that makes no sense is an error.
_ORDER_ATTRIBUTES = ("permute_order", "axis_order")
_NAME_ATTRIBUTES = ("axes", "axistags", "DIMENSION_LABELS", "_ARRAY_DIMENSIONS")
_NOT_IN_SPACE = {"t": "t", "time": "t", "c": "c", "channel": "c"}


@dataclass(frozen=True)
class StatedAxis:
    letter: str
    """x, y or z; or c and t, for channels and times."""
    positions: Array | None = None
    """The coordinates of the voxels' centres, or of their faces."""
    unit: str = ""

    @property
    def step(self) -> float:
        """The mean distance from a voxel to the next, with its sign, or NaN."""
        if self.positions is None or len(self.positions) < 2:
            return math.nan
        return float(self.positions[-1] - self.positions[0]) / (len(self.positions) - 1)


def text(value: Any) -> str:
    """An attribute that is a string or a list of them, however it is stored."""
    parts = np.ravel(value).tolist()
    return " ".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)


def stated_axes(dataset: Any, nxdata: Sequence[Any], request: ScanRequest) -> list[StatedAxis]:
    """What the file says of each axis of a dataset; an empty list if it does not name them.

    Trailing axes of length 1 may be left out. `nxdata` are the file's NXdata groups.
    """
    scales = [None] * dataset.ndim
    if "DIMENSION_LIST" in dataset.attrs:
        scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    letters = _letters_in_attributes(dataset, scales, request)
    for group in nxdata:
        if any(member == dataset for member in members(group).values()):
            axes = _nexus_axes(group, dataset)
            if axes and letters in ("", "".join(axis.letter for axis in axes)):
                return axes
    return [_axis(*parts) for parts in zip(letters, scales, dataset.shape)]


def voxel_sides(axes: Sequence[StatedAxis], path: Path) -> VoxelSides:
    """The lengths that the axes' positions give, in one unit, or NaN."""
    for axis in axes:
        if axis.positions is not None and len(axis.positions) > 2:
            even = np.linspace(axis.positions[0], axis.positions[-1], len(axis.positions))
            if abs(axis.positions - even).max() > abs(axis.step) / 4:
                warn(
                    f"The positions along {axis.letter} in {path} are not evenly spaced. Their "
                    "mean step is taken as the voxel's side; resample the image if that matters."
                )
    usual = next((axis.unit for axis in axes if axis.unit), "")
    try:
        return in_one_unit([axis.step for axis in axes], [a.unit or usual for a in axes], path)
    except InputError as error:
        warn(f"{error} Without it, the voxels are taken to be cubes.")
        return VoxelSides([math.nan] * len(axes))


def _axis(letter: str, scale: Any, count: int) -> StatedAxis:
    if (
        scale is None
        or scale.dtype.kind not in "iuf"
        or scale.shape not in ((count,), (count + 1,))
    ):
        return StatedAxis(letter)
    factor = scale.parent.get(f"{scale.name}_scaling_factor", [1.0])
    positions = np.asarray(scale, dtype=float) * np.ravel(factor)[0]
    return StatedAxis(letter, positions, text(scale.attrs.get("units", "")))


def _letters_in_attributes(dataset: Any, scales: Sequence[Any], request: ScanRequest) -> str:
    attributes = [name for name in _ORDER_ATTRIBUTES + _NAME_ATTRIBUTES if name in dataset.attrs]
    stated = {name: text(dataset.attrs[name]) for name in attributes}
    if "axistags" in stated:
        stated["axistags"] = "".join(axis["key"] for axis in json.loads(stated["axistags"])["axes"])
    if scales and all(scale is not None for scale in scales):
        stated["scales"] = " ".join(PurePosixPath(scale.name).name for scale in scales)
    for name, value in stated.items():
        letters = re.sub(r"[\W_]", "", value.lower())
        unnamed = dataset.shape[len(letters) :]
        are_distinct_axes = len(set(letters) & set("xyzct")) == len(letters)
        if are_distinct_axes and len(letters) <= dataset.ndim and set(unnamed) <= {1}:
            return letters if len(letters) >= min(dataset.ndim, 3) else ""
        if name in _ORDER_ATTRIBUTES and request.axes is None:
            raise InputError(
                f"{request.path} has {name} = {value[:40]!r}, which does not name the axes of its "
                f"{shape_text(dataset.shape)} values. Give them with `axes`."
            )
    return ""


def is_nxdata(group: Any) -> bool:
    return text(group.attrs.get("NX_class", "")) == "NXdata"


def members(group: Any) -> dict[str, Any]:
    """The datasets in a group, with those that it links to. A broken link is passed over."""
    found = {name: group.get(name) for name in group}
    return {name: item for name, item in found.items() if getattr(item, "shape", None) is not None}


def default_signal(file: Any) -> Any:
    """The dataset to which the `default` attributes of a NeXus file lead, or None."""
    group, passed = file, []
    while "default" in group.attrs and group not in passed:
        passed.append(group)
        group = group.get(text(group.attrs["default"]))
        if not hasattr(group, "keys"):
            return None
    return members(group).get(text(group.attrs.get("signal", ""))) if is_nxdata(group) else None


def _nexus_axes(group: Any, dataset: Any) -> list[StatedAxis]:
    """The axes that an NXdata group states.

    There are none if no name shows a direction, or if an axis is an energy, an angle or the like.
    """
    names, fields = _nexus_axis_names(group, dataset), members(group)
    axes = [
        _axis(letter, fields.get(name), count)
        for letter, name, count in zip(_letters_of_names(names), names, dataset.shape)
    ]
    for name, axis in zip(names, axes):
        if not _letter_of(name) and axis.unit and not is_length(axis.unit):
            return []
    return axes


def _nexus_axis_names(group: Any, dataset: Any) -> list[str]:
    """The field that runs along each axis, or ".". NeXus has had three ways to say it."""
    listed = text(group.attrs.get("axes", dataset.attrs.get("axes", "")))
    names = re.findall(r"[^\s:,\[\]'\"]+", listed)
    placed = names if len(names) == dataset.ndim else ["."] * dataset.ndim
    for attribute in group.attrs:
        name, indices = attribute.removesuffix("_indices"), text(group.attrs[attribute])
        if name == attribute or not indices.isdecimal() or int(indices) >= dataset.ndim:
            continue
        # The fields that `axes` lists go before other coordinates of the same axis.
        if name in names or not _letter_of(placed[int(indices)]):
            placed = ["." if other == name else other for other in placed]
            placed[int(indices)] = name
    return placed if set(placed) != {"."} else _numbered_axis_names(group, dataset.shape)


def _numbered_axis_names(group: Any, shape: Sequence[int]) -> list[str]:
    """The oldest way: each field has `axis`, which counts from 1 at the fastest axis.

    Many writers count from the slowest instead, which the fields' lengths then show.
    """
    fields, numbered = members(group), dict[int, str]()
    for name, field in fields.items():
        number = text(field.attrs.get("axis", ""))
        is_primary = text(field.attrs.get("primary", "")) == "1"
        if number.isdecimal() and (is_primary or int(number) not in numbered):
            numbered[int(number)] = name
    slowest_first = [numbered.get(number, ".") for number in range(1, len(shape) + 1)]
    for names in (slowest_first[::-1], slowest_first):
        for spare in (0, 1):  # There is one more face than there are centres.
            if all(n == "." or fields[n].size == k + spare for n, k in zip(names, shape)):
                return names
    return ["."] * len(shape)


def _letter_of(name: str) -> str:
    """x for "x", "sample_x" or "X_axis", and so on; nothing if the name shows no direction."""
    letters = set(re.split(r"[\W_\d]+", name.lower())) & set("xyz")
    return letters.pop() if len(letters) == 1 else _NOT_IN_SPACE.get(name.lower(), "")


def _letters_of_names(names: Sequence[str]) -> str:
    """A letter for each axis. Names that show no direction share out the remaining letters."""
    letters = [_letter_of(name) for name in names]
    in_space = [k for k, letter in enumerate(letters) if letter not in ("t", "c")]
    if not set(letters) & set("xyz") or len(in_space) > 3:
        return ""
    usual = "xyz"[: len(in_space)]
    for order in (usual, usual[::-1], *permutations("xyz", len(in_space))):
        placed = dict(zip(in_space, order))
        if all(letters[k] in ("", placed[k]) for k in in_space):
            return "".join(placed.get(k, letter) for k, letter in enumerate(letters))
    return ""
