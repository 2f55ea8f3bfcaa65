"""Which medium lies where in the domain."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..media import Bulk, Graded, Medium, Microstructure, state
from ..meshes.data import midpoints
from ..meshes.space import Space
from ..meshes.ufl_functions import is_ufl, without_ufl
from ..plumbing import checks
from ..plumbing.parallel import anywhere
from ..plumbing.types import Array
from .domains import Domain, MeshDomain, extent_of
from .meshers import Resolution

# The layers' thicknesses must add up to the domain's length within this relative error.
_THICKNESS_TOLERANCE = 1e-6


@dataclass(frozen=True, init=False)
class Layers:
    """A medium made of layers, such as a core and its shell.

    - `layers`: from the lower end of the axis, (thickness, medium) for each layer, or (thickness,
      medium, eps) if it has a period of its own. The medium is a `Medium`, a `Graded`, a `Bulk` or
      a κ. One thickness may be None, and that layer takes the rest of the domain.
    - `axis`: 1, 2 or 3, to stack them along x1, x2 or x3.
    """

    layers: tuple[tuple[Any, ...], ...]
    axis: int

    def __init__(self, layers: Iterable[tuple[Any, ...]], axis: int = 1) -> None:
        rows = tuple(tuple(checks.several(layer)) for layer in checks.several(layers))
        if not rows or any(len(row) not in (2, 3) for row in rows):
            raise InputError("Layers takes a list of pairs: [(thickness, medium), …].")
        self.__dict__.update(layers=rows, axis=int(checks.choice("axis", axis, (1, 2, 3))))


@dataclass(frozen=True)
class Regions:
    """A medium for each region of a mesh.

    - `media`: maps each region's physical name or tag to a `Medium`, a `Graded`, a `Bulk` or a κ,
      or to the pair (medium, eps) if it has a period of its own. Every element must be in exactly
      one of these regions.
    """

    media: Mapping[Any, Any]


@dataclass(frozen=True)
class Zone:
    """A layer, a region or the whole domain, with its medium. The whole domain's name is empty."""

    name: str
    medium: Microstructure | Bulk
    """A `Medium` whose coefficients are constant has been replaced by a `Bulk`."""
    eps: float | None
    bounds: Array
    """The lower and the upper corner of a box that contains the zone."""

    @property
    def period(self) -> float:
        if self.eps is None:
            whose = f" of {self.name}" if self.name else ""
            raise InputError(
                f"eps{whose} is missing. Give the length of the medium's period along x1."
            )
        return self.eps


