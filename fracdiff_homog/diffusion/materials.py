"""The coefficients of the fine and of the homogenized problem."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from dolfinx import fem

from ..exceptions import InputError
from ..media import Medium, Microstructure, conductivity
from ..meshes.coordinates import CARTESIAN
from ..meshes.data import CHUNK
from ..meshes.quadrature import Quadrature, fill
from ..meshes.space import Space
from ..meshes.uniform import Tile
from ..plumbing import callables, checks
from ..plumbing.parallel import anywhere, chunks, together
from ..plumbing.types import Array
from .forms import Material, Repeat

Sampler = Callable[[Array], tuple[Array, Array]]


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
        for cells, values, held in _samples(quadrature, sample, tile):
            fill(kappa, cells, values)
            fill(capacity, cells, reduce(np.maximum, held.reshape(-1, stride).T))
            conducts[cells] = (held > 0).reshape(-1, len(quadrature.places)).any(axis=1)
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


def oscillating(space: Space, medium: Microstructure, eps: float) -> Material:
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
    perforated = anywhere(space.comm, not conducts.all())
    open_cells = conducts if perforated else None
    return Material(
        kappa,
        capacity,
        quadrature.dx,
        porosity,
        open_cells,
        mass_dx=for_capacity.dx,
        **_extremes(space, kappa, capacity),
        repeat=None if tile is None else Repeat(tile, lambda on: oscillating(on, medium, eps)),
    )


@dataclass(frozen=True)
class Filling:
    """The coefficients of one zone."""

    sample: Sampler
    piecewise: bool = False
    """Whether an element takes the values at its centre."""
    porosity: float | Callable[[Array], Array] = 1.0
    span: Array | None = None

    @classmethod
    def uniform(cls, tensor: Array, capacity: float, porosity: float) -> "Filling":
        held = capacity if tensor.any() else 0.0

        def sample(x: Array) -> tuple[Array, Array]:
            return np.broadcast_to(tensor, (len(x), *tensor.shape)), np.full(len(x), held)

        return cls(sample, True, porosity, span_of(tensor))


def zoned(space: Space, fillings: Sequence[Filling], zone_of_cells: Array) -> Material:
    """A cell is impermeable if κ is 0 at any of its points."""
    dim, centres = space.dim, Quadrature(space, centres=True)
    quadrature = centres if all(filling.piecewise for filling in fillings) else Quadrature(space)
    kappa, capacity = quadrature.coefficient((dim, dim)), quadrature.coefficient()
    count, conducts = len(quadrature.places), np.empty(space.cell_count, dtype=bool)
    with together(space.comm):
        for cells, points in quadrature.batches():
            zones, points = zone_of_cells[cells], points.reshape(-1, count, dim)
            values, held = np.zeros((*points.shape, dim)), np.zeros(points.shape[:2])
            for zone in np.unique(zones):
                own, filling = zones == zone, fillings[zone]
                x = space.geometry.centres[cells][own, None] if filling.piecewise else points[own]
                found = filling.sample(x.reshape(-1, dim))
                values[own] = conductivity.as_matrices(found[0], dim).reshape(*x.shape, dim)
                held[own] = found[1].reshape(x.shape[:2])
            conducts[cells] = is_open = (held > 0).all(axis=1)
            fill(kappa, cells, (values * is_open[:, None, None, None]).reshape(-1, dim, dim))
            fill(capacity, cells, (held * is_open[:, None]).ravel())
    if not anywhere(space.comm, conducts.any()):
        raise InputError("kappa is 0 on every element, so nothing can diffuse. Check the media.")
    varies = any(callable(filling.porosity) for filling in fillings)
    porosity = _porosity(quadrature if varies else centres, fillings, zone_of_cells, conducts)
    spans = np.array([np.eye(dim) if f.span is None else f.span for f in fillings])
    return Material(
        kappa,
        capacity,
        quadrature.dx,
        porosity,
        conducts if anywhere(space.comm, not conducts.all()) else None,
        spans[zone_of_cells] if any(f.span is not None for f in fillings) else None,
        **_extremes(space, kappa, capacity),
    )


def _porosity(
    quadrature: Quadrature, fillings: Sequence[Filling], zone_of_cells: Array, conducts: Array
) -> fem.Function:
    porosity, count = quadrature.coefficient(), len(quadrature.places)
    with together(quadrature.space.comm):
        for cells, points in quadrature.batches():
            zones, shares = zone_of_cells[cells].repeat(count), np.empty(len(points))
            for zone in np.unique(zones):
                own, share = zones == zone, fillings[zone].porosity
                shares[own] = share(points[own]) if callable(share) else share
            fill(porosity, cells, shares * conducts[cells].repeat(count))
    return porosity


def completed(material: Material, space: Space, coordinates: str, reaction: Any) -> Material:
    """With the weight of the coordinates, and with the reaction. Collective."""
    quadrature = Quadrature(space)
    if coordinates != CARTESIAN:
        material = replace(
            material, coordinates=coordinates, dx=quadrature.dx, mass_dx=None, repeat=None
        )
    if not callable(reaction):
        rate = fem.Constant(space.mesh, float(reaction)) if reaction else None
        return replace(material, reaction=rate)
    rate = quadrature.coefficient()
    with together(space.comm):
        for cells, points in quadrature.batches():
            fill(rate, cells, values := callables.sample("reaction", reaction, points))
            if (values < 0).any():
                raise InputError(
                    f"reaction is negative at {checks.point(points[values.argmin()])}. It must be "
                    "0 or more: growth is not modelled."
                )
    return replace(material, reaction=rate if anywhere(space.comm, rate.x.array.any()) else None)


def _extremes(space: Space, kappa: fem.Function, capacity: fem.Function) -> dict[str, Any]:
    """Bounds on κ/c where it is not 0, and on κ, from the diagonal of κ."""
    along = kappa.x.array
    if kappa.ufl_shape:
        along = along.reshape(-1, space.dim**2)[:, :: space.dim + 1]
    ends = [
        (values.min(initial=np.inf, where=values > 0), values.max(initial=0.0))
        for values in (along, capacity.x.array)
    ]
    found = np.array(space.comm.allgather(ends))
    least, most = found[:, :, 0].min(axis=0), found[:, :, 1].max(axis=0)
    diffusivity = float(least[0] / most[1]), float(most[0] / least[1])
    return {"diffusivity": diffusivity, "largest_kappa": float(most[0])}


def uniform(space: Space, tensor: Array, capacity: float, porosity: float) -> Material:
    """κ* and ⟨c⟩. κ* is singular if some direction does not percolate."""
    span = span_of(tensor)
    rank = space.dim if span is None else round(np.trace(span))
    principal = np.linalg.eigvalsh(tensor)[-rank:] / capacity
    cell = None if space.grid is None else space.tile(space.grid.widths)
    return Material(
        fem.Constant(space.mesh, tensor),
        fem.Constant(space.mesh, capacity),
        Quadrature(space, centres=True).dx,
        fem.Constant(space.mesh, porosity),
        span=span,
        diffusivity=(float(principal[0]), float(principal[-1])),
        largest_kappa=float(principal[-1] * capacity),
        repeat=None
        if cell is None
        else Repeat(cell, lambda on: uniform(on, tensor, capacity, porosity)),
    )


def span_of(tensor: Array) -> Array | None:
    """The projector on the directions in which a tensor conducts, unless it does in all."""
    # With a unit diagonal, a slow direction is not mistaken for one that is blocked.
    roots = np.sqrt(np.diag(tensor))
    scales = np.where(roots > 0, roots, 1.0)
    rates, axes = np.linalg.eigh(tensor / np.outer(scales, scales))
    conducting = np.linalg.qr(scales[:, None] * axes[:, rates > 1e-14])[0]
    return conducting @ conducting.T if conducting.shape[1] < len(tensor) else None
