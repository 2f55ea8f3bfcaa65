"""The two-scale flux, and the fine one, at the Gauss points of a mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fields import Solution
from ..media import Medium
from ..meshes import reference
from ..meshes.data import CHUNK, MeshData
from ..plumbing.parallel import chunks, together
from ..plumbing.types import Array
from .first_order import FirstOrder, conduct


@dataclass(frozen=True)
class FluxBatch:
    cells: slice
    places: Array
    weights: Array
    """Shape (cells, places); 0 in the solid."""
    kappa: Array
    flux: Array
    """−κ (I + ∇χ) ∇u0, of shape (times, cells × places, d)."""


def gauss_places(field: Solution) -> tuple[Array, Array]:
    """An even number a direction: a middle point would lie on the edges of a finer cell mesh."""
    return reference.gauss(field.nodal.space.geometry.kind, 4 * field.nodal.space.degree - 2)


def batches(approximation: FirstOrder, field: Solution) -> Iterator[FluxBatch]:
    """Over the cells of `field`, at its times, with κ as the fine problem has it. Collective."""
    space, medium, eps = field.nodal.space, approximation.problem.medium, approximation._eps
    rule = gauss_places(field)
    which = [approximation._index(t) for t in field.times]
    if space is approximation._space:
        # ∇u0 at the nodes, of shape (times, d, nodes).
        own = np.ascontiguousarray(approximation._recovered[:, which, 1:].transpose(1, 2, 0))
        phi = reference.basis(space.element, rule[0])

    def microstructure(mesh: MeshData, cells: slice) -> tuple[Array, Array]:
        """κ, and the flux −κ (e_j + ∇χ_j) for a unit slope along each axis j."""
        points = mesh.map(rule[0], cells)
        with together(space.comm):
            if medium.piecewise:
                kappa = (
                    medium.tiled(eps).sample(mesh.centres[cells])[0].repeat(len(rule[0]), axis=0)
                )
            else:
                kappa = medium.tiled(eps).sample(points)[0]
        rows = np.eye(space.dim) + approximation.cell.corrector_field.oscillation_gradient(
            points, eps
        )
        return kappa, -conduct(kappa, rows.swapaxes(0, 1))

    tile = space.tile(medium.period.lengths(eps)) if isinstance(medium, Medium) else None
    if tile is not None:
        kappa_on_tile, response_on_tile = microstructure(tile.mesh, slice(None))
    for cells in chunks(
        space.cell_count, max(256, 4 * CHUNK // len(which) // space.dim), space.comm
    ):
        if tile is None:
            kappa, response = microstructure(space.geometry, cells)
        else:
            kappa = tile.spread(kappa_on_tile, cells)
            response = np.array([tile.spread(each, cells) for each in response_on_tile])
        if space is approximation._space:
            slopes = own.take(space.dofmap[cells], axis=2) @ phi.T
            slopes = slopes.reshape(len(which), space.dim, len(kappa))
        else:
            points = space.geometry.map(rule[0], cells)
            slopes = approximation._macro_at(points, which)[:, :, 1:].transpose(1, 2, 0)
        weights = space.weights(rule, cells)
        if field.nodal.open_cells is not None:
            weights *= field.nodal.open_cells[cells, None]
        flux = sum(slopes[:, j, :, None] * response[j] for j in range(space.dim))
        yield FluxBatch(cells, rule[0], weights, kappa, np.asarray(flux))


def cell_means(batch: FluxBatch) -> Array:
    """The flux's mean on each cell, of shape (times, cells, 3)."""
    times, _, dim = batch.flux.shape
    shares = batch.weights / np.maximum(
        batch.weights.sum(axis=1, keepdims=True), np.finfo(float).tiny
    )
    means = (shares[:, None] @ batch.flux.reshape(times, *shares.shape, dim))[:, :, 0]
    return np.pad(means, ((0, 0), (0, 0), (0, 3 - dim)))
