"""The translations among the periodicities that a file declares."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from ...plumbing.types import Array

_TOLERANCE = 1e-6
"""Two shifts are one if they differ by less than this part of the mesh's size."""


@dataclass(frozen=True)
class PeriodicLink:
    """An entity that is the image of another."""

    dim: int
    affine: Array | None
    """The 4 × 4 map, if the file has it. Mesh.ScalingFactor scales the nodes and not this."""
    pairs: Array
    """Rows of a node's index and that of its original."""


def translations(links: Iterable[PeriodicLink], points: Array, size: float) -> tuple[Array, bool]:
    """The shifts, each once whatever its sign, and whether some link is no translation."""
    near, dim = _TOLERANCE * size, points.shape[1]
    links = sorted(links, key=lambda link: -link.dim)
    shifts, stated = [], []
    scale = 1.0  # The factor by which the nodes were scaled after the matrices were written.
    rotational = False
    for link in links:
        moves = points[link.pairs[:, 0]] - points[link.pairs[:, 1]]
        turned = (
            link.affine is not None and np.abs(link.affine[:3, :3] - np.eye(3)).max() > _TOLERANCE
        )
        if turned or (len(moves) and np.ptp(moves, axis=0).max() > near):
            rotational = True
        elif link.affine is None:
            # A single pair of points could also be related by a rotation. So links between points
            # count only if there are none between curves or surfaces.
            if len(moves) and (link.dim > 0 or links[0].dim == 0):
                shifts.append(moves.mean(axis=0))
        elif len(moves):
            shifts.append(moves.mean(axis=0))
            if length := np.abs(link.affine[:dim, 3]).max():
                scale = np.abs(shifts[-1]).max() / length
        else:
            stated.append(link.affine[:dim, 3])
    # With no pairs of nodes, a matrix counts only if it takes some node to another.
    if stated := _distinct([scale * shift for shift in stated], near):
        tree = scipy.spatial.KDTree(points)
        for shift in (shift for shift in stated if np.abs(shift).max() < 2 * size):
            if tree.query(points + shift, distance_upper_bound=near)[0].min() < near:
                shifts.append(shift)
    return np.reshape(_distinct(shifts, near), (-1, dim)), rotational


def _distinct(shifts: list[Array], near: float) -> list[Array]:
    """Each shift once, whatever its sign, and none that is zero."""
    found: list[Array] = []
    for shift in shifts:
        known = [np.zeros_like(shift), *found, *(-other for other in found)]
        if np.abs(shift - known).max(axis=1).min() > near:
            found.append(shift)
    return found
