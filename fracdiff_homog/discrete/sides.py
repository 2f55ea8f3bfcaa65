"""The sides of a domain that boundary conditions hold on, and their facets on a mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import anywhere, together
from ..plumbing.types import Array
from ..problem import Box, Dirichlet, Problem
from ..problem.data import Condition
from ..problem.data_checks import REST, side_name
from .coefficients import Coefficients


@dataclass(frozen=True)
class Side:
    key: str
    """Its name in those of the curves."""
    words: str
    """Its name in messages."""
    names: tuple[str, ...] = ()
    """The domain's named sides that it covers."""
    marker: Callable[[Array], Any] | None = None
    """The user's function that is true on it, if it has no names."""
    is_remainder: bool = False
    """Whether it only takes the facets that the other sides leave, which may be none."""


@dataclass(frozen=True)
class SideFacets:
    """Masks of shape (cells, facets of a cell)."""

    whole: Array
    conducting: Array
    """Those through which anything can flow."""


def conditions_of(problem: Problem) -> list[tuple[Side, Condition]]:
    """Each side with its condition. The remainder comes first, so that others win at corners."""
    given, names = dict(problem.boundary), list(problem.domain.side_names)
    if problem.has_axis:
        given.pop("x1_min", None)
        names.remove("x1_min")
    unnamed = tuple(name for name in names if name not in given)
    keys = {REST: unnamed}
    if isinstance(problem.domain, Box) and REST not in given:  # Each face has curves of its own.
        keys = {name: (name,) for name in unnamed}
    remainder = given.get(REST, Dirichlet())
    sides: list[tuple[Side, Condition]] = [
        (Side(key, "the rest of the boundary", covered, is_remainder=True), remainder)
        for key, covered in keys.items()
    ]
    taken = {*problem.domain.side_names, REST}
    for number, (place, condition) in enumerate(given.items(), 1):
        if callable(place):
            key = getattr(place, "__name__", "")
            key = key if key.isidentifier() and key not in taken else f"side{number}"
            taken.add(key)
            sides.append((Side(key, side_name(place), marker=place), condition))
        elif place != REST:
            sides.append((Side(place, place, (place,)), condition))
    return sides


def locate(
    sides: Sequence[Side],
    space: Space,
    coefficients: Coefficients,
    exterior: Array,
    named: Mapping[str, Array],
) -> dict[Side, SideFacets]:
    """The facets of each side that has any, among the `exterior` ones, in order. Collective."""
    masks: dict[Side, Array] = {}
    for side in sides:
        if side.is_remainder:
            continue
        mask = exterior & (
            named[side.key] if side.marker is None else _marked(space, side, exterior)
        )
        if not anywhere(space.comm, mask.any()):
            raise InputError(f"No facet of the mesh lies on {side.words}. Name another side.")
        for other, theirs in masks.items():
            if anywhere(space.comm, (mask & theirs).any()):
                raise InputError(
                    f"{other.words} and {side.words} overlap. Give each facet one condition."
                )
        masks[side] = mask
    left = exterior & ~np.any([np.zeros_like(exterior), *masks.values()], axis=0)
    for side in sides:
        if side.is_remainder:
            mask = left if side.key == REST else left & named[side.key]
            if anywhere(space.comm, mask.any()):
                masks[side] = mask
    return {
        side: SideFacets(masks[side], _conducting(space, coefficients, masks[side]))
        for side in sides
        if side in masks
    }


def _marked(space: Space, side: Side, exterior: Array) -> Array:
    """The facets at all of whose vertices the side's marker is true."""
    mesh = space.geometry
    vertices, flags = np.unique(mesh.facet_corners(exterior)), np.zeros(len(mesh.points), bool)
    with together(space.comm):
        flags[vertices] = callables.sample(side.words, side.marker, mesh.points[vertices]) != 0
    return mesh.facets_where(flags)


def _conducting(space: Space, coefficients: Coefficients, mask: Array) -> Array:
    """The facets of open cells, with n·κn > 0."""
    open_cells, span = coefficients.open_cells, coefficients.span
    conducting = mask.copy() if open_cells is None else mask & open_cells[:, None]
    if span is not None:
        span = span if span.ndim == 2 else span[np.nonzero(conducting)[0]]
        along = facets.normals(space, conducting)[:, None] @ span
        conducting[conducting] = np.linalg.norm(along[:, 0], axis=1) > 1e-8
    return conducting
