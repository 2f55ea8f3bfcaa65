"""How much lower κ* would be with elements of the next degree, without solving for them.

The residual of χ_j is tested with those elements. What it lacks is mostly local, so a few steps of
conjugate gradients with a diagonal preconditioner win nearly all the energy that a solve would.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from ...meshes import reference
from ...meshes.space import Space
from ...plumbing.parallel import chunks, together, total
from ...plumbing.types import Array
from ..constraints import periodic as constraints
from ..constraints.sides import Gluing
from ..correctors import MeshCorrectors

_MOST_STEPS = 200
_BATCH = 4096
PEAK_BYTES = {1: 0, 2: 1200, 3: 4500}
"""For each node of the correctors, by dimension."""

type Sampler = Callable[[slice, Array], Array]
"""(cells, reference points) ↦ κ there, with the cells and the points along its first two axes."""


def gains(
    chi: MeshCorrectors, kappa: Sampler, gluing: Gluing, axes: Sequence[int]
) -> tuple[Array, Array]:
    """For each axis, κ*_jj by the richer elements' quadrature, and how far they lower it."""
    space = chi.space
    rich = _Elements(Space.on(space.mesh, space.degree + 1), kappa)
    slopes = rich.slopes(space.element)
    pairs = gluing.pairs(rich.space)
    # Seams that are not meshed alike have terms of their own, so they are left as they are.
    loose = rich.space.marked(rich.space.dofmap[np.isin(space.cell_ids, gluing.loose_cells)])
    loose &= gluing.outer_nodes(rich.space)
    energies, won, subspace = np.zeros(space.dim), np.zeros(space.dim), None
    for j in axes:
        if subspace is None or gluing.mirror:
            zero = loose | (gluing.on_faces(rich.space.points)[:, j] & gluing.mirror)
            subspace = constraints.Prolongation(rich.space, pairs, zero)
        gradient = rich.gradient(chi.chi[j][space.dofmap], slopes) + rich.direction(j)
        flux = rich.flux(gradient)
        energies[j] = space.comm.allreduce(np.vdot(flux, gradient))
        residual = subspace.restrict(rich.tested(flux))
        won[j] = _descent(rich, subspace, residual, negligible=1e-16 * energies[j])
    volume = gluing.layout.volume
    return energies * rich.unit / volume, won * rich.unit / volume


def _descent(
    rich: "_Elements", subspace: constraints.Prolongation, r: Array, negligible: float
) -> float:
    """The energy won until the steps level off: two as a rule, more if κ is anisotropic."""

    def dot(a: Array, b: Array) -> float:
        return float(total(rich.space.comm, np.array([a @ b]))[0])

    diagonal, gain = subspace.restrict(rich.diagonal), 0.0
    p = r / diagonal
    for step in range(1, _MOST_STEPS + 1):
        product = subspace.restrict(rich.apply(subspace.expand(p)))
        slope, curvature = dot(r, p), dot(p, product)
        # Rounding alone may leave a constant, which has no energy.
        if not curvature > 1e-10 * dot(p, diagonal * p):
            break
        gain += slope**2 / curvature
        if step * slope**2 / curvature < 0.3 * gain or gain < negligible:
            break
        r = r - slope / curvature * product
        p = r / diagonal - dot(r / diagonal, product) / curvature * p
    return gain


class _Elements:
    """∫ κ ∇u·∇v on a space, with no matrix. Vectors have the shape (dim, cells, points), and
    their components are those in the reference cell."""

    def __init__(self, space: Space, kappa: Sampler) -> None:
        self.space, geometry, dim = space, space.geometry, space.dim
        straight = reference.is_simplex(geometry.kind) and geometry.element.degree == 1
        self._places, weights = reference.gauss(geometry.kind, 2 * (space.degree - straight))
        self._slopes = self.slopes(space.element)
        self._map_slopes = self.slopes(geometry.element)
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
        self.unit = max(space.comm.allgather(float(self._metric.max(initial=0.0))))
        self._metric /= self.unit
        pairs = itertools.product(range(dim), repeat=2)
        terms = (self._metric[k, m] @ (self._slopes[k] * self._slopes[m]).T for k, m in pairs)
        self.diagonal = self._assembled(reduce(np.add, terms))

    def direction(self, axis: int, cells: slice = slice(None)) -> Array:
        """e_j, as the gradient of y_j."""
        geometry = self.space.geometry
        return self.gradient(geometry.points[geometry.cells[cells], axis], self._map_slopes)

    def slopes(self, element: object) -> Array:
        """∂φ_a/∂X_k at the points, shape (k, a, points)."""
        return np.ascontiguousarray(reference.basis_gradients(element, self._places).T)

    @staticmethod
    def gradient(values: Array, slopes: Array) -> Array:
        """From the values on each cell's nodes. That of a constant is exactly 0."""
        return (values - values[:, :1]) @ slopes

    def flux(self, gradient: Array) -> Array:
        return np.einsum("klcq,lcq->kcq", self._metric, gradient)

    def tested(self, flux: Array) -> Array:
        """∫ flux·∇v on the owned nodes."""
        return self._assembled((flux @ self._slopes.swapaxes(1, 2)).sum(axis=0))

    def apply(self, u: Array) -> Array:
        return self.tested(self.flux(self.gradient(u[self.space.dofmap], self._slopes)))

    def _assembled(self, by_cell: Array) -> Array:
        space = self.space
        sums = np.bincount(space.dofmap.ravel(), by_cell.ravel(), space.local)
        return space.summed(sums)[: space.owned]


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
