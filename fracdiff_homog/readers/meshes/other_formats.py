"""Formats that have no reader here. Those that meshio knows are left to it, unchecked."""

import contextlib
import io
from pathlib import Path

import numpy as np

from ...plumbing.parallel import warn
from .common import (
    SHAPES,
    ElementBlock,
    RawMesh,
    UnsupportedMesh,
    choose_tag_field,
    rows_by_tag,
    unknown_elements,
)

_BY_GMSH = "Convert it with: gmsh FILE -save -o new.msh"
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as .vtu."
_EXODUS = ("an Exodus file", f"{_BY_PARAVIEW} Its blocks are then the field ObjectId.")
_CONVERSIONS = {
    **dict.fromkeys((".e", ".ex2", ".exo", ".exii", ".g", ".gen"), _EXODUS),
    ".cgns": ("a CGNS file", _BY_PARAVIEW),
    ".foam": ("an OpenFOAM case", _BY_PARAVIEW),
    **dict.fromkeys(
        (".pvtu", ".pvd", ".vtm", ".vtp", ".vts", ".vtr", ".vtkhdf"),
        ("a VTK file of another kind than .vtu and .vtk", _BY_PARAVIEW),
    ),
    ".unv": ("an I-DEAS universal file", _BY_GMSH),
    **dict.fromkeys(
        (".mph", ".mphtxt", ".mphbin"), ("a COMSOL file", f"Export it as NASTRAN. {_BY_GMSH}")
    ),
    **dict.fromkeys(
        (".cae", ".odb"), ("an Abaqus database", "Have Abaqus/CAE write an input file (.inp).")
    ),
    ".cdb": ("an Ansys archive", "Export its mesh as an Abaqus input file (.inp)."),
}
"""By suffix: what such a file is, and how to make one of it that can be read."""


def knows(path: Path) -> bool:
    """By its name, whether it is a mesh that meshio may read, or that can be converted."""
    import meshio

    return path.name.lower().endswith((*meshio.extension_to_filetypes, *_CONVERSIONS))


def read(path: Path, field: str | None) -> RawMesh:
    import meshio

    said = io.StringIO()  # meshio prints its errors and calls sys.exit.
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        if path.suffix.lower() in _CONVERSIONS:
            kind, conversion = _CONVERSIONS[path.suffix.lower()]
            raise UnsupportedMesh(f"is {kind}, which cannot be read. {conversion}") from error
        cause = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())
        raise UnsupportedMesh(
            f"cannot be read by meshio ({cause[:200]}). Export it as a gmsh .msh file."
        ) from error
    warn(
        f"{path} is in a format that is left to meshio, which may drop elements or tags without "
        "a word. Check the result, or export it as a gmsh .msh file."
    )
    fields = {name: list(map(np.asarray, parts)) for name, parts in mesh.cell_data.items()}
    chosen = choose_tag_field(fields, field, path)
    blocks = []
    for number, cells in enumerate(mesh.cells):
        if (shape := cells.type.rstrip("0123456789")) not in SHAPES:
            raise unknown_elements(cells.type)
        groups = {} if chosen is None else rows_by_tag(fields[chosen][number].ravel())
        for name, sets in mesh.cell_sets.items():
            if number < len(sets) and sets[number] is not None:
                groups[name] = np.asarray(sets[number], dtype=int)
        blocks.append(ElementBlock(shape, np.asarray(cells.data, dtype=np.int64), groups))
    return RawMesh(mesh.points, blocks)
