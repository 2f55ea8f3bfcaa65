"""Gradient recovery: a continuous ∇u0, from the mean over the elements that meet at each node."""

import numpy as np

from ..meshes.space import Space
from ..plumbing.types import Array


def with_recovered_gradients(space: Space, rows: Array) -> Array:
    """Each row of nodal values, followed by its gradient: shape (nodes, rows, 1 + d)."""
    element_counts = space.assembled(np.ones(space.dofmap.shape))
    gradients_in_elements = space.gradients_at(space.element.points)
    fields = np.empty((space.local, len(rows), 1 + space.dim))
    for k, values in enumerate(rows):
        fields[:, k, 0] = values
        gradients = gradients_in_elements(values, slice(None)).reshape(-1, space.dim)
        for axis in range(space.dim):
            fields[:, k, 1 + axis] = space.assembled(gradients[:, axis]) / element_counts
    return fields


def interpolate(space: Space, fields: Array, points: Array) -> Array:
    """Fields of shape (nodes, rows, columns) at points: (points, rows, columns). Collective."""
    _, rows, columns = fields.shape
    values = space.evaluate(fields.reshape(space.local, rows * columns), points)[0]
    return values.reshape(len(points), rows, columns)
