"""The coefficients κ, c and φ: in one zone of the domain, and on a mesh as UFL."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from ..exceptions import InputError
from ..media import Medium, Microstructure, conductivity
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import CHUNK, Tile
from ..meshes.quadrature import Quadrature, fill, radial_weight
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.parallel import anywhere, chunks, together
from ..plumbing.types import Array

Sampler = Callable[[Array], tuple[Array, Array]]
"""Points of shape (n, dim) ↦ κ and c there."""


@dataclass(frozen=True)
class StoreRates:
    """λ_k, β_k and s_k of the stores in one zone."""

    rates: Array
    capacities: Array
    sources: Array
    is_fractional: bool = False
    """Whether they stand for a store of fractional order, which never fills. Their capacities then
    depend on the span of times, and only what they gain or lose counts as mass."""


@dataclass(frozen=True)
class ZoneCoefficients:
    """κ, c and φ in one zone, as functions of x."""

    sample: Sampler
    piecewise: bool = False
    """Whether an element takes the values at its centre."""
    porosity: float | Callable[[Array], Array] = 1.0
    """φ, the share of the volume in which a source acts."""
    span: Array | None = None
    """The projector on the directions in which κ conducts, unless it does in all."""
    constants: tuple[Array, float, float] | None = None
    """The tensor κ, c and φ, if they do not vary."""
    sample_outside: Sampler | None = None
    """For coefficients that vary on the scale of the domain: a `sample` that gives κ as matrices
    and refuses no value, since it is also called outside the zone."""
    stores: StoreRates | None = None

    @classmethod
    def constant(cls, tensor: Array, capacity: float, porosity: float = 1.0) -> Self:
        held = capacity if tensor.any() else 0.0

        def sample(x: Array) -> tuple[Array, Array]:
            return np.broadcast_to(tensor, (len(x), *tensor.shape)), np.full(len(x), held)

        return cls(sample, True, porosity, span_of(tensor), (tensor, capacity, porosity))

    @property
    def is_impermeable(self) -> bool:
        return self.constants is not None and not self.constants[0].any()


@dataclass(frozen=True)
class Coefficients:
    """Coefficients as UFL expressions, and the measures that integrate them."""

    kappa: Any
    capacity: Any
    porosity: Any
    dx: ufl.Measure
    mass_dx: ufl.Measure
    """Enough for the capacity, and so often cheaper."""
    open_cells: Array | None = None
    """The mask of the cells that take part, unless all do."""
    span: Array | None = None
    """The projector on the directions in which κ conducts, unless it does in all: one for the
    whole mesh, or one for each cell."""
    diffusivity: tuple[float, float] = (0.0, 0.0)
    """The least and the greatest κ/c; 0 if they are not known."""
    largest_kappa: float = np.inf
    kappa_factor: float = 1.0
    """If κ depends on u or t: the least that matters, as a multiple of `kappa`."""
    coordinates: str = CARTESIAN
    tile: Tile | None = None
    """A block of cells on which the coefficients repeat, if there is one."""
    on_tile: "Callable[[Space], Coefficients] | None" = None
    """Gives the same coefficients on a mesh of that block."""
    stores: Sequence[tuple[Array, StoreRates]] = ()
    """For each zone that has stores, the mask of its cells too."""
    partition: Array | None = None
    """For each cell, its own concentration over u, unless that is 1 in all."""
    added_outflow: Mapping[str, Array] = field(default_factory=dict)
    """By the keys of sides, what adds to q·n at their Gauss points to make a flow conservative."""

    @property
    def weight(self) -> Any:
        """The factor 2πr or 4πr² that every integral has round an axis or a centre."""
        return radial_weight(self.coordinates, ufl.SpatialCoordinate(self.dx.ufl_domain())[0])

    def in_coordinates(self, coordinates: str, space: Space) -> Self:
        """The weight of a radius needs a full Gauss rule, and does not repeat."""
        if coordinates == CARTESIAN:
            return self
        dx = Quadrature(space).dx
        return replace(self, coordinates=coordinates, dx=dx, mass_dx=dx, tile=None)


def uniform(space: Space, tensor: Array, capacity: float, porosity: float) -> Coefficients:
    """Constants, such as κ* and ⟨c⟩. κ* is singular if some direction does not percolate."""
    span = span_of(tensor)
    rank = space.dim if span is None else round(np.trace(span))
    principal, dx = np.linalg.eigvalsh(tensor)[-rank:], Quadrature(space, centres=True).dx
    return Coefficients(
        fem.Constant(space.mesh, tensor),
        fem.Constant(space.mesh, capacity),
        fem.Constant(space.mesh, porosity),
        dx=dx,
        mass_dx=dx,
        span=span,
        diffusivity=(float(principal[0] / capacity), float(principal[-1] / capacity)),
        largest_kappa=float(principal[-1]),
        tile=None if space.grid is None else space.tile(space.grid.widths),
        on_tile=lambda block: uniform(block, tensor, capacity, porosity),
    )


def oscillating(space: Space, medium: Microstructure, eps: float) -> Coefficients:
    """κ(x/ε) and c(x/ε). Sealed pores count as solid, as they do in ⟨c⟩."""
    sample = medium.tiled(eps).open_sampler(space.widest)
    centres = Quadrature(space, centres=True)
    quadrature = centres if medium.piecewise else Quadrature(space)
    for_capacity = quadrature if medium.capacity_varies else centres
    tile = space.tile(medium.period.lengths(eps)) if isinstance(medium, Medium) else None
    kappa, capacity, conducts = sampled(quadrature, sample, for_capacity, tile)
    if not anywhere(space.comm, conducts.any()):
        raise InputError(
            "No element of the fine mesh lies in a pore that percolates, so nothing can diffuse. "
            "Check the phases, or refine the mesh."
        )
    porosity = centres.coefficient()
    fill(porosity, slice(space.cell_count), conducts)
    diffusivity, largest_kappa = _extremes(space, kappa, capacity)
    return Coefficients(
        kappa,
        capacity,
        porosity,
        quadrature.dx,
        for_capacity.dx,
        open_cells=conducts if anywhere(space.comm, not conducts.all()) else None,
        diffusivity=diffusivity,
        largest_kappa=largest_kappa,
        tile=tile,
        on_tile=lambda block: oscillating(block, medium, eps),
    )


def zoned(space: Space, zones: Sequence[ZoneCoefficients], zone_of_cells: Array) -> Coefficients:
    """Each zone's own. A cell is impermeable if κ is 0 at any of its points."""
    dim, centres = space.dim, Quadrature(space, centres=True)
    quadrature = centres if all(zone.piecewise for zone in zones) else Quadrature(space)
    kappa, capacity = quadrature.coefficient((dim, dim)), quadrature.coefficient()
    count, conducts = len(quadrature.places), np.empty(space.cell_count, dtype=bool)
    with together(space.comm):
        for cells, points in quadrature.batches():
            numbers, points = zone_of_cells[cells], points.reshape(-1, count, dim)
            tensors, capacities = np.zeros((*points.shape, dim)), np.zeros(points.shape[:2])
            for number in np.unique(numbers):
                own, zone = numbers == number, zones[number]
                x = space.geometry.centres[cells][own, None] if zone.piecewise else points[own]
                found = zone.sample(x.reshape(-1, dim))
                tensors[own] = conductivity.as_matrices(found[0], dim).reshape(*x.shape, dim)
                capacities[own] = found[1].reshape(x.shape[:2])
            conducts[cells] = is_open = (capacities > 0).all(axis=1)
            fill(kappa, cells, (tensors * is_open[:, None, None, None]).reshape(-1, dim, dim))
            fill(capacity, cells, (capacities * is_open[:, None]).ravel())
    if not anywhere(space.comm, conducts.any()):
        raise InputError("kappa is 0 on every element, so nothing can diffuse. Check the media.")
    varies = any(callable(zone.porosity) for zone in zones)
    spans = np.array([np.eye(dim) if zone.span is None else zone.span for zone in zones])
    diffusivity, largest_kappa = _extremes(space, kappa, capacity)
    return Coefficients(
        kappa,
        capacity,
        _porosity(quadrature if varies else centres, zones, zone_of_cells, conducts),
        quadrature.dx,
        quadrature.dx,
        open_cells=conducts if anywhere(space.comm, not conducts.all()) else None,
        span=spans[zone_of_cells] if any(zone.span is not None for zone in zones) else None,
        diffusivity=diffusivity,
        largest_kappa=largest_kappa,
    )


