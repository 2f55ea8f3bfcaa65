"""Layouts from mesh files, with their tags turned into phases."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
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
    file, name = read_mesh(Path(path), field), Path(path).name
    mesh = file.mesh
    lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
    if box is not None:
        near, corners = MATCH * (upper - lower).max(), np.asarray(box, dtype=float)
        if corners.shape != (2, mesh.dim) or not (
            np.all(corners[0] <= lower + near) and np.all(corners[1] >= upper - near)
        ):
            raise InputError(
                f"box must be the lower and upper corners of a box that holds {name}, which "
                f"reaches from {checks.point(lower)} to {checks.point(upper)}."
            )
        lower, upper = corners
    index = _phase_of_cells(file, [labelling.name_of(key) for key in specs or {}], name)
    length = upper[0] - lower[0]
    mesh = replace(mesh, points=(mesh.points - lower) / length, sides={})
    size, tiling = tuple(((upper - lower) / length).tolist()), None
    if lattice is not None and (box is not None or mirror):
        raise InputError("lattice goes with neither box nor mirrored sides. Give one of them.")
    if box is None and (lattice is not None or len(file.translations) or not mirror):
        if file.rotational and lattice is None and not mirror:
            raise InputError(
                f"{name} has periodic sides that are turned against each other, and a cell repeats "
                "by translations alone. Mesh a whole cell, or use mirrored sides."
            )
        tiling = lattices.tiling(mesh, size, length, lattice, file.translations, name)
    where = f"in the box from {checks.point(lower)} to {checks.point(upper)}"
    if tiling is not None and not tiling.is_box:
        if mirror:
            raise InputError(f"{name} is not a box, so it cannot be mirrored. Use periodic sides.")
        vectors = np.round(tiling.vectors, 11) * length + 0.0
        where = f"on the lattice {', '.join(map(checks.point, vectors))}"
    description = f"{name}: {len(index)} elements ({mesh.kind}) {where}"
    layout = MeshLayout(mesh, index, Phases.read(specs or {}, mesh.dim), size, description, tiling)
    blocked = not layout.pores(mirror).span.any()  # It refuses faces that do not cover each other.
    if blocked and tiling is not None and not tiling.seams:
        warn(
            f"No two faces of the bounding box of {name} meet, so nothing percolates. If the cell "
            "is not a box, give its lattice vectors as lattice."
        )
    return layout


def _phase_of_cells(file: MeshFile, names: list[str], source: str) -> Array:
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
        for members in (file.groups[group] for group in groups):
            for other in np.setdiff1d(index[members], [-1, phase]):
                raise labelling.overlap(names[other], name)
            index[members] = phase
    if (index < 0).any():
        volumes = file.mesh.volumes / file.mesh.volumes.sum()
        labels = file.labels()
        raise labelling.missing(
            [label for label, members in labels.items() if (index[members] < 0).any()],
            {label: volumes[members].sum() for label, members in labels.items()},
            source,
        )
    return index
