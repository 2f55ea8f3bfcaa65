"""Joining bodies that have nodes of their own, along surfaces that a deck ties together."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from ...plumbing.graphs import components
from ...plumbing.types import Array
from .common import DamagedMesh, ElementBlock, RawMesh, UnsupportedMesh, concatenated

CURE = "Merge the parts into one, keeping the boundaries between them, and mesh that."
_TOLERANCE = 1e-6
"""Tied nodes are one if they are within this part of the mesh's size."""


@dataclass
class TiedSurface:
    """One of the two surfaces of a *Tie. Its `facets` have a row of corners each."""

    name: str
    facets: list[Array]
    nodes: Array
    """The nodes of a surface that is defined by nodes, rather than by facets."""

    def corners(self) -> Array:
        return np.unique(concatenated([self.nodes, *(part.ravel() for part in self.facets)]))

    def pieces(self, same: Array) -> set[frozenset[int]]:
        """Its facets as sets of nodes, after each node n has become `same[n]`."""
        return {frozenset(row) for part in self.facets for row in same[part].tolist()}


def join(
    raw: RawMesh, bodies: dict[str, list[ElementBlock]], ties: list[tuple[TiedSurface, TiedSurface]]
) -> None:
    """Give tied surfaces the same nodes, and refuse bodies that touch and are not joined."""
    if not (np.abs(raw.points) < 1e100).all():
        raise DamagedMesh("it has coordinates that are not finite")
    cells = [block for blocks in bodies.values() for block in blocks]
    used = concatenated([block.nodes.ravel() for block in cells])
    near = _TOLERANCE * np.ptp(raw.points[used], axis=0).max()
    twins = [np.empty((0, 2), dtype=np.int64)]
    for pair in ties:
        nodes = np.union1d(*(_nodes_on(surface, cells) for surface in pair))
        tree = scipy.spatial.KDTree(raw.points[nodes])
        twins.append(nodes[tree.query_pairs(near, output_type="ndarray")])
    component = components(len(raw.points), *np.concatenate(twins).T)
    same = np.unique(component, return_index=True)[1][component]

    for first, second in ties:
        if first.facets and second.facets:  # One may reach beyond the other.
            a, b = first.pieces(same), second.pieces(same)
            match = a <= b or b <= a
        else:
            match = set(same[_nodes_on(first, cells)]) == set(same[_nodes_on(second, cells)])
        if not match:
            raise UnsupportedMesh(f"ties {first.name} to {second.name}, not meshed alike. {CURE}")
    for block in raw.blocks:
        block.nodes = same[block.nodes]
    raw.node_sets = {name: same[nodes] for name, nodes in raw.node_sets.items()}
    _require_joined(bodies, raw.points, near)


def _nodes_on(surface: TiedSurface, cells: list[ElementBlock]) -> Array:
    """The corner nodes of a surface, and the mid-edge nodes between them."""
    corners = surface.corners()
    found = [corners]
    for block in cells:
        edges = _EDGES.get(block.shape, "").split()[: block.nodes.shape[1] - block.corners.shape[1]]
        on = np.isin(block.corners, corners)
        for column, edge in enumerate(edges, block.corners.shape[1]):
            found.append(block.nodes[on[:, int(edge[0])] & on[:, int(edge[1])], column])
    return np.unique(concatenated(found))


# The corners between which the further nodes of an element lie, in order.
_EDGES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}


def _require_joined(bodies: dict[str, list[ElementBlock]], points: Array, near: float) -> None:
    """Refuse two bodies whose bounding boxes touch, unless shared nodes connect them."""
    nodes = [
        np.unique(concatenated([b.nodes.ravel() for b in blocks])) for blocks in bodies.values()
    ]
    # The graph's vertices are the bodies and then the nodes. Edges join bodies to their nodes.
    owners = np.repeat(np.arange(len(nodes)), list(map(len, nodes)))
    component = components(len(nodes) + len(points), owners, len(nodes) + concatenated(nodes))
    boxes = [(points[own].min(axis=0) - near, points[own].max(axis=0)) for own in nodes]
    for (i, first), (j, second) in itertools.combinations(enumerate(bodies), 2):
        if component[i] == component[j]:
            continue
        if (boxes[i][0] <= boxes[j][1]).all() and (boxes[j][0] <= boxes[i][1]).all():
            raise UnsupportedMesh(
                f"has the instances {first} and {second}, which share no nodes, so nothing would "
                f"flow between them. {CURE} If they are meshed alike, a *Tie will do."
            )
