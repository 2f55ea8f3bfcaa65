"""Boundary conditions on a mesh: fixed nodes, films, reservoirs and the loads of fluxes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import anywhere, largest, together, total, warn
from ..plumbing.types import Array
from ..problem.data import Dirichlet, Flux, Reservoir, Transfer, is_zero, varies_in_time
from .forms import Material
from .sides import Side


@dataclass(frozen=True)
class Load:
    """A source or a flux: `assemble(name, f)` or `assemble(name, f, t)` gives a part's vector."""

    name: str
    datum: Any
    assemble: Callable[..., Array]
    side: str | None = None


@dataclass(frozen=True)
class Fixed:
    """The nodes with Dirichlet values, among those that this rank owns."""

    mask: Array
    values: Callable[[float], Array] | None = None
    """t ↦ g on all owned nodes, 0 off the mask. None if g is 0."""
    varies: bool = False
    shares: Mapping[str, Array] = field(default_factory=dict)
    """For each side, how much of each fixed node is its own: 1, or less where sides meet."""


@dataclass(frozen=True)
class Film:
    """A side with a transfer coefficient h."""

    matrix: Any
    """This rank's part of ⟨h u, v⟩."""
    draw: Array
    """⟨h, v⟩."""


@dataclass(frozen=True)
class Bath:
    """The nodes of a side that all have the value of its reservoir."""

    mask: Array
    reservoir: Reservoir


@dataclass(frozen=True)
class Boundary:
    fixed: Fixed
    sides: Mapping[str, Any] = field(default_factory=dict)
    """The condition of each side that has curves."""
    loads: Sequence[Load] = ()
    films: Mapping[str, Film] = field(default_factory=dict)
    baths: Mapping[str, Bath] = field(default_factory=dict)
    unbounded: Sequence[str] = ()
    """The sides that meet another with a different value, so that an infinite flux passes."""


def apply(
    space: Space, sides: Sequence[Side], coordinates: str, times: Sequence[float], huge: float
) -> Boundary:
    """Values that vary are compared where sides meet at these `times`. Collective.

    No transfer coefficient counts for more than `huge`.
    """
    held, loads, films, baths = [], [], {}, {}
    for side in sides:
        if _acts_as_value(space, side, huge):
            side = replace(side, condition=Dirichlet(side.condition.value))
        condition = side.condition
        if not anywhere(space.comm, side.active.any()):
            if not is_zero(condition.value):
                warn(
                    f"Nothing conducts through {side.words}, so its condition has no effect.",
                    space.comm,
                )
        elif isinstance(condition, Dirichlet):
            held.append(side)
        elif isinstance(condition, Reservoir):
            baths[side.key] = Bath(facets.nodes_on(space, side.active)[: space.owned], condition)
        elif isinstance(condition, Flux):
            if not is_zero(condition.value):
                assemble = _inflow(space, _open_rule(space, side, coordinates))
                loads.append(Load(f"the flux on {side.words}", condition.value, assemble, side.key))
        elif (rule := _film_rule(space, side, condition, coordinates, huge)) is not None:
            assemble = _inflow(space, rule)
            matrix = ((rule.basis * rule.ds).tocsr() @ rule.basis.T).tocsr()
            films[side.key] = Film(matrix, assemble("", 1.0))
            loads.append(
                Load(f"the value beyond {side.words}", condition.value, assemble, side.key)
            )
    fixed, unbounded = _fixed(space, held, coordinates, times)
    _require_apart(space, baths, fixed)
    conditions = {side.key: side.condition for side in sides}
    return Boundary(fixed, conditions, loads, films, baths, unbounded)


def huge_transfer(space: Space, material: Material, earliest: float) -> float:
    """The transfer coefficient from which a side has its outside value, from t^α = `earliest` on.

    Rounding spoils a solve from a Biot number hL/κ of about 1e9. Before that, the surface resists
    less than 1e-8 of what the body does, and 1e-5 of what the first front has crossed.
    """
    length = np.ptp(space.bounds, axis=0).max()
    depth = np.sqrt((material.diffusivity or (0.0, 0.0))[0] * earliest)
    return float(material.largest_kappa * max(1e8 / length, 1e5 / depth)) if depth else np.inf


def _acts_as_value(space: Space, side: Side, huge: float) -> bool:
    """Whether a side has a huge transfer everywhere, and a value that is constant in time."""
    if not isinstance(transfer := side.condition, Transfer) or varies_in_time(transfer.value):
        return False
    points = facets.FacetRule.on(space, side.active).points
    with together(space.comm):
        h = callables.sample(f"the transfer on {side.words}", transfer.coefficient, points)
    return not anywhere(space.comm, (h < huge).any())