def sampled(
    quadrature: Quadrature, sample: Sampler, for_capacity: Quadrature, tile: Tile | None = None
) -> tuple[fem.Function, fem.Function, Array]:
    """κ and c at the points of their quadratures, and the mask of the cells that conduct.

    The second quadrature is the first, or one of centres if c is constant on each cell. If
    they repeat with a `tile`, only that is sampled.
    """
    space, stride = quadrature.space, len(quadrature.places) // len(for_capacity.places)
    with together(space.comm):
        shape = sample(np.full((1, space.dim), 0.4142))[0].shape[1:]
    kappa, capacity = quadrature.coefficient(shape), for_capacity.coefficient()
    conducts = np.empty(space.cell_count, dtype=bool)
    with together(space.comm):
        for cells, kappas, capacities in _samples(quadrature, sample, tile):
            fill(kappa, cells, kappas)
            fill(capacity, cells, reduce(np.maximum, capacities.reshape(-1, stride).T))
            conducts[cells] = (capacities > 0).reshape(-1, len(quadrature.places)).any(axis=1)
        if not (quadrature.centres or conducts.all()):
            place = checks.point(space.geometry.centres[conducts.argmin()])
            raise InputError(
                f"kappa is 0 in a small region near {place}. "
                "Give the medium sampling = 'centre', which treats such regions as impermeable."
            )
    return kappa, capacity, conducts


