"""The translations among the periodicities that a file declares."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._types import Array

_SAME = 1e-6
"""Two shifts are one if they differ by less than this part of the mesh's size."""


@dataclass(frozen=True)
class Link:
    """An entity that is the image of another."""

    dim: int
    affine: Array | None
    """The 4 × 4 map, if the file has it. Mesh.ScalingFactor scales the nodes and not this."""
    pairs: Array
    """Rows of a node's index and that of its original."""


def translations(links: Iterable[Link], points: Array) -> tuple[Array, bool]:
    """The shifts, each once whatever its sign, and whether some link is no translation."""
    near = _SAME * np.ptp(points, axis=0).max()
    links = sorted(links, key=lambda link: -link.dim)
    found: list[Array] = []
    rotational = False
    for link in links:
        shifts = points[link.pairs[:, 0]] - points[link.pairs[:, 1]]
        turned = link.affine is not None and np.abs(link.affine[:3, :3] - np.eye(3)).max() > _SAME
        if turned or (len(shifts) and np.ptp(shifts, axis=0).max() > near):
            rotational = True
            continue
        # One pair of points fits a rotation too, and the curves that end in them say which it is.
        if not len(shifts) or (link.affine is None and link.dim == 0 and links[0].dim > 0):
            continue
        shift = shifts.mean(axis=0)
        known = [np.zeros_like(shift), *found, *(-other for other in found)]
        if np.abs(shift - known).max(axis=1).min() > near:
            found.append(shift)
    return np.reshape(found, (-1, points.shape[1])), rotational
