"""The macroscopic domain: a box, or a mesh."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, checked_coordinates
from ..meshes.cover import Extent
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.types import Array, Cells, PathLike
from ..readers.meshes import read_mesh
from .meshers import BoxMesher, FileMesher, GivenMesher, Resolution, SpaceMesher, UnstructuredMesher


@dataclass(frozen=True, init=False)
class Box:
    """An interval, a rectangle or a cuboid; in other coordinates, a cylinder or a sphere.

    Its sides are named x1_min, x1_max, x2_min, and so on.

    - `size`: the side lengths, 1, 2 or 3 of them.
    - `origin`: the lower corner, by default 0.
    - `coordinates`: "cartesian", "cylindrical" or "spherical". In the last two x1 is the radius,
      and the axis needs no boundary condition. `size` is then [R], or [R, height] for a finite
      cylinder.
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
        self.__dict__.update(coordinates=checked_coordinates(coordinates, self.bounds))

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
    """A domain given by a mesh file or by a DOLFINx mesh.

    The sides and the regions of a file are known by their physical names or their tags. In any
    mesh, x1_min, x1_max, … name the facets that lie on the bounding box.

    - `mesh`: the path of a mesh file, or a DOLFINx mesh with float64 coordinates.
    - `facet_tags`, `cell_tags`: the tags of a DOLFINx mesh's sides and regions.
    - `names`: a name for each of those tags, as in {"inlet": 1}.
    - `coordinates`: as for a `Box`.
    - `field`: which array of a file holds the cell tags, if it has several.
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
            self.mesher = FileMesher(read_mesh(Path(mesh), field, coordinates))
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
        self.coordinates = checked_coordinates(coordinates, self.bounds)


class SpaceDomain(MeshDomain):
    """The mesh of a user's function space. It has no named sides, and no other space."""

    def __init__(self, space: Space) -> None:
        self.mesher, self.bounds, self.dim = SpaceMesher(space), space.bounds, space.dim
        self.side_names, self.coordinates = [], CARTESIAN


type Domain = Box | MeshDomain


def as_domain(domain: Any) -> Domain:
    """What a user gave as a domain, with a path or a DOLFINx mesh wrapped in a `MeshDomain`."""
    return domain if isinstance(domain, Box | MeshDomain) else MeshDomain(domain)


def extent_of(domain: Domain, bounds: Array | None = None, region: str = "") -> Extent:
    """All of a domain, or its part within some `bounds` and in a `region`. Collective."""
    if isinstance(domain, Box):
        return Extent.of_box(domain.bounds if bounds is None else bounds)
    whole = domain.mesher.extent()
    if bounds is None:
        return whole
    centres = whole.cells.centres
    inside = ((bounds[0] <= centres) & (centres <= bounds[1])).all(axis=1)
    inside &= domain.mesher.regions.get(region, True)
    return replace(whole, cells=replace(whole.cells, cells=whole.cells.cells[inside], sides={}))


def resolution_for(
    domain: Domain, cells: Cells | None, refine: int, degree: int, default: Cells
) -> Resolution:
    """The checked resolution from a user's arguments. A box without `cells` gets `default`."""
    degree, refine = int(checks.choice("degree", degree, (1, 2))), checks.whole("refine", refine, 0)
    if isinstance(domain, Box):
        counts = checks.counts("cells", default if cells is None else cells, domain.dim)
        # The cap only keeps the numbers finite, so that the memory check can refuse them.
        return Resolution(tuple(count * 2 ** min(refine, 60) for count in counts), 0, degree)
    if refine and not domain.mesher.refinable:
        raise InputError(
            "refine applies to boxes and mesh files. Refine a dolfinx mesh beforehand."
        )
    return Resolution((), refine, degree)
