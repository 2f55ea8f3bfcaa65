"""The two-scale flux −κ(x/ε) (I + ∇χ) ∇u0 at the Gauss points of a mesh, in batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fields import Solution
from ..media import Medium
from ..meshes import reference
from ..meshes.data import CHUNK, MeshData
from ..plumbing.parallel import chunks, together
from ..plumbing.types import Array
from .first_order import FirstOrder, kappa_times


@dataclass(frozen=True)
class FluxBatch:
    """The two-scale flux on some consecutive elements of a mesh."""

    cells: slice
    places: Array
    """The Gauss points in the reference element."""
    weights: Array
    """The quadrature weights, of shape (cells, places); 0 in the solid."""
    kappa: Array
    flux: Array
    """−κ (I + ∇χ) ∇u0, of shape (times, cells × places, d)."""


def gauss_places(field: Solution) -> tuple[Array, Array]:
    """A Gauss rule with an even number of points along each axis.

    A point in the middle of an element would lie on an edge of a finer cell mesh, where ∇χ jumps.
    """
    return reference.gauss(field.nodal.space.geometry.kind, 4 * field.nodal.space.degree - 2)


def batches(approximation: FirstOrder, field: Solution) -> Iterator[FluxBatch]:
    """The flux on the elements of `field` at its times, with the fine problem's κ. Collective."""
    space, medium = field.nodal.space, approximation.problem.medium
    approximation.require_flux()
    rule = gauss_places(field)
    places = rule[0]
    which = [approximation.macro.nodal.index(t) for t in field.times]
    on_u0_mesh = space is approximation._space
    if on_u0_mesh:
        nodal = approximation.nodal_u0_and_gradient[:, which, 1:]
        nodal_gradients = np.ascontiguousarray(nodal.transpose(1, 2, 0))  # (times, d, nodes)
        basis = reference.basis(space.element, places)

    # If the mesh repeats with the medium's period, κ and ∇χ are evaluated on one period only.
    tile = None
    if isinstance(medium, Medium):
        tile = space.tile(medium.period.lengths(approximation.problem.period))
    if tile is not None:
        tile_kappa, tile_fluxes = _unit_fluxes(approximation, tile.mesh, slice(None), places)

    batch_size = max(256, 4 * CHUNK // len(which) // space.dim)
    for cells in chunks(space.cell_count, batch_size, space.comm):
        if tile is None:
            kappa, unit_fluxes = _unit_fluxes(approximation, space.geometry, cells, places)
        else:
            kappa = tile.spread(tile_kappa, cells)
            unit_fluxes = np.array([tile.spread(each, cells) for each in tile_fluxes])
        if on_u0_mesh:
            grad_u0 = nodal_gradients.take(space.dofmap[cells], axis=2) @ basis.T
            grad_u0 = grad_u0.reshape(len(which), space.dim, len(kappa))
        else:
            points = space.geometry.map(places, cells)
            grad_u0 = approximation.u0_and_gradient_at(points, which)[:, :, 1:].transpose(1, 2, 0)
        weights = space.weights(rule, cells)
        if field.nodal.open_cells is not None:
            weights *= field.nodal.open_cells[cells, None]
        flux = sum(grad_u0[:, j, :, None] * unit_fluxes[j] for j in range(space.dim))
        if approximation.problem.kappa_factor is not None:
            u0 = approximation.u0_and_gradient_at(space.geometry.map(places, cells), which)[:, :, 0]
            flux = approximation.with_factor(np.asarray(flux), field.times, u0.T)
        yield FluxBatch(cells, places, weights, kappa, np.asarray(flux))


def _unit_fluxes(
    approximation: FirstOrder, mesh: MeshData, cells: slice, places: Array
) -> tuple[Array, Array]:
    """κ at the Gauss points, and for each j the flux −κ (e_j + ∇χ_j) of a unit gradient e_j."""
    medium, eps = approximation.problem.medium, approximation.problem.period
    points = mesh.map(places, cells)
    with together(approximation._space.comm):
        if medium.piecewise:
            kappa = medium.tiled(eps).sample(mesh.centres[cells])[0].repeat(len(places), axis=0)
        else:
            kappa = medium.tiled(eps).sample(points)[0]
    grad_chi = approximation.cell.corrector_field.oscillation_gradient(points, eps)
    gradients = np.eye(points.shape[1]) + grad_chi
    return kappa, -kappa_times(kappa, gradients.swapaxes(0, 1))


def cell_means(batch: FluxBatch) -> Array:
    """The mean of the flux on each element, of shape (times, cells, 3)."""
    times, _, dim = batch.flux.shape
    volumes = np.maximum(batch.weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    shares = batch.weights / volumes
    means = (shares[:, None] @ batch.flux.reshape(times, *shares.shape, dim))[:, :, 0]
    return np.pad(means, ((0, 0), (0, 0), (0, 3 - dim)))
