"""How much lower κ* would be with elements of the next degree, without solving for them.

This is a hierarchical error estimate. The residual of χ_j is tested with those richer elements. The
error is mostly local, so a few steps of conjugate gradients with a diagonal preconditioner lower
the energy nearly as far as a full solve would.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ...meshes import reference
from ...meshes.space import Space
from ...plumbing.parallel import chunks, together, total
from ...plumbing.types import Array
from ..constraints.periodic import Prolongation
from ..constraints.sides import CellSides
from ..correctors import MeshCorrectors

_MOST_STEPS = 200
# The iteration stops once the last step, times the number of steps, is this share of the decrease.
_LEVELLED_OFF = 0.3
_BATCH = 4096
PEAK_BYTES = {1: 0, 2: 1200, 3: 4500}
"""The memory that this estimate takes for each node of the correctors, by dimension."""

type Sampler = Callable[[slice, Array], Array]
"""(cells, reference points) ↦ κ there, with the cells and the points along its first two axes."""


def decreases(
    chi: MeshCorrectors, kappa: Sampler, sides: CellSides, axes: Sequence[int]
) -> tuple[Array, Array]:
    """For each axis, κ*_jj by the richer elements' quadrature, and how far they lower it."""
    space = chi.space
    rich = _EnrichedSpace(Space.on(space.mesh, space.degree + 1), kappa)
    basis_gradients = rich.basis_gradients(space.element)
    pairs = sides.periodic_pairs(rich.space)
    # Nitsche's terms are not included here, so χ stays as it is on the seams that have them.
    at_seams = np.isin(space.cell_ids, sides.nonmatching_cells)
    on_seams = rich.space.marked(rich.space.dofmap[at_seams]) & sides.outer_nodes(rich.space)
    energies, decrease = np.zeros(space.dim), np.zeros(space.dim)
    subspace = None
    for j in axes:
        if sides.mirror:
            on_mirrors = sides.on_faces(rich.space.points)[:, j]
            subspace = Prolongation(rich.space, pairs, on_seams | on_mirrors)
        elif subspace is None:
            subspace = Prolongation(rich.space, pairs, on_seams)
        gradient = rich.gradient(chi.chi[j][space.dofmap], basis_gradients) + rich.direction(j)
        flux = rich.flux(gradient)
        energies[j] = space.comm.allreduce(np.vdot(flux, gradient))
        residual = subspace.restrict(rich.weak_divergence(flux))
        decrease[j] = _cg_decrease(rich, subspace, residual, negligible=1e-16 * energies[j])
    volume = sides.layout.volume
    return energies * rich.scale / volume, decrease * rich.scale / volume


def _cg_decrease(
    rich: "_EnrichedSpace", subspace: Prolongation, r: Array, negligible: float
) -> float:
    """How far conjugate gradients lower the energy from the residual r, until they level off.

    That takes two steps as a rule, and more if κ is anisotropic.
    """

    def dot(a: Array, b: Array) -> float:
        return float(total(rich.space.comm, np.array([a @ b]))[0])

    diagonal, decrease = subspace.restrict(rich.diagonal), 0.0
    p = r / diagonal
    for step in range(1, _MOST_STEPS + 1):
        product = subspace.restrict(rich.apply(subspace.expand(p)))
        slope, curvature = dot(r, p), dot(p, product)
        # If the residual is only rounding, p may be a constant, which has no energy.
        if not curvature > 1e-10 * dot(p, diagonal * p):
            break
        decrease += slope**2 / curvature
        if step * slope**2 / curvature < _LEVELLED_OFF * decrease or decrease < negligible:
            break
        r = r - slope / curvature * product
        p = r / diagonal - dot(r / diagonal, product) / curvature * p
    return decrease


class _EnrichedSpace:
    """The operator ∫ κ ∇u·∇v on a space, divided by `scale`, and applied without a matrix.

    Gradients and fluxes have the shape (dim, cells, points), and are in the coordinates of the
    reference element. The metric J⁻¹ κ J⁻ᵀ |det J| w takes a gradient to its weighted flux.
    """

    def __init__(self, space: Space, kappa: Sampler) -> None:
        self.space, geometry, dim = space, space.geometry, space.dim
        is_affine = reference.is_simplex(geometry.kind) and geometry.element.degree == 1
        gradient_degree = space.degree - 1 if is_affine else space.degree
        self._places, weights = reference.gauss(geometry.kind, 2 * gradient_degree)
        self._slopes = self.basis_gradients(space.element)
        self._map_slopes = self.basis_gradients(geometry.element)
        self._metric = np.empty((dim, dim, space.cell_count, len(weights)))
        with together(space.comm):
            for cells in chunks(space.cell_count, _BATCH):
                jacobians = np.array([self.direction(i, cells) for i in range(dim)])
                inverse, determinant = _inverse(jacobians)
                values = kappa(cells, self._places)
                if values.ndim == 2:
                    metric = np.einsum("kicq,licq->klcq", inverse, inverse) * values
                else:
                    half = np.einsum("kicq,cqij->kjcq", inverse, values)
                    metric = np.einsum("kjcq,ljcq->klcq", half, inverse)
                self._metric[:, :, cells] = metric * (np.abs(determinant) * weights)
        self.scale = max(space.comm.allgather(float(self._metric.max(initial=0.0))))
        self._metric /= self.scale
        pairs = itertools.product(range(dim), repeat=2)
        terms = (self._metric[k, m] @ (self._slopes[k] * self._slopes[m]).T for k, m in pairs)
        self.diagonal = space.assembled(reduce(np.add, terms))[: space.owned]

    def direction(self, axis: int, cells: slice = slice(None)) -> Array:
        """e_j, as the gradient of y_j."""
        geometry = self.space.geometry
        return self.gradient(geometry.points[geometry.cells[cells], axis], self._map_slopes)

    def basis_gradients(self, element: object) -> Array:
        """∂φ_a/∂X_k at the points, shape (k, a, points)."""
        return np.ascontiguousarray(reference.basis_gradients(element, self._places).T)

    @staticmethod
    def gradient(values: Array, slopes: Array) -> Array:
        """From each element's nodal values. It takes differences, so a constant gives exactly 0."""
        return (values - values[:, :1]) @ slopes

    def flux(self, gradient: Array) -> Array:
        return np.einsum("klcq,lcq->kcq", self._metric, gradient)

    def weak_divergence(self, flux: Array) -> Array:
        """∫ flux·∇v on the owned nodes."""
        by_cell = (flux @ self._slopes.swapaxes(1, 2)).sum(axis=0)
        return self.space.assembled(by_cell)[: self.space.owned]

    def apply(self, u: Array) -> Array:
        return self.weak_divergence(self.flux(self.gradient(u[self.space.dofmap], self._slopes)))


def _inverse(a: Array) -> tuple[Array, Array]:
    """The inverses and determinants of 2×2 or 3×3 matrices along the first two axes.

    By cofactors, which for so many small matrices is several times quicker than LAPACK.
    """
    if len(a) == 2:
        adjugate = np.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
    else:
        adjugate = np.array([np.cross(a[:, k - 2], a[:, k - 1], axis=0) for k in range(3)])
    determinant = (adjugate[0] * a[:, 0]).sum(axis=0)
    return adjugate / determinant, determinant
