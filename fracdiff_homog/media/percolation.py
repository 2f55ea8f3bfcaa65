"""Percolation: which parts of a cell take part in transport, and in which directions.

A *cluster* is a connected set of conducting voxels or elements. They are joined through faces only,
since an edge or a corner carries no flux. A cluster *percolates* if it is unbounded in the medium
that copies of the cell make. All others are sealed pores.

The functions here take `cluster`, which numbers the clusters within one cell from 1, and is 0 in
the solid.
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
    """The mask of the voxels or elements that belong to a percolating cluster."""
    span: Array
    """The orthogonal projector on the directions that percolate, which is the range of κ*."""
    count: int
    """How many networks percolate without touching each other."""


def mirrored_pores(cluster: Array, faces: Sequence[tuple[Array, Array]]) -> Pores:
    """With mirrored sides, a cluster percolates along an axis if it touches both faces there.

    `faces[i]` holds the numbers of the clusters on the lower and on the upper face of axis i.
    """
    crossing = [np.setdiff1d(np.intersect1d(lower, upper), [0]) for lower, upper in faces]
    is_open = np.zeros(cluster.max() + 1, dtype=bool)
    is_open[np.concatenate(crossing)] = True
    span = np.diag([float(len(found) > 0) for found in crossing])
    return Pores(is_open[cluster], span, int(is_open.sum()))


def periodic_pores(cluster: Array, contacts: Sequence[tuple[Array, Array]], steps: Array) -> Pores:
    """With periodic sides, a cluster percolates if it is connected to a translate of itself.

    `contacts[i]` is a pair of arrays (lower, upper) of cluster numbers. Cluster upper[j] touches
    cluster lower[j] of the copy of the cell that is `steps[i]` lattice vectors further on.
    """
    dim = steps.shape[1]
    neighbours = defaultdict(list)
    for step, (lower, upper) in zip(steps, contacts):
        both_conduct = (lower > 0) & (upper > 0)
        for here, there in np.unique(np.column_stack([upper, lower])[both_conduct], axis=0):
            neighbours[here].append((there, step))
            neighbours[there].append((here, -step))

    # A breadth-first search notes in which copy of the cell it first meets each cluster. If it
    # meets the cluster again in another copy, the difference is a direction that percolates.
    is_open = np.zeros(cluster.max() + 1, dtype=bool)
    copy_of: dict[int, Array] = {}
    windings: set[tuple[int, ...]] = set()
    count = 0
    for start in neighbours:
        if start in copy_of:
            continue
        copy_of[start] = np.zeros(dim, dtype=int)
        queue = [start]
        percolates = False
        for member in queue:
            for neighbour, step in neighbours[member]:
                copy = copy_of[member] + step
                if neighbour not in copy_of:
                    copy_of[neighbour] = copy
                    queue.append(neighbour)
                elif (copy != copy_of[neighbour]).any():
                    windings.add(tuple(copy - copy_of[neighbour]))
                    percolates = True
        is_open[queue] = percolates
        count += percolates
    return Pores(is_open[cluster], projector(np.array(sorted(windings)).reshape(-1, dim)), count)


def projector(directions: Array) -> Array:
    """The orthogonal projector on the span of some rows. It is exact if they span whole axes."""
    used = directions.any(axis=0)
    if not used.any() or np.linalg.matrix_rank(directions) == used.sum():
        return np.diag(used.astype(float))
    basis = scipy.linalg.orth(directions.T.astype(float)) * used[:, None]
    return basis @ basis.T
