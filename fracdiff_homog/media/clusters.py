"""Connected-component labelling of an image of which each rank holds only a slab.

Each rank labels its own slab. Only the labels that lie on the faces of slabs can percolate, so
only those are gathered, and every rank solves the same small graph problem for them.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..plumbing.graphs import components
from ..plumbing.parallel import Comm
from ..plumbing.types import Array
from .percolation import mirrored_pores, periodic_pores, projector
from .slabs import Slabs, lookup


@dataclass(frozen=True, eq=False)
class Clusters:
    numbers: Array
    """For each voxel of this rank's slab: its percolating cluster, counted from 1, or else 0."""
    count: int
    span: Array
    """The orthogonal projector on the directions that percolate."""


def find_clusters(
    slabs: Slabs, conducts: Array, mirror: bool, size: tuple[float, ...], inlet: int | None = None
) -> Clusters:
    """The percolating clusters of the mask `conducts`, which is this rank's slab. Collective.

    With mirrors and an `inlet`, they are instead those that touch the lower face across that axis.
    """
    comm = slabs.comm
    if conducts.size:
        labels, count = scipy.ndimage.label(conducts)
    else:
        labels, count = np.zeros(conducts.shape, np.int32), 0
    offset = sum(comm.allgather(count)[: comm.rank])  # Adding it makes a label globally unique.

    between_slabs, opposite_faces = _face_labels(slabs, labels, offset)
    if mirror:  # For each axis, the labels on its lower face and then those on its upper face.
        own = [np.unique(face) for pair in opposite_faces for face in pair]
    else:  # For each axis, the pairs of labels that touch across the periodic boundary.
        own = [_distinct_pairs(*pair) for pair in opposite_faces]
    between_slabs, *on_faces = _gathered(comm, [between_slabs, *own])

    # The nodes of the graph are the gathered labels, with 0 for the solid. Labels that touch
    # across two slabs are one cluster of the cell.
    nodes = np.unique(np.concatenate([[0], between_slabs.ravel(), *map(np.ravel, on_faces)]))
    cluster = components(len(nodes), *np.searchsorted(nodes, between_slabs).T)
    on_faces = [cluster[np.searchsorted(nodes, found)] for found in on_faces]
    if mirror:
        if inlet is not None:
            on_faces = [on_faces[2 * inlet]] * len(on_faces)
        pores = mirrored_pores(cluster, list(zip(on_faces[::2], on_faces[1::2])))
        joined = cluster
    else:
        contacts = [(pairs[:, 0], pairs[:, 1]) for pairs in on_faces]
        pores = periodic_pores(cluster, contacts, np.eye(conducts.ndim, dtype=int))
        joined = components(cluster.max() + 1, *np.concatenate(on_faces).T)[cluster]

    # Number the percolating clusters from 1. The leading 0 reserves that number for all else.
    distinct, numbers = np.unique(np.r_[0, np.where(pores.open, joined, 0)], return_inverse=True)
    number_of_label = np.zeros(count + 1, np.min_scalar_type(len(distinct)))
    is_ours = (nodes > offset) & (nodes <= offset + count)
    number_of_label[nodes[is_ours] - offset] = numbers[1:][is_ours]
    # The directions were found in units of the cell's sides, which need not be equal.
    span = projector(pores.span * size)
    return Clusters(lookup(number_of_label, labels), len(distinct) - 1, span)


def _face_labels(
    slabs: Slabs, labels: Array, offset: int
) -> tuple[Array, list[tuple[Array, Array]]]:
    """The global labels that this rank sees on faces. Collective.

    Returns the pairs that touch between its slab and the one below, and for each direction y1,
    y2, … the labels on the image's lower face and on its upper face.
    """

    def face(axis: int, end: int) -> Array:
        planes = np.moveaxis(labels, axis, 0)
        own = planes[-1:] if end else planes[:1]
        return np.where(own > 0, own.astype(np.int64) + offset, 0).ravel()

    # The padding holds the top plane of the rank below. For the first rank it wraps round,
    # and holds the top plane of the whole image.
    nothing = np.empty(0, dtype=np.int64)
    bottom, below = face(0, 0), nothing
    if labels.size:
        below = slabs.padded(np.array([bottom, face(0, 1)]), mirror=False)[0, 1:-1]

    opposite = [(face(axis, 0), face(axis, 1)) for axis in reversed(range(1, labels.ndim))]
    if slabs.is_first:
        return _distinct_pairs(nothing, nothing), [*opposite, (bottom, below)]
    return _distinct_pairs(bottom, below), [*opposite, (nothing, nothing)]


def _gathered(comm: Comm, arrays: list[Array]) -> list[Array]:
    """Each array, joined with its counterparts from all the ranks."""
    return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays))]


def _distinct_pairs(first: Array, second: Array) -> Array:
    """The different rows (first[i], second[i]) in which neither is 0."""
    both = (first > 0) & (second > 0)
    # Sorting pairs that are packed into one integer is much faster than sorting rows.
    keys = np.unique(first[both] << 32 | second[both])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
