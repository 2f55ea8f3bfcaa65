"""Layouts from meshes, with their tags turned into phases."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.data import MeshData
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..readers.meshes import MeshFile, read_mesh
from . import lattices
from . import phases as labelling
from .layouts import MeshLayout
from .phases import Phases, PhaseSpecs
from .tiling import MATCH, Tiling


def tagged_mesh(given: Any, cell_tags: Any, field: str | None) -> tuple[MeshFile, str]:
    """From a path or a DOLFINx mesh, with its name for messages. Each rank gets all of it."""
    if isinstance(given, str | os.PathLike):
        if cell_tags is not None:
            raise InputError("cell_tags goes with a DOLFINx mesh. A file has its own tags.")
        return read_mesh(Path(given), field), Path(given).name
    import dolfinx  # Files need none of it.

    from ..meshes.space import cell_numbers
    from ..meshes.ufl_functions import whole_mesh

    checks.kind("The cell's mesh", given, dolfinx.mesh.Mesh, "a file, or from DOLFINx")
    topology, name = given.topology, "the DOLFINx mesh"
    tags = np.zeros(topology.index_map(topology.dim).size_local, dtype=np.int64)
    if cell_tags is not None:
        if getattr(cell_tags, "dim", None) != topology.dim:
            raise InputError("cell_tags must be the MeshTags of the mesh's cells, not its facets.")
        is_owned = cell_tags.indices < len(tags)
        tags[cell_tags.indices[is_owned]] = cell_tags.values[is_owned]
    mesh = whole_mesh(name, given)
    # In the order of the input, so that the partition leaves no trace.
    numbers = np.concatenate(given.comm.allgather(cell_numbers(given)))
    order, tags = np.argsort(numbers), np.concatenate(given.comm.allgather(tags))
    groups = {str(tag): tags[order] == tag for tag in np.unique(tags)}
    return MeshFile(mesh.subset(order), groups, np.empty((0, mesh.dim))), name


def mesh_layout(
    file: MeshFile, name: str, specs: PhaseSpecs | None, box: Any, lattice: Any, mirror: bool
) -> MeshLayout:
    """The layout for `Medium.from_mesh`, which explains the arguments."""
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
    phases = Phases.read(specs or {}, mesh.dim)
    layout = MeshLayout(tiling or Tiling.of_box(mesh, size), index, phases, size, description)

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
    lower, upper = mesh.bounds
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
