"""The initial boundary value problem."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..exceptions import InputError
from ..media import Graded, Medium
from ..media.state import Frozen, OfState, Pulsing
from ..meshes.coordinates import CARTESIAN
from ..meshes.ufl_functions import UflFunction, is_ufl, without_ufl
from ..plumbing import callables, checks
from ..plumbing.parallel import warn
from .data import (
    Condition,
    Dirichlet,
    Flux,
    Inflow,
    Outflow,
    Separable,
    TimeSplit,
    Transfer,
    as_datum,
    is_zero,
    warn_if_meant_for_u,
)
from .data_checks import REST, check_boundary, check_rate, checked_initial, side_name
from .domains import as_domain, extent_of
from .flow import OF_CELL, checked_dispersivity, checked_velocity, column_flow
from .initial import as_one_datum
from .nonlinear import checked_law, law_of, source_law
from .restart import Restart, StoresByZone, carried_stores
from .sizes import Sizes
from .stores import Store, checked_stores
from .zones import Body, checked_by_zone

VOLUME_DATA = ("initial", "source", "reaction")
"""The fields of a `Problem` that are numbers or functions in the domain."""

# Each problem's `body` is cached here, not on the problem, so that Problem(**vars(problem)) works.
_bodies: WeakKeyDictionary["Problem", Body] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The time-fractional diffusion problem, with Caputo's derivative ∂^α:

        c(x/ε) ∂^α θ(u) + v·∇u = div((κ(x/ε) g + D_v) ∇u) − k c u + f  in D,    u(0) = a.

    All arguments are given by keyword, and become attributes. Functions take points as DOLFINx
    does, in shape (3, n). A function of x may also be UFL or a DOLFINx Function, which is taken as
    it is now. A problem is immutable; `dataclasses.replace` makes variants of it.
    """

    domain: Any
    """The domain D: a `Box`, a `MeshDomain`, the path of a mesh file, or a dolfinx mesh."""
    medium: Any
    """The conductivity κ and the capacity c. With a microstructure, a `Medium` or a `Graded`.
    Without one, a `Bulk`, or just κ as a number, a matrix or a function of x. `Layers` and
    `Regions` combine several of these."""
    alpha: float
    """The order of the time derivative, in (0, 1]. 1 is ordinary diffusion."""
    eps: float | None = None
    """ε, the length of the medium's period along x1. The homogenized problem does not need it,
    and an image with a `voxel_size` has its own."""
    initial: Any = 0.0
    """The initial value a: a number or a function of x. It may jump, since it is projected. A
    dictionary gives it by layer or region, and 0 in the others. A solution's `at(t)` brings its
    stores along, and is refused if it would lose its run's memory."""
    source: Any = 0.0
    """The source f: a number, a function of x or of (x, t), a `Signal` or a `Separable`. One that
    depends on the solution takes three arguments: lambda x, t, u: 4 * u * (1 - u)."""
    kappa_factor: Any = None
    """g in κ(x/ε) g(u, t), for any medium: a function of u, of t, or of both, in which the time is
    called t. The homogenized coefficient is κ* g(u0, t). A dictionary gives g by layer or
    region."""
    isotherm: Any = None
    """θ(u), which makes the storage c ∂^α θ(u): a rising function of u, or a dictionary of such
    functions by layer or region."""
    eta: float | None = None
    """η, the period in time of a `Medium.pulsing`."""
    reaction: Any = 0.0
    """k ≥ 0, the rate of a first-order reaction per unit of t^α: a number or a function of x. For
    a half-life, use `decay`."""
    decay: float = 0.0
    """λ = ln 2 / half-life, per unit of clock time. All that is held decays like e^(−λt), for
    any α: in the body, its stores and its reservoirs."""
    stores: Any = ()
    """A list of `Store` for the whole body, or a dictionary of such lists by the names of regions
    or layers, which are "layer 1" and so on. They add to the storage c ∂^α u."""
    velocity: Any = None
    """v, the Darcy flux of a steady flow with no divergence: a number or a function of x for each
    axis, one function that gives them all as rows, a DOLFINx Function, or UFL."""
    dispersivity: Any = 0.0
    """The lengths a_L and a_T, which give the dispersion D_v = a_L |v| along the flow and a_T |v|
    across it. One number stands for both. A dictionary gives them by layer or region."""
    sizes: Sizes | None = None
    """For many bodies of different sizes. The curves are then those of all, and the fields those of
    a body of the domain's own size."""
    boundary: Mapping[Any, Condition] = field(default_factory=dict)
    """A `Dirichlet`, `Flux`, `Transfer`, `Reservoir`, `Inflow` or `Outflow` for each side. A key
    is a side's name or tag, a function of x that is true on the side, or "rest" for all other
    sides. A side without a condition has u = 0."""

    def __post_init__(self) -> None:
        checks.kind("boundary", self.boundary, Mapping, "a dictionary of sides and conditions")
        self.__dict__.update(domain=as_domain(self.domain))
        initial = self.initial
        self.__dict__.update(
            {name: self._as_datum(name, getattr(self, name)) for name in VOLUME_DATA},
            alpha=checks.order(self.alpha),
            eps=None if self.eps is None else checks.positive("eps", self.eps),
            eta=None if self.eta is None else checks.positive("eta", self.eta),
            boundary=MappingProxyType(
                {
                    self._as_side(side): self._with_data(side, condition)
                    for side, condition in self.boundary.items()
                }
            ),
            decay=checks.number("decay", self.decay),
        )
        if self.sizes is not None:
            checks.kind("sizes", self.sizes, Sizes, "Sizes(scales, shares) or Sizes.lognormal(0.4)")
        self._check_dimensions()
        self._check_periods()
        if isinstance(self.medium, Graded):  # Keep the copy that knows the domain's bounds.
            self.__dict__.update(medium=self.body.zones[0].medium)
        self._check_by_zone("initial", checked_initial, "for the whole body")
        if source_law(self.source) is None:
            warn_if_meant_for_u("source", self.source)
        check_rate("reaction", self.reaction)
        check_rate("decay", self.decay)
        self._check_stores()
        self._check_flow()
        self._check_laws()
        self._check_data()
        check_boundary(self.boundary, self.domain, self.has_axis)
        if carried := carried_stores(initial, self.alpha, self.stores_by_zone, self.boundary):
            values = [self._as_datum("initial", each) for each in carried]
            self.__dict__.update(initial=Restart(self.initial, self.stores_by_zone, values))

    def _as_side(self, side: Any) -> Any:
        return self._as_datum("The marker of a side", side) if callable(side) else str(side)

    def _as_datum(self, name: str, given: Any) -> Any:
        """With plain functions in place of UFL, and a `Separable` in place of a `Signal`."""
        if name == "initial" and isinstance(given, Mapping):
            return {zone: self._as_datum(name, own) for zone, own in given.items()}
        if isinstance(given := as_datum(given), Separable):
            if not any(is_ufl(part) for term in given.terms for part in term):
                return given
            terms = [
                (self._as_datum(name, g) if is_ufl(g) else g, self._as_datum(name, f))
                for g, f in given.terms
            ]
            if any(isinstance(g, UflFunction) for g, _ in terms):
                raise InputError(f"{name} has UFL in x for a g(t). Give each pair as (g, f).")
            return Separable(terms)
        if not is_ufl(given):
            return given
        if getattr(given, "ufl_shape", None):
            raise InputError(f"{name} must be a scalar, and has the shape {given.ufl_shape}.")
        return without_ufl(name, given, extent_of(self.domain))

    def _with_data(self, side: Any, condition: Any) -> Any:
        if not isinstance(condition, Dirichlet | Flux | Transfer | Inflow):
            return condition
        name = f"The condition on {side_name(side)}"
        if source_law(condition.value) is not None:
            raise InputError(
                f"{name} depends on u, which is not supported. For a flux in proportion to "
                "value − u, use Transfer; for any other, solve_form."
            )
        return replace(
            condition, **{k: self._as_datum(name, v) for k, v in vars(condition).items()}
        )

    @property
    def body(self) -> Body:
        """Which medium lies where. It is not part of the public API."""
        if self not in _bodies:
            sides = [
                each for each in self.boundary.values() if not isinstance(each, Flux | Outflow)
            ]
            data = [*self.initial_parts, *(getattr(each, "value", None) for each in sides)]
            values = [float(each) for each in data if isinstance(each, Real)]
            _bodies[self] = Body.of(self.medium, self.domain, self.eps, values)
        return _bodies[self]

    @property
    def initial_parts(self) -> list[Any]:
        """Each datum in `initial`. It is not part of the public API."""
        return [*self.initial.values()] if isinstance(self.initial, Mapping) else [self.initial]

    @property
    def initial_u(self) -> Any:
        """`initial` for the u that is continuous. It is not part of the public API."""
        return as_one_datum(self.initial, self.body, self.body.partitions)

    def _check_dimensions(self) -> None:
        media = list(self.body.media.values())
        is_cartesian = self.domain.coordinates == CARTESIAN
        if isinstance(self.medium, Medium) and is_cartesian:
            media = [self.medium]
        body_dim = self.domain.dim
        for medium in media:
            # In radial coordinates the mesh has fewer dimensions than the body, so there the
            # medium may have more than the mesh.
            if medium.dim == body_dim or (medium.dim > body_dim and not is_cartesian):
                continue
            image = medium.image if isinstance(medium, Medium) else None
            if medium.dim < body_dim or image is None:
                advice = "Give them the same dimension."
                if medium.dim > body_dim:
                    advice += (
                        f" For a thin sheet, give {medium.dim} lengths, and close the other sides."
                    )
                raise InputError(
                    f"The domain is {body_dim}-D but the medium is {medium.dim}-D. {advice}"
                )
            if not image.has_stated_axes:
                axes = list(range(1, body_dim + 1))
                names = " and ".join(f"x{axis}" for axis in axes)
                warn(
                    f"The {body_dim}-D body is taken to run along {names} of {medium.description}. "
                    f"Give along = {axes} if that is right, or else the axes that it runs along."
                )

    @property
    def has_extra_axes(self) -> bool:
        """Whether a medium has more dimensions than the mesh. It is not part of the public API."""
        return any(medium.dim > self.domain.dim for medium in self.body.media.values())

    def _check_periods(self) -> None:
        for zone in self.body.periodic:
            own = zone.medium.eps if isinstance(zone.medium, Medium) else None
            if own is not None and zone.eps is not None and abs(zone.eps / own - 1) > 0.02:
                raise InputError(
                    f"eps is {zone.eps:g}, but voxel_size makes the period {own:.4g}, which with "
                    "mirrored sides is twice the image. Make them agree; a case may leave eps out."
                )

    def stores_in(self, zone: str) -> tuple[Store, ...]:
        """Those with a capacity. It is not part of the public API."""
        given = self.stores.get(zone, ()) if isinstance(self.stores, Mapping) else self.stores
        return tuple(store for store in given if store.capacity)

    @property
    def stores_by_zone(self) -> StoresByZone:
        """For the zones that have any. It is not part of the public API."""
        return {zone.name: own for zone in self.body.zones if (own := self.stores_in(zone.name))}

    def with_stores_no_slower_than(self, rate: float) -> "Problem":
        """Unless a reaction acts in them. It is not part of the public API."""
        stores = {
            zone: [replace(each, rate=max(each.rate or 0.0, rate)) for each in own]
            for zone, own in self.stores_by_zone.items()
        }
        is_possible = stores and is_zero(self.reaction) and rate < np.inf
        return replace(self, stores=stores.get("", stores)) if is_possible else self

    def _check_by_zone(self, name: str, check: Callable[[Any], Any], instead: str) -> None:
        self.__dict__[name] = checked_by_zone(name, getattr(self, name), self.body, check, instead)

    def _check_stores(self) -> None:
        self._check_by_zone("stores", partial(checked_stores, self.alpha), "as a list")
        has_order = any(store.order for own in self.stores_by_zone.values() for store in own)
        if has_order and not is_zero(self.reaction):
            raise InputError(
                "A reaction with a store of fractional order is not supported, since that store "
                "has no value for it to act on. Give stores with rates, or leave the reaction out."
            )

    def dispersivity_in(self, zone: str) -> tuple[float, float]:
        """The lengths, which a cell's own dispersion needs none of. It is not public API."""
        given = self._dispersivity_of(zone)
        return (0.0, 0.0) if given == OF_CELL else given

    def _dispersivity_of(self, zone: str) -> Any:
        given = self.dispersivity
        return given.get(zone, (0.0, 0.0)) if isinstance(given, Mapping) else given

    @property
    def column_flows(self) -> dict[str, tuple[int, float]]:
        """The flux's axis and speed in each zone that has its cell's dispersion. Not public API."""
        zones = [zone for zone in self.body.zones if self._dispersivity_of(zone.name) == OF_CELL]
        return {zone.name: column_flow(self.velocity, zone, self.domain) for zone in zones}

    def _check_flow(self) -> None:
        self.__dict__.update(velocity=checked_velocity(self.velocity, self.domain.dim))
        self._check_by_zone("dispersivity", checked_dispersivity, "for the whole body")
        if self.velocity is not None:
            self._check_outlet()
            _ = self.column_flows
            return
        if any(any(self._dispersivity_of(zone.name)) for zone in self.body.zones):
            raise InputError("dispersivity has no effect without a flow. Give the velocity too.")
        for side, condition in self.boundary.items():
            if isinstance(condition, Inflow | Outflow):
                raise InputError(
                    f"There is an {type(condition).__name__.lower()} on {side_name(side)}, but no "
                    "flow. Give the velocity, or give that side a value or a flux."
                )

    def _check_outlet(self) -> None:
        conditions = self.boundary.values()
        has_outlet = any(isinstance(each, Outflow | Dirichlet) for each in conditions)
        if any(isinstance(each, Inflow) for each in conditions) and not (
            has_outlet or REST in self.boundary
        ):
            warn(
                "There is an inflow but no outflow, and sides without a condition are held at "
                "u = 0. Give the outlet outflow = true, or value = 0 if that is meant."
            )

    def _check_laws(self) -> None:
        for name in ("kappa_factor", "isotherm"):
            self._check_by_zone(name, partial(checked_law, name), "as one function")
        if self.isotherm is not None and not is_zero(self.reaction):
            raise InputError(
                "A reaction with an isotherm is not supported, since it may or may not act on what "
                "is sorbed. Write it as a source, such as −k u; for a half-life, use decay."
            )
        if (self.body.partitions != 1).any() and any(law.uses_u for law in self.laws):
            raise InputError(
                "A partition is not supported beside a law in u, which might mean either of two "
                "concentrations. Let u be the bath's: give capacity = P and kappa = P·D, or an "
                "isotherm, and initial as C/P."
            )
        pulses = any(isinstance(zone.medium.varying, Pulsing) for zone in self.body.zones)
        if pulses and self.eta is None:
            raise InputError("The medium is periodic in time, and eta is missing. Give its period.")
        if self.eta is not None and not pulses:
            raise InputError(
                "eta has no effect, since no medium is periodic in both y and time. Let kappa use "
                "y1 and tau; in Python, use Medium.pulsing."
            )

    @property
    def is_nonlinear(self) -> bool:
        """Whether any coefficient depends on u or on time. It is not part of the public API."""
        return bool(self.laws) or any(z.medium.varying is not None for z in self.body.zones)

    @property
    def laws(self) -> list[OfState]:
        """The coefficients that depend on u or t. It is not part of the public API."""
        laws = [source_law(self.source)]
        for zone in self.body.zones:
            laws += [law_of(k, getattr(self, k), zone.name) for k in ("kappa_factor", "isotherm")]
            laws += [zone.medium.varying.kappa] if isinstance(zone.medium.varying, Frozen) else []
        return [law for law in laws if law is not None]

    @property
    def description(self) -> str:
        """The medium in words, with its laws. It is not part of the public API."""
        words = [self.body.description]
        for name, zone in itertools.product(("kappa_factor", "isotherm"), self.body.zones):
            if (law := law_of(name, getattr(self, name), zone.name)) is not None:
                words.append(f"{zone.name}{': ' * bool(zone.name)}{name} = {law.text}")
        return "; ".join(words)

    def _check_data(self) -> None:
        """Evaluate the data at a few points, so that most mistakes show before any long work."""
        points = self.domain.mesher.sample_points()
        source = TimeSplit() if source_law(self.source) else TimeSplit.of("source", self.source)
        callables.sample_integrand("initial", self.initial_u, points)
        for _, f in source.steady + source.products:
            callables.sample_integrand("source", f, points)

    def condition_on(self, side: str) -> Condition:
        """The condition on a named side, ignoring any parts of it that are marked by functions."""
        if side == "x1_min" and self.has_axis:
            return Flux()
        return self.boundary.get(side, self.boundary.get(REST, Dirichlet()))

    @property
    def has_axis(self) -> bool:
        """Whether the domain reaches the radius 0."""
        low, high = self.domain.bounds[:, 0]
        return self.domain.coordinates != CARTESIAN and low <= 1e-9 * high

    @property
    def period(self) -> float:
        """ε, for code that needs it. Raises an `InputError` if it was not given."""
        if self.eps is None:
            raise InputError("eps is missing. Give the length of the medium's period along x1.")
        return self.eps