@dataclass(frozen=True)
class Body:
    """A domain, divided into zones that each have one medium."""

    domain: Domain
    zones: tuple[Zone, ...]
    axis: int | None = None
    """If the zones are layers, the axis along which they are stacked, counted from 0."""

    @classmethod
    def of(
        cls, medium: Any, domain: Domain, eps: float | None, values: Sequence[float] = ()
    ) -> "Body":
        """`values` are some that u is known to take."""
        axis = None
        if isinstance(medium, Layers):
            zones, axis = _layers(medium, domain, eps), medium.axis - 1
        elif isinstance(medium, Regions):
            zones = _regions(medium, domain, eps)
        else:
            zones = (_zone("", medium, eps, domain.bounds, domain),)
        return cls(domain, tuple(_placed(zone, domain, values) for zone in zones), axis)

    @property
    def periodic(self) -> list[Zone]:
        """The zones that have a microstructure."""
        return [zone for zone in self.zones if not isinstance(zone.medium, Bulk)]

    @property
    def media(self) -> dict[str, Microstructure]:
        """The media that have a microstructure, by the names of their zones."""
        return {z.name: z.medium for z in self.zones if not isinstance(z.medium, Bulk)}

    @property
    def is_graded(self) -> bool:
        return any(isinstance(zone.medium, Graded) for zone in self.zones)

    @property
    def partitions(self) -> Array:
        """For each zone, its own concentration over u."""
        return np.array([getattr(zone.medium, "partition", 1.0) for zone in self.zones], float)

    @property
    def has_regions(self) -> bool:
        return self.axis is None and len(self.zones) > 1

    @property
    def is_distributed(self) -> bool:
        """Whether a rank knows the zones only at the points of its own cells."""
        return self.has_regions and not self.domain.mesher.refinable

    def zone_at(self, points: Array) -> Array:
        """The index of the zone at each point, or nearest to it. An interface counts as above."""
        if not self.has_regions:
            axis = self.axis or 0
            return np.searchsorted(self.planes(axis), points[:, axis], side="right")
        assert isinstance(self.domain, MeshDomain)
        cells = self.domain.mesher.cells_at(points)
        return np.argmax([self.domain.mesher.regions[z.name][cells] for z in self.zones], axis=0)

    def medium_with(self, media: Mapping[str, Medium | Bulk]) -> Any:
        """A value for `Problem.medium`, in which the named zones have these media instead."""
        own = {zone.name: (media.get(zone.name, zone.medium), zone.eps) for zone in self.zones}
        if self.axis is None:
            return own[""][0] if "" in own else Regions(own)
        thicknesses = [np.ptp(zone.bounds[:, self.axis]) for zone in self.zones]
        return Layers([(t, *each) for t, each in zip(thicknesses, own.values())], self.axis + 1)

    @property
    def description(self) -> str:
        return "; ".join(
            f"{zone.name}: {zone.medium.description}" if zone.name else zone.medium.description
            for zone in self.zones
        )

    def planes(self, axis: int) -> Array:
        """The positions of the interfaces between layers across an axis."""
        inner = self.zones[1:] if axis == self.axis else ()
        return np.array([zone.bounds[0, axis] for zone in inner])

    def zone_of_cells(self, space: Space, resolution: Resolution) -> Array:
        """The index of the zone of each of this rank's cells. Collective."""
        if len(self.zones) == 1:
            return np.zeros(space.cell_count, dtype=np.uint8)
        if self.axis is None:
            assert isinstance(self.domain, MeshDomain)
            masks = [
                self.domain.mesher.cells_of(zone.name, space, resolution) for zone in self.zones
            ]
            return np.argmax(masks, axis=0)
        mesh, planes = space.geometry, self.planes(self.axis)
        corners = mesh.points[mesh.corners, self.axis]
        middles = corners.mean(axis=1)
        # Pull the corners slightly inward, so that one on an interface counts for its own layer.
        layer_of_corners = np.searchsorted(
            planes, middles[:, None] + 0.999 * (corners - middles[:, None])
        )
        if anywhere(space.comm, np.ptp(layer_of_corners, axis=1).any()):
            raise InputError(
                "The mesh does not follow the interfaces of the layers. Mesh them as regions, and "
                "give a medium for each region."
            )
        return layer_of_corners[:, 0]


def checked_by_zone(
    what: str, given: Any, body: Body, check: Callable[[Any], Any], instead: str
) -> Any:
    """`check(given)`, or for a mapping by the names of zones, that of each of its values.

    `instead` says how to give `what` if the body has a single zone.
    """
    if not isinstance(given, Mapping):
        return check(given)
    zones = [zone.name for zone in body.zones if zone.name]
    for name in map(str, given):
        if name not in zones:
            known = ", ".join(zones) or f"none, so give the {what} {instead}"
            raise InputError(
                f"{what} names {checks.brief(name)}, which is no layer or region. The medium has "
                f"{known}.{checks.suggestion(name, zones)}"
            )
    return MappingProxyType({str(name): check(own) for name, own in given.items()})


