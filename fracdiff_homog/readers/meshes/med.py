"""MED, the HDF5 format of Salome and Code_Aster.

Each element and node has the number of one family, and each family lists the groups that its
members are in. Arrays are stored by columns, and nodes are counted from 1.
"""

import string
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ...plumbing.textfiles import decode
from ...plumbing.types import Array
from . import other_formats
from .common import (
    DamagedMesh,
    ElementBlock,
    RawMesh,
    TruncatedMesh,
    UnsupportedMesh,
    as_integers,
    concatenated,
    require_size,
    rows_by_tag,
    unknown_elements,
)

_SHAPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPE_OF_TYPE = {name: shape for shape, names in _SHAPES.items() for name in names.split()}
_OTHER_TYPES = {"POG": "polygon", "PO2": "polygon", "POE": "polyhedron"}
# Where VTK's nodes stand among MED's. The centre of a seven-node triangle is left out.
_TO_VTK = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26], "TR7": [*range(6)]}


def read(path: Path, field: str | None) -> RawMesh:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            raw, has_fields = _mesh(file, path), len(file.get("CHA", ())) > 0
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        if "truncated" in str(error):
            raise TruncatedMesh("it is shorter than its header states") from None
        raise DamagedMesh(f"it is not in MED's format ({str(error)[:200]})") from None
    has_families = any(set(block.groups) - {"0"} for block in raw.blocks)
    if field not in (None, "cell_tags") or (has_fields and not has_families):
        # The tags are in a field of results, which meshio reads.
        return other_formats.read(path, field)
    return raw


def _mesh(file: Any, path: Path) -> RawMesh:
    names = list(file.get("ENS_MAA", ()))
    if len(names) != 1:
        raise UnsupportedMesh(f"holds {len(names)} meshes. Export one mesh, with its groups.")
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP", 0) != 0:
        raise UnsupportedMesh("holds a structured grid. Export it as an unstructured mesh.")
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
    if "NOE" not in mesh:  # Since MED 3, a mesh has a folder for each step in time.
        if len(mesh) != 1:
            raise UnsupportedMesh(f"holds its mesh at {len(mesh)} times. Export one of them.")
        (mesh,) = mesh.values()

    points = _table(mesh["NOE/COO"], path)
    raw = RawMesh(points, [])
    groups_of_family = _groups_of_families(families.get("ELEME", {}))
    for name, elements in mesh.get("MAI", {}).items():
        if name not in _SHAPE_OF_TYPE:
            raise unknown_elements(_OTHER_TYPES.get(name, name))
        nodes = as_integers(_table(elements["NOD"], path), name) - 1
        if nodes.shape[1] != int(name.lstrip(string.ascii_uppercase)):  # T10 has 10.
            raise DamagedMesh(f"its {name} elements have {nodes.shape[1]} nodes")
        members = _members_of_families(elements, len(nodes))
        groups = members | _members_of_groups(members, groups_of_family)
        raw.blocks.append(
            ElementBlock(_SHAPE_OF_TYPE[name], nodes[:, _TO_VTK.get(name, slice(None))], groups)
        )
    raw.node_sets = _members_of_groups(
        _members_of_families(mesh["NOE"], len(points)),
        _groups_of_families(families.get("NOEUD", {})),
    )
    return raw


def _table(dataset: Any, path: Path) -> Array:
    """A row for each node or element."""
    rows = int(dataset.attrs["NBR"])
    require_size(path, nodes=rows, stored=8 * dataset.size)
    return dataset[()].reshape(rows, -1, order="F")


def _members_of_families(entities: Any, count: int) -> dict[str, Array]:
    if "FAM" not in entities:
        return rows_by_tag(np.zeros(count, dtype=int))
    if entities["FAM"].shape != (count,):
        raise DamagedMesh(f"{entities.name} does not have a family for each of its members")
    return rows_by_tag(as_integers(entities["FAM"][()], "FAM"))


def _groups_of_families(families: Any) -> dict[str, list[str]]:
    """By the family's number. A name is 80 bytes, filled up with spaces or zeros."""
    groups = {}
    for family in families.values():
        stored = family["GRO/NOM"][()] if "GRO" in family else []
        names = (decode(row.astype("u1").tobytes().partition(b"\0")[0])[0] for row in stored)
        groups[str(family.attrs["NUM"])] = [name.strip() for name in names if name.strip()]
    return groups


def _members_of_groups(
    members: dict[str, Array], groups_of_family: dict[str, list[str]]
) -> dict[str, Array]:
    found = defaultdict(list)
    for family, rows in members.items():
        for name in groups_of_family.get(family, ()):
            found[name].append(rows)
    return {name: concatenated(parts) for name, parts in found.items()}
