"""A box seen from a corner that is cut away. Each visible face is a raster, drawn askew."""

from typing import Any

import numpy as np

from ..meshes.data import midpoints
from ..plumbing.parallel import Comm
from ..plumbing.types import Array

# Where a unit step along each axis goes on the page.
_PROJECTION = np.array([[-0.80, 0.95, 0.0], [-0.45, -0.28, 1.0]])
# The brightness of the faces across each axis.
_SHADES = (0.72, 0.86, 1.0)
_PIXELS = 256


class Faces:
    """The faces that can be seen of the box with the corners `bounds`.

    Across each axis there are two: the floor of the cut, and the box's own. Only rank 0 holds the
    `points` on them.
    """

    def __init__(self, bounds: Array, comm: Comm) -> None:
        self._size = bounds[1] - bounds[0]
        self._faces = [(axis, height) for height in (0.5, 1.0) for axis in range(3)]
        square = midpoints(np.ones(2), (_PIXELS, _PIXELS))
        self._in_cut = (square > 0.5).all(axis=1).reshape(_PIXELS, _PIXELS)
        # Just beneath each face, so that the points are in what is left of the box.
        relative = [np.insert(square, axis, height - 1e-4, axis=1) for axis, height in self._faces]
        points = bounds[0] + self._size * np.concatenate(relative)
        self.points = points if comm.rank == 0 else points[:0]

    def draw(self, axes: Any, colours: Array, letter: str) -> None:
        """Paint the faces, given the red, green, blue and alpha at each of the `points`."""
        from matplotlib.transforms import Affine2D

        edges = _PROJECTION * self._size / self._size.max()
        for (axis, height), face in zip(self._faces, colours.reshape(-1, _PIXELS, _PIXELS, 4)):
            face = face * [*[_SHADES[axis]] * 3, 1]
            face[self._in_cut == (height == 1), 3] = 0
            matrix = np.c_[np.delete(edges, axis, axis=1), height * edges[:, axis]]
            placed = Affine2D(np.r_[matrix, [[0, 0, 1]]]) + axes.transData
            axes.imshow(face.swapaxes(0, 1), origin="lower", extent=(0, 1, 0, 1), transform=placed)
            outline = [(0.5, 0.5), (0.5, 1), (1, 1), (1, 0.5), (0.5, 0.5)]
            if height == 1:
                outline = [(0, 0), (0, 1), (0.5, 1), (0.5, 0.5), (1, 0.5), (1, 0), (0, 0)]
            axes.plot(*zip(*outline), color="0.15", linewidth=0.6, transform=placed, clip_on=False)
        # Each axis is named at the middle of an edge of the outline.
        for middle, digit, offset in zip(
            np.array([[0.5, 1, 0], [1, 0.5, 0], [1, 0, 0.5]]),
            "₁₂₃",
            [(4, -12), (-8, -14), (-16, 0)],
        ):
            axes.annotate(letter + digit, edges @ middle, offset, textcoords="offset points")
        low, high = np.minimum(edges, 0).sum(axis=1), np.maximum(edges, 0).sum(axis=1)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.axis("off")
