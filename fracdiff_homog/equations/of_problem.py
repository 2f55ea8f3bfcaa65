"""What the fine and the homogenized equation share: the terms and the zones of a `Problem`."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ..discrete.coefficients import Coefficients, ZoneCoefficients, uniform, zoned
from ..discrete.equation import MediumScales, ScaledEquation
from ..discrete.sides import Side, conditions_of
from ..discrete.term import Term
from ..discrete.velocity import Velocity
from ..exceptions import InputError
from ..media import Bulk, conductivity
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.types import Cells
from ..problem import Dirichlet, Inflow, Outflow, Problem, Separable, Transfer
from ..problem.data import Condition, is_zero
from ..problem.flow import split_velocity
from ..problem.meshers import Resolution
from ..problem.nonlinear import source_law
from ..problem.value_range import value_range
from ..problem.zones import Zone
from ..terms.advection import Advection
from ..terms.boundary import RobinTerm, boundary_term
from ..terms.decay import Decay
from ..terms.diffusion import Storage
from ..terms.nonlinear_source import NonlinearSource
from ..terms.paced import Paced
from ..terms.reaction import Reaction
from ..terms.source import Source
from ..terms.stores import Stores
from . import laws, scales
from .pure_dispersion import bulk_media

# By dimension. Checkpoints of release 1.0 were written on this grid, so it must not change.
_EVEN_CELLS = {1: 256, 2: 64, 3: 12}


def stated_terms(problem: Problem, ranges: laws.Ranges, velocity: Velocity | None) -> list[Term]:
    """A term for each thing that the user has stated, in the order of their curves."""
    pace = split_velocity(problem.velocity)[0]
    terms: list[Term] = []
    if velocity is not None:
        terms.append(_carried(partial(_stated_flow, problem), velocity, pace))
    terms += [_stated_side(*each, velocity, pace) for each in conditions_of(problem)]
    if not is_zero(problem.reaction):
        terms.append(Reaction(problem.reaction))
    if (f := source_law(problem.source)) is not None:
        capacity = min(map(scales.typical_capacity, problem.body.zones))
        terms.append(NonlinearSource(problem.body, ranges, f, capacity))
    elif not is_zero(problem.source):
        terms.append(Source(problem.source))
    return terms


def _carried(term: Callable[[Velocity], Term], velocity: Velocity, pace: Any) -> Term:
    """A term of the flow, whose velocity may be times a factor g(t)."""
    if pace is None:
        return term(velocity)
    return Paced(pace, term(velocity), term(velocity.reversed()))


def _stated_side(side: Side, condition: Condition, velocity: Velocity | None, pace: Any) -> Term:
    if isinstance(condition, Inflow | Outflow) and velocity is not None:
        term = partial(boundary_term, side, condition, may_turn=pace is not None)
        return _carried(term, velocity, pace)
    if isinstance(condition, Transfer) and isinstance(condition.coefficient, Separable):
        ((g, h),) = condition.coefficient.terms
        return Paced(g, RobinTerm(side, condition.value, h, is_paced=True))
    return boundary_term(side, condition, velocity)


def _stated_flow(problem: Problem, velocity: Velocity) -> Advection:
    zones = problem.body.zones
    return Advection(
        velocity,
        tuple(problem.dispersivity_in(zone.name) for zone in zones),
        tuple(
            side
            for side, condition in conditions_of(problem)
            if not isinstance(condition, Dirichlet | Inflow | Outflow)
        ),
        problem.body,
        min(map(scales.typical_capacity, zones)),
    )


def _stated_stores(problem: Problem) -> list[Stores]:
    return [
        Stores(stores, k, problem.alpha, problem.body, scales.typical_capacity(zone))
        for k, zone in enumerate(problem.body.zones)
        if (stores := problem.stores_in(zone.name))
    ]


class ProblemEquation(ScaledEquation):
    """The two differ only in the zones that have a microstructure."""

    def __init__(
        self, problem: Problem, medium_terms: Sequence[Term] = (), averaged: Collection[str] = ()
    ) -> None:
        """In the `averaged` zones, a medium that is periodic in time has been homogenized."""
        checks.kind("problem", problem, Problem, "Problem(...)")
        self.problem, self.alpha = problem, problem.alpha
        self.domain, self.initial = problem.domain, problem.initial_u
        stores = _stated_stores(problem)
        self.store_count += sum(term.store_count for term in stores)
        decay = [Decay(problem.decay, problem.alpha)] if problem.decay else []
        ranges = cache(partial(value_range, problem))
        steady = split_velocity(problem.velocity)[1]
        velocity = None if steady is None else Velocity.of(steady, self.domain)
        self.terms = [
            Storage(),
            *laws.isotherm_terms(problem, ranges),
            laws.diffusion_term(problem, ranges, averaged),
            *decay,
            *medium_terms,
            *stores,
            *stated_terms(problem, ranges, velocity),
        ]
        self.sides = [side for side, _ in conditions_of(problem)]
        self._bulk = {
            name: _bulk_coefficients(medium, problem.domain.dim)
            for name, medium in bulk_media(problem, velocity).items()
        }
        if not problem.body.periodic and all(each.is_impermeable for each in self._bulk.values()):
            raise InputError(
                "kappa is 0, so nothing can diffuse. Give a positive one, or a flow with a "
                "dispersivity."
            )

    @abstractmethod
    def _microstructure(self, zone: Zone, space: Space) -> ZoneCoefficients: ...

    @abstractmethod
    def _microstructure_scales(self, zone: Zone) -> scales.ZoneScales: ...

    @abstractmethod
    def for_problem(self, problem: Problem) -> Self:
        """The same equation for a problem with the same media."""

    def zone_coefficients(self, space: Space) -> list[ZoneCoefficients]:
        """Collective."""
        zones = self.problem.body.zones
        return [self._bulk.get(zone.name) or self._microstructure(zone, space) for zone in zones]

    def coefficients(self, space: Space, resolution: Resolution) -> Coefficients:
        zones = self.zone_coefficients(space)
        numbers = self.problem.body.zone_of_cells(space, resolution)
        if len(zones) == 1 and (constants := zones[0].constants) is not None:
            found = uniform(space, *constants)
        else:
            found = zoned(space, zones, numbers)
        stores = [(numbers == k, zone.stores) for k, zone in enumerate(zones) if zone.stores]
        partitions = self.problem.body.partitions
        partition = None if (partitions == 1).all() else partitions[numbers]
        return replace(found, stores=stores, partition=partition)

    def even_cells(self) -> Cells:
        return self._with_all_layers([_EVEN_CELLS[self.domain.dim]] * self.domain.dim)

    def _with_all_layers(self, cells: list[int]) -> list[int]:
        """With at least one element for each layer."""
        body = self.problem.body
        return [max(n, len(body.zones)) if k == body.axis else n for k, n in enumerate(cells)]

    @cached_property
    def medium_scales(self) -> MediumScales:
        zones = [
            scales.of_smooth_zone(self._bulk[zone.name], zone, self.domain)
            if zone.name in self._bulk
            else self._microstructure_scales(zone)
            for zone in self.problem.body.zones
        ]
        return scales.of_body(self.problem.body, zones)


def _bulk_coefficients(bulk: Bulk, dim: int) -> ZoneCoefficients:
    if not bulk.uniform:
        return ZoneCoefficients(bulk.sample, sample_outside=bulk.sample_unchecked)
    kappa = conductivity.as_matrices(bulk.sample(np.zeros((1, dim)))[0], dim)[0]
    return ZoneCoefficients.constant(np.array(kappa), bulk.partition * float(bulk.capacity))
