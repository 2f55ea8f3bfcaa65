"""The lattice vectors of a meshed cell: as the user gives them, or as its file declares them.

Without either, the cell is its bounding box. If its boundary suggests another lattice, it is
refused, and the message offers those vectors.
"""

import itertools
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..meshes.data import MeshData
from ..meshes.outline import Outline
from ..plumbing import callables
from ..plumbing.types import Array
from .tiling import Tiling

# A vector that the user typed is replaced by an exact one of the mesh within this share of its
# length. That allows for three digits.
_TYPING_TOLERANCE = 2e-3
# Opposite sides are sought among this many flat patches of the boundary, the largest first.
_MOST_PATCHES = 3000
# A basis is sought among this many of the shortest translations: a box in 3-D has 26 neighbours.
_MOST_TRANSLATIONS = 26
# Planes, normals, areas and translations count as equal within this, in a cell of length 1.
_SAME = 1e-4
# A translation that joins less than this share of the boundary is taken for a coincidence.
_LEAST_JOINED_SHARE = 0.01
# Rounding in a mesh file may make its volume exceed that of the lattice's cell by this share.
_VOLUME_TOLERANCE = 1e-5


def find_tiling(
    mesh: MeshData, size: tuple[float, ...], unit: float, given: Any, declared: Array, name: str
) -> Tiling:
    """How a mesh tiles space. It has been scaled so that its bounding box runs from 0 to `size`.

    The `given` lattice, if any, and the translations that the file `declared` are still in the
    file's units, in which the scaled length 1 is `unit`.
    """
    box = Tiling.of_box(mesh, size)
    if given is not None:
        vectors = callables.real("lattice", given)
        if vectors.shape != (mesh.dim,) * 2 or not abs(np.linalg.det(vectors / unit)) > 1e-9:
            raise InputError(
                f"lattice must be {mesh.dim} independent vectors of {mesh.dim} numbers, in the "
                f"units of {name}."
            )
        vectors = _snapped(vectors / unit, np.r_[declared / unit, _translations_between_sides(box)])
    elif (found := _basis(declared / unit, mesh.dim)) is not None:
        vectors = found
    else:
        _refuse_if_no_box(box, unit, declared / unit, name)
        return box
    if _same_lattice(vectors, box.vectors):
        return box
    result = Tiling(mesh, vectors, is_box=False)
    if mesh.volumes.sum() > result.volume * (1 + _VOLUME_TOLERANCE):
        raise InputError(
            f"The lattice leaves room for only {result.volume / mesh.volumes.sum():.4g} of the "
            f"mesh {name}, so its copies would overlap. Check the vectors and their units."
        )
    steps = result.seam_steps
    if not len(steps) or np.linalg.matrix_rank(steps) < mesh.dim:
        raise InputError(
            f"Along some of its lattice vectors, {name} does not touch its neighbours. Check the "
            "vectors and their units; if solid lies between, mesh it as a phase of kappa 0."
        )
    return result


def _basis(translations: Array, dim: int) -> Array | None:
    """`dim` of the translations of which all the others are integer combinations, or None."""
    shortest = translations[np.argsort(np.linalg.norm(translations, axis=1), kind="stable")]
    for rows in map(np.array, itertools.combinations(shortest[:_MOST_TRANSLATIONS], dim)):
        independent = abs(np.linalg.det(rows)) > 1e-6 * np.linalg.norm(rows, axis=1).prod()
        if independent and _is_whole(translations @ np.linalg.inv(rows)):
            return rows
    return None


def _is_whole(numbers: Array) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max(initial=0) < 1e-5)


def _same_lattice(first: Array, second: Array) -> bool:
    return _is_whole(first @ np.linalg.inv(second)) and _is_whole(second @ np.linalg.inv(first))


def _snapped(vectors: Array, known: Array) -> Array:
    """Replace each typed vector by a `known` one that is close: 0.866 becomes the mesh's √3/2."""
    if len(known) == 0:
        return vectors
    known = np.r_[known, -known]
    distances = np.linalg.norm(vectors[:, None] - known, axis=2)
    near = distances < _TYPING_TOLERANCE * np.linalg.norm(vectors, axis=1)[:, None]
    return np.where(near.any(axis=1)[:, None], known[near.argmax(axis=1)], vectors)


