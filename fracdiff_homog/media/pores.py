"""Which parts of a cell take part in transport, and in which directions.

Parts are joined through faces only: an edge or a corner carries no current.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..plumbing.types import Array


@dataclass(frozen=True, eq=False)
class Pores:
    open: Array
    """The mask of the voxels or elements that conduct and belong to an endless cluster."""
    span: Array
    """The orthogonal projector on the directions that percolate, which is the range of κ*."""


def percolate(
    cluster: Array, faces: Sequence[tuple[Array, Array]], mirror: bool, steps: Array | None = None
) -> Pores:
    """`cluster` numbers the conducting clusters inside the cell from 1, and is 0 elsewhere.

    `faces[i]` holds those numbers on the lower and on the upper face along axis i; on periodic
    sides, in matching order. With `steps`, pair i is that many lattice vectors apart instead.
    """
    steps = np.eye(len(faces), dtype=int) if steps is None else steps
    dim, is_open = steps.shape[1], np.zeros(cluster.max() + 1, dtype=bool)
    if mirror:
        crossing = [np.setdiff1d(np.intersect1d(*pair), [0]) for pair in faces]
        is_open[np.concatenate(crossing)] = True
        return Pores(is_open[cluster], np.diag([float(len(found) > 0) for found in crossing]))

    links = defaultdict(list)
    for step, (lower, upper) in zip(steps, faces):
        for below, above in np.unique(
            np.column_stack([upper, lower])[lower * 1.0 * upper > 0], axis=0
        ):
            links[below].append((above, step))
            links[above].append((below, -step))

    # Walk from copy to copy of the cell. A cluster met again in another copy is endless.
    copies: dict[int, Array] = {}
    windings: set[tuple[int, ...]] = set()
    for start in links:
        if start in copies:
            continue
        copies[start], members, endless = np.zeros(dim, dtype=int), [start], False
        for member in members:
            for neighbour, step in links[member]:
                if neighbour not in copies:
                    copies[neighbour] = copies[member] + step
                    members.append(neighbour)
                elif (winding := copies[member] + step - copies[neighbour]).any():
                    windings.add(tuple(winding))
                    endless = True
        is_open[members] = endless
    return Pores(is_open[cluster], projector(np.array(sorted(windings)).reshape(-1, dim)))


def projector(directions: Array) -> Array:
    """The orthogonal projector on the span of some rows, exact if they span coordinate axes."""
    used = directions.any(axis=0)
    if not used.any() or np.linalg.matrix_rank(directions) == used.sum():
        return np.diag(used.astype(float))
    basis = scipy.linalg.orth(directions.T.astype(float)) * used[:, None]
    return basis @ basis.T
