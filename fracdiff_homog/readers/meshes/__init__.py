"""Mesh files: cells, their tags and names, and named parts of the boundary.

Each format's module turns a file into a `common.RawMesh`, and `assemble` makes the mesh of that.
"""

from collections.abc import Callable
from pathlib import Path

from ...exceptions import InputError
from ...meshes.coordinates import CARTESIAN
from ...plumbing.textfiles import existing
from . import abaqus, gmsh, med, medit, other_formats, vtk, xdmf
from .assemble import MeshFile, assemble
from .common import DamagedMesh, RawMesh, TruncatedMesh, UnsupportedMesh, require_size

__all__ = ["READERS", "MeshFile", "companions_of", "is_mesh", "read_mesh"]

READERS: dict[str, Callable[[Path, str | None], RawMesh]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), gmsh.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtu", ".vtk"), vtk.read),
    ".mesh": medit.read,
    ".med": med.read,
}
_GEOMETRIES = (".geo", ".step", ".stp", ".brep", ".iges", ".igs", ".tess", ".tg3")


def is_mesh(path: Path) -> bool:
    """By its name, whether it is a mesh or a geometry for one."""
    return path.suffix.lower() in (*READERS, *_GEOMETRIES) or other_formats.knows(path)


def companions_of(path: Path, field: str | None = None) -> list[Path]:
    """The other files that hold parts of a mesh, which has been read before."""
    reader = READERS.get(path.suffix.lower())
    return reader(path, field).companions if reader in (abaqus.read, xdmf.read) else []


def read_mesh(path: Path, field: str | None = None, coordinates: str = CARTESIAN) -> MeshFile:
    """The cells of the highest dimension in a file. `field` names the cell data that hold tags."""
    path, suffix = existing(path), path.suffix.lower()
    if suffix in _GEOMETRIES:
        raise InputError(f"{path} is a geometry, not a mesh. Mesh it first: gmsh -2, or gmsh -3.")
    if not is_mesh(path):
        raise InputError(
            f"{path} is of no kind that can be read as a mesh. Save it as one of "
            f"{', '.join(READERS)}."
        )
    if not (stored := path.stat().st_size):
        raise InputError(f"{path} is empty. Copy or export it again.")
    require_size(path, stored=stored)
    try:
        raw = READERS.get(suffix, other_formats.read)(path, field)
        if raw.is_axisymmetric and coordinates == CARTESIAN:
            raise UnsupportedMesh(
                'is axisymmetric. Give the domain coordinates = "cylindrical"; for a plane body or '
                "a cell, mesh it with plane elements."
            )
        return assemble(raw, path)
    except TruncatedMesh as fault:
        raise InputError(f"{path} is truncated: {fault}. Copy or export it again.") from None
    except DamagedMesh as fault:
        raise InputError(f"{path} is damaged: {fault}. Export it again.") from None
    except UnsupportedMesh as fault:
        raise InputError(f"{path} {fault}") from None