def _samples(
    quadrature: Quadrature, sample: Sampler, tile: Tile | None
) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of cells, each with κ and c at its points."""
    if tile is None:
        for cells, points in quadrature.batches():
            yield cells, *sample(points)
    else:
        kappa, capacity = sample(tile.mesh.map(quadrature.places))
        for cells in chunks(quadrature.space.cell_count, CHUNK):
            yield cells, tile.spread(kappa, cells), tile.spread(capacity, cells)


def _porosity(
    quadrature: Quadrature, zones: Sequence[ZoneCoefficients], zone_of_cells: Array, conducts: Array
) -> fem.Function:
    porosity, count = quadrature.coefficient(), len(quadrature.places)
    with together(quadrature.space.comm):
        for cells, points in quadrature.batches():
            numbers, shares = zone_of_cells[cells].repeat(count), np.empty(len(points))
            for number in np.unique(numbers):
                own, share = numbers == number, zones[number].porosity
                shares[own] = share(points[own]) if callable(share) else share
            fill(porosity, cells, shares * conducts[cells].repeat(count))
    return porosity


def _extremes(
    space: Space, kappa: fem.Function, capacity: fem.Function
) -> tuple[tuple[float, float], float]:
    """Bounds on κ/c where it is not 0, and the largest κ, from the diagonal of κ."""
    along = kappa.x.array
    if kappa.ufl_shape:
        along = along.reshape(-1, space.dim**2)[:, :: space.dim + 1]
    ends = [
        (values.min(initial=np.inf, where=values > 0), values.max(initial=0.0))
        for values in (along, capacity.x.array)
    ]
    found = np.array(space.comm.allgather(ends))
    least, most = found[:, :, 0].min(axis=0), found[:, :, 1].max(axis=0)
    return (float(least[0] / most[1]), float(most[0] / least[1])), float(most[0])


def kappa_on_cells(space: Space, coefficients: Coefficients) -> Array:
    """The least κ_ii in each cell, for each axis."""
    values = at_points(space, coefficients.kappa)
    along = np.diagonal(values, axis1=2, axis2=3) if values.ndim > 2 else values[..., None]
    least = coefficients.kappa_factor * along.min(axis=1)
    return np.broadcast_to(least, (space.cell_count, space.dim))


def at_points(space: Space, coefficient: Any) -> Array:
    """A row for each cell, or one for all, with a value for each of its points, or one for all."""
    if isinstance(coefficient, fem.Constant):
        return np.asarray(coefficient.value[None, None])
    values = coefficient.x.array.reshape(-1, *coefficient.ufl_shape)
    return np.asarray(values[coefficient.function_space.dofmap.list[: space.cell_count]])


def span_of(tensor: Array) -> Array | None:
    """The projector on the directions in which a tensor conducts, unless it does in all."""
    # With a unit diagonal, a slow direction is not mistaken for one that is blocked.
    roots = np.sqrt(np.diag(tensor))
    scales = np.where(roots > 0, roots, 1.0)
    rates, axes = np.linalg.eigh(tensor / np.outer(scales, scales))
    conducting = np.linalg.qr(scales[:, None] * axes[:, rates > 1e-14])[0]
    return conducting @ conducting.T if conducting.shape[1] < len(tensor) else None
