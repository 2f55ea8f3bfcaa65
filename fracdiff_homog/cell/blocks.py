"""Blocks of an image, each as an image of its own."""

from collections.abc import Iterator

import numpy as np

from ..media.layouts import VoxelLayout


def blocks_of(layout: VoxelLayout, shape: tuple[int, ...]) -> Iterator[VoxelLayout]:
    """Those that do not overlap, in the image's units of length. None reaches out of a core.

    Few are ever solved, so they are shuffled, in the same way on every rank.
    """
    counts = np.array(layout.shape) // shape
    margins = (np.array(layout.shape) - counts * shape) // 2
    corners = margins + np.array(list(np.ndindex(*counts))) * shape
    size = tuple((np.multiply(layout.size, shape) / layout.shape).tolist())
    for low in corners[np.random.default_rng(0).permutation(len(corners))]:
        index = layout.part(tuple(map(slice, low.tolist(), (low + shape).tolist())))
        if layout.core is None or index.min() >= 0:
            yield VoxelLayout(index, layout.phases, size, "")
