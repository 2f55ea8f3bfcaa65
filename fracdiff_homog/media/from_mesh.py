"""Layouts from mesh files, with their tags turned into phases."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.data import MeshData
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..plumbing.types import Array, PathLike
from ..readers.meshes import MeshFile, read_mesh
from . import lattices
from . import phases as labelling
from .layouts import MeshLayout
from .phases import Phases, PhaseSpecs
from .tiling import MATCH


def mesh_layout(
    path: PathLike,
    specs: PhaseSpecs | None,
    box: Any,
    lattice: Any,
    field: str | None,
    mirror: bool,
) -> MeshLayout:
    """The layout for `Medium.from_mesh`, which explains the arguments."""
    name = Path(path).name
    file = read_mesh(Path(path), field)
    lower, upper = _corners(file.mesh, box, name)
    index = _phase_of_cells(file, [labelling.name_of(key) for key in specs or {}], name)
    # A layout starts at the origin, and has the length 1 along y1.
    length = upper[0] - lower[0]
    mesh = replace(file.mesh, points=(file.mesh.points - lower) / length, sides={})
    size = tuple(((upper - lower) / length).tolist())

    if lattice is not None and (box is not None or mirror):
        raise InputError("lattice goes with neither box nor mirrored sides. Give one of them.")
    # A given box is the cell. So is the bounding box of a sample that is to be mirrored, unless
    # its file declares periodic sides. In all other cases the lattice has to be found.
    tiling = None
    if box is None and (not mirror or len(file.translations) > 0):
        if file.rotational and lattice is None and not mirror:
            raise InputError(
                f"{name} has periodic sides that are turned against each other, and a cell repeats "
                "by translations alone. Mesh a whole cell, or use mirrored sides."
            )
        tiling = lattices.find_tiling(mesh, size, length, lattice, file.translations, name)

    where = f"in the box from {checks.point(lower)} to {checks.point(upper)}"
    if tiling is not None and not tiling.is_box:
        if mirror:
            raise InputError(f"{name} is not a box, so it cannot be mirrored. Use periodic sides.")
        vectors = np.round(tiling.vectors, 11) * length + 0.0  # Adding 0.0 turns −0 into 0.
        where = f"on the lattice {', '.join(map(checks.point, vectors))}"
    description = f"{name}: {len(index)} elements ({mesh.kind}) {where}"
    layout = MeshLayout(mesh, index, Phases.read(specs or {}, mesh.dim), size, description, tiling)

    # Finding the pores also checks that opposite faces cover each other, so it is always done.
    percolates = layout.pores(mirror).span.any()
    if not percolates and tiling is not None and not tiling.seams:
        warn(
            f"No two faces of the bounding box of {name} meet, so nothing percolates. If the cell "
            "is not a box, give its lattice vectors as lattice."
        )
    return layout


def _corners(mesh: MeshData, box: Any, name: str) -> tuple[Array, Array]:
    """The lower and upper corners of the given `box`, or else of the mesh's bounding box."""
    lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
    if box is None:
        return lower, upper
    corners = np.asarray(box, dtype=float)
    slack = MATCH * (upper - lower).max()
    if corners.shape != (2, mesh.dim) or not (
        np.all(corners[0] <= lower + slack) and np.all(corners[1] >= upper - slack)
    ):
        raise InputError(
            f"box must be the lower and upper corners of a box that holds {name}, which "
            f"reaches from {checks.point(lower)} to {checks.point(upper)}."
        )
    return corners[0], corners[1]


def _phase_of_cells(file: MeshFile, names: list[str], source: str) -> Array:
    """Each element's phase. `names` are names of the file's groups, tags or ranges of tags."""
    index = np.full(len(file.mesh.cells), -1)
    tags = {group: int(group) for group in file.groups if group.lstrip("-").isdecimal()}
    for phase, name in enumerate(names):
        if name in file.groups:
            groups = [name]
        elif ends := labelling.interval(name):
            groups = [group for group, tag in tags.items() if ends[0] <= tag <= ends[1]]
        else:
            raise InputError(
                f"{source} has no region {name!r}. Its tags and names are "
                f"{', '.join(file.groups)}.{checks.suggestion(name, file.groups)}"
            )
        for group in groups:
            members = file.groups[group]
            earlier_phases = np.setdiff1d(index[members], [-1, phase])
            if len(earlier_phases) > 0:
                raise labelling.overlap_error(names[earlier_phases[0]], name)
            index[members] = phase
    if (index < 0).any():
        volumes = file.mesh.volumes / file.mesh.volumes.sum()
        labels = file.labels()
        raise labelling.missing_error(
            [label for label, members in labels.items() if (index[members] < 0).any()],
            {label: volumes[members].sum() for label, members in labels.items()},
            source,
        )
    return index
