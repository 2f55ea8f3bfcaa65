"""The nodes that have Dirichlet values, and which side each belongs to where sides meet."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..fractional.inputs import Input
from ..meshes import facets
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import anywhere, largest, together, total
from ..plumbing.types import Array
from ..problem.data import TimeSplit, is_zero, varies_in_time
from .loads import InputCache
from .sides import Side


@dataclass(frozen=True)
class SideValue:
    """u = `value` on the `facets` of a side."""

    side: Side
    facets: Array
    value: Any

    @property
    def name(self) -> str:
        return f"the value on {self.side.words}"

    def at(self, points: Array, t: float) -> Array:
        time = [t] if varies_in_time(self.value) else []
        return callables.sample(self.name, self.value, points, *time)


@dataclass(frozen=True)
class SeparatedValues:
    """g = `steady` + Σ g_i(t) h_i, on the fixed nodes."""

    steady: Array
    inputs: Sequence[tuple[Input, Array]]


@dataclass(frozen=True)
class FixedNodes:
    """Those among the nodes that this rank owns."""

    mask: Array
    values: Callable[[float], Array] | None = None
    """t ↦ g on all owned nodes, 0 off the mask. None if g is 0."""
    varies: bool = False
    shares: Mapping[str, Array] = field(default_factory=dict)
    """For each side, how much of each fixed node is its own: 1, or less where sides meet."""
    unbounded: Sequence[str] = ()
    """The sides that meet another with a different value, so that an infinite flux passes."""
    separated: SeparatedValues | None = None
    """Given if g varies, and separates."""

    def with_steady_part_as_input(self) -> "FixedNodes":
        """The same values, with the constant 1 as one more g_i(t).

        With decay even a constant value has a derivative, and so acts through M as inputs do.
        """
        if self.values is None or (self.varies and self.separated is None):
            return self
        old = self.separated or SeparatedValues(self.values(0.0)[self.mask], [])
        one = Input(np.ones_like, lambda end: np.empty(0), is_table=True)
        separated = SeparatedValues(0 * old.steady, [*old.inputs, (one, old.steady)])
        return replace(self, varies=True, separated=separated)


def fix_sides(
    space: Space,
    sides: Sequence[SideValue],
    coordinates: str,
    times: Sequence[float],
    inputs: InputCache,
) -> FixedNodes:
    """Where sides meet, the last one's value holds. Theirs are compared at `times`. Collective."""
    masks = [facets.nodes_on(space, side.facets)[: space.owned] for side in sides]
    meeting = np.sum([np.zeros(space.owned, dtype=int), *masks], axis=0)
    shares = _shares(space, sides, masks, meeting, coordinates)
    if all(is_zero(side.value) for side in sides):
        return FixedNodes(meeting > 0, shares=shares)
    owner = np.full(space.owned, -1)
    for k, mask in enumerate(masks):
        owner[mask] = k
    owned_by = [np.flatnonzero(owner == k) for k in range(len(sides))]

    @lru_cache(maxsize=1)
    def values(t: float) -> Array:
        g = np.zeros(space.owned)
        with together(space.comm):
            for side, nodes in zip(sides, owned_by):
                g[nodes] = side.at(space.points[nodes], t)
        return g

    varies, jumps = any(varies_in_time(side.value) for side in sides), np.zeros(len(sides))
    separated = _separated(space, sides, owner, inputs) if varies else None
    for t in times if varies else times[:1]:
        g = values(t)
        slack = 1e-6 * largest(space.comm, g)
        with together(space.comm):
            for k, side in enumerate(sides):
                shared = np.flatnonzero(masks[k] & (owner != k))
                differing = shared[np.abs(side.at(space.points[shared], t) - g[shared]) > slack]
                jumps[k] += len(differing)
                jumps[owner[differing]] += 1
    unbounded = [each.side.key for each, count in zip(sides, total(space.comm, jumps)) if count]
    return FixedNodes(meeting > 0, values, varies, shares, unbounded, separated)


def _separated(
    space: Space, sides: Sequence[SideValue], owner: Array, inputs: InputCache
) -> SeparatedValues | None:
    splits = [TimeSplit.of(side.name, side.value) for side in sides]
    if any(split.general is not None for split in splits):
        return None
    points, owner = space.points[: space.owned][owner >= 0], owner[owner >= 0]

    def on_side(k: int, f: Any) -> Array:
        h = np.zeros(len(owner))
        with together(space.comm):
            h[owner == k] = callables.sample(sides[k].name, f, points[owner == k])
        return h

    steady, shapes = np.zeros(len(owner)), dict[Input, Array]()
    for k, split in enumerate(splits):
        for factor, f in split.steady:
            steady += factor * on_side(k, f)
        for g, f in split.products:  # Sides with the same g(t) share one input.
            signal = inputs(sides[k].name, g)
            shapes[signal] = shapes.get(signal, 0.0) + on_side(k, f)
    return SeparatedValues(steady, list(shapes.items()))


def _shares(
    space: Space, sides: Sequence[SideValue], masks: list[Array], meeting: Array, coordinates: str
) -> dict[str, Array]:
    """A node on several sides is shared among them in proportion to ∫ φ_i² ds."""
    fixed = meeting > 0
    shares = np.array([mask[fixed] for mask in masks], dtype=float)
    if anywhere(space.comm, (meeting > 1).any()):
        at_corner = (space.with_ghosts(meeting) > 1).take(space.dofmap.T).any(axis=0)
        for share, side in zip(shares, sides):
            near = side.facets & at_corner[:, None]
            areas = space.summed(facets.FacetRule.on(space, near, coordinates).squares)
            share *= np.where(meeting > 1, areas[: space.owned], 1.0)[fixed]
        shares /= shares.sum(axis=0)
    return {each.side.key: share for each, share in zip(sides, shares)}