def _fixed(
    space: Space, sides: Sequence[Side], coordinates: str, times: Sequence[float]
) -> tuple[Fixed, list[str]]:
    masks = [facets.nodes_on(space, side.active)[: space.owned] for side in sides]
    meeting = np.sum([np.zeros(space.owned, dtype=int), *masks], axis=0)
    mask = meeting > 0
    shares = np.array([own[mask] for own in masks], dtype=float)
    if anywhere(space.comm, (meeting > 1).any()):
        corners = space.with_ghosts(meeting) > 1
        for share, side in zip(shares, sides):
            near = side.active & corners[space.dofmap].any(axis=1)[:, None]
            rule = facets.FacetRule.on(space, near, coordinates)
            areas = space.summed(rule.squares)[: space.owned]
            share *= np.where(meeting > 1, areas, 1.0)[mask]
        shares /= shares.sum(axis=0)
    fixed = Fixed(mask, shares={side.key: share for side, share in zip(sides, shares)})
    if all(is_zero(side.condition.value) for side in sides):
        return fixed, []
    varies = [varies_in_time(side.condition.value) for side in sides]

    def on_side(k: int, nodes: Array, t: float) -> Array:
        name, datum = f"the value on {sides[k].words}", sides[k].condition.value
        return callables.sample(name, datum, space.points[nodes], *[t] * varies[k])

    owner = np.full(space.owned, -1)
    for k, own in enumerate(masks):
        owner[own] = k
    owned_by = [np.flatnonzero(owner == k) for k in range(len(sides))]

    @lru_cache(maxsize=1)
    def at(t: float) -> Array:
        g = np.zeros(space.owned)
        with together(space.comm):
            for k, nodes in enumerate(owned_by):
                g[nodes] = on_side(k, nodes, t)
        return g

    jumps = np.zeros(len(sides))
    for t in times if any(varies) else times[:1]:
        g = at(t)
        slack = 1e-6 * largest(space.comm, g)
        with together(space.comm):
            for k, own in enumerate(masks):
                nodes = np.flatnonzero(own & (owner != k))
                apart = nodes[np.abs(on_side(k, nodes, t) - g[nodes]) > slack]
                jumps[k] += len(apart)
                jumps[owner[apart]] += 1
    unbounded = [side.key for side, count in zip(sides, total(space.comm, jumps)) if count]
    return replace(fixed, values=at, varies=any(varies)), unbounded


def _require_apart(space: Space, baths: Mapping[str, Bath], fixed: Fixed) -> None:
    taken = fixed.mask
    for key, bath in baths.items():
        if anywhere(space.comm, (bath.mask & taken).any()):
            raise InputError(
                f"The reservoir on {key} touches a side that has a value or another reservoir, so "
                "an infinite flux would pass between them. Close the sides between, as with "
                "rest = { flux = 0 }; a side that is not named has the value 0."
            )
        taken = taken | bath.mask


def _open_rule(space: Space, side: Side, coordinates: str) -> facets.FacetRule:
    """Scaled so that what is meant for the whole side passes by its open part."""
    rule = facets.FacetRule.on(space, side.active, coordinates)
    if not anywhere(space.comm, (side.facets != side.active).any()):
        return rule
    areas = [facets.FacetRule.on(space, side.facets, coordinates).ds.sum(), rule.ds.sum()]
    return replace(rule, ds=rule.ds * np.divide(*total(space.comm, np.array(areas))))


def _film_rule(
    space: Space, side: Side, transfer: Transfer, coordinates: str, huge: float
) -> facets.FacetRule | None:
    """The rule for h ds, unless h is 0 everywhere."""
    rule, name = _open_rule(space, side, coordinates), f"the transfer on {side.words}"
    with together(space.comm):
        h = callables.sample(name, transfer.coefficient, rule.points)
        if (h < 0).any():
            raise InputError(f"In places, {name} is negative. It must be 0 or more.")
    return (
        replace(rule, ds=rule.ds * np.minimum(h, huge)) if anywhere(space.comm, h.any()) else None
    )


def _inflow(space: Space, rule: facets.FacetRule) -> Callable[..., Array]:
    """⟨g, v⟩."""

    def assemble(name: str, g: Any, *time: float) -> Array:
        with together(space.comm):
            values = callables.sample(name, g, rule.points, *time)
        return space.summed(rule.basis @ (rule.ds * values))[: space.owned]

    return assemble
