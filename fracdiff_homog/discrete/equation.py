"""What `discretize`, the engines and error control ask of an equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.facets import box_sides
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import Comm, anywhere, together
from ..plumbing.types import Array, Cells
from ..problem import Problem
from ..problem.domains import Domain
from ..problem.meshers import Resolution
from .assembly import Assembly, DataTimes
from .coefficients import Coefficients
from .setup import Setup
from .sides import Side, locate
from .term import Term, Trait


@dataclass(frozen=True)
class MediumScales:
    """What the coefficients ask of a grid on a box. Each field has an entry for each axis."""

    widths: Array
    """The width of the coarsest elements, away from fronts."""
    first_level: int
    """Into how many each of those is split on the first grid that resolves the medium."""
    diffusivity: Array
    """The least κ/c. In a time t, a front spreads at least √(t^α κ/c)."""
    interfaces: list[Array]
    """The positions of the planes across which the coefficients jump."""
    layer_interfaces: list[Array]
    """Those of them that every grid has to follow."""
    breaks: list[Array]
    """The ends of the axis and the interfaces, in order."""
    local_diffusivity: list[Array]
    """The least κ/c between each two breaks."""
    profiles: list[Callable[[Array], Array]]
    """Functions of x that vary and jump where the coefficients do, apart from a microstructure."""
    couples_axes: bool
    """Whether the coefficients can make u vary along an axis on which the data do not."""
    oscillates: bool
    """Whether elements wider than `widths` miss the medium altogether."""


class Equation(ABC):
    """A medium, a list of terms, and the initial value u(0) = `initial`."""

    name: str
    """Which problem it is in messages: "fine" or "homogenized"."""
    alpha: float
    domain: Domain
    initial: Any
    terms: Sequence[Term]
    problem: Problem | None = None
    """What the user stated, unless they gave a function space of their own."""
    sides: Sequence[Side] = ()
    """Those that its boundary terms hold on."""
    store_count = 0
    """How many more values than u each node has."""
    longest_step = math.inf
    """Steps that are longer may miss an oscillation of the medium."""
    resolves_periods = False
    """Whether any mesh for it has to resolve a microstructure."""

    @abstractmethod
    def coefficients(self, space: Space, resolution: Resolution) -> Coefficients:
        """Collective."""

    @property
    def info(self) -> dict[str, Any]:
        """What its solutions say of it."""
        return {}

    @property
    def input_count(self) -> int:
        return sum(term.input_count for term in self.terms)

    def assembled(self, resolution: Resolution, setup: Setup, times: DataTimes) -> Assembly:
        """With the parts of all its terms. Collective."""
        domain, space = self.domain, self.domain.mesher.space(resolution, setup.comm)
        medium = self.coefficients(space, resolution).in_coordinates(domain.coordinates, space)
        located = {}
        if self.sides:
            exterior, named = domain.mesher.sides(space, resolution)
            if self.problem is not None and self.problem.has_axis:
                exterior = exterior & ~box_sides(space)["x1_min"]
            located = locate(self.sides, space, medium, exterior, named)
        assembly = Assembly(domain, resolution, space, medium, located, self.alpha, setup, times)
        assembly.is_lumped = space.degree == 1 and self.has_sharp_fronts(setup)
        for term in sorted(self.terms, key=lambda term: term.phase):
            assembly.phase = term.phase
            term.assemble(assembly)
        return assembly

    def initial_at(self, points: Array) -> Array | None:
        """The initial concentration at these points; None if no rank knows all of it."""
        if getattr(self.initial, "is_local", False):
            return None
        if self.problem is not None and len(self.problem.body.zones) > 1:
            # Off any interface, and to the side that `Space.evaluate` takes.
            step = (
                1e-11 * np.ptp(self.domain.bounds, axis=0) * np.sqrt([2, 7, 19])[: self.domain.dim]
            )
            points = np.minimum(points + step, self.domain.bounds[1])
        values = callables.sample("initial", self.initial, points)
        if self.problem is None or ((body := self.problem.body).partitions == 1).all():
            return values
        return None if body.is_distributed else values * body.partitions[body.zone_at(points)]

    def has_sharp_fronts(self, setup: Setup) -> bool:
        """Collective."""
        with together(setup.comm):
            is_sharp = any(term.makes_sharp_fronts(setup.times.end) for term in self.terms)
        return anywhere(setup.comm, is_sharp)

    def has(self, traits: Trait) -> bool:
        return all(traits in term.traits for term in self.terms)

    def require(self, traits: Trait, user: str, unless: Trait | None = None) -> None:
        """Refuse, by name, the first term that lacks a trait which `user` relies on."""
        for term in self.terms:
            if unless is not None and unless in term.traits:
                continue
            for missing in traits & ~term.traits:
                raise InputError(f"{user} is not possible here, because {term.lacking(missing)}")


class ScaledEquation(Equation):
    """One that can say enough of its medium for a mesh to be chosen, and an error estimated."""

    problem: Problem

    @abstractmethod
    def even_cells(self) -> Cells:
        """An even grid that resolves the medium, for when there is nothing else to choose by."""

    @property
    @abstractmethod
    def medium_scales(self) -> MediumScales: ...

    @property
    def has_staircases(self) -> bool:
        """Whether a grid takes curved or slanting interfaces as staircases."""
        return False

    def smooth_surrogate(
        self, comm: Comm, grid: tuple[Array, int] | None = None
    ) -> "ScaledEquation":
        """One that behaves alike, and whose coefficients do not oscillate. Collective.

        With a `grid`, which is the widths of its elements and their degree, it stands for the
        medium as that grid sees it. Its distance from the true surrogate is that grid's error.
        """
        return self
