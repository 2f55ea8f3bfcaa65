"""The cut-offs of the modified first-order approximation."""

import numpy as np
import scipy

from ..meshes import facets
from ..meshes.space import Space
from ..plumbing.types import Array
from ..problem import Box


def eta(t: Array, theta: float) -> Array:
    """η(t; θ): 0 up to θ/2, 1 from θ on, and linear between."""
    return np.clip(2 * t / theta - 1, 0, 1)


def zeta(x: Array, eps: float, domain: object, space: Space) -> Array:
    """ζ: 1 on ∂D, and 0 further than ε from it. Collective.

    On a box it is a product over the sides, and so C². On a mesh it is as smooth as the distance
    to the boundary.
    """
    if isinstance(domain, Box):
        low, high = domain.bounds
        return 1 - np.prod(_ramp((x - low) / eps) * _ramp((high - x) / eps), axis=1)
    return 1 - _ramp(_distance_to_boundary(x, space, eps) / eps)


def _ramp(s: Array) -> Array:
    """The C² step from 0 at s ≤ 0 to 1 at s ≥ 1."""
    s = np.clip(s, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def _distance_to_boundary(x: Array, space: Space, reach: float) -> Array:
    """The distance to the mesh's boundary, or anything above `reach` where it is further."""
    mask = facets.exterior(space)
    corners = space.geometry.points[space.geometry.facet_corners(mask)]
    if corners.shape[1] == 4:  # Each quadrilateral facet becomes two triangles.
        corners = np.concatenate([corners[:, :3], corners[:, 1:]])
    simplices = np.concatenate(space.comm.allgather(corners))
    # On a curved mesh, the nodes between the corners are on the boundary too.
    nodes = np.concatenate(space.comm.allgather(space.points[facets.nodes_on(space, mask)]))
    distances = scipy.spatial.KDTree(nodes).query(x)[0]
    near = np.flatnonzero(distances < reach + np.linalg.norm(space.widest))
    # The nearest facet is sought among the few whose centres are nearest.
    orders = list(range(1, min(len(simplices), 4 * space.dim) + 1))
    candidates = scipy.spatial.KDTree(simplices.mean(axis=1)).query(x[near], orders)[1]
    for candidate in candidates.T:
        distances[near] = np.minimum(distances[near], _to_simplex(x[near], simplices[candidate]))
    return distances


def _to_simplex(x: Array, corners: Array) -> Array:
    """The distance from each point to its own simplex.

    The nearest point is the orthogonal projection if that is in the simplex, and else on a side.
    """
    offset, edges = x - corners[:, 0], corners[:, 1:] - corners[:, :1]
    if not edges.shape[1]:
        return np.linalg.norm(offset, axis=1)
    along = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offset[:, :, None])
    onto = (along >= 0).all(axis=(1, 2)) & (along.sum(axis=(1, 2)) <= 1)
    straight = np.linalg.norm(offset - (along * edges).sum(axis=1), axis=1)
    sides = [_to_simplex(x, np.delete(corners, k, axis=1)) for k in range(corners.shape[1])]
    return np.where(onto, straight, np.min(sides, axis=0))
