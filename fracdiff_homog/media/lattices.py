"""The lattice of a meshed cell: as given, as its file declares it, or as its outline betrays it."""

import itertools
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..meshes.data import MeshData
from ..plumbing import callables
from ..plumbing.types import Array
from .tiling import Tiling

# A lattice that was typed is taken for the mesh's own within this share of its length.
_TYPED = 2e-3
# Among how many flat parts of the outline, the largest first, partners are sought.
_MOST_PATCHES = 3000


def tiling(
    mesh: MeshData, size: tuple[float, ...], unit: float, given: Any, declared: Array, name: str
) -> Tiling:
    """For a mesh that fills the box from 0 to `size`. Vectors are in the file's units, in which
    that box is `unit` long.
    """
    box = Tiling.of_box(mesh, size)
    if given is not None:
        vectors = callables.real("lattice", given)
        if vectors.shape != (mesh.dim,) * 2 or not abs(np.linalg.det(vectors / unit)) > 1e-9:
            raise InputError(
                f"lattice must be {mesh.dim} independent vectors of {mesh.dim} numbers, in the "
                f"units of {name}."
            )
        vectors = _snapped(vectors / unit, np.r_[declared / unit, _translations(box)])
    elif (found := basis(declared / unit, mesh.dim)) is not None:
        vectors = found
    else:
        _refuse_if_no_box(box, unit, declared / unit, name)
        return box
    if _spans_the_same(vectors, box.vectors):
        return box
    result = Tiling(mesh, vectors, is_box=False)
    if mesh.volumes.sum() > result.volume * (1 + 1e-5):
        raise InputError(
            f"The lattice leaves room for only {result.volume / mesh.volumes.sum():.4g} of the "
            f"mesh {name}, so its copies would overlap. Check the vectors and their units."
        )
    steps = np.reshape([seam.steps for seam in result.seams], (-1, mesh.dim))
    if not len(steps) or np.linalg.matrix_rank(steps) < mesh.dim:
        raise InputError(
            f"Along some of its lattice vectors, {name} does not touch its neighbours. Check the "
            "vectors and their units; if solid lies between, mesh it as a phase of kappa 0."
        )
    return result


def basis(translations: Array, dim: int) -> Array | None:
    """Those of the translations of which all others are whole combinations, if there are such."""
    shortest = translations[np.argsort(np.linalg.norm(translations, axis=1), kind="stable")]
    for rows in map(np.array, itertools.combinations(shortest[:26], dim)):
        independent = abs(np.linalg.det(rows)) > 1e-6 * np.linalg.norm(rows, axis=1).prod()
        if independent and _is_whole(translations @ np.linalg.inv(rows)):
            return rows
    return None


def _is_whole(numbers: Array) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max(initial=0) < 1e-5)


def _spans_the_same(first: Array, second: Array) -> bool:
    return _is_whole(first @ np.linalg.inv(second)) and _is_whole(second @ np.linalg.inv(first))


def _snapped(vectors: Array, known: Array) -> Array:
    """0.866 stands for √3/2 if the mesh has that."""
    known = np.r_[known, -known, np.full((1, len(vectors)), np.inf)]
    distances = np.linalg.norm(vectors[:, None] - known, axis=2)
    near = distances < _TYPED * np.linalg.norm(vectors, axis=1)[:, None]
    return np.where(near.any(axis=1)[:, None], known[near.argmax(axis=1)], vectors)


def _translations(box: Tiling) -> Array:
    """Those that take flat parts of the outline onto like parts that face away from them.

    The first join the most area. They are kept only while they join a fair share of it.
    """
    outline, dim = box.outline, box.mesh.dim
    planes = np.column_stack(
        [outline.normals, np.einsum("fi,fi->f", outline.normals, outline.centres)]
    )
    patch = np.unique(np.rint(planes * 1e4 + 0.137), axis=0, return_inverse=True)[1].ravel()
    areas = np.bincount(patch, outline.areas)
    centres, normals = (
        np.column_stack([np.bincount(patch, outline.areas * part) for part in values.T])
        / areas[:, None]
        for values in (outline.centres, outline.normals)
    )
    large = np.argsort(-areas, kind="stable")[:_MOST_PATCHES]
    near = scipy.spatial.KDTree(normals[large]).query_ball_point(-normals[large], 1e-4)
    ours = np.repeat(large, [*map(len, near)])
    theirs = large[np.concatenate([np.empty(0), *near]).astype(int)]
    shifts = centres[theirs] - centres[ours]
    alike = np.abs(areas[ours] - areas[theirs]) < 1e-4 * areas[ours]
    alike &= np.einsum("fi,fi->f", shifts, normals[ours]) < -1e-4
    alike &= shifts @ np.sqrt([2, 0.7, 0.19])[:dim] > 0
    shifts, joined = shifts[alike], areas[ours][alike]
    _, first, kind = np.unique(
        np.rint(shifts * 1e4 + 0.137), axis=0, return_index=True, return_inverse=True
    )
    votes = np.bincount(kind.ravel(), joined, len(first))
    order = np.argsort(-votes, kind="stable")
    return shifts[first[order[votes[order] > 0.01 * areas.sum()]]].reshape(-1, dim)


def _refuse_if_no_box(box: Tiling, unit: float, declared: Array, name: str) -> None:
    """Read as a box with holes, a hexagon would conduct along one axis only."""
    if not _is_whole(declared @ np.linalg.inv(box.vectors)):
        raise InputError(
            f"The periodic sides that {name} declares are not those of its bounding box, and make "
            f"no lattice. Give {box.mesh.dim} vectors as lattice."
        )
    dim = box.mesh.dim
    on_faces = np.any([box.on_face(axis, end) for axis, end in np.ndindex(dim, 2)], axis=0)
    if on_faces.all() or (vectors := basis(_translations(box), dim)) is None:
        return
    other = Tiling(box.mesh, vectors, is_box=False)
    if not _spans_the_same(vectors, box.vectors) and other.volume >= box.mesh.volumes.sum() * (
        1 - 1e-5
    ):
        rows = [[float(f"{x:.9g}") + 0.0 for x in np.round(row, 11) * unit] for row in vectors]
        raise InputError(
            f"{name} looks like a periodic cell that is not a box. If it is one, give lattice = "
            f"{rows}. If it is a box with holes, say so by giving its corners as box."
        )
