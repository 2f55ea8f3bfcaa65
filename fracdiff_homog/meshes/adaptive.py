"""Adaptive quadrature of data with jumps or narrow features.

On a cell where the Gauss points do not resolve f, we compute its L² projection onto the polynomials
that those points determine, by adaptive subdivision. The Gauss points then get the values of the
projection, so that the ordinary forms give the right load vector, and with it the right mass.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce

import basix
import numpy as np

from ..plumbing.parallel import chunks, together, total
from ..plumbing.types import Array
from . import reference
from .data import MeshData, grid_points
from .features import Features, Function
from .quadrature import Quadrature

# Sample points stay this far inside a cell or piece. They then see a jump close to its boundary,
# but not one that lies on it and so does no harm.
_INSET = 1e-9
# The five-point Gauss–Lobatto rule on [0, 1].
_LOBATTO = 0.5 + (0.5 - _INSET) * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
# Applied to the values at the Lobatto points, this gives the Legendre coefficient of degree 4.
_HIGHEST = np.linalg.inv(np.polynomial.legendre.legvander(2 * _LOBATTO - 1, 4))[4]

# f counts as resolved where a polynomial matches it to this relative error.
_RESOLVED = 1e-3
# Subdivision stops at the tight relative error. Once the next round would need more than
# `_CHEAP_POINTS` evaluations, as along a curved jump, the loose one is enough.
_TIGHT_TOLERANCE, _LOOSE_TOLERANCE, _CHEAP_POINTS = 1e-10, 1e-5, 30_000
# It also stops after this many evaluations or rounds, and reports the error that is left.
_MOST_POINTS, _MOST_ROUNDS = 6_000_000, 60
# The error of a piece's mean is estimated as this multiple of its highest Legendre coefficient.
_ERROR_PER_COEFFICIENT = 0.3
# A piece is not halved once its width is down to this many rounding errors of its coordinates.
_NARROWEST = 64
# Closer than this to a cell's boundary, `reference.basis` would round a point onto it.
_BASIS_ROUNDING = 1e-13


@dataclass(frozen=True)
class Sampled:
    """The values that stand for f at the Gauss points, and how well they integrate it."""

    values: Array
    """Shape (cells, Gauss points)."""
    size: float
    """∫ |f| over the mesh, the scale for the errors below."""
    error: float
    """The estimated error of ∫ f, relative to `size`."""
    gain: float
    """The error that plain Gauss quadrature would have made, relative to `size`."""
    singular_share: float = 0.0
    """The fraction of `size` that lies at singularities, in pieces too narrow to be halved."""


def sample(quadrature: Quadrature, f: Function, features: Features) -> Sampled:
    """Values at the Gauss points that integrate f accurately. Collective."""
    mesh, comm = quadrature.space.geometry, quadrature.space.comm
    places, weights = quadrature.rule
    degree = quadrature.degree // 2
    polynomials = _polynomials(mesh.kind, degree, places)
    corners = mesh.middle + (1 - _INSET) * (reference.vertices(mesh.kind) - mesh.middle)
    # A cell is rough if the polynomial through its Gauss values misses f at its corners.
    extrapolate = (polynomials * weights).T @ _polynomials(mesh.kind, degree, corners)

    values, misfit = np.empty((len(mesh.cells), len(places))), np.empty(len(mesh.cells))
    with together(comm):
        for cells in chunks(len(mesh.cells), 16_384):
            found = f(mesh.map(np.r_[places, corners], cells)).reshape(len(misfit[cells]), -1)
            values[cells] = found[:, : len(places)]
            misses = np.abs(values[cells] @ extrapolate - found[:, len(places) :])
            misfit[cells] = reduce(np.maximum, misses.T)
    magnitudes = np.abs(values) @ weights / weights.sum()
    mean = np.divide(*total(comm, np.array([magnitudes.sum(), len(magnitudes)])))
    # Linear polynomials miss even a smooth f by more, so they get a looser threshold.
    threshold = _RESOLVED if degree > 1 else 10 * _RESOLVED
    rough = misfit > threshold * np.maximum(magnitudes, mean)
    if any(map(len, features.narrow)):
        rough |= _may_hide_feature(mesh.points[mesh.corners], features, 0.5).any(axis=1)
    if features.oblique:
        # A curved jump may enter a cell between its points, so add the rough cells' neighbours.
        space = quadrature.space
        rough = space.marked(space.dofmap[rough])[space.dofmap].any(axis=1)
    rough = np.flatnonzero(rough)
    if not comm.allreduce(len(rough)):
        return Sampled(values, float(mean), 0.0, 0.0)

    volumes, smooth = mesh.volumes, np.ones(len(magnitudes), dtype=bool)
    smooth[rough] = False
    size_of_smooth, volume = total(
        comm, np.array([magnitudes[smooth] @ volumes[smooth], volumes.sum()])
    )
    moments, size, error, singular = _moments(
        quadrature, f, features, rough, size_of_smooth, volume
    )
    projected = moments @ polynomials
    gain = np.abs((projected - values[rough]) @ weights) @ volumes[rough] / weights.sum()
    values[rough] = projected
    scale = size or 1.0
    return Sampled(values, size, error / scale, float(total(comm, gain)) / scale, singular / scale)


def _moments(
    quadrature: Quadrature,
    f: Function,
    features: Features,
    cells: Array,
    size_of_smooth: float,
    volume: float,
) -> tuple[Array, float, float, float]:
    """Integrate f against the orthonormal polynomials p_k on these cells, by adaptive subdivision.

    `size_of_smooth` is ∫ |f| over the other cells, and `volume` that of the whole mesh. Returns the
    moments ∫ f p_k on the reference cell, ∫ |f| over the mesh, the estimated error of ∫ f, and the
    part of ∫ |f| in pieces that are still rough but too narrow to be halved.

    Pieces are halved only along the axes on which f is rough, so a jump across a plane of the grid
    costs no more in 3-D than in 1-D.
    """
    mesh, comm, degree = quadrature.space.geometry, quadrature.space.comm, quadrature.degree // 2
    pieces = _Subcells.whole(mesh, cells)
    moments = np.zeros((len(cells), len(_polynomials(mesh.kind, degree, mesh.middle))))
    size, points_used, singular = size_of_smooth, 0.0, 0.0
    for rounds in range(_MOST_ROUNDS + 1):
        with together(comm):
            values, volumes = pieces.evaluate(f)
        magnitudes = np.abs(values) @ _rule(mesh.dim)[1]
        pending, count = total(comm, np.array([magnitudes @ volumes, len(magnitudes)]))
        points_used += count * values.shape[1]
        roughness = _roughness(values, mesh.dim)
        split = roughness > _RESOLVED * np.maximum(magnitudes, (size + pending) / volume)[:, None]
        may_hide = pieces.may_hide(features)
        can_split = pieces.widths > _NARROWEST * pieces.rounding[:, None]
        stuck = split.any(axis=1) & ~(split & can_split).any(axis=1)
        singular += float(total(comm, magnitudes[stuck] @ volumes[stuck]))
        split, may_hide = split & can_split, may_hide & can_split

        # The errors of pieces along a plane jump have one sign, and add up. Along a curved jump
        # their signs vary, so they are added in quadrature.
        errors = _ERROR_PER_COEFFICIENT * volumes * (roughness * split).max(axis=1)
        aligned = split.sum(axis=1) == 1
        sums = [errors[aligned].sum(), ((errors[~aligned] / (size + pending or 1)) ** 2).sum()]
        split |= may_hide
        children = (2 ** split.sum(axis=1))[split.any(axis=1)].sum()
        added, squares, hidden, next_pieces = total(
            comm, np.array([*sums, may_hide.sum(), children])
        )
        error = added + np.sqrt(squares) * (size + pending)
        next_points = next_pieces * values.shape[1]
        tolerance = _LOOSE_TOLERANCE if next_points > _CHEAP_POINTS else _TIGHT_TOLERANCE
        reached = not hidden and error <= tolerance * (size + pending)
        if (
            reached
            or not next_points
            or points_used + next_points > _MOST_POINTS
            or rounds == _MOST_ROUNDS
        ):
            pieces.add_moments(moments, values, degree)
            return moments, size + pending, np.inf if hidden else error, singular

        done = ~split.any(axis=1)
        pieces.select(done).add_moments(moments, values[done], degree)
        size += float(total(comm, magnitudes[done] @ volumes[done]))
        pieces = pieces.select(~done).halved(split[~done])
    raise AssertionError("The last round returns.")


@dataclass(frozen=True)
class _Subcells:
    """Pieces of some cells, as boxes in the unit cube.

    The cube is the reference cell, or is mapped onto a simplex by the Duffy transformation.
    """

    mesh: MeshData
    cells: Array
    row: Array
    """For each piece, the index of its cell in `cells`."""
    low: Array
    widths: Array
    rounding: Array
    """For each piece, the distance in the unit cube below which its points cannot be told apart."""

    @classmethod
    def whole(cls, mesh: MeshData, cells: Array) -> "_Subcells":
        shape = (len(cells), mesh.dim)
        corners = mesh.points[mesh.corners[cells]]
        magnitude = (np.abs(corners).max(axis=1) / np.ptp(corners, axis=1)).max(axis=1)
        rounding = np.maximum(4 * np.finfo(float).eps * magnitude, _BASIS_ROUNDING)
        return cls(mesh, cells, np.arange(len(cells)), np.zeros(shape), np.ones(shape), rounding)

    def select(self, which: Array | slice) -> "_Subcells":
        own = (self.row, self.low, self.widths, self.rounding)
        return _Subcells(self.mesh, self.cells, *(each[which] for each in own))

    def halved(self, split: Array) -> "_Subcells":
        """Halve each piece along the axes that the mask `split` marks."""
        row, low, widths, rounding = self.row, self.low, self.widths / (1 + split), self.rounding
        for axis, along in enumerate(np.eye(self.mesh.dim)):
            along_axis = split[:, axis]
            row, low = (
                np.r_[row, row[along_axis]],
                np.r_[low, low[along_axis] + widths[along_axis] * along],
            )
            widths, split = np.r_[widths, widths[along_axis]], np.r_[split, split[along_axis]]
            rounding = np.r_[rounding, rounding[along_axis]]
        return _Subcells(self.mesh, self.cells, row, low, widths, rounding)

    def _batches(self) -> Iterator[tuple[slice, "_Subcells"]]:
        for part in chunks(len(self.row), 100_000 // len(_LOBATTO) ** self.mesh.dim):
            yield part, self.select(part)

    def _places(self, unit: Array) -> tuple[Array, Array]:
        """The reference coordinates and Jacobians of unit-cube points, mapped into each piece."""
        widths, margin = self.widths[:, None], self.rounding[:, None, None]
        # Rounding must not carry a point onto the edge, where f may have a pole.
        places = self.low[:, None] + np.clip(widths * unit, margin, widths - margin)
        jacobian = np.ones(places.shape[:2]) * self.widths.prod(axis=1)[:, None]
        if reference.is_simplex(self.mesh.kind):
            for axis in range(1, self.mesh.dim):
                left = 1 - places[..., :axis].sum(axis=-1)
                places[..., axis] *= left
                jacobian *= left
        return places, jacobian

    def _points(self, places: Array) -> Array:
        phi = reference.basis(self.mesh.element, places.reshape(-1, self.mesh.dim))
        nodes = self.mesh.points[self.mesh.cells[self.cells[self.row]]]
        return phi.reshape(*places.shape[:2], nodes.shape[1]) @ nodes

    def evaluate(self, f: Function) -> tuple[Array, Array]:
        """f at each piece's Lobatto points, and the pieces' volumes."""
        unit, weights = _rule(self.mesh.dim)
        values, shares = np.empty((len(self.row), len(unit))), np.empty(len(self.row))
        for part, batch in self._batches():
            places, jacobian = batch._places(unit)
            values[part] = f(batch._points(places).reshape(-1, self.mesh.dim)).reshape(
                -1, len(unit)
            )
            shares[part] = jacobian @ weights
        whole = basix.cell.volume(basix.CellType[self.mesh.kind])
        return values, shares / whole * self.mesh.volumes[self.cells[self.row]]

    def may_hide(self, features: Features) -> Array:
        """The mask of the axes along which a piece is long enough to miss a narrow feature."""
        dim = self.mesh.dim
        split = np.zeros((len(self.row), dim), dtype=bool)
        if len(self.row) and any(map(len, features.narrow)):
            corners = self._points(self._places(grid_points([np.array([0.0, 1.0])] * dim))[0])
            cube = corners.reshape(-1, *[2] * dim, dim)
            edges = [
                np.abs(np.diff(cube, axis=1 + k)).reshape(len(cube), -1, dim) for k in range(dim)
            ]
            longest = np.argmax([edge.max(axis=1) for edge in edges], axis=0)
            piece, axis = np.nonzero(_may_hide_feature(corners, features, 2.0))
            split[piece, longest[piece, axis]] = True
        return split

    def add_moments(self, moments: Array, values: Array, degree: int) -> None:
        unit, weights = _rule(self.mesh.dim)
        for part, batch in self._batches():
            places, jacobian = batch._places(unit)
            p = _polynomials(self.mesh.kind, degree, places.reshape(-1, self.mesh.dim))
            weighted = values[part] * jacobian * weights
            np.add.at(
                moments,
                batch.row,
                np.einsum("knq,nq->nk", p.reshape(-1, *jacobian.shape), weighted),
            )


def _may_hide_feature(corners: Array, features: Features, most: float) -> Array:
    """By cell and axis: whether it meets a narrow feature and is over `most` times as wide."""
    low, high = (reduce(end, corners.swapaxes(0, 1)) for end in (np.minimum, np.maximum))
    result = np.zeros(low.shape, dtype=bool)
    for axis, rows in enumerate(features.narrow):
        extent = high[:, axis] - low[:, axis]
        for position, width in rows[most * rows[:, 1] < extent.max(initial=0.0)]:
            meets = (low[:, axis] < position + width / 4) & (high[:, axis] > position - width / 4)
            result[:, axis] |= meets & (extent > most * width)
    return result


def _roughness(values: Array, dim: int) -> Array:
    """The size of the highest Legendre coefficient along each axis of each piece."""
    cube = values.reshape(-1, *[len(_LOBATTO)] * dim)
    lines = len(_LOBATTO) ** (dim - 1)
    tails = [np.tensordot(cube, _HIGHEST, (1 + k, 0)).reshape(-1, lines) for k in range(dim)]
    return np.column_stack([np.abs(tail).max(axis=1) for tail in tails])


@cache
def _rule(dim: int) -> tuple[Array, Array]:
    return grid_points([_LOBATTO] * dim), grid_points([_WEIGHTS] * dim).prod(axis=1)


def _polynomials(kind: str, degree: int, places: Array) -> Array:
    """Orthonormal on the reference cell: shape (polynomials, points)."""
    legendre, cell = basix.PolynomialType.legendre, basix.CellType[kind]
    return basix.tabulate_polynomials(legendre, cell, degree, np.ascontiguousarray(places))
