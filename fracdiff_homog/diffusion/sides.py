"""Which facets of a mesh each boundary condition holds on, and what its curves are called."""

from collections.abc import Iterator, Mapping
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
from ..problem.problem import REST, side_name
from .forms import Material


@dataclass(frozen=True)
class Side:
    key: str
    """Its name in those of the curves."""
    words: str
    """Its name in messages."""
    condition: Condition
    facets: Array
    active: Array
    """The facets through which anything can flow."""


def sides_of(
    problem: Problem, space: Space, material: Material, exterior: Array, named: Mapping[str, Array]
) -> list[Side]:
    """The rest comes first, so that named sides win at corners. Collective."""
    conditions = dict(problem.boundary)
    if problem.has_axis:
        conditions.pop("x1_min", None)
        exterior = exterior & ~facets.box_sides(space)["x1_min"]
    given = list(_given(space, conditions, exterior, named))
    rest = exterior & ~np.any([np.zeros_like(exterior), *(mask for *_, mask in given)], axis=0)
    others = {REST: rest}
    if isinstance(problem.domain, Box) and REST not in conditions:
        others = {name: mask & rest for name, mask in named.items()}
    unnamed = [
        (key, "the rest of the boundary", conditions.get(REST, Dirichlet()), mask)
        for key, mask in others.items()
        if anywhere(space.comm, mask.any())
    ]
    return [Side(*part, _conducting(space, material, part[-1])) for part in unnamed + given]


def _given(
    space: Space, conditions: Mapping[Any, Condition], exterior: Array, named: Mapping[str, Array]
) -> Iterator[tuple[str, str, Condition, Array]]:
    taken: dict[str, tuple[str, Array]] = {}
    for number, (side, condition) in enumerate(conditions.items(), 1):
        if side == REST:
            continue
        words = side_name(side)
        mask = _marked(space, side, exterior) if callable(side) else named[side] & exterior
        if not anywhere(space.comm, mask.any()):
            raise InputError(f"No facet of the mesh lies on {words}. Name another side.")
        for other, theirs in taken.values():
            if anywhere(space.comm, (mask & theirs).any()):
                raise InputError(f"{other} and {words} overlap. Give each facet one condition.")
        key = getattr(side, "__name__", "") if callable(side) else side
        if callable(side) and (not key.isidentifier() or key in (*taken, *named, REST)):
            key = f"side{number}"
        taken[key] = words, mask
        yield key, words, condition, mask


def _marked(space: Space, marker: Any, exterior: Array) -> Array:
    """The facets of the boundary at all of whose vertices `marker` is true."""
    mesh = space.geometry
    vertices, flags = np.unique(mesh.facet_corners(exterior)), np.zeros(len(mesh.points), bool)
    with together(space.comm):
        flags[vertices] = callables.sample(side_name(marker), marker, mesh.points[vertices]) != 0
    return exterior & mesh.facets_where(flags)


def _conducting(space: Space, material: Material, mask: Array) -> Array:
    """The facets of open cells, with n·κn > 0."""
    active = mask.copy() if material.open_cells is None else mask & material.open_cells[:, None]
    if (span := material.span) is not None:
        span = span if span.ndim == 2 else span[np.nonzero(active)[0]]
        along = facets.normals(space, active)[:, None] @ span
        active[active] = np.linalg.norm(along[:, 0], axis=1) > 1e-8
    return active