def _translations_between_sides(box: Tiling) -> Array:
    """Candidates for lattice vectors, in falling order of the area that they join.

    Each takes a flat patch of the boundary onto one of equal area with the opposite normal.
    """
    dim = box.mesh.dim
    areas, centres, normals = _flat_patches(box.outline)
    largest = np.argsort(-areas, kind="stable")[:_MOST_PATCHES]
    opposed = scipy.spatial.KDTree(normals[largest]).query_ball_point(-normals[largest], _SAME)
    ours = np.repeat(largest, [len(found) for found in opposed])
    theirs = largest[np.concatenate([np.empty(0), *opposed]).astype(int)]
    shifts = centres[theirs] - centres[ours]

    same_area = np.abs(areas[ours] - areas[theirs]) < _SAME * areas[ours]
    # Opposite sides of the cell face away from each other. The walls of a hole face each other.
    face_away = np.einsum("fi,fi->f", shifts, normals[ours]) < -_SAME
    # Each pair is found twice, with opposite shifts. An irrational direction picks one of them.
    forwards = shifts @ np.sqrt([2, 0.7, 0.19])[:dim] > 0
    kept = same_area & face_away & forwards
    shifts, joined_areas = shifts[kept], areas[ours][kept]

    first, group = _group_equal_rows(shifts)
    joined = np.bincount(group, joined_areas, len(first))
    order = np.argsort(-joined, kind="stable")
    order = order[joined[order] > _LEAST_JOINED_SHARE * areas.sum()]
    return shifts[first[order]].reshape(-1, dim)


def _flat_patches(outline: Outline) -> tuple[Array, Array, Array]:
    """The area, centroid and normal of each set of the boundary's facets that lie in one plane."""
    distances_from_origin = np.einsum("fi,fi->f", outline.normals, outline.centres)
    _, patch = _group_equal_rows(np.column_stack([outline.normals, distances_from_origin]))
    areas = np.bincount(patch, outline.areas)

    def mean(vectors: Array) -> Array:
        sums = [np.bincount(patch, outline.areas * component) for component in vectors.T]
        return np.column_stack(sums) / areas[:, None]

    return areas, mean(outline.centres), mean(outline.normals)


def _group_equal_rows(rows: Array) -> tuple[Array, Array]:
    """The first row of each group of rows that are equal when rounded, and each row's group."""
    # The arbitrary offset keeps round numbers, which are common, away from the edges of the bins.
    rounded = np.rint(rows / _SAME + 0.137)
    _, first, group = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


def _refuse_if_no_box(box: Tiling, unit: float, declared: Array, name: str) -> None:
    """Refuse a cell that seems to repeat on another lattice than that of its bounding box.

    Taken for a box with holes at its corners, a hexagon would conduct along one axis only.
    """
    if not _is_whole(declared @ np.linalg.inv(box.vectors)):
        raise InputError(
            f"The periodic sides that {name} declares are not those of its bounding box, and make "
            f"no lattice. Give {box.mesh.dim} vectors as lattice."
        )
    dim = box.mesh.dim
    on_faces = np.any([box.on_face(axis, end) for axis, end in np.ndindex(dim, 2)], axis=0)
    if on_faces.all():
        return
    vectors = _basis(_translations_between_sides(box), dim)
    if vectors is None or _same_lattice(vectors, box.vectors):
        return
    cell_volume = Tiling(box.mesh, vectors, is_box=False).volume
    if cell_volume >= box.mesh.volumes.sum() * (1 - _VOLUME_TOLERANCE):
        # Adding 0.0 turns −0 into 0.
        rows = [[float(f"{x:.9g}") + 0.0 for x in np.round(row, 11) * unit] for row in vectors]
        raise InputError(
            f"{name} looks like a periodic cell that is not a box. If it is one, give lattice = "
            f"{rows}. If it is a box with holes, say so by giving its corners as box."
        )
