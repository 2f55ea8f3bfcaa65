"""A checked mesh, with its regions and sides, from the blocks of elements in a file."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...meshes import reference
from ...meshes.data import MeshData
from ...plumbing import limits
from ...plumbing.parallel import warn
from ...plumbing.types import Array
from . import serendipity
from .common import DamagedMesh, ElementBlock, RawMesh, concatenated, unknown_elements
from .geometry_checks import check_geometry
from .periodic import translations

_KINDS = {names.meshio: kind for (kind, degree), names in reference.NAMES.items() if degree == 1}
_SECOND_ORDER_NODES = {
    "line": (3,),
    "triangle": (6,),
    "quad": (8, 9),
    "tetra": (10,),
    "hexahedron": (20, 27),
}
# Two triangles, each by its corners and then the middles of its sides, all in VTK's order.
_HALVES_OF_QUADRILATERAL = np.array([[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]])


@dataclass(frozen=True)
class MeshFile:
    """The mesh in a file, with its regions and the periodicity that the file declares."""

    mesh: MeshData
    groups: dict[str, Array]
    """A mask over the cells for each tag, written as a number, and for each name."""
    translations: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The distinct shifts between entities that the file declares periodic, shape (n, dim)."""
    rotational: bool = False
    """Whether it declares a periodicity that is no translation."""
    unlisted: frozenset[str] = frozenset()
    """The groups that `labels` leaves out."""

    def labels(self) -> dict[str, Array]:
        """The distinct groups as messages list them, each by its tag and names: 1 'matrix'."""
        same = defaultdict(list)
        for name in sorted(self.groups, key=lambda name: not _is_tag(name)):
            if name not in self.unlisted:
                same[np.packbits(self.groups[name]).tobytes()].append(name)
        labels = {
            " ".join(name if _is_tag(name) else repr(name) for name in names): self.groups[names[0]]
            for names in same.values()
        }
        named = {label: cells for label, cells in labels.items() if label != "0"}
        return named if _union(list(named.values()), len(self.mesh.cells)).all() else labels


