"""The macroscopic domain D: a box, a mesh file or a DOLFINx mesh."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, DIMENSIONS, SPHERICAL
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.types import Array, Cells, PathLike
from ..readers.meshes import read_mesh
from .meshers import BoxMesher, FileMesher, GivenMesher, Resolution, SpaceMesher, UnstructuredMesher


@dataclass(frozen=True, init=False)
class Box:
    """The box from `origin`, by default 0, with these side lengths: 1, 2 or 3 of them.

    Its sides are named x1_min, x1_max, x2_min, … In "spherical" `coordinates` the size is [R],
    and in "cylindrical" ones [R] or [R, height]: x1 is the radius, and the axis needs no condition.
    """

    size: tuple[float, ...]
    origin: tuple[float, ...]
    coordinates: str

    def __init__(
        self,
        size: Sequence[float],
        origin: Sequence[float] | None = None,
        coordinates: str = CARTESIAN,
    ) -> None:
        sides = tuple(checks.positive("each length in size", x) for x in checks.several(size))
        corner = [0.0] * len(sides) if origin is None else checks.several(origin)
        if not 1 <= len(sides) <= 3 or len(corner) != len(sides):
            raise InputError("A box needs 1, 2 or 3 lengths in size, and as many in origin.")
        self.__dict__.update(size=sides, origin=tuple(checks.number("origin", x) for x in corner))
        self.__dict__.update(coordinates=_checked_coordinates(coordinates, self.bounds))

    @property
    def dim(self) -> int:
        return len(self.size)

    @property
    def bounds(self) -> Array:
        """The lower and the upper corner."""
        return np.array([self.origin, np.add(self.origin, self.size)])

    @property
    def side_names(self) -> list[str]:
        return facets.side_names(self.dim)

    @property
    def mesher(self) -> BoxMesher:
        return BoxMesher(self.origin, self.size)


class MeshDomain:
    """A domain given by a mesh: a mesh file, or a DOLFINx mesh.

    A file's sides go by physical name or by tag. For a DOLFINx mesh, `facet_tags` gives tags and
    `names` maps names to them. x1_min, x1_max, … name what lies on the bounding box. Likewise its
    regions go by physical name or tag, or by `cell_tags`. `coordinates` are as for a `Box`.
    `field` picks a file's cell tags, if it has several.
    """

    def __init__(
        self,
        mesh: PathLike | dolfinx.mesh.Mesh,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, int] | None = None,
        *,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        coordinates: str = CARTESIAN,
        field: str | None = None,
    ) -> None:
        self.mesher: UnstructuredMesher
        if isinstance(mesh, str | os.PathLike):
            self.mesher = FileMesher(read_mesh(Path(mesh), field))
        elif isinstance(mesh, dolfinx.mesh.Mesh):
            self.mesher = GivenMesher(mesh, facet_tags, cell_tags, names or {})
        else:
            raise InputError(
                "domain must be a Box, a MeshDomain, the path of a mesh file or a dolfinx mesh; "
                f"it is a {type(mesh).__name__}."
            )
        self.bounds = self.mesher.bounds
        self.dim: int = self.bounds.shape[1]
        self.side_names = list(dict.fromkeys(self.mesher.side_names + facets.side_names(self.dim)))
        self.coordinates = _checked_coordinates(coordinates, self.bounds)


class SpaceDomain(MeshDomain):
    """The mesh of a user's function space. It has no named sides, and no other space."""

    def __init__(self, space: Space) -> None:
        self.mesher, self.bounds, self.dim = SpaceMesher(space), space.bounds, space.dim
        self.side_names, self.coordinates = [], CARTESIAN


Domain = Box | MeshDomain


def _checked_coordinates(coordinates: str, bounds: Array) -> str:
    if bounds.shape[1] not in DIMENSIONS[checks.choice("coordinates", coordinates, DIMENSIONS)]:
        sizes = "[R]" if coordinates == SPHERICAL else "[R] or [R, height]"
        raise InputError(
            f"In {coordinates} coordinates the size is {sizes}, and this domain is "
            f"{bounds.shape[1]}-D."
        )
    if coordinates != CARTESIAN and bounds[0, 0] < -1e-9 * bounds[1, 0]:
        raise InputError(
            f"In {coordinates} coordinates x1 is the radius, and the domain starts at "
            f"{bounds[0, 0]:g}. Keep only the half with x1 ≥ 0."
        )
    return coordinates


def as_domain(domain: Any) -> Domain:
    return domain if isinstance(domain, Box | MeshDomain) else MeshDomain(domain)


def resolution_for(
    domain: Domain, cells: Cells | None, refine: int, degree: int, default: Cells
) -> Resolution:
    degree, refine = int(checks.choice("degree", degree, (1, 2))), checks.whole("refine", refine, 0)
    if isinstance(domain, Box):
        counts = checks.counts("cells", default if cells is None else cells, domain.dim)
        return Resolution(tuple(count * 2 ** min(refine, 60) for count in counts), 0, degree)
    if refine and not domain.mesher.refinable:
        raise InputError(
            "refine applies to boxes and mesh files. Refine a dolfinx mesh beforehand."
        )
    return Resolution((), refine, degree)
