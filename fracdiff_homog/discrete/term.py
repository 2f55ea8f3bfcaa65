"""One term of an equation: what it promises, when it is assembled, and where it makes fronts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

from ..exceptions import InputError
from ..plumbing.types import Array
from ..problem.domains import Domain
from .assembly import Assembly, Phase
from .sides import Side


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
    """What is nonlinear in it, or varies in time, is given as `NonlinearPart`s."""


SELF_ADJOINT = Trait.LINEAR | Trait.SYMMETRIC | Trait.AUTONOMOUS
"""A linear, symmetric operator that is constant in time."""


@dataclass(frozen=True)
class Drift:
    """How a term moves fronts. Each field has a row for each of some points, a column an axis."""

    speeds: Array
    """The distance in a unit of t^α, with its sign."""
    diffusivity: Array
    """What it adds to κ/c."""
    pace: Callable[[float], Array] | None = None
    """If those are times a factor that varies: from a time, its least and greatest until then."""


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

    phase = Phase.ACTION
    amplifies_errors = False
    """Whether an error may grow or travel through it, so that chosen steps have to be checked."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For messages, such as "the source"."""

    @abstractmethod
    def assemble(self, assembly: Assembly) -> None:
        """Add its part of M, K and F, and its curves. Collective."""

    @property
    def traits(self) -> Trait:
        return Trait(0)

    @property
    def input_count(self) -> int:
        """How many vectors it adds to F that each have their own function of time."""
        return 0

    @property
    def takes_given_steps(self) -> bool:
        return True

    def makes_sharp_fronts(self, end: float) -> bool:
        """Whether it has a law so steep that by this time elements of degree 2 would ring."""
        return False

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
