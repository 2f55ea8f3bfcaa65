"""Whether an image is a periodic cell, judged by how well its opposite faces match."""

import numpy as np

from ..plumbing.types import Array
from .phases import Phases
from .slabs import lookup

# In a periodic image the opposite faces are neighbours like any others, and by chance may be the
# pair that differs most. In periodic noise they lead by this factor in about one image of a
# hundred, while the faces of a 3-D scan lead by 2 to 5.
_CHANCE = 1.25
# Nearly any two voxels of a grey image differ. So phases are merged, in the order of their κ,
# until there are at most this many.
_MOST_CLASSES = 8


class SliceDifferences:
    """For each axis, in how many voxels each slice differs from the one before it.

    The first slice follows the last, as it would in a periodic medium.
    """

    def __init__(self, shape: tuple[int, ...], phases: Phases) -> None:
        properties = np.c_[phases.kappa.reshape(len(phases.kappa), -1), phases.capacity]
        distinct, ranks = np.unique(properties, axis=0, return_inverse=True)
        self._classes = (ranks.ravel() * _MOST_CLASSES // len(distinct)).astype(np.uint8)
        self._counts = [np.zeros(count, int) for count in shape]

    def add(self, index: Array, start: int) -> None:
        """Count a slab that begins at `start` along the last axis. Slabs must come in order."""
        slab = lookup(self._classes, index.T).T
        for axis, counts in enumerate(self._counts[:-1]):
            counts += count_by_slice(slab != np.roll(slab, 1, axis), axis)
        if start == 0:
            self._first = self._last = slab[..., :1].copy()
        along, before = self._counts[-1], np.concatenate([self._last, slab[..., :-1]], axis=-1)
        along[start : start + slab.shape[-1]] = count_by_slice(slab != before, slab.ndim - 1)
        self._last = slab[..., -1:].copy()
        along[0] = np.count_nonzero(self._first != self._last)

    @property
    def sides(self) -> str:
        """Periodic if, along each axis, the faces match about as well as the worst neighbours."""
        match = all(counts[0] <= _CHANCE * counts[1:].max(initial=0) for counts in self._counts)
        return "periodic" if match else "mirror"


def count_by_slice(mask: Array, axis: int) -> Array:
    return mask.sum(axis=tuple(k for k in range(mask.ndim) if k != axis))
