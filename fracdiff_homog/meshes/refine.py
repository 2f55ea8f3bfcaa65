"""Uniform refinement of any mesh, curved or not, that keeps its named sides."""

import numpy as np

from ..plumbing.types import Array
from . import reference
from .data import MeshData

# The vertices of those children of a simplex that touch none of its corners. Each digit is twice
# a reference coordinate.
_INNER_CHILDREN = {
    "triangle": ["10 11 01"],
    "tetrahedron": ["100 010 001 101", "100 010 110 101", "010 001 101 011", "010 110 101 011"],
}


def refine(mesh: MeshData) -> MeshData:
    """Split each cell into 2^dim children, which get consecutive numbers."""
    corners, linear = reference.vertices(mesh.kind), reference.lagrange(mesh.kind, 1)
    children = [(corner + corners) / 2 for corner in corners]
    children += map(reference.in_halves, _INNER_CHILDREN.get(mesh.kind, []))
    nodes = np.concatenate([reference.basis(linear, mesh.element.points) @ c for c in children])

    # Neighbouring cells must share their new nodes. A new node has the same weights on the old
    # vertices in every cell, all multiples of 1/64, so the weighted sum of keys identifies it.
    shares = np.rint(64 * reference.basis(linear, nodes)).astype(np.uint64)
    keys = mesh.node_keys[mesh.corners] @ shares.T
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)

    parents = np.array([_parent_facets(mesh.kind, child) for child in children])
    sides = {
        name: (mask[:, parents] & (parents >= 0)).reshape(-1, mask.shape[1])
        for name, mask in mesh.sides.items()
    }
    cells = numbers.reshape(-1, mesh.cells.shape[1])
    return MeshData(mesh.element, mesh.map(nodes)[first], cells, sides)


def _parent_facets(kind: str, child: Array) -> Array:
    """For each facet of a child, the facet of the parent that it lies in, or −1."""
    facets = reference.facet_vertices(kind)
    shares = reference.basis(reference.lagrange(kind, 1), child[facets].mean(axis=1))
    inside = np.isclose(shares[:, facets].sum(axis=2), 1)
    return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)
