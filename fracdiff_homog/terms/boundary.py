"""Boundary conditions: Dirichlet, Neumann, Robin, Danckwerts, and a stirred reservoir."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discrete.assembly import Assembly, Sink
from ..discrete.fixed_nodes import SideValue
from ..discrete.loads import Assemble, Load
from ..discrete.sampling import Sampler
from ..discrete.sides import Side, SideFacets
from ..discrete.term import SELF_ADJOINT, Term, TermScales, Trait
from ..discrete.unknowns import ReservoirNodes
from ..discrete.velocity import Velocity
from ..exceptions import InputError
from ..fields.curves import Kind, Output
from ..meshes.facets import FacetRule, nodes_on
from ..meshes.space import Space
from ..plumbing import callables
from ..plumbing.parallel import anywhere, together, total, warn
from ..plumbing.types import Array
from ..problem.data import (
    Condition,
    Dirichlet,
    Flux,
    Inflow,
    Outflow,
    Reservoir,
    Transfer,
    is_zero,
    varies_in_time,
)
from ..problem.domains import Domain
from ..problem.signals import Signal
from .source import LoadTerm

# A Robin condition counts as Dirichlet's from these Biot numbers h ℓ/κ on: for ℓ the size of the
# body, and the depth of the first front. Rounding spoils a solve from about 1e9 for the first.
_HUGE_BIOT_OF_BODY, _HUGE_BIOT_OF_FRONT = 1e8, 1e5
# A flow at a smaller angle to a side runs along it, up to rounding.
_TANGENTIAL = 1e-10
# A computed flow may enter here and there through an outlet, by this share of its speed.
_BACKFLOW = 0.01


@dataclass(frozen=True)
class BoundaryTerm(Term):
    """It reports the amount that has left through its side, and the rate of that."""

    side: Side
    value: Any

    @abstractmethod
    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        """On a side through which something can flow."""

    @property
    def _loss(self) -> Output:
        return Output.of_side(Kind.LOSS, self.side.key)

    def _outputs(self) -> list[Output]:
        return [self._loss, Output.of_side(Kind.RATE, self.side.key)]

    def scales(self, domain: Domain) -> TermScales:
        return TermScales([self.value], side=self.side, starts_front=True)

    def assemble(self, assembly: Assembly) -> None:
        if (facets := assembly.facets.get(self.side)) is None:
            return
        assembly.outputs += self._outputs()
        if anywhere(assembly.space.comm, facets.conducting.any()):
            self._impose(assembly, facets)
        elif not is_zero(self.value):
            message = f"Nothing conducts through {self.side.words}, so its condition has no effect."
            warn(message, assembly.space.comm)

    def _add_sink(self, assembly: Assembly, name: str, rule: FacetRule) -> None:
        """Add ⟨u, v⟩ to K, with the weights of the rule."""
        matrix = ((rule.basis * rule.ds).tocsr() @ rule.basis.T).tocsr()
        uptake = _surface_load(assembly.space, rule, None)("", 1.0)
        assembly.add_assembled_sink(Sink(name, self._loss, uptake), matrix)

    def _add_load(self, assembly: Assembly, facets: SideFacets, rule: FacetRule) -> None:
        """Add ⟨g, v⟩ to F, likewise."""
        sampler = None if is_zero(self.value) else assembly.sampler_on(self.side, facets.conducting)
        integrate = _surface_load(assembly.space, rule, sampler)
        assembly.loads.append(Load(self.name, self.value, integrate, self._loss))


@dataclass(frozen=True)
class DirichletTerm(BoundaryTerm, LoadTerm):
    """u = g, which adds −∂^α M_b g − K_b g to F."""

    @property
    def name(self) -> str:
        return f"the value on {self.side.words}"

    @property
    def traits(self) -> Trait:
        traits = super().traits
        return traits if varies_in_time(self.value) else traits | Trait.SCALES_WITH_KAPPA

    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        assembly.side_values.append(SideValue(self.side, facets.conducting, self.value))


@dataclass(frozen=True)
class NeumannTerm(BoundaryTerm, LoadTerm):
    """κ ∇u·n = g, which adds ⟨g, v⟩ to F."""

    @property
    def name(self) -> str:
        return f"the flux on {self.side.words}"

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.SCALES_WITH_KAPPA if is_zero(self.value) else super().traits

    def _outputs(self) -> list[Output]:
        return [replace(output, prescribed=True) for output in super()._outputs()]

    def scales(self, domain: Domain) -> TermScales:
        return replace(super().scales(domain), starts_front=not is_zero(self.value))

    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        if not is_zero(self.value):
            self._add_load(assembly, facets, _rule_on_open_part(assembly, facets))


@dataclass(frozen=True)
class RobinTerm(BoundaryTerm, LoadTerm):
    """κ ∇u·n = h (g − u), which adds ⟨h u, v⟩ to K and ⟨h g, v⟩ to F."""

    coefficient: Any
    is_paced: bool = False
    """Whether it will be taken times a factor, so that its own size says nothing."""

    @property
    def name(self) -> str:
        return f"the value beyond {self.side.words}"

    def scales(self, domain: Domain) -> TermScales:
        if is_zero(self.coefficient):
            return TermScales(side=self.side)
        return replace(super().scales(domain), data=[self.coefficient, self.value])

    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        space, rule = assembly.space, _rule_on_open_part(assembly, facets)
        h, huge = (
            self._sampled(assembly, facets, rule),
            np.inf if self.is_paced else _huge_transfer(assembly),
        )
        if not anywhere(space.comm, (h < huge).any()):
            assembly.side_values.append(SideValue(self.side, facets.conducting, self.value))
        elif anywhere(space.comm, h.any()):
            rule = replace(rule, ds=rule.ds * np.minimum(h, huge))
            self._add_sink(assembly, "the transfer", rule)
            self._add_load(assembly, facets, rule)

    def _sampled(self, assembly: Assembly, facets: SideFacets, rule: FacetRule) -> Array:
        name, points = f"the transfer on {self.side.words}", rule.points
        sampler = assembly.sampler_on(self.side, facets.conducting)
        if callable(self.coefficient) and sampler is not None:
            return sampler.of_coefficient(name, self.coefficient).ravel()
        with together(assembly.space.comm):
            h = callables.sample(name, self.coefficient, points)
            if (h < 0).any():
                raise InputError(f"In places, {name} is negative. It must be 0 or more.")
        return h


@dataclass(frozen=True)
class ReservoirTerm(BoundaryTerm):
    """u = w on the side, and V ∂^α w = −∫ κ ∇u·n: one more unknown, with the capacity V.

    What samples and flushing take stays under that derivative, beside V w.
    """

    stated: Reservoir

    @property
    def name(self) -> str:
        return f"the reservoir on {self.side.words}"

    @property
    def traits(self) -> Trait:
        traits = SELF_ADJOINT | Trait.SEPARABLE | Trait.HOMOGENIZABLE
        return traits if self.stated.is_emptied else traits | Trait.SCALES_WITH_KAPPA

    @property
    def input_count(self) -> int:
        return int(self.stated.is_emptied)

    @property
    def takes_given_steps(self) -> bool:
        return not self.stated.is_emptied

    def in_time(self, domain: Domain) -> Sequence[Any]:
        """Each sample starts a new front."""
        if (samples := self.stated.samples) is None:
            return []
        return [Signal([0, *samples.times], np.arange(len(samples.times) + 1) % 2, "hold")]

    def _outputs(self) -> list[Output]:
        kinds = [Kind.SIDE_VALUE, *([Kind.TAKEN] if self.stated.is_emptied else [])]
        return [*super()._outputs(), *(Output.of_side(kind, self.side.key) for kind in kinds)]

    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        nodes = nodes_on(assembly.space, facets.conducting)[: assembly.space.owned]
        assembly.reservoirs.append(ReservoirNodes(self.side.key, nodes, self.stated))


@dataclass(frozen=True)
class DanckwertsTerm(BoundaryTerm, LoadTerm):
    """The flow carries out u and brings in g, and nothing diffuses through the side. With q·n the
    outward flow, that adds ⟨(q·n)₊ u, v⟩ to K and ⟨(q·n)₋ g, v⟩ to F.
    """

    velocity: Velocity
    is_inlet: bool
    may_turn: bool = False
    """Whether the flow varies in time, and so may pass either way."""

    @property
    def name(self) -> str:
        return f"the {'inflow' if self.is_inlet else 'outflow'} on {self.side.words}"

    def _impose(self, assembly: Assembly, facets: SideFacets) -> None:
        space = assembly.space
        rule = FacetRule.on(space, facets.conducting, assembly.coefficients.coordinates)
        q = self.velocity.at(rule.points, space.comm)
        outward, speeds = np.sum(q * rule.normals, axis=1), np.linalg.norm(q, axis=1)
        outward[np.abs(outward) < _TANGENTIAL * speeds] = 0.0
        outward += assembly.coefficients.added_outflow.get(self.side.key, 0.0)
        leaving, entering = (rule.ds * np.maximum(sign * outward, 0.0) for sign in (1, -1))
        sums = np.array([leaving.sum(), entering.sum(), rule.ds @ speeds])
        out, into, passing = total(space.comm, sums)
        if self.is_inlet and not (into or self.may_turn) and (out or not is_zero(self.value)):
            raise InputError(
                f"No flow enters through {self.side.words}, which has an inflow. Check the sign of "
                "the velocity, or give that side an outflow."
            )
        if not (self.is_inlet or self.may_turn) and into > _BACKFLOW * passing:
            raise InputError(
                f"The flow enters through {self.side.words}, which has an outflow. Check the sign "
                "of the velocity, or give that side an inflow of 0, which lets it pass both ways."
            )
        if out:
            self._add_sink(assembly, "the outflow", replace(rule, ds=leaving))
        if not is_zero(self.value):
            self._add_load(assembly, facets, replace(rule, ds=entering))


def boundary_term(
    side: Side, condition: Condition, velocity: Velocity | None, may_turn: bool = False
) -> BoundaryTerm:
    match condition:
        case Inflow() | Outflow():
            assert velocity is not None
            return DanckwertsTerm(
                side, condition.value, velocity, isinstance(condition, Inflow), may_turn
            )
        case Dirichlet(value):
            return DirichletTerm(side, value)
        case Flux(value):
            return NeumannTerm(side, value)
        case Transfer(coefficient, value):
            return RobinTerm(side, value, coefficient)
        case Reservoir():
            return ReservoirTerm(side, condition.value, condition)


def _rule_on_open_part(assembly: Assembly, facets: SideFacets) -> FacetRule:
    """Scaled so that what is meant for the whole side passes through its open part."""
    space, coordinates = assembly.space, assembly.coefficients.coordinates
    rule = FacetRule.on(space, facets.conducting, coordinates)
    if not anywhere(space.comm, (facets.whole != facets.conducting).any()):
        return rule
    areas = [FacetRule.on(space, facets.whole, coordinates).ds.sum(), rule.ds.sum()]
    return replace(rule, ds=rule.ds * np.divide(*total(space.comm, np.array(areas))))


def _surface_load(space: Space, rule: FacetRule, sampler: Sampler | None) -> Assemble:
    """g ↦ ⟨g, v⟩."""

    def integrate(name: str, g: Any, *time: float) -> Array:
        if sampler is not None and callable(g) and (not time or sampler.is_rough(name, g)):
            values = sampler.at(name, g, *time) if time else sampler.of_space(name, g)
        else:
            with together(space.comm):
                values = callables.sample(name, g, rule.points, *time)
        return space.summed(rule.basis @ (rule.ds * values.ravel()))[: space.owned]

    return integrate


def _huge_transfer(assembly: Assembly) -> float:
    """The h from which the surface resists so little that u on it is the value beyond."""
    medium, size = assembly.coefficients, np.ptp(assembly.space.bounds, axis=0).max()
    earliest = assembly.setup.times.earliest(alpha := assembly.kernel.alpha) ** alpha
    depth = np.sqrt(medium.diffusivity[0] * earliest)
    if not depth:
        return np.inf
    return float(medium.largest_kappa * max(_HUGE_BIOT_OF_BODY / size, _HUGE_BIOT_OF_FRONT / depth))
