"""Pieces of cells, each with a Lobatto rule and an estimate of how well it resolves a function."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Self

import basix
import numpy as np

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import reference
from .data import MeshData, grid_points
from .features import Features

INSET = 1e-9
"""Sample points stay this far inside a cell or piece. They then see a jump close to its boundary,
but not one that lies on it and so does no harm."""
# The five-point Gauss–Lobatto rule on [0, 1].
_LOBATTO = 0.5 + (0.5 - INSET) * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
# Applied to the values at the Lobatto points, this gives the Legendre coefficient of degree 4.
_HIGHEST = np.linalg.inv(np.polynomial.legendre.legvander(2 * _LOBATTO - 1, 4))[4]
# Closer than this to a cell's boundary, `reference.basis` would round a point onto it.
_BASIS_ROUNDING = 1e-13
# No cut leaves a piece with less than this share.
_LEAST_SHARE = 1e-4
_POINTS_IN_BATCH = 100_000


@dataclass(frozen=True)
class Subcells:
    """Pieces of some cells or facets, as boxes in the unit cube.

    The cube is the reference cell, or is mapped onto a simplex by the Duffy transformation.
    """

    mesh: MeshData
    cells: Array
    """For each piece, the cell that it lies in."""
    low: Array
    widths: Array
    rounding: Array
    """For each piece, the distance in the unit cube below which its points cannot be told apart."""

    @classmethod
    def whole(cls, mesh: MeshData, cells: Array) -> Self:
        shape, corners = (len(cells), mesh.middle.size), mesh.points[mesh.corners[cells]]
        noise, extent = 4 * np.finfo(float).eps * np.abs(corners).max(axis=1), np.ptp(corners, 1)
        # A facet may have no extent along an axis.
        shares = np.divide(noise, extent, out=np.zeros_like(noise), where=extent > 16 * noise)
        rounding = np.maximum(shares.max(axis=1), _BASIS_ROUNDING)
        return cls(mesh, cells, np.zeros(shape), np.ones(shape), rounding)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(parts[0].mesh, *map(np.concatenate, zip(*(each._columns for each in parts))))

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.cells, self.low, self.widths, self.rounding

    @property
    def dim(self) -> int:
        return self.low.shape[1]

    @property
    def point_count(self) -> int:
        """In each piece."""
        return len(_LOBATTO) ** self.dim

    def select(self, which: Array | slice) -> Self:
        return type(self)(self.mesh, *(each[which] for each in self._columns))

    def divided(self, split: Array, features: Features) -> Self:
        """Cut each piece in two along the axes that the mask `split` marks."""
        pieces, shares = self, self._cuts(features)
        for axis, along in enumerate(np.eye(self.dim)):
            is_cut = split[:, axis]
            below = pieces.widths * np.where(np.outer(is_cut, along), shares, 1.0)
            upper, shift = pieces.select(is_cut), below[is_cut] * along
            upper = replace(upper, low=upper.low + shift, widths=upper.widths - shift)
            pieces = self.joined([replace(pieces, widths=below), upper])
            split, shares = np.r_[split, split[is_cut]], np.r_[shares, shares[is_cut]]
        return pieces

    def _cuts(self, features: Features) -> Array:
        """As a share of each side: on a plane at which f jumps, if the piece lies square across
        one, and otherwise in the middle.
        """
        shares = np.full(self.low.shape, 0.5)
        if not (len(shares) and any(map(len, features.planes))):
            return shares
        cube = self._corners().reshape(len(shares), *[2] * self.dim, self.mesh.dim)
        for k, axis in np.ndindex(self.dim, self.mesh.dim):
            if len(planes := features.planes[axis]):
                ends = np.moveaxis(cube[..., axis], 1 + k, 0).reshape(2, len(shares), -1)
                start, end = ends[..., 0]
                nearest = planes[np.searchsorted((planes[1:] + planes[:-1]) / 2, (start + end) / 2)]
                is_square = np.ptp(ends, axis=2).max(axis=0) < INSET * np.abs(end - start)
                share = (nearest - start) / np.where(is_square, end - start, np.inf)
                is_inside = np.abs(share - 0.5) < 0.5 - _LEAST_SHARE
                shares[is_inside, k] = share[is_inside]
        return shares

    def _corners(self) -> Array:
        return self.points(self._mapped(grid_points([np.array([0.0, 1.0])] * self.dim))[0])

    def batches(self) -> Iterator[tuple[slice, Self]]:
        for part in chunks(len(self.cells), _POINTS_IN_BATCH // self.point_count):
            yield part, self.select(part)

    def rule(self) -> tuple[Array, Array]:
        """The places on the reference cell and their weights there, with a row for each piece."""
        unit, weights = _unit_rule(self.dim)
        places, jacobian = self._mapped(unit)
        return places, jacobian * weights

    def _mapped(self, unit: Array) -> tuple[Array, Array]:
        """The reference coordinates and Jacobians of unit-cube points, mapped into each piece."""
        widths, margin = self.widths[:, None], self.rounding[:, None, None]
        # Rounding must not carry a point onto the edge, where f may have a pole.
        places = self.low[:, None] + np.clip(widths * unit, margin, widths - margin)
        jacobian = np.ones(places.shape[:2]) * self.widths.prod(axis=1)[:, None]
        if reference.is_simplex(self.mesh.kind):
            for axis in range(1, self.dim):
                left = 1 - places[..., :axis].sum(axis=-1)
                places[..., axis] *= left
                jacobian *= left
        return places, jacobian

    def points(self, places: Array) -> Array:
        """Where the places of each piece lie in the domain."""
        phi = reference.basis(self.mesh.element, places.reshape(-1, self.dim))
        nodes = self.mesh.points[self.mesh.cells[self.cells]]
        return phi.reshape(*places.shape[:2], nodes.shape[1]) @ nodes

    def volumes(self, weights: Array) -> Array:
        whole = basix.cell.volume(basix.CellType[self.mesh.kind])
        return weights.sum(axis=1) / whole * self.mesh.volumes[self.cells]

    def magnitudes(self, values: Array) -> Array:
        """The mean of |f| on each piece, from f at the places of its rule."""
        return np.abs(values) @ _unit_rule(self.dim)[1]

    def roughness(self, values: Array) -> Array:
        """Likewise the size of the highest Legendre coefficient along each axis."""
        cube, lines = values.reshape(-1, *[len(_LOBATTO)] * self.dim), self.point_count // 5
        tails = [np.tensordot(cube, _HIGHEST, (1 + k, 0)) for k in range(self.dim)]
        return np.column_stack([np.abs(tail).reshape(-1, lines).max(axis=1) for tail in tails])

    def may_hide(self, features: Features) -> Array:
        """The mask of the axes along which a piece is long enough to miss a narrow feature."""
        split, dim = np.zeros(self.low.shape, dtype=bool), self.dim
        if len(split) and any(map(len, features.narrow)):
            corners = self._corners()
            cube = corners.reshape(len(split), *[2] * dim, -1)
            edges = [np.abs(np.diff(cube, axis=1 + k)) for k in range(dim)]
            lengths = [edge.reshape(len(split), -1, self.mesh.dim).max(axis=1) for edge in edges]
            piece, axis = np.nonzero(may_hide_feature(corners, features, 2.0))
            split[piece, np.argmax(lengths, axis=0)[piece, axis]] = True
        return split


def may_hide_feature(corners: Array, features: Features, most: float) -> Array:
    """By cell and axis: whether it meets a narrow feature and is over `most` times as wide."""
    low, high = (reduce(end, corners.swapaxes(0, 1)) for end in (np.minimum, np.maximum))
    result = np.zeros(low.shape, dtype=bool)
    for axis, rows in enumerate(features.narrow):
        extent = high[:, axis] - low[:, axis]
        for position, width in rows[most * rows[:, 1] < extent.max(initial=0.0)]:
            meets = (low[:, axis] < position + width / 4) & (high[:, axis] > position - width / 4)
            result[:, axis] |= meets & (extent > most * width)
    return result


@cache
def _unit_rule(dim: int) -> tuple[Array, Array]:
    return grid_points([_LOBATTO] * dim), grid_points([_WEIGHTS] * dim).prod(axis=1)
