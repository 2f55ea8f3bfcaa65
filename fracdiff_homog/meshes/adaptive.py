"""Adaptive quadrature of data with jumps or narrow features.

On a cell where the Gauss points do not resolve f, we compute its L² projection onto the polynomials
that those points determine, by adaptive subdivision. The Gauss points then get the values of the
projection, so that the ordinary forms give the right load vector, and with it the right mass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import basix
import numpy as np

from ..plumbing.parallel import Comm, anywhere, chunks, together, total
from ..plumbing.types import Array
from . import reference
from .data import MeshData
from .features import Features, Function
from .quadrature import Quadrature
from .space import Space
from .subcells import INSET, Subcells, may_hide_feature

# f counts as resolved where a polynomial matches it to this relative error.
_RESOLVED = 1e-3
# The error of a piece's mean is estimated as this multiple of its highest Legendre coefficient.
_ERROR_PER_COEFFICIENT = 0.3
# A piece is not halved once its width is down to this many rounding errors of its coordinates.
_NARROWEST = 64
_CHEAP_POINTS, _MOST_ROUNDS = 30_000, 60


@dataclass(frozen=True)
class Effort:
    """Subdivision stops at the `tight` relative error. Once the next round would need many points,
    as along a curved jump, the `loose` one is enough. After `most_points` it reports what is left.
    """

    tight: float
    loose: float
    most_points: int


ONCE = Effort(1e-10, 1e-5, 6_000_000)
REPEATED = Effort(1e-7, 5e-5, 2_000_000)
"""For data that are integrated at every step, whose points are kept."""


@dataclass(frozen=True, eq=False)
class Elements:
    """The cells of a space, or some of its facets, with a Gauss rule of this degree."""

    space: Space
    mesh: MeshData
    nodes: Array
    """For each, the nodes of the space by which it has neighbours."""
    degree: int

    @classmethod
    def of_cells(cls, quadrature: Quadrature) -> Self:
        space = quadrature.space
        return cls(space, space.geometry, space.dofmap, quadrature.degree)

    @classmethod
    def of_facets(cls, space: Space, mask: Array) -> Self:
        """In the order of `FacetRule`, and with its points. For two dimensions or three."""
        facets, cells = np.nonzero(mask.T)
        vertices = reference.facet_vertices(space.geometry.kind)
        kind = reference.FACET_KINDS[vertices.shape[1]]
        corners = space.geometry.cells[cells[:, None], vertices[facets]]
        mesh = _Surface(reference.lagrange(kind, 1), space.geometry.points, corners)
        return cls(space, mesh, space.dofmap[cells], 2 * space.degree + 2)

    @property
    def volumes(self) -> Array:
        if (grid := self.space.grid) is not None and self.mesh is self.space.geometry:
            return np.full(len(self.nodes), grid.widths.prod())
        return self.mesh.volumes

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        return reference.gauss(self.mesh.kind, self.degree)

    @cached_property
    def at_gauss_points(self) -> Array:
        return self.polynomials(self.rule[0])

    def polynomials(self, places: Array) -> Array:
        """Those that the Gauss points determine, orthonormal on the reference cell: a row each."""
        legendre, cell = basix.PolynomialType.legendre, basix.CellType[self.mesh.kind]
        flat = np.ascontiguousarray(places.reshape(-1, places.shape[-1]))
        values = basix.tabulate_polynomials(legendre, cell, self.degree // 2, flat)
        return values.reshape(len(values), *places.shape[:-1])


class _Surface(MeshData):
    """A mesh of one dimension less than its points have."""

    def weights(self, rule: tuple[Array, Array], cells: slice | Array = slice(None)) -> Array:
        spans = self.jacobians(rule[0], cells)
        return np.sqrt(np.linalg.det(spans.swapaxes(-1, -2) @ spans)) * rule[1]


class Subdivision:
    """The rough elements, in pieces that resolve a function. Its arrays have a row for each piece,
    and are kept for as long as it serves.
    """

    def __init__(self, elements: Elements, pieces: Subcells) -> None:
        self._elements, self.pieces = elements, pieces
        self.cells, self._rows = np.unique(pieces.cells, return_inverse=True)

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        return self.pieces.rule()

    @cached_property
    def points(self) -> Array:
        """Those of all the pieces, as one list."""
        return self.pieces.points(self._rule[0]).reshape(-1, self._elements.mesh.dim)

    @cached_property
    def volumes(self) -> Array:
        return self.pieces.volumes(self._rule[1])

    @cached_property
    def _polynomials(self) -> Array:
        return self._elements.polynomials(self._rule[0])

    def projected(self, values: Array) -> Array:
        """From f at the `points`, its projection at the Gauss points of the `cells`."""
        weights, to_gauss = self._rule[1], self._elements.at_gauss_points
        of_pieces = np.einsum(
            "knq,nq->nk", self._polynomials, weights * values.reshape(weights.shape)
        )
        moments = np.zeros((len(self.cells), len(to_gauss)))
        np.add.at(moments, self._rows, of_pieces)
        return moments @ to_gauss

    def interpolated(self, u: Array) -> Array:
        """A finite-element function at the `points`, from its values at all Gauss points."""
        elements = self._elements
        moments = u[self.cells] @ (elements.at_gauss_points * elements.rule[1]).T
        return np.einsum("knq,nk->nq", self._polynomials, moments[self._rows]).ravel()


@dataclass(frozen=True)
class Sampled:
    """The values that stand for f at the Gauss points, and how well they integrate it."""

    values: Array
    """Shape (elements, Gauss points)."""
    size: float
    """∫ |f| over the mesh, the scale for the errors below."""
    error: float = 0.0
    """The estimated error of ∫ f, relative to `size`."""
    gain: float = 0.0
    """The error that plain Gauss quadrature would have made, relative to `size`."""
    singular_share: float = 0.0
    """The fraction of `size` that lies at singularities, in pieces too narrow to be halved."""
    subdivision: Subdivision | None = None
    """If any element is rough, and it was asked for."""

    def without_negatives(self, weights: Array) -> Array:
        """For an f ≥ 0, whose projection dips below 0 at a jump. Each element keeps its mean."""
        clipped = np.maximum(self.values, 0.0)
        before, after = np.maximum(self.values @ weights, 0.0), clipped @ weights
        return clipped * np.divide(before, after, out=after, where=after > 0)[:, None]


def sample(
    elements: Elements,
    f: Function,
    features: Features,
    effort: Effort = ONCE,
    earlier: Subdivision | None = None,
) -> Sampled:
    """Values at the Gauss points that integrate f accurately. Collective.

    An `earlier` subdivision is used again if it resolves f, as it does while a dose stays in place.
    """
    comm, volumes, weights = elements.space.comm, elements.volumes, elements.rule[1]
    values, is_rough = _at_gauss_points(elements, f, features)
    sizes = np.abs(values) @ weights / weights.sum() * volumes
    if not anywhere(comm, is_rough.any()):
        return Sampled(values, float(total(comm, sizes.sum())))
    volume, plain = float(total(comm, volumes.sum())), values.copy()

    def integral_beside(cells: Array) -> _PiecewiseIntegral:
        accepted = float(total(comm, np.delete(sizes, cells).sum()))
        return _PiecewiseIntegral(accepted, volume, effort, comm)

    subdivision = None
    if earlier is not None and not anywhere(comm, np.delete(is_rough, earlier.cells).any()):
        with together(comm):
            on_pieces = f(earlier.points).reshape(-1, earlier.pieces.point_count)
        integral = integral_beside(earlier.cells)
        integral.mark(earlier.pieces, on_pieces, earlier.volumes, features)
        if integral.error <= effort.loose * integral.size:
            subdivision, values[earlier.cells] = earlier, earlier.projected(on_pieces)
    if subdivision is None:
        rough, kept = np.flatnonzero(is_rough), list[Subcells]()
        integral, values[rough] = integral_beside(rough), 0.0

        def keep(pieces: Subcells, on_pieces: Array) -> None:
            kept.append(pieces)
            for part, batch in pieces.batches():
                own = Subdivision(elements, batch)
                values[own.cells] += own.projected(on_pieces[part])

        _subdivide(Subcells.whole(elements.mesh, rough), f, features, integral, keep)
        subdivision = Subdivision(elements, Subcells.joined(kept))
    gain = float(total(comm, np.abs((values - plain) @ weights) @ volumes / weights.sum()))
    shares = np.array([integral.error, gain, integral.singular]) / (integral.size or 1.0)
    error, gain, singular = shares.tolist()
    return Sampled(values, integral.size, error, gain, singular, subdivision)


def _at_gauss_points(elements: Elements, f: Function, features: Features) -> tuple[Array, Array]:
    """f there, and the mask of the elements on which that does not resolve it."""
    mesh, space, (places, weights) = elements.mesh, elements.space, elements.rule
    corners = mesh.middle + (1 - INSET) * (reference.vertices(mesh.kind) - mesh.middle)
    # An element is rough if the polynomial through its Gauss values misses f at its corners.
    extrapolate = (elements.at_gauss_points * weights).T @ elements.polynomials(corners)
    values, misfit = np.empty((len(mesh.cells), len(places))), np.empty(len(mesh.cells))
    with together(space.comm):
        for cells in chunks(len(mesh.cells), 16_384):
            found = f(mesh.map(np.r_[places, corners], cells)).reshape(len(misfit[cells]), -1)
            values[cells] = found[:, : len(places)]
            misses = np.abs(values[cells] @ extrapolate - found[:, len(places) :])
            misfit[cells] = reduce(np.maximum, misses.T)
    magnitudes = np.abs(values) @ weights / weights.sum()
    mean = np.divide(*total(space.comm, np.array([magnitudes.sum(), len(magnitudes)])))
    # Linear polynomials miss even a smooth f by more, so they get a looser threshold.
    threshold = _RESOLVED if elements.degree > 3 else 10 * _RESOLVED
    rough = misfit > threshold * np.maximum(magnitudes, mean)
    if any(map(len, features.narrow)):
        rough |= may_hide_feature(mesh.points[mesh.corners], features, 0.5).any(axis=1)
    if features.oblique:
        # A curved jump may enter a cell between its points, so add the rough cells' neighbours.
        rough = space.marked(elements.nodes[rough])[elements.nodes].any(axis=1)
    return values, rough


@dataclass
class _PiecewiseIntegral:
    """∫ |f| and its error, as far as some pieces give them. Its sums are over all ranks."""

    accepted: float
    """∫ |f| over all but these pieces."""
    volume: float
    """That of the whole mesh."""
    effort: Effort
    comm: Comm
    size: float = 0.0
    """∫ |f| over the whole mesh."""
    error: float = 0.0
    singular: float = 0.0
    """The part of `size` in pieces that are still rough, but too narrow to be halved."""

    def mark(self, pieces: Subcells, values: Array, volumes: Array, features: Features) -> Array:
        """The mask of the axes along which each piece should be cut.

        Those are only the axes on which f is rough, so a jump across a plane of the grid costs no
        more in 3-D than in 1-D.
        """
        magnitudes, roughness = pieces.magnitudes(values), pieces.roughness(values)
        self.size = self.accepted + float(total(self.comm, magnitudes @ volumes))
        split = roughness > _RESOLVED * np.maximum(magnitudes, self.size / self.volume)[:, None]
        can_split = pieces.widths > _NARROWEST * pieces.rounding[:, None]
        unsplit = split.any(axis=1) & ~(split & can_split).any(axis=1)
        split, may_hide = split & can_split, pieces.may_hide(features) & can_split
        # The errors of pieces along a plane jump have one sign, and add up. Along a curved jump
        # their signs vary, so they are added in quadrature.
        errors = _ERROR_PER_COEFFICIENT * volumes * (roughness * split).max(axis=1)
        aligned = split.sum(axis=1) == 1
        sums = [errors[aligned].sum(), ((errors[~aligned] / (self.size or 1)) ** 2).sum()]
        sums += [may_hide.sum(), magnitudes[unsplit] @ volumes[unsplit]]
        added, squares, hidden, singular = total(self.comm, np.array(sums))
        self.error = np.inf if hidden else added + np.sqrt(squares) * self.size
        self.singular += singular
        return split | may_hide


def _subdivide(
    pieces: Subcells,
    f: Function,
    features: Features,
    integral: _PiecewiseIntegral,
    keep: Callable[[Subcells, Array], None],
) -> None:
    """Divide the pieces until they resolve f, and give each final one to `keep`, with f on it."""
    comm, effort, used = integral.comm, integral.effort, 0.0
    for rounds in range(_MOST_ROUNDS + 1):
        values = np.empty((len(pieces.cells), pieces.point_count))
        volumes = np.empty(len(pieces.cells))
        with together(comm):
            for part, batch in pieces.batches():
                places, weights = batch.rule()
                points = batch.points(places).reshape(-1, batch.mesh.dim)
                values[part] = f(points).reshape(weights.shape)
                volumes[part] = batch.volumes(weights)
        split = integral.mark(pieces, values, volumes, features)
        done = ~split.any(axis=1)
        sums = [values.size, (2 ** split[~done].sum(axis=1)).sum() * pieces.point_count]
        sums.append(pieces.magnitudes(values[done]) @ volumes[done])
        points_now, points_next, accepted = total(comm, np.array(sums))
        used += points_now
        tolerance = effort.loose if points_next > _CHEAP_POINTS else effort.tight
        is_last = used + points_next > effort.most_points or rounds == _MOST_ROUNDS
        if integral.error <= tolerance * integral.size or not points_next or is_last:
            return keep(pieces, values)
        keep(pieces.select(done), values[done])
        integral.accepted += accepted
        pieces = pieces.select(~done).divided(split[~done], features)
