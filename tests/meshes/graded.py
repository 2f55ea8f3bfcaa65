"""Point location on strongly graded meshes, as a script for any number of ranks."""

import itertools

import numpy as np
from numpy.testing import assert_allclose

import fracdiff_homog as fh
from fracdiff_homog.meshes.data import grid_points
from fracdiff_homog.meshes.distribute import grid_space
from fracdiff_homog.plumbing.parallel import WORLD


def graded(count):
    """Nodes on [0, 1], with elements of 1e-7 at both ends."""
    half = np.r_[0, np.geomspace(1e-7, 0.5, count)]
    return np.r_[half, 1 - half[-2::-1]]


def zigzag(axes, points):
    """Σ_i z_i(x_i), where z_i is 0, 1, 0, … at the nodes: a wrong cell gives a wrong value."""
    return sum(np.interp(x, axis, np.arange(len(axis)) % 2) for axis, x in zip(axes, points.T))


def scattered(axes, count=1500):
    """As many points in the thin cells as in the thick."""
    rng = np.random.default_rng(0)
    slots = [rng.uniform(0, len(axis) - 1, count) for axis in axes]
    return np.column_stack([np.interp(s, range(len(a)), a) for s, a in zip(slots, axes)])


def check_grid(sizes, degree):
    axes = [size * graded(12 if len(sizes) < 3 else 3) for size in sizes]
    space = grid_space(axes, degree, WORLD)
    u = fh.Solution(space, np.ones(1), zigzag(axes, space.points)[None])
    u.write_xdmf("graded.xdmf")
    points = np.r_[scattered(axes), grid_points(axes)]
    # A gradient on a facet is that of the cell above.
    slots = [np.searchsorted(a[:-1], x, "right") - 1 for a, x in zip(axes, points.T)]
    widths = np.column_stack([np.diff(axis)[slot] for axis, slot in zip(axes, slots)])
    for field in (u, fh.Solution.read_xdmf("graded.xdmf")):
        # Positions near 1 are known to 1e-16, which is 1e-9 of the cells there.
        assert_allclose(field.evaluate(points.T), zigzag(axes, points), atol=1e-7)
        slopes, inside = field.nodal.space.evaluate(field.nodal.values.T, points, gradient=True)
        assert inside.all()
        assert_allclose(slopes[:, 0] * widths, (-1.0) ** np.transpose(slots), atol=1e-6)
        beyond = np.multiply(sizes, 0.3 + np.eye(len(sizes)) * (0.7 + 1e-8))
        assert np.isnan(field.evaluate(beyond.T)).all()


def check_walls():
    """The wall between a pore and the solid belongs to the pore, whichever rank has it."""
    space = grid_space([np.arange(7.0)], 1, WORLD)
    is_open = space.geometry.centres[:, 0] % 2 < 1
    u = fh.Solution(space, np.ones(1), space.points.T, open_cells=is_open)
    assert_allclose(u.evaluate([0, 1, 1.5, 2, 3, 4, 5, 6]), [0, 1, np.nan, 2, 3, 4, 5, np.nan])


if __name__ == "__main__":
    boxes = [[1e-9], [1e4, 1e4], [1e-9, 1e-2], [1e-3, 1e-3, 1e-3]]
    for sizes, degree in itertools.product(boxes, (1, 2)):
        check_grid(sizes, degree)
    check_walls()
