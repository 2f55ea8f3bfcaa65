"""Boundary conditions on a mesh: which nodes are fixed, at what values, and the loads of fluxes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import callables
from .._types import Array
from ..exceptions import InputError
from ..meshes import facets
from ..meshes.space import Space
from ..parallel import anywhere, together, total, warn
from ..problem.data import Dirichlet, Flux, is_zero, varies_in_time
from ..problem.problem import REST, side_name
from .forms import Material


@dataclass(frozen=True)
class Load:
    """A source or a flux: `assemble(name, f)` or `assemble(name, f, t)` gives a part's vector."""

    name: str
    datum: Any
    assemble: Callable[..., Array]


@dataclass(frozen=True)
class Fixed:
    """The nodes with Dirichlet values, among those that this rank owns."""

    mask: Array
    values: Callable[[float], Array] | None = None
    """t ↦ g on all owned nodes, 0 off the mask. None if g is 0."""
    varies: bool = False


def apply(
    space: Space,
    material: Material,
    conditions: Mapping[Any, Dirichlet | Flux],
    exterior: Array,
    sides: Mapping[str, Array],
) -> tuple[Fixed, list[Load]]:
    values: list[tuple[str, Any]] = []
    owner, fluxes = np.full(space.owned, -1), []
    for name, condition, mask in _parts(space, conditions, exterior, sides):
        active = _conducting(space, material, mask)
        if not anywhere(space.comm, active.any()):
            if not is_zero(condition.value) and anywhere(space.comm, mask.any()):
                warn(
                    f"Nothing conducts through {name}, so its condition has no effect.", space.comm
                )
        elif isinstance(condition, Dirichlet):
            owner[facets.nodes_on(space, active)[: space.owned]] = len(values)
            values.append((f"the value on {name}", condition.value))
        elif not is_zero(condition.value):
            fluxes.append(
                Load(f"the flux on {name}", condition.value, _inflow(space, mask, active))
            )
    if all(is_zero(datum) for _, datum in values):
        return Fixed(owner >= 0), fluxes
    nodes = [np.flatnonzero(owner == k) for k in range(len(values))]
    varies = [varies_in_time(datum) for _, datum in values]

    def at(t: float) -> Array:
        g = np.zeros(space.owned)
        with together(space.comm):
            for (name, datum), own, timed in zip(values, nodes, varies):
                g[own] = callables.sample(name, datum, space.points[own], *[t] * timed)
        return g

    return Fixed(owner >= 0, at, any(varies)), fluxes


def _parts(
    space: Space, conditions: Mapping[Any, Any], exterior: Array, sides: Mapping[str, Array]
) -> Iterator[tuple[str, Any, Array]]:
    """Each condition with its facets. The rest comes first, so that named sides win at corners."""
    named: list[tuple[str, Any, Array]] = []
    rest = exterior.copy()
    for side, condition in conditions.items():
        if side == REST:
            continue
        name, mask = (
            side_name(side),
            _marked(space, side, exterior) if callable(side) else sides[side],
        )
        if not anywhere(space.comm, mask.any()):
            raise InputError(f"No facet of the mesh lies on {name}. Name another side.")
        for other, _, taken in named:
            if anywhere(space.comm, (mask & taken).any()):
                raise InputError(f"{other} and {name} overlap. Give each facet one condition.")
        named.append((name, condition, mask))
        rest &= ~mask
    yield "the rest of the boundary", conditions.get(REST, Dirichlet()), rest
    yield from named


def _marked(space: Space, marker: Any, exterior: Array) -> Array:
    """The facets of the boundary at all of whose vertices `marker` is true."""
    mesh = space.geometry
    vertices, flags = np.unique(mesh.facet_corners(exterior)), np.zeros(len(mesh.points), bool)
    with together(space.comm):
        flags[vertices] = callables.sample(side_name(marker), marker, mesh.points[vertices]) != 0
    return exterior & mesh.facets_where(flags)


def _conducting(space: Space, material: Material, mask: Array) -> Array:
    """The facets through which anything can flow: those of open cells, with n·κn > 0."""
    active = mask.copy() if material.open_cells is None else mask & material.open_cells[:, None]
    if material.span is not None:
        active[active] = (
            np.linalg.norm(facets.normals(space, active) @ material.span, axis=1) > 1e-8
        )
    return active


def _inflow(space: Space, side: Array, active: Array) -> Callable[..., Array]:
    """⟨g, v⟩, with g scaled so that what is meant for the whole side enters by its open part."""
    rule = facets.FacetRule.on(space, active)
    scale = 1.0
    if anywhere(space.comm, (side != active).any()):
        areas = np.array([facets.FacetRule.on(space, side).load.sum(), rule.load.sum()])
        scale = np.divide(*total(space.comm, areas))

    def assemble(name: str, g: Any, *time: float) -> Array:
        with together(space.comm):
            values = callables.sample(name, g, rule.points, *time)
        return scale * space.summed(rule.load @ values)[: space.owned]

    return assemble
