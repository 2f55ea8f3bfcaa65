"""The two-scale flux, and the fine one, at the Gauss points of a mesh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..fields import Solution
from ..meshes import reference
from ..meshes.data import CHUNK
from ..parallel import chunks, together
from .expansion import FirstOrder, conduct


@dataclass(frozen=True)
class Batch:
    cells: slice
    places: Array
    weights: Array
    """Shape (cells, places); 0 in the solid."""
    kappa: Array
    flux: Array
    """−κ (I + ∇χ) ∇u0, of shape (times, cells × places, d)."""


def gauss_places(field: Solution) -> tuple[Array, Array]:
    """An even number a direction: a middle point would lie on the edges of a finer cell mesh."""
    return reference.gauss(field._space.geometry.kind, 4 * field._space.degree - 2)


def batches(approximation: FirstOrder, field: Solution) -> Iterator[Batch]:
    """Over the cells of `field`, at its times, with κ as the fine problem has it. Collective."""
    space, medium, eps = field._space, approximation.problem.medium, approximation._eps
    mesh, rule = space.geometry, gauss_places(field)
    which = [approximation._index(t) for t in field.times]
    own = approximation._recovered[:, which, 1:] if space is approximation._space else None
    for cells in chunks(
        space.cell_count, max(256, 4 * CHUNK // len(which) // space.dim), space.comm
    ):
        points, weights = mesh.map(rule[0], cells), mesh.weights(rule, cells)
        with together(space.comm):
            if medium.piecewise:
                kappa = medium._sample(mesh.centres[cells], eps)[0].repeat(len(rule[0]), axis=0)
            else:
                kappa = medium._sample(points, eps)[0]
        if own is None:
            slopes = approximation._macro_at(points, which)[:, :, 1:]
        else:
            phi = reference.basis(space.element, rule[0])
            slopes = np.einsum("qj,cjtd->cqtd", phi, own[space.dofmap[cells]], optimize=True)
            slopes = slopes.reshape(len(points), len(which), space.dim)
        if field._open_cells is not None:
            weights *= field._open_cells[cells, None]
        flux = -conduct(kappa, approximation._two_scale_gradient(points, slopes))
        yield Batch(cells, rule[0], weights, kappa, flux)


def cell_means(batch: Batch) -> Array:
    """The flux's mean on each cell, of shape (times, cells, 3)."""
    times, _, dim = batch.flux.shape
    shares = batch.weights / np.maximum(
        batch.weights.sum(axis=1, keepdims=True), np.finfo(float).tiny
    )
    means = np.einsum("cq,tcqd->tcd", shares, batch.flux.reshape(times, *shares.shape, dim))
    return np.pad(means, ((0, 0), (0, 0), (0, 3 - dim)))
