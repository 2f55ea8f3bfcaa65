"""The area between each two phases of an image.

Counting the faces between voxels measures a staircase, which for a sphere has 1.5 times its area.
But the faces across axis i do add up to the area that the surface projects along that axis,
∫ |n_i| dA. So with each face's area a weighted by that component of the unit normal,

    Σ_i Σ_faces a |n_i| = ∫ Σ_i n_i² dA = A.

An error in n enters only by its square. n is the gradient of the phase, smoothed over a few voxels.
Where that cancels, as between the two sides of a thin sheet, (|n_1|, |n_2|, |n_3|) comes from the
projected areas, which have no sign.

Features finer than the smoothing get a wrong n, and that sum is then too low. But the faces also
add up to ∫ Σ_i |n_i| dA, so that Σ_faces a / Σ_i |n_i| = A too. A wrong n cancels in this second
sum if the features point every way, and lowers it at sharp edges along the axes. So it is taken
where it is clearly larger. The uncertainty has half their difference, and what voxels cannot show.

Too little smoothing leaves some of the staircase, and too much blurs small features. So its width
grows as the root of the features' size in voxels, and both errors fall as an image gets finer.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from ..media.layouts import VoxelLayout
from ..plumbing import threads
from ..plumbing.parallel import Comm, share, together
from ..plumbing.types import Array

MOST_PHASES = 256
"""With more, the phases are samples of a field, and their pairs would fill the output."""
# With more phases than this, smoothing each pair's faces apart costs too much. They then share
# one normal, which is less accurate near the lines where three phases meet.
_MOST_SEPARATE_PHASES = 8
# The normal is constant in bins, which are about two of the voxel's longest sides across. They are
# smoothed by passes of the filter (1, 2, 1). Three are like a Gaussian of 2.5 voxels.
_FEWEST_PASSES, _MOST_PASSES = 3, 24
# The gradient has cancelled where it is below this share of the projected areas.
_CANCELLED = 0.3
# The second sum scatters with the way that voxels fall. It counts in full from this excess on.
_CHANCE = 0.06
# The share of the area that voxels may miss on features of their own size. It falls as h².
_UNSEEN = 0.3


@dataclass(frozen=True)
class _Smoothing:
    """It also lays out the blocks of planes in which the image is taken, on any number of ranks."""

    bin_shape: Array
    passes: int

    @property
    def halo(self) -> int:
        """The planes that a block needs beyond each end."""
        return int(self.bin_shape[0]) * (self.passes + 1)

    @property
    def planes(self) -> int:
        return 4 * self.halo


@dataclass(frozen=True)
class _Faces:
    """The faces between unlike phases in a block. Each array has an entry for each face."""

    axis: Array
    bins: Array
    """A row for each axis, with the index of the face's bin."""
    pair: Array
    """The lower phase times the number of phases, plus the higher."""
    rises: Array
    """Whether the higher phase is the one after the face."""
    is_own: Array
    """Whether it belongs to the block, and not to its halo."""
    at_mirror: Array
    """How many mirrors lie one voxel beyond it."""


def interface_areas(
    layout: VoxelLayout, sides: Array, mirror: bool, comm: Comm
) -> tuple[Array, Array]:
    """The area between each two phases per volume, and its uncertainty, as symmetric matrices.

    `sides` are the voxel's lengths. Collective.
    """
    sides = np.array(sides[::-1])  # A block has its axes in reverse, as a slab has.
    bin_shape = np.rint(2 * sides.max() / sides).astype(np.int32)
    areas = _measure(layout, sides, mirror, _Smoothing(bin_shape, _FEWEST_PASSES), comm)
    if not areas.any():
        return areas[0], areas[1]
    # The volume of all but the largest phase per area, in voxels: a third of a ball's radius.
    size = (1 - layout.shares(mirror, comm)[0].max()) / (areas[0].sum() / 2) / sides.max()
    if (passes := min(int(size), _MOST_PASSES)) >= 2 * _FEWEST_PASSES:
        areas = _measure(layout, sides, mirror, _Smoothing(bin_shape, passes), comm)
    first, excess = areas[0], areas[1] - areas[0]
    trust = np.clip(np.divide(excess, _CHANCE * first, out=0 * first, where=first > 0), 0, 1)
    best = first + trust * excess
    return best, np.abs(excess) / 2 + best * min(_UNSEEN / size**2, _UNSEEN)


