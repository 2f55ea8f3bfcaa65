"""Nitsche's method on the seams that are not meshed alike.

With [χ] the jump across a seam, and {·} a mean of its two sides, the energy of y_j + χ gains

    ∫ σ [χ]² − 2 {κ (e_j + ∇χ)·n} [χ] ds,

integrated on the pieces that the facets share. Tying one side's nodes to the other's values would
lose an order, since the minimum then makes use of the gaps between.
"""

import numpy as np
import scipy
from petsc4py import PETSc

from ...media import conductivity
from ...media.layouts import MeshLayout
from ...meshes import reference
from ...meshes.data import MeshData
from ...meshes.locate import Locator
from ...meshes.space import Space
from ...plumbing.linear import Product, from_csr
from ...plumbing.parallel import share, total
from ...plumbing.types import Array
from .sides import Gluing


class Nitsche:
    """For κ divided by `unit`. The ranks share out the points. All methods are collective."""

    def __init__(self, gluing: Gluing, space: Space, unit: float) -> None:
        layout, self._space, dim = gluing.layout, space, space.dim
        assert isinstance(layout, MeshLayout)
        mine = share(len(gluing.loose_cells), space.comm)
        corners, areas, normals, whole = (
            np.concatenate([getattr(seam, name)[is_open] for seam, is_open, _ in gluing.loose])[
                mine
            ]
            for name in ("corners", "areas", "normals", "facet_areas")
        )
        shifts = np.concatenate(
            [[seam.steps @ gluing.vectors] * len(c) for seam, _, c in gluing.loose]
        )
        cells = gluing.loose_cells[mine]
        mesh, nodes, rows = _gathered(space, gluing.loose_cells, cells)
        phases = layout.index[layout.pores(False).open][cells.ravel()]
        kappa = conductivity.as_matrices(layout.phases.kappa[phases] / unit, dim)
        conormals = np.einsum("fsij,fj->fsi", kappa.reshape(-1, 2, dim, dim), normals)

        # The inverse inequality bounds a side's squared flux by this, times its cell's energy.
        simplex, degree = reference.is_simplex(mesh.kind), space.degree
        constant = degree * (degree + dim - 1) / dim if simplex else degree**2
        bounds = constant * np.einsum("fsi,fi->fs", conormals, normals) * whole / mesh.volumes[rows]
        means = bounds[:, ::-1] / bounds.sum(axis=1, keepdims=True)
        penalty = 4 * dim * bounds.prod(axis=1) / bounds.sum(axis=1)

        places, weights = reference.gauss(
            ("interval", "triangle")[dim - 2], degree * (2 if simplex else 4)
        )
        count, locator = len(weights), Locator(mesh)
        points = corners[:, :1] + places @ (corners[:, 1:] - corners[:, :1])
        jumps, fluxes = [], []
        for side, sign in enumerate((1, -1)):
            at, own = (
                (points + side * shifts[mine, None]).reshape(-1, dim),
                rows[:, side].repeat(count),
            )
            inside = locator.place(at, own)[0]
            slopes = reference.basis_gradients(space.element, inside) @ locator.inverse_jacobians(
                own, inside
            )
            direction = (means[:, side, None] * conormals[:, side]).repeat(count, axis=0)
            jumps.append(sign * reference.basis(space.element, inside))
            fluxes.append(np.einsum("nji,ni->nj", slopes, direction))
        columns = nodes[rows].reshape(len(rows), 2 * nodes.shape[1]).repeat(count, axis=0)
        self._jump, self._flux = (self._operator(np.hstack(v), columns) for v in (jumps, fluxes))
        self._ds = np.outer(areas, weights / weights.sum()).ravel()
        self._penalty = penalty.repeat(count)
        self._driven = np.einsum("fs,fsi->if", means, conormals).repeat(count, axis=1)
        """{κ e_j·n}."""

    def _operator(self, values: Array, columns: Array) -> Product:
        """From the owned values to this rank's points."""
        rows = np.arange(len(values)).repeat(values.shape[1])
        shape = (len(values), self._space.size)
        matrix = scipy.sparse.coo_array((values.ravel(), (rows, columns.ravel())), shape).tocsr()
        return Product(from_csr(self._space.comm, matrix, self._space.owned))

    def matrix(self) -> PETSc.Mat:
        jump, scaled = self._jump.matrix, []
        for matrix, factors in ((jump, self._penalty / 2), (self._flux.matrix, -1.0)):
            left = matrix.createVecLeft()
            left.array[:] = self._ds * factors
            scaled.append(matrix.copy())
            scaled[-1].diagonalScale(left)
        scaled[0].axpy(1.0, scaled[1])
        result = jump.transposeMatMult(scaled[0])
        result.axpy(1.0, scaled[0].transposeMatMult(jump))
        return result

    def _traces(self, direction: Array, chi: Array) -> tuple[Array, Array]:
        owned = chi[: self._space.owned]
        return self._jump(owned), direction @ self._driven + self._flux(owned)

    def residual(self, direction: Array, chi: Array) -> Array:
        """The seams' part of −a(e·y + χ, v), on the owned nodes."""
        jump, flux = self._traces(direction, chi)
        tested = self._jump.transposed(self._ds * (flux - self._penalty * jump))
        return tested + self._flux.transposed(self._ds * jump)

    def energy(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
        """For two pairs (e, χ)."""
        (jump, flux), (other_jump, other_flux) = self._traces(*first), self._traces(*second)
        terms = self._penalty * jump * other_jump - flux * other_jump - other_flux * jump
        return float(total(self._space.comm, self._ds @ terms))


def _gathered(space: Space, every: Array, wanted: Array) -> tuple[MeshData, Array, Array]:
    """The cells on the seams, from all ranks: their mesh, the global numbers of their nodes, and
    the row of each of the `wanted`.
    """
    own, geometry = np.flatnonzero(np.isin(space.cell_ids, every)), space.geometry
    parts = (
        space.cell_ids[own],
        geometry.points[geometry.cells[own]],
        space.global_numbers()[space.dofmap[own]],
    )
    ids, points, nodes = map(np.concatenate, zip(*space.comm.allgather(parts)))
    cells = np.arange(points.shape[0] * points.shape[1]).reshape(points.shape[:2])
    order = np.argsort(ids)
    mesh = MeshData(geometry.element, points.reshape(-1, space.dim), cells)
    return mesh, nodes, order[np.searchsorted(ids[order], wanted)]
