"""Gradient recovery: a continuous ∇u0, from the mean over the elements that meet at each node."""

import numpy as np

from ..meshes.space import Space
from ..plumbing.types import Array


def with_recovered_gradients(space: Space, rows: Array) -> Array:
    """Each row of nodal values, followed by its gradient: shape (nodes, rows, 1 + d)."""
    nodes = space.dofmap.ravel()
    element_counts = space.summed(np.bincount(nodes, minlength=space.local))
    gradients_in_elements = space.gradients_at(space.element.points)
    fields = np.empty((space.local, len(rows), 1 + space.dim))
    for k, values in enumerate(rows):
        fields[:, k, 0] = values
        gradients = gradients_in_elements(values, slice(None)).reshape(-1, space.dim)
        for axis in range(space.dim):
            sums = space.summed(np.bincount(nodes, gradients[:, axis], minlength=space.local))
            fields[:, k, 1 + axis] = sums / element_counts
    return fields


def interpolate(space: Space, fields: Array, points: Array) -> Array:
    """Fields of shape (nodes, rows, columns) at points: (points, rows, columns). Collective."""
    _, rows, columns = fields.shape
    values = space.evaluate(fields.reshape(space.local, rows * columns), points)[0]
    return values.reshape(len(points), rows, columns)