def _measure(
    layout: VoxelLayout, sides: Array, mirror: bool, smoothing: _Smoothing, comm: Comm
) -> Array:
    count, depth = len(layout.phases.names), layout.shape[-1]
    halo, thickness = smoothing.halo, smoothing.planes
    starts = range(0, depth, thickness)[share(-(-depth // thickness), comm)]
    with together(comm):
        planes = _planes(layout, starts, halo, mirror) if starts else np.empty(0)

        def areas(start: int) -> Array:
            block = planes[start - starts[0] :][: min(thickness, depth - start) + 2 * halo]
            faces = _faces(block, start, depth, count, mirror, smoothing)
            return _areas(faces, sides, count, smoothing.passes)

        found = threads.mapped(areas, starts)
    # Summed in one order, so that any number of ranks gives the same digits.
    upper = np.sum([*itertools.chain(*comm.allgather(found))], axis=0).reshape(2, count, count)
    volume = sides.prod() * np.prod(layout.shape) * (layout.core.share if layout.core else 1.0)
    return (upper + upper.swapaxes(1, 2)) / volume


def _planes(layout: VoxelLayout, starts: range, halo: int, mirror: bool) -> Array:
    """Those of these blocks with their halos. Beyond a mirror they hold −1, as outside does."""
    depth = layout.shape[-1]
    wanted = np.arange(starts[0] - halo, min(starts[-1] + starts.step, depth) + halo)
    across = tuple(slice(0, n) for n in layout.shape[:-1])
    pieces = []
    for lap, run in itertools.groupby(wanted.tolist(), lambda plane: plane // depth):
        first, *rest = (plane % depth for plane in run)
        span = slice(first, first + 1 + len(rest))
        if mirror and lap:
            pieces.append(np.full((1 + len(rest), *layout.shape[-2::-1]), -1, np.int8))
        else:
            pieces.append(layout.part((*across, span)).T)
    return np.concatenate(
        pieces, out=np.empty((len(wanted), *pieces[0].shape[1:]), np.result_type(*pieces))
    )


def _faces(
    block: Array, start: int, depth: int, count: int, mirror: bool, smoothing: _Smoothing
) -> _Faces:
    """A face belongs to the voxel before it."""
    halo, parts = smoothing.halo, []
    for axis in range(block.ndim):
        following = np.roll(block, -1, axis)
        differs = block != following
        if mirror or axis == 0:
            np.moveaxis(differs, axis, 0)[-1:] = False
        where = np.flatnonzero(differs)
        one, other = block.ravel()[where], following.ravel()[where]
        if not (inside := np.minimum(one, other) >= 0).all():
            where, one, other = where[inside], one[inside], other[inside]
        index = _unravelled(where, block.shape)
        along = index[axis] + (start - halo if axis == 0 else 0)
        length = depth if axis == 0 else block.shape[axis]
        at_mirror = mirror * np.add(along == 0, along == length - 2, dtype=np.int8)
        is_own = (index[0] >= halo) & (index[0] < len(block) - halo)
        pair = np.minimum(one, other).astype(np.int32) * count + np.maximum(one, other)
        for row, width in zip(index, smoothing.bin_shape):
            row //= width
        axes = np.full(len(pair), axis, np.int8)
        parts.append((axes, index, pair, other > one, is_own, at_mirror))
    return _Faces(*(np.concatenate(part, axis=-1) for part in zip(*parts)))


def _unravelled(flat: Array, shape: tuple[int, ...]) -> Array:
    """As `np.unravel_index`, which takes five times as long."""
    rest, index = flat.astype(np.int32), np.empty((len(shape), len(flat)), np.int32)
    for axis in reversed(range(len(shape))):
        ahead = rest // shape[axis]
        index[axis], rest = rest - ahead * shape[axis], ahead
    return index


def _areas(faces: _Faces, sides: Array, count: int, passes: int) -> Array:
    """For each code of a pair, the area of its own faces: a row for each of the two sums."""
    face_areas = (sides.prod() / sides).astype(float)
    normal = np.zeros((2, len(faces.pair)), np.float32)
    for members in _smoothed_together(faces.pair, count):
        # Between many pairs of phases, a sign means nothing.
        rises = faces.rises[members] if count <= _MOST_SEPARATE_PHASES else None
        normal[:, members] = _normal_components(
            faces.axis[members], faces.bins[:, members], rises, face_areas, passes
        )
    # No face shows the half voxel next to a mirror. A surface that slopes goes on through it.
    extension = 1 + faces.at_mirror * (normal[0] < 1) / 2
    weights = face_areas[faces.axis] * normal * extension * faces.is_own
    return np.array([np.bincount(faces.pair, row, count * count) for row in weights])


def _smoothed_together(pair: Array, count: int) -> Iterator[Array | slice]:
    present = np.flatnonzero(np.bincount(pair))
    if len(present) > 1 and count <= _MOST_SEPARATE_PHASES:
        yield from (np.flatnonzero(pair == code) for code in present)
    elif len(present):
        yield slice(None)


def _normal_components(
    axis: Array, bins: Array, rises: Array | None, face_areas: Array, passes: int
) -> Array:
    """|n_i| at each face, where i is the face's own axis; and 1/Σ_i |n_i|."""
    shape = (bins.max(axis=1) + 1).tolist()
    place = axis.astype(np.int32)
    for row, length in zip(bins, shape):
        place = place * length + row
    kernel = [math.comb(2 * passes, k) / 4**passes for k in range(2 * passes + 1)]

    def smoothed(places: Array) -> Array:
        """The areas of some faces, across each axis."""
        counts = np.bincount(places, minlength=len(shape) * np.prod(shape)).astype(np.float32)
        areas = counts.reshape(len(shape), *shape)
        for k in range(len(shape)):
            areas[k] *= face_areas[k] / face_areas.max()
            areas = scipy.ndimage.correlate1d(areas, kernel, k + 1, mode="constant")
        return areas.reshape(len(shape), -1)

    vectors = smoothed(place)
    squares = np.einsum("ij,ij->j", vectors, vectors)
    if rises is not None:
        gradient = np.abs(2 * smoothed(place[rises]) - vectors)
        of_gradient = np.einsum("ij,ij->j", gradient, gradient)
        is_clear = of_gradient > _CANCELLED**2 * squares
        vectors = np.where(is_clear, gradient, vectors)
        squares = np.where(is_clear, of_gradient, squares)
    vectors /= np.sqrt(np.where(squares > 0, squares, 1))
    return np.array([vectors.ravel()[place], 1 / vectors.sum(axis=0)[place % len(squares)]])
