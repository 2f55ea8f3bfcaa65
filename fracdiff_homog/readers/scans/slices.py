"""A folder or a pattern of files, one for each slice, in the order of their numbers."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from ...exceptions import InputError
from .errors import as_input_errors
from .other_formats import other_format_error
from .scan import ScanRequest
from .stack import ImageStack

_NUMBER = re.compile(r"[0-9]+")


def is_folder_or_pattern(path: Path) -> bool:
    """Whether it is a folder, or a pattern and not the name of a file."""
    # os.path is used because the methods of Path raise an error on overlong names.
    is_pattern = bool(re.search(r"[*?]|\[.+\]", path.name)) and not os.path.exists(path)  # noqa: PTH110
    return is_pattern or os.path.isdir(path)  # noqa: PTH112


def numbered(source: Path, suffixes: Collection[str] | None) -> tuple[list[Path], list[Path]]:
    """The slices in order, and the other files of their kind that lie among them."""
    files = _listed(source, suffixes)
    groups = defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("*", file.name.lower())].append(file)
    series = [group for group in groups.values() if len(group) > 1]
    if len(series) > 1 or (not series and len(files) > 1):
        patterns = [_NUMBER.sub("*", group[0].name) for group in series or groups.values()]
        raise InputError(
            f"The files in {source} are not one numbered series: there are "
            f"{', '.join(patterns[:4])}. Give a pattern, in quotes, that matches only the slices, "
            "and number them in their names."
        )
    slices = _in_order(series[0], source) if series else files
    return slices, sorted(set(files) - set(slices))


def _listed(source: Path, suffixes: Collection[str] | None) -> list[Path]:
    folder, pattern = (source, "*") if source.is_dir() else (source.parent, source.name)
    try:
        names = sorted(file.name for file in folder.iterdir() if not file.is_dir())
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Check its name.") from None
    matching = [folder / n for n in names if fnmatchcase(n, pattern) and not n.startswith(".")]
    files = [
        file for file in matching if suffixes is None or file.name.lower().endswith(tuple(suffixes))
    ]
    if not files:
        for path in (source, *matching):
            if refusal := other_format_error(path):
                raise refusal
        kinds = f" Slices are {', '.join(suffixes)} files." if suffixes else ""
        raise InputError(f"There are no slices in {source}.{kinds} Check the name.")
    return files


def _in_order(files: list[Path], source: Path) -> list[Path]:
    """Sort files by the first number in their names that varies. It must rise in equal steps."""
    columns = list(zip(*([int(n) for n in _NUMBER.findall(file.name)] for file in files)))
    numbers = next((column for column in columns if len(set(column)) > 1), [0] * len(files))
    ranked = sorted(zip(numbers, files))
    step = min(second[0] - first[0] for first, second in pairwise(ranked))
    for (number, file), (following, other) in pairwise(ranked):
        if following == number:
            raise InputError(
                f"{file.name} and {other.name} in {source} are both slice {number}. If they are "
                "channels or copies, give a pattern, in quotes, that matches one of each."
            )
        if step and following - number != step:
            raise InputError(
                f"Slice {number + step} is missing from {source}: {other.name} follows "
                f"{file.name}. Copy it again, or number the slices without gaps."
            )
    return [file for _, file in ranked]


def open_slices(
    request: ScanRequest, openers: Mapping[str, Callable[[ScanRequest], ImageStack]]
) -> ImageStack:
    def opened(path: Path) -> ImageStack:
        with as_input_errors(path):
            return openers[path.suffix.lower()](replace(request, path=path, axes=None))

    files, others = numbered(request.path, openers)
    first = opened(files[0])
    if {plane.path.resolve() for plane in first.planes} == {file.resolve() for file in files}:
        stacks = [first]  # The only file, or one of an OME set, which knows the others.
    else:
        stacks = []
        for file in files:
            stacks.append(opened(file))
            if len(stacks[-1].planes) > 1:
                raise InputError(
                    f"{file} is a stack itself, and no slice of {request.path}. Name that file, "
                    "or give a pattern that matches only slices."
                )
    # The slices have the same warnings, so only those of the first that has any are kept.
    cautions = list(next((stack.cautions for stack in stacks if stack.cautions), []))
    for other in others:
        if (
            other.suffix == files[0].suffix
            and opened(other).planes[0].shape == first.planes[0].shape
        ):
            raise InputError(
                f"{other.name} in {request.path} has the size of the slices, but is not named like "
                f"{files[0].name}. Rename it, or give a pattern that leaves it out."
            )
        cautions.append(f"{other} is left out: it is not like the slices.")
    return replace(first, planes=[p for stack in stacks for p in stack.planes], cautions=cautions)
