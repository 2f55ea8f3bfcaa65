"""Faults that a mesh may have in any format: flat elements, doubled nodes and hanging nodes."""

import itertools
from pathlib import Path

import numpy as np
import scipy

from ...exceptions import InputError
from ...meshes.data import MeshData
from ...plumbing import checks
from ...plumbing.parallel import warn
from ...plumbing.types import Array


def check_geometry(mesh: MeshData, exterior: Array, path: Path) -> None:
    """`exterior` is the mask of the facets that belong to one cell only."""
    size = np.ptp(mesh.points, axis=0).max()
    if (flat := mesh.volumes <= 1e-14 * mesh.volumes.max()).any():
        where = checks.point(mesh.centres[flat.argmax()])
        raise InputError(f"{path} has an element of no volume at {where}. Mesh it again.")
    twins = scipy.spatial.KDTree(mesh.points).query_pairs(1e-10 * size, output_type="ndarray")
    if len(twins):
        warn(
            f"{path} has {len(twins)} pairs of nodes in the same place, as at "
            f"{checks.point(mesh.points[twins[0, 0]])}, and nothing flows between them. Unless "
            "that is a crack, join the parts (BooleanFragments or Coherence in gmsh)."
        )
    elif (hanging := _hanging_node(mesh, exterior)) is not None:
        raise InputError(
            f"{path} has hanging nodes, as at {checks.point(hanging)}, where small elements meet "
            "a large one. Mesh it so that neighbours share whole faces."
        )


def _hanging_node(mesh: MeshData, exterior: Array) -> Array | None:
    """A vertex in the middle of a free edge, and joined to both its ends, as in an octree."""
    corners = mesh.facet_corners(exterior)
    if mesh.dim == 1 or not len(corners):
        return None
    pairs = list(itertools.combinations(range(corners.shape[1]), 2))
    edges = corners[:, pairs].reshape(-1, 2)
    known = mesh.node_keys[edges].sum(axis=1)
    vertices, ends = np.unique(corners), mesh.points[edges]
    distance, nearest = scipy.spatial.KDTree(mesh.points[vertices]).query(ends.mean(axis=1))
    close = distance < 1e-3 * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    edges, middles = edges[close], vertices[nearest[close]]
    halves = mesh.node_keys[edges] + mesh.node_keys[middles, None]
    hanging = middles[np.isin(halves, known).all(axis=1)]
    if len(hanging):
        # The apex of a very flat element also lies near the middle of an edge, but of its own.
        cells = mesh.corners[(mesh.corners == hanging[0]).any(axis=1)]
        if np.isin(cells, edges[middles == hanging[0]][0]).sum(axis=1).max() < 2:
            return mesh.points[hanging[0]]
    return None
