"""Eight-node quadrilaterals and twenty-node hexahedra, as Lagrange elements of 9 and 27 nodes.

These serendipity elements have nodes only at their corners and on their edges. Their shape
functions lie in the Lagrange space Q2, so adding the centres of the faces and of the cell, each
where the serendipity map puts it, gives exactly the same curved element.
"""

from dataclasses import replace

import numpy as np

from ...meshes import reference
from ...meshes.data import CHUNK, MeshData
from ...plumbing.parallel import chunks
from ...plumbing.types import Array
from .common import ElementBlock

_KINDS = {("quad", 8): "quadrilateral", ("hexahedron", 20): "hexahedron"}


def completed(blocks: list[ElementBlock], points: Array) -> tuple[list[ElementBlock], Array] | None:
    """Blocks of second order, and their points, with the nodes that serendipity elements lack.

    None if an element is collapsed, so that it has a node twice, or if the nodes on its edges turn
    it inside out, as they do when a program has listed them in an order of its own.
    """
    found = {(block.shape, block.nodes.shape[1]) for block in blocks} & set(_KINDS)
    if not found:
        return blocks, points
    ((shape, size),) = found
    kind = _KINDS[shape, size]
    # Complete elements among them lose their centres, so that neighbours get the same ones.
    boxes = [block for block in blocks if block.shape == shape]
    nodes = np.concatenate([block.nodes[:, :size] for block in boxes])
    if (np.diff(np.sort(nodes, axis=1)) == 0).any():
        return None
    nodes, points = _with_centres(kind, nodes, points)
    if _any_inside_out(kind, nodes, points):
        return None
    parts = iter(np.split(nodes, np.cumsum([len(block.nodes) for block in boxes])))
    return [replace(b, nodes=next(parts)) if b.shape == shape else b for b in blocks], points


def _with_centres(kind: str, nodes: Array, points: Array) -> tuple[Array, Array]:
    """The elements' `nodes`, in VTK's order, and the `points`, both with the centres added."""
    places = np.rint(2 * reference.lagrange(kind, 2).points[reference.vtk_order(kind, 2)] - 1)
    given, centres = np.split(places, [nodes.shape[1]])
    weights = np.array([_shape_function(node, centres) for node in given])
    positions = weights.T @ points[nodes]

    # Neighbours share the centre of a face, which is known by the corners around it.
    corner_count = 2 ** places.shape[1]
    keys = np.random.default_rng(0).integers(2**64, size=len(points), dtype=np.uint64)
    around = (weights[:corner_count] != 0).astype(np.uint64)
    centre_keys = keys[nodes[:, :corner_count]] @ around
    _, first, numbers = np.unique(centre_keys.ravel(), return_index=True, return_inverse=True)
    added = positions.reshape(-1, points.shape[1])[first]
    nodes = np.hstack([nodes, len(points) + numbers.reshape(len(nodes), -1)])
    return nodes, np.concatenate([points, added])


def _shape_function(node: Array, at: Array) -> Array:
    """The serendipity function of the `node` of [−1, 1]^d, at some points."""
    along_axes = np.where(node == 0, 1 - at**2, (1 + node * at) / 2)
    if (node == 0).any():  # The middle of an edge.
        return along_axes.prod(axis=1)
    return along_axes.prod(axis=1) * (at @ node - (len(node) - 1))


def _any_inside_out(kind: str, nodes: Array, points: Array) -> bool:
    """Whether the Jacobian of some element changes its sign among the Gauss points."""
    cells = nodes[:, np.argsort(reference.vtk_order(kind, 2))]
    mesh = MeshData(reference.lagrange(kind, 2), points, cells)
    gauss_points, _ = reference.gauss(kind, 4)
    for part in chunks(len(cells), CHUNK):
        determinants = np.linalg.det(mesh.jacobians(gauss_points, part))
        if ((determinants.min(axis=1) < 0) & (determinants.max(axis=1) > 0)).any():
            return True
    return False
