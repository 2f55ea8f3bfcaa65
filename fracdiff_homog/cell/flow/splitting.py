"""The limit of ever smaller cells in an image's voxels, from two sizes of them.

The error falls like h² along a flat wall, and like h^1.089 at a corner that juts into the flow. So
if halving the cells changes a value by d, the limit lies between d/3 and 0.887 d further on.

A small image is split whole. Of a large one only some blocks are, and their change is carried over
to the whole. For the permeability it goes in proportion to the share of the dissipation that lies
beside the walls, which takes out most of the difference between blocks.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ...media.layouts import VoxelLayout, rasterized
from ...plumbing import progress
from ...plumbing.parallel import Comm, together
from ...plumbing.types import Array
from ..blocks import blocks_of

# Those of the error at a corner, and along a flat wall.
_ORDERS = (1.089, 2.0)
# The uncertainty is a little more than half of the range.
_DOUBT = 0.55
# An image is split whole into at most so many cells. Up to so few cost next to nothing.
_MOST_CELLS, _FEW_CELLS = 1 << 19, 1 << 16
# The side of a block, by dimension, and how many blocks are split.
_BLOCK_SIDE, _BLOCKS = {2: 96, 3: 24}, 6

type BlockMeasure = Callable[[VoxelLayout], tuple[Array, Array] | None]
"""A mirrored block ↦ some positive values and the weight of each; None if it has no flow."""


def split(layout: VoxelLayout, parts: int) -> VoxelLayout:
    return rasterized(layout, tuple(parts * n for n in layout.shape))


def is_small(layout: VoxelLayout) -> bool:
    return math.prod(layout.shape) * 2**layout.dim <= _MOST_CELLS


def limit(coarse: Array, fine: Array, ratio: float = 2.0) -> tuple[Array, Array]:
    """The estimate and its uncertainty, from the values on cells whose sizes have this ratio."""
    furthest, nearest = 1 / (ratio ** np.array(_ORDERS) - 1)
    change = fine - coarse
    return fine + change * (furthest + nearest) / 2, np.abs(change) * (furthest - nearest) * _DOUBT


def parts_to_try(layout: VoxelLayout) -> list[int]:
    """Into how many parts to split each side of a small image: two choices, and perhaps a third."""
    voxels, parts = math.prod(layout.shape), 2
    while voxels * (2 * parts) ** layout.dim <= _FEW_CELLS:
        parts *= 2
    more = parts * 3 // 2
    return [parts // 2, parts, more][: 2 + (voxels * more**layout.dim <= 2 * _MOST_CELLS)]


def of_blocks(
    layout: VoxelLayout, weights: Array, measure: BlockMeasure, comm: Comm
) -> tuple[Array, Array]:
    """The factors that take each value to its estimate and to its uncertainty. Collective.

    `weights` are those of the whole image. Blocks grow until two of them have a flow.
    """
    rates = np.empty((0, len(weights)))
    for shape in _block_shapes(layout):
        with progress.stage("split voxels"):
            rates = _rates(blocks_of(layout, shape), measure, comm)
        if len(rates) > 1:
            break
    else:
        return np.ones_like(weights), np.full_like(weights, np.nan)
    fine = np.exp(weights * rates.mean(axis=0))
    estimate, uncertainty = limit(np.ones_like(fine), fine)
    of_mean = 2 * weights * rates.std(axis=0, ddof=1) / math.sqrt(len(rates))
    return estimate, np.hypot(uncertainty, limit(0 * fine, fine)[0] * of_mean)


def _block_shapes(layout: VoxelLayout) -> Iterator[tuple[int, ...]]:
    side = _BLOCK_SIDE[layout.dim]
    while side < max(layout.shape):
        yield tuple(min(side, n) for n in layout.shape)
        side *= 2


def _rates(blocks: Iterator[VoxelLayout], measure: BlockMeasure, comm: Comm) -> Array:
    """A row for each block: the change in the logarithm of each value, over its weight."""

    def rate(block: VoxelLayout) -> Array | None:
        if (coarse := measure(block)) is None or (fine := measure(split(block, 2))) is None:
            return None
        is_open = coarse[0] > 0
        return np.log(np.divide(fine[0], coarse[0], out=1.0 * ~is_open, where=is_open)) / coarse[1]

    found: list[Array] = []
    while len(found) < _BLOCKS:
        with together(comm), progress.muted():
            batch = list(itertools.islice(blocks, comm.size))
            own = rate(batch[comm.rank]) if comm.rank < len(batch) else None
        if not batch:
            break
        found += [each for each in comm.allgather(own) if each is not None]
        progress.advance(min(len(found), _BLOCKS), _BLOCKS)
    return np.array(found[:_BLOCKS])
