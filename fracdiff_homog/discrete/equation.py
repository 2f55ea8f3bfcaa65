"""What `discretize`, the engines and error control ask of an equation and of its terms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import TYPE_CHECKING, Any

from ..exceptions import InputError
from ..meshes.space import Space
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, Cells
from ..problem import Problem
from ..problem.domains import Domain
from ..problem.meshers import Resolution
from .coefficients import Coefficients
from .sides import Side

if TYPE_CHECKING:
    from .assembly import Assembly


class Trait(Flag):
    """What a term promises. It has only those that it declares, so a new one starts with none."""

    LINEAR = auto()
    """It is linear in u."""
    SYMMETRIC = auto()
    """What it adds to M and K is symmetric. Every term's symmetric part is semi-definite."""
    AUTONOMOUS = auto()
    """What it adds to M and K does not depend on t."""
    SEPARABLE = auto()
    """What it adds to F is a sum Σ g_i(t) F_i, whose vectors are assembled once."""
    HOMOGENIZABLE = auto()
    """It keeps its form as ε → 0, with the effective coefficients in place of the medium's."""
    SCALES_WITH_KAPPA = auto()
    """What it adds to K and F is proportional to κ, so that scaling κ only rescales time."""
    HAS_JACOBIAN = auto()
    """What is nonlinear in it, or varies in time, is given as `NonlinearForm`s."""


SELF_ADJOINT = Trait.LINEAR | Trait.SYMMETRIC | Trait.AUTONOMOUS
"""A linear, symmetric operator that is constant in time."""


@dataclass(frozen=True)
class Drift:
    """How a term moves fronts. Each field has a row for each of some points, a column an axis."""

    speeds: Array
    """The distance in a unit of t^α, with its sign."""
    diffusivity: Array
    """What it adds to κ/c."""


@dataclass(frozen=True)
class TermScales:
    """Where a term makes u change within a short distance, so that a mesh has to be fine."""

    data: Sequence[Any] = ()
    """Its numbers and functions of x, or of x and t. A mesh follows their jumps and peaks."""
    rate: float = 0.0
    """A front stops deepening at t^α = 1/rate."""
    added_capacity: Callable[[float], float] | None = None
    """From z = 1/t^α, the capacity that it adds by then, as a multiple of the medium's."""
    side: Side | None = None
    """The side on which it acts, unless it acts in the volume."""
    starts_front: bool = False
    """Whether anything passes that side."""
    drift: Drift | None = None
    kappa_factor: Callable[[float], float] | None = None
    """From a time, the least κ that matters until then, as a multiple of the medium's."""


class Term(ABC):
    """One term of the weak form, or one boundary condition. It knows of no other term."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For messages, such as "the source"."""

    @abstractmethod
    def assemble(self, assembly: "Assembly") -> None:
        """Add its part of M, K and F, and its curves. Collective."""

    @property
    def traits(self) -> Trait:
        return Trait(0)

    @property
    def input_count(self) -> int:
        """How many vectors it adds to F that each have their own function of time."""
        return 0

    def in_time(self, domain: Domain) -> Sequence[Any]:
        """Its data, as far as chosen steps must not pass over their pulses."""
        return self.scales(domain).data

    def scales(self, domain: Domain) -> TermScales:
        raise InputError(
            f"No mesh can be chosen or checked for {self.name}, whose length scales are not known. "
            "Give cells, and ask for no error bar."
        )

    def lacking(self, trait: Trait) -> str:
        """Why it does not have a trait, as the end of a sentence."""
        return f"{self.name} is not known to be {(trait.name or '').lower().replace('_', ' ')}."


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
