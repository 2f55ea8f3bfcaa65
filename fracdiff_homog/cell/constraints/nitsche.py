"""Nitsche's method for periodicity across a seam: two opposite sides whose meshes do not match.

With [χ] the jump across a seam, and {·} a mean of its two sides, the energy of y_j + χ gains

    ∫ σ [χ]² − 2 {κ (e_j + ∇χ)·n} [χ] ds,

integrated on the intersections of the two sides' facets. Interpolating one side's nodes from the
other's values would lose an order of convergence, since χ could then still jump between the nodes.
"""

from dataclasses import dataclass
from typing import Self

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
from .sides import CellSides


class Nitsche:
    """The seams' terms, for κ divided by `kappa_scale`. All methods are collective.

    The ranks share out the intersections of facets. In the subscripts of `einsum`, f is an
    intersection and s one of its two sides.
    """

    def __init__(self, sides: CellSides, space: Space, kappa_scale: float) -> None:
        layout, dim = sides.layout, space.dim
        assert isinstance(layout, MeshLayout)
        self._space = space
        pieces = _Intersections.of(sides, share(len(sides.nonmatching_cells), space.comm))
        mesh, nodes, rows = _gather_cells(space, sides.nonmatching_cells, pieces.cells)
        phases = layout.index[layout.pores(False).open][pieces.cells.ravel()]
        kappa = conductivity.as_matrices(layout.phases.kappa[phases] / kappa_scale, dim)
        conormals = np.einsum("fsij,fj->fsi", kappa.reshape(-1, 2, dim, dim), pieces.normals)

        # By the inverse trace inequality, the squared flux through a facet is at most `bounds`
        # times the energy in its element. The mean {·} leans to the side with the smaller bound,
        # which keeps the penalty σ small at a high contrast.
        is_simplex, degree = reference.is_simplex(mesh.kind), space.degree
        constant = degree * (degree + dim - 1) / dim if is_simplex else degree**2
        normal_kappa = np.einsum("fsi,fi->fs", conormals, pieces.normals)
        bounds = constant * normal_kappa * pieces.facet_areas / mesh.volumes[rows]
        side_weights = bounds[:, ::-1] / bounds.sum(axis=1, keepdims=True)
        penalty = 4 * dim * bounds.prod(axis=1) / bounds.sum(axis=1)

        facet_kind = "interval" if dim == 2 else "triangle"
        places, weights = reference.gauss(facet_kind, degree * (2 if is_simplex else 4))
        count, locator = len(weights), Locator(mesh)
        corners = pieces.corners
        points = corners[:, :1] + places @ (corners[:, 1:] - corners[:, :1])
        jumps, fluxes = [], []
        for side, sign in enumerate((1, -1)):
            on_side = (points + side * pieces.translations[:, None]).reshape(-1, dim)
            cells = rows[:, side].repeat(count)
            local = locator.place(on_side, cells)[0]
            gradients = reference.basis_gradients(space.element, local)
            gradients = gradients @ locator.inverse_jacobians(cells, local)
            conormal = (side_weights[:, side, None] * conormals[:, side]).repeat(count, axis=0)
            jumps.append(sign * reference.basis(space.element, local))
            fluxes.append(np.einsum("nji,ni->nj", gradients, conormal))
        columns = nodes[rows].reshape(len(rows), 2 * nodes.shape[1]).repeat(count, axis=0)
        self._jump = self._operator(np.hstack(jumps), columns)
        """χ ↦ [χ] at the quadrature points."""
        self._flux = self._operator(np.hstack(fluxes), columns)
        """χ ↦ {κ ∇χ·n} at the quadrature points."""
        self._unit_fluxes = np.einsum("fs,fsi->if", side_weights, conormals).repeat(count, axis=1)
        """{κ e_j·n} at the quadrature points, a row for each j."""
        self._ds = np.outer(pieces.areas, weights / weights.sum()).ravel()
        self._penalty = penalty.repeat(count)

    def _operator(self, values: Array, columns: Array) -> Product:
        """The sparse matrix that takes nodal values to this rank's quadrature points."""
        rows = np.arange(len(values)).repeat(values.shape[1])
        shape = (len(values), self._space.size)
        matrix = scipy.sparse.coo_array((values.ravel(), (rows, columns.ravel())), shape).tocsr()
        return Product(from_csr(self._space.comm, matrix, self._space.owned))

    def matrix(self) -> PETSc.Mat:
        """JᵀH + HᵀJ with H = ds (σJ/2 − F), where J gives the jump and F the mean flux."""
        jump = self._jump.matrix
        half = _scaled_rows(jump, self._ds * self._penalty / 2)
        half.axpy(1.0, _scaled_rows(self._flux.matrix, -self._ds))
        result = jump.transposeMatMult(half)
        result.axpy(1.0, half.transposeMatMult(jump))
        return result

    def _traces(self, direction: Array, chi: Array) -> tuple[Array, Array]:
        """[χ] and {κ (e + ∇χ)·n} at the quadrature points."""
        owned = chi[: self._space.owned]
        return self._jump(owned), direction @ self._unit_fluxes + self._flux(owned)

    def residual(self, direction: Array, chi: Array) -> Array:
        """The seams' part of −a(e·y + χ, v), on the owned nodes."""
        jump, flux = self._traces(direction, chi)
        tested = self._jump.transposed(self._ds * (flux - self._penalty * jump))
        return tested + self._flux.transposed(self._ds * jump)

    def energy(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
        """The seams' part of a(e·y + χ, e'·y + χ'), for two pairs (e, χ) and (e', χ')."""
        (jump, flux), (other_jump, other_flux) = self._traces(*first), self._traces(*second)
        terms = self._penalty * jump * other_jump - flux * other_jump - other_flux * jump
        return float(total(self._space.comm, self._ds @ terms))


@dataclass(frozen=True)
class _Intersections:
    """Intersections of the facets of two opposite sides: segments in 2-D, and triangles in 3-D."""

    cells: Array
    """The element on each of the two sides."""
    corners: Array
    """Their positions on the first side."""
    translations: Array
    """The lattice vector that leads from the first side to the second."""
    areas: Array
    normals: Array
    facet_areas: Array
    """The areas of the two whole facets."""

    @classmethod
    def of(cls, sides: CellSides, which: slice) -> Self:
        columns = []
        for seam, is_open, cells in sides.nonmatching_seams:
            translations = np.tile(seam.steps @ sides.vectors, (len(cells), 1))
            geometry = (seam.corners, seam.areas, seam.normals, seam.facet_areas)
            corners, areas, normals, facet_areas = (np.asarray(a)[is_open] for a in geometry)
            columns.append((cells, corners, translations, areas, normals, facet_areas))
        return cls(*(np.concatenate(column)[which] for column in zip(*columns)))


def _scaled_rows(matrix: PETSc.Mat, factors: Array) -> PETSc.Mat:
    left = matrix.createVecLeft()
    left.array[:] = factors
    scaled = matrix.copy()
    scaled.diagonalScale(left)
    return scaled


def _gather_cells(space: Space, every: Array, wanted: Array) -> tuple[MeshData, Array, Array]:
    """Collect `every` element on the seams from all ranks.

    Returns their mesh, the global numbers of their nodes, and the row in both of each element that
    this rank has `wanted`.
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
