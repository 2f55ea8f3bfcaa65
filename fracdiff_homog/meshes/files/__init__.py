"""Mesh files, through meshio: cells, their tags and names, and named parts of the boundary."""

import contextlib
import io
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ... import checks
from ..._types import Array
from ...exceptions import InputError
from ...parallel import warn
from ...textfiles import decode, existing
from .. import reference
from ..data import MeshData
from .periodic import Link, translations

_KINDS = {names.meshio: key for key, names in reference.NAMES.items()}
# Where formats keep the tags of cells, in the order of preference.
_TAG_FIELDS = ("gmsh:physical", "medit:ref", "cell_tags", "CellEntityIds", "gmsh:geometrical")


@dataclass(frozen=True)
class MeshFile:
    mesh: MeshData
    groups: dict[str, Array]
    """A mask over the cells for each tag, written as a number, and for each physical name."""
    translations: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The distinct shifts between entities that the file declares periodic, shape (n, dim)."""
    rotational: bool = False
    """Whether it declares a periodicity that is no translation."""


def read_mesh(path: Path, field: str | None = None) -> MeshFile:
    """The cells of the highest dimension in a file. `field` names the cell data that hold tags."""
    raw = _read_with_meshio(existing(path))
    dim = max((block.dim for block in raw.cells if len(block)), default=0)
    if dim == 0:
        raise InputError(f"{path} has no elements. Mesh the geometry before saving it.")
    points = np.asarray(raw.points, dtype=float)
    if not np.isfinite(points).all():
        raise InputError(f"{path} has coordinates that are not finite. Export it again.")
    if np.ptp(points[:, dim:], axis=0).max(initial=0) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(
            f"{path} has only {dim}-D elements, and they do not lie in the "
            f"{'x1 axis' if dim == 1 else 'x1-x2 plane'}. Mesh it with gmsh -{dim + 1}, and if it "
            f"has physical groups, put the {'surfaces' if dim == 1 else 'volumes'} in one."
        )
    memberships = _memberships(raw, _tag_field(raw, field, path))
    mesh, groups = _cells(raw, memberships, points[:, :dim], path)
    sides = _sides(raw, memberships, mesh)
    mesh = replace(mesh, sides=sides).subset(slice(None))
    _check_geometry(mesh, path)
    links = [
        Link(d, np.reshape(m, (4, 4)) if np.size(m) == 16 else None, np.reshape(p, (-1, 2)))
        for d, _, m, p in raw.gmsh_periodic or ()
    ]
    return MeshFile(mesh, groups, *translations(links, points[:, :dim]))


def _read_with_meshio(path: Path) -> Any:
    import meshio

    if path.suffix.lower() in (".geo", ".step", ".stp", ".brep"):
        raise InputError(f"{path} is a geometry, not a mesh. Mesh it first: gmsh -2, or gmsh -3.")
    said = io.StringIO()  # meshio prints its errors and calls sys.exit.
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if path.suffix.lower() == ".msh" and (content := _gmsh_content(path)) is not None:
                return _read_gmsh(content)
            return meshio.read(path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        if "Incompatible cell data" in cause:
            cure = "Some elements are in no physical group: save it without Mesh.SaveAll."
        else:
            cure = "It may be truncated or in another format. Export it again, as gmsh .msh say."
        raise InputError(f"Cannot read the mesh {path} ({cause[:200]}). {cure}") from error


def _gmsh_content(path: Path) -> bytes | None:
    """A gmsh file as gmsh would have written it, or None for another kind of .msh."""
    content = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", content):  # Text, which an editor may have saved.
        lines = (line.strip() for line in decode(content)[0].splitlines())
        content = "".join(f"{line}\n" for line in lines if line).encode()
    if b"$MeshFormat" not in content[:10_000]:
        return None
    if b"$EndElements" not in content:
        raise InputError(f"{path} is truncated: its elements do not end. Copy or export it again.")
    return content


def _read_gmsh(content: bytes) -> Any:
    import tempfile

    import meshio

    with tempfile.NamedTemporaryFile(suffix=".msh") as clean:
        clean.write(content)
        clean.flush()
        return meshio.gmsh.read(clean.name)


def _tag_field(raw: Any, field: str | None, path: Path) -> str | None:
    whole = [
        name
        for name, blocks in raw.cell_data.items()
        if all(np.size(v) == len(v) and np.all(np.mod(v, 1) == 0) for v in blocks)
    ]
    if field is not None:
        return checks.choice(f"The field of tags in {path}", field, whole)
    for name in _TAG_FIELDS:
        if name in whole and any(np.any(block) for block in raw.cell_data[name]):
            return name
    others = [name for name in whole if name not in _TAG_FIELDS and not name.startswith("vtk")]
    if len(others) > 1:
        raise InputError(f"{path} has several fields of tags: {others}. Name one with `field`.")
    return others[0] if others else None


def _memberships(raw: Any, field: str | None) -> list[dict[str, Array]]:
    """For each block of cells, the indices of the members of each group."""
    result = []
    for number, block in enumerate(raw.cells):
        tags = np.zeros(len(block)) if field is None else np.ravel(raw.cell_data[field][number])
        members = {str(int(tag)): np.flatnonzero(tags == tag) for tag in np.unique(tags)}
        named = raw.field_data if field == "gmsh:physical" else {}
        for name, sets in raw.cell_sets.items():
            if not name.startswith("gmsh:") and sets[number] is not None and len(sets[number]):
                members[name] = np.asarray(sets[number], dtype=int)
        for name, (tag, dim) in named.items():
            if dim == block.dim and (name in members or str(tag) in members):
                members[name] = members[str(tag)] = members[name if name in members else str(tag)]
        result.append(members)
    return result


def _kind(block: Any, path: Path) -> tuple[str, int]:
    if block.type in _KINDS:
        return _KINDS[block.type]
    if (linear := block.type.rstrip("0123456789")) not in _KINDS:
        raise InputError(
            f"{path} has {block.type} elements. Mesh it with triangles, quadrilaterals, "
            "tetrahedra or hexahedra."
        )
    return _KINDS[linear]


def _cells(
    raw: Any, memberships: list[dict[str, Array]], points: Array, path: Path
) -> tuple[MeshData, dict[str, Array]]:
    top = [(b, m) for b, m in zip(raw.cells, memberships) if b.dim == points.shape[1] and len(b)]
    kinds = {_kind(block, path)[0] for block, _ in top}
    if len(kinds) > 1 and points.shape[1] == 3:
        raise InputError(f"{path} mixes tetrahedra and hexahedra. Mesh it with one of them.")
    kind = "triangle" if len(kinds) > 1 else next(iter(kinds))
    degree = 1 if len(kinds) > 1 else min(_kind(block, path)[1] for block, _ in top)
    order = np.argsort(reference.vtk_order(kind, degree))
    if dropped := {b.type for b, _ in top if b.data.shape[1] > max(len(order), 2**b.dim)}:
        warn(f"{path}: only the corners of its {', '.join(sorted(dropped))} elements are used.")

    parts: list[Array] = []
    members = defaultdict(list)
    for block, membership in top:
        halved = _kind(block, path)[0] != kind  # Quadrilaterals among triangles.
        for columns in ([0, 1, 2], [0, 2, 3]) if halved else (order,):
            for name, indices in membership.items():
                members[name].append(indices + sum(map(len, parts)))
            parts.append(block.data[:, columns].astype(np.int64))
    cells = np.concatenate(parts)
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(f"{path} has elements with nodes that it lacks. Export it again.")

    # Format 2.2 repeats an element for each physical group that it is in.
    mesh = MeshData(reference.lagrange(kind, degree), points, cells)
    keys = mesh.node_keys[mesh.corners].sum(axis=1)
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    keep = np.sort(first)
    groups = {
        name: np.isin(keep, first[same[np.concatenate(indices)]])
        for name, indices in members.items()
    }
    return replace(mesh, cells=cells[keep]), groups


def _sides(raw: Any, memberships: list[dict[str, Array]], mesh: MeshData) -> dict[str, Array]:
    keys = defaultdict(list)
    for block, membership in zip(raw.cells, memberships):
        if block.dim == mesh.dim - 1:
            corners = 4 if block.type.startswith("quad") else mesh.dim
            for name, indices in membership.items():
                keys[name].append(mesh.node_keys[block.data[indices, :corners]].sum(axis=1))
    facets, exterior = mesh.facet_keys(), mesh.exterior()
    sides = {name: exterior & np.isin(facets, np.concatenate(k)) for name, k in keys.items()}
    return {name: mask for name, mask in sides.items() if mask.any()}


def _check_geometry(mesh: MeshData, path: Path) -> None:
    size = np.ptp(mesh.points, axis=0).max()
    if (flat := mesh.volumes <= 1e-14 * mesh.volumes.max()).any():
        where = checks.point(mesh.centres[flat.argmax()])
        raise InputError(f"{path} has an element of no volume at {where}. Mesh it again.")
    if len(
        twins := scipy.spatial.KDTree(mesh.points).query_pairs(1e-10 * size, output_type="ndarray")
    ):
        warn(
            f"{path} has {len(twins)} pairs of nodes in the same place, as at "
            f"{checks.point(mesh.points[twins[0, 0]])}, and nothing flows between them. Unless "
            "that is a crack, join the parts (BooleanFragments or Coherence in gmsh)."
        )