def assemble(raw: RawMesh, path: Path) -> MeshFile:
    """Elements of the highest dimension are the cells. Those one below it name the sides."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError(f"{path} has no elements. Mesh the geometry before saving it.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise DamagedMesh("it has elements with nodes that it lacks")
    cell_blocks = [block for block in blocks if block.dim == dim]
    points = _coordinates(np.asarray(raw.points, dtype=float), cell_blocks, path)
    mesh, groups = _cells(cell_blocks, points, path)
    exterior = mesh.exterior()
    facets = [block for block in blocks if block.dim == dim - 1]
    sides = _sides(facets, raw.node_sets, mesh, exterior)
    mesh = replace(mesh, sides=sides).subset(slice(None))  # This drops the unused nodes.
    check_geometry(mesh, exterior, path)
    size = np.ptp(mesh.points, axis=0).max()
    listed = {name: cells for name, cells in groups.items() if name not in raw.unlisted}
    groups = _with_untagged(listed, mesh) | groups
    shifts, rotational = translations(raw.links, points, size)
    return MeshFile(mesh, groups, shifts, rotational, frozenset(raw.unlisted))


def _coordinates(points: Array, cell_blocks: list[ElementBlock], path: Path) -> Array:
    """The points with as many coordinates as the cells have dimensions. The rest must not vary."""
    dim = cell_blocks[0].dim
    if not (np.abs(points) < 1e100).all():
        raise InputError(f"{path} has coordinates that are not finite. Export it again.")
    if points.shape[1] < dim:
        raise DamagedMesh(f"its {dim}-D elements have nodes in {points.shape[1]}-D")
    used = np.zeros(len(points), dtype=bool)
    for block in cell_blocks:
        used[block.nodes] = True
    extent = np.ptp(points[used], axis=0)
    if extent[dim:].max(initial=0) > 1e-9 * extent.max():
        raise InputError(
            f"{path} has only {dim}-D elements, and they do not lie in the "
            f"{'x1 axis' if dim == 1 else 'x1-x2 plane'}. Mesh it with gmsh -{dim + 1}, and if it "
            f"has physical groups, put the {'surfaces' if dim == 1 else 'volumes'} in one."
        )
    return points[:, :dim]


def _kind(cell_blocks: list[ElementBlock], path: Path) -> str:
    """The kind that all the cells get. Quadrilaterals among triangles will be cut in two."""
    shapes = {block.shape for block in cell_blocks}
    if unknown := shapes - set(_KINDS):
        raise unknown_elements(min(unknown))
    if len(shapes) > 1 and cell_blocks[0].dim == 3:
        raise InputError(f"{path} mixes tetrahedra and hexahedra. Mesh it with one of them.")
    return "triangle" if len(shapes) > 1 else _KINDS[cell_blocks[0].shape]


def _of_one_degree(
    cell_blocks: list[ElementBlock], points: Array, path: Path
) -> tuple[list[ElementBlock], Array, int]:
    """The blocks as Lagrange elements, their points, and their degree, which is 1 or 2."""
    second_order = all(
        block.nodes.shape[1] in _SECOND_ORDER_NODES[block.shape] for block in cell_blocks
    )
    if second_order and (completed := serendipity.completed(cell_blocks, points)):
        return *completed, 2
    curved = {f"{b.shape}{b.nodes.shape[1]}" for b in cell_blocks if b.nodes.size > b.corners.size}
    if curved:
        warn(f"{path}: only the corners of its {', '.join(sorted(curved))} elements are used.")
    return cell_blocks, points, 1


def _cells(
    cell_blocks: list[ElementBlock], points: Array, path: Path
) -> tuple[MeshData, dict[str, Array]]:
    """The mesh, with each cell once, and a mask over its cells for each group."""
    kind = _kind(cell_blocks, path)
    cell_blocks, points, degree = _of_one_degree(cell_blocks, points, path)
    order = np.argsort(reference.vtk_order(kind, degree))
    parts, count = [], 0
    members = defaultdict(list)
    for block in cell_blocks:
        halved = _KINDS[block.shape] != kind
        for columns in _HALVES_OF_QUADRILATERAL[:, order] if halved else [order]:
            for name, rows in block.groups.items():
                members[name].append(rows + count)
            parts.append(block.nodes[:, columns].astype(np.int64))
            count += len(block.nodes)

    # A file may repeat an element for each group that it is in.
    mesh = MeshData(reference.lagrange(kind, degree), points, np.concatenate(parts))
    keys = mesh.node_keys[mesh.corners].sum(axis=1)
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    keep = np.sort(first)
    place = np.searchsorted(keep, first)[same]
    limits.require_memory(
        f"Holding the {len(members):,} groups of {path}",
        0,
        "Save it with fewer.",
        whole=len(members) * len(keep),
    )
    groups = {}
    for name, indices in members.items():
        if len(cells := place[concatenated(indices)]):
            groups[name] = np.zeros(len(keep), dtype=bool)
            groups[name][cells] = True
    return replace(mesh, cells=mesh.cells[keep]), groups


def _is_tag(name: str) -> bool:
    return name.removeprefix("-").isdecimal()


def _union(masks: list[Array], size: int) -> Array:
    union = np.zeros(size, dtype=bool)
    for mask in masks:
        union |= mask
    return union


def _with_untagged(groups: dict[str, Array], mesh: MeshData) -> dict[str, Array]:
    """Add the group "0" for cells without a numeric tag.

    If some of those belong to named groups, "untagged" is added for the cells that are in none.
    """
    size = len(mesh.cells)
    loose = ~_union(list(groups.values()), size)
    tagged = _union([cells for name, cells in groups.items() if _is_tag(name)], size)
    if not tagged.all():
        groups = {"0": ~tagged} | groups
    if loose.any() and (loose != groups["0"]).any():
        groups = groups | {"untagged": loose}
    return groups


def _keys_by_group(blocks: list[ElementBlock], mesh: MeshData) -> dict[str, Array]:
    """The elements of each group, as sums of their corners' keys. Those in none get the tag 0."""
    if not blocks:
        return {}
    keys_of_blocks = [mesh.node_keys[block.corners].sum(axis=1) for block in blocks]
    parts = defaultdict(list)
    for block, keys in zip(blocks, keys_of_blocks):
        for name, rows in block.groups.items():
            parts[name].append(keys[rows])
    found = {name: np.concatenate(keys) for name, keys in parts.items()}
    if "0" not in found:
        grouped = np.concatenate([np.empty(0, dtype=np.uint64), *found.values()])
        found["0"] = np.setdiff1d(np.concatenate(keys_of_blocks), grouped)
    return found


def _sides(
    blocks: list[ElementBlock], node_sets: dict[str, Array], mesh: MeshData, exterior: Array
) -> dict[str, Array]:
    """The named parts of the boundary, from `blocks` of boundary elements and from node sets."""
    listed = _keys_by_group(blocks, mesh)
    corners = mesh.facet_corners(exterior)
    keys = mesh.node_keys[corners].sum(axis=1)
    order = np.argsort(keys)
    keys, corners, places = keys[order], corners[order], np.flatnonzero(exterior)[order]
    if not len(keys):
        return {}

    found = {}
    for name, wanted in listed.items():  # Elements inside the body match no key, and are left out.
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        found[name] = places[at[keys[at] == wanted]]
    for name, nodes in node_sets.items():
        if name not in found and len(nodes) >= corners.shape[1]:
            found[name] = places[np.isin(corners, nodes).all(axis=1)]
    sides = {}
    for name, facets in found.items():
        if len(facets):
            sides[name] = np.zeros(exterior.shape, dtype=bool)
            sides[name].flat[facets] = True
    return sides
