"""Domains given by a mesh: a mesh file, a DOLFINx mesh, or the user's own function space."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, checked_coordinates
from ..meshes.cover import Extent
from ..meshes.data import MeshData
from ..meshes.distribute import distribute
from ..meshes.refine import refine
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.parallel import Comm, anywhere
from ..plumbing.types import Array, PathLike
from ..readers.meshes import MeshFile, read_mesh
from .domains import Box, Domain, Mesher, Resolution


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


class UnstructuredMesher(Mesher):
    """A mesher for a given mesh of `count` cells.

    `geometry` has the cells that this rank holds, and `regions` has a mask of them for each name.
    """

    bounds: Array
    side_names: list[str]

    def __init__(self, geometry: MeshData, count: int, regions: dict[str, Array]) -> None:
        self._geometry, self._count, self.regions = geometry, count, regions
        self._spaces: WeakValueDictionary[Resolution, Space] = WeakValueDictionary()

    @abstractmethod
    def widest(self) -> Array:
        """The largest extent of any cell along each axis, before refinement."""

    @abstractmethod
    def extent(self) -> Extent: ...

    @abstractmethod
    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        """The mask of this rank's cells in a region."""

    @abstractmethod
    def _new_space(self, resolution: Resolution, comm: Comm) -> Space: ...

    def nodes(self, resolution: Resolution) -> float:
        # In a typical mesh there are two triangles, or five tetrahedra, for each vertex.
        per_cell = {"triangle": 1 / 2, "tetrahedron": 1 / 5}.get(self._geometry.kind, 1)
        split = resolution.degree * 2.0 ** min(resolution.refine, 100)
        return self._count * per_cell * split**self._geometry.dim

    def space(self, resolution: Resolution, comm: Comm) -> Space:
        comm = self.comm(comm)
        space = self._spaces.get(resolution)
        usable = space is not None and MPI.Comm.Compare(comm, space.comm) == MPI.CONGRUENT
        if not comm.allreduce(usable, MPI.LAND) or space is None:
            space = self._spaces[resolution] = self._new_space(resolution, comm)
        return space

    def require_partition(self, names: Sequence[str]) -> None:
        """Require the named regions to cover every cell exactly once."""
        for name in names:
            if name not in self.regions:
                raise InputError(
                    f"The mesh has no region named {checks.brief(name)}. It has "
                    f"{', '.join(self.regions) or 'none'}.{checks.suggestion(name, self.regions)}"
                )
        counts = sum((self.regions[name] for name in names), np.zeros(len(self._geometry.cells)))
        comm = self.comm(MPI.COMM_SELF)
        for wrong, fault in ((counts == 0, "no medium"), (counts > 1, "more than one medium")):
            if anywhere(comm, wrong.any()):
                among = [
                    n for n, cells in self.regions.items() if anywhere(comm, cells[wrong].any())
                ]
                raise InputError(
                    f"Some elements of the mesh have {fault}: they are in "
                    f"{', '.join(among) or 'no region'}. Give each region one medium."
                )


class FileMesher(UnstructuredMesher):
    """A mesh from a file, which can be refined uniformly. Every rank holds a full copy."""

    def __init__(self, file: MeshFile) -> None:
        super().__init__(data := file.mesh, len(data.cells), file.groups)
        self.bounds = np.array([data.points.min(axis=0), data.points.max(axis=0)])
        self.side_names, self._levels = list(data.sides), [data]

    def sample_points(self) -> Array:
        return self._geometry.centres[:512]

    def widest(self) -> Array:
        return self._geometry.widest()

    def extent(self) -> Extent:
        return Extent.of_mesh(self._geometry)

    def replicated_bytes(self, resolution: Resolution) -> float:
        """The refined mesh with its hash keys and side masks: some 80 bytes per node of a cell."""
        cells = self._count * 2.0 ** (self._geometry.dim * min(resolution.refine, 100))
        return 80 * self._geometry.cells.shape[1] * cells

    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        # Each refinement gives a cell 2^dim children with consecutive numbers.
        ancestors = space.cell_ids // 2 ** (space.dim * resolution.refine)
        return self.regions[region][ancestors]

    def sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        data = self._level(resolution.refine)
        named = {name: mask[space.cell_ids] for name, mask in data.sides.items()}
        return data.exterior()[space.cell_ids], facets.box_sides(space) | named

    def _new_space(self, resolution: Resolution, comm: Comm) -> Space:
        return distribute(self._level(resolution.refine), resolution.degree, comm)

    def _level(self, level: int) -> MeshData:
        while len(self._levels) <= level:
            self._levels.append(refine(self._levels[-1]))
        return self._levels[level]


class GivenMesher(UnstructuredMesher):
    """The user's DOLFINx mesh, which is used unchanged."""

    refinable = False

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, facet_tags: Any, cell_tags: Any, names: Mapping[str, int]
    ) -> None:
        self._given, self._facet_tags = Space.on(mesh, 1), facet_tags
        regions = {} if cell_tags is None else _tagged_cells(self._given, cell_tags, names)
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        super().__init__(self._given.geometry, count, regions)
        self._tags: dict[str, int] = {}
        if facet_tags is not None:
            found = mesh.comm.allgather(np.unique(facet_tags.values))
            self._tags = dict(names) | {str(tag): int(tag) for tags in found for tag in tags}
        self.bounds, self.side_names = self._given.bounds, list(self._tags)

    def sample_points(self) -> Array:
        """No points, since the ranks have no cell in common."""
        return self._geometry.centres[:0]

    def widest(self) -> Array:
        return self._given.widest

    def extent(self) -> Extent:
        return facets.extent_of(self._given)

    def comm(self, comm: Comm) -> Comm:
        return self._given.comm

    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        return self.regions[region]

    def sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        sides = facets.box_sides(space)
        exterior, numbers = facets.exterior(space), facets.facet_numbers(space)
        for name, tag in self._tags.items():
            sides[name] = exterior & np.isin(numbers, self._facet_tags.find(tag))
        return exterior, sides

    def _new_space(self, resolution: Resolution, comm: Comm) -> Space:
        return Space.on(self._given.mesh, resolution.degree)


class SpaceMesher(GivenMesher):
    """The user's function space, of any degree, which is used unchanged."""

    def __init__(self, space: Space) -> None:
        UnstructuredMesher.__init__(self, space.geometry, space.cell_total, {})
        self._given, self._tags = space, {}

    def nodes(self, resolution: Resolution) -> float:
        return self._given.size

    def space(self, resolution: Resolution, comm: Comm) -> Space:
        return self._given


def _tagged_cells(space: Space, tags: Any, names: Mapping[str, int]) -> dict[str, Array]:
    found = {int(tag) for own in space.comm.allgather(np.unique(tags.values)) for tag in own}
    named = {str(tag): tag for tag in sorted(found)} | dict(names)
    cells = np.arange(space.cell_count)
    return {name: np.isin(cells, tags.find(tag)) for name, tag in named.items() if tag in found}