def _zone(name: str, medium: Any, eps: float | None, bounds: Array, domain: Domain) -> Zone:
    if isinstance(medium, Layers | Regions):
        raise InputError(f"The medium of {name} has layers or regions of its own. List them all.")
    if isinstance(medium, Medium):
        eps = medium.eps if eps is None else eps
        if medium.layout.core is not None:
            raise InputError(
                "A core with an outside does not fill space, so it has κ* but no problem in time. "
                "Crop a box inside it, or give its κ* and open porosity as kappa and capacity."
            )
        if (constants := medium.layout.constants()) is not None and (
            medium.dim == bounds.shape[1] or np.ndim(constants[0]) == 0
        ):
            medium = Bulk(*constants)
    elif isinstance(medium, Graded):
        medium = medium.within(bounds)
    elif not isinstance(medium, Bulk):
        if not (
            callable(medium) or isinstance(medium, int | float | list | np.number | np.ndarray)
        ):
            raise InputError(
                "medium must be a number or a function for κ, or come from Medium.from_function, "
                f"from_image, Graded, Bulk, Layers or the like; it is a {type(medium).__name__}."
            )
        medium = Bulk(medium)
    return Zone(name, medium, None if eps is None else checks.positive("eps", eps), bounds)


def _placed(zone: Zone, domain: Domain, values: Sequence[float]) -> Zone:
    """With plain functions of x for coefficients that are UFL, or depend on u or t."""
    bulk, bounds = zone.medium, zone.bounds
    if not isinstance(bulk, Bulk):
        return zone
    kappa, capacity = (
        without_ufl(name, given, extent_of(domain, bounds, zone.name)) if is_ufl(given) else given
        for name, given in (("kappa", bulk.kappa), ("capacity", bulk.capacity))
    )
    if (varying := state.of_state("kappa", kappa, 1)) is not None:
        size = np.ptp(bounds, axis=0)
        kappa = state.frozen(varying, bounds[0] + midpoints(size, [8] * len(size)), values=values)
    if (placed := replace(bulk, kappa=kappa, capacity=capacity)).uniform:
        placed.sample(bounds)  # Raises if the constants are invalid.
    return replace(zone, medium=placed)


def _layers(stack: Layers, domain: Domain, eps: float | None) -> tuple[Zone, ...]:
    axis = int(checks.choice(f"In {domain.dim}-D the axis", stack.axis, range(1, domain.dim + 1)))
    low, high = domain.bounds[:, axis - 1]
    given = [
        np.nan if layer[0] is None else checks.positive("thickness", layer[0])
        for layer in stack.layers
    ]
    left, free = high - low - np.nansum(given), np.isnan(given).sum()
    if free > 1:
        raise InputError("Only one layer can do without a thickness. Give the others theirs.")
    fits = left > 0 if free else abs(left) <= _THICKNESS_TOLERANCE * (high - low)
    if not fits:
        raise InputError(
            f"The layers' thicknesses add up to {np.nansum(given):.7g}, but the domain measures "
            f"{high - low:.7g} along x{axis}. Make them agree, or leave one thickness out."
        )
    edges = low + np.r_[0, np.cumsum(np.nan_to_num(given, nan=left))]
    edges[-1] = high
    if np.diff(edges).min() < 1e-7 * max(high - low, abs(low), abs(high)):
        raise InputError(
            "A layer is thinner than 1e-7 of the domain. On a side, such a layer is a transfer "
            "condition with the coefficient κ/thickness; inside, scale both up alike."
        )
    zones = []
    for k, (_, medium, *own) in enumerate(stack.layers):
        bounds = domain.bounds.copy()
        bounds[:, axis - 1] = edges[k : k + 2]
        zones.append(_zone(f"layer {k + 1}", medium, own[0] if own else eps, bounds, domain))
    return tuple(zones)


def _regions(regions: Regions, domain: Domain, eps: float | None) -> tuple[Zone, ...]:
    if not isinstance(domain, MeshDomain):
        raise InputError("Regions are parts of a mesh, and the domain is a box. Use layers.")
    checks.kind("The regions", regions.media, Mapping, "a dictionary of names and media")
    domain.mesher.require_partition([str(name) for name in regions.media])
    zones = []
    for name, given in regions.media.items():
        medium, own = given if isinstance(given, tuple) and len(given) == 2 else (given, eps)
        zones.append(_zone(str(name), medium, own, domain.bounds, domain))
    return tuple(zones)
