"""Domains given by a mesh: a mesh file, a DOLFINx mesh, or the user's own function space."""

import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, checked_coordinates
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
        self.coordinates = checked_coordinates(coordinates, self.bounds)


class SpaceDomain(MeshDomain):
    """The mesh of a user's function space. It has no named sides, and no other space."""

    def __init__(self, space: Space) -> None:
        self.mesher, self.bounds, self.dim = SpaceMesher(space), space.bounds, space.dim
        self.side_names, self.coordinates = [], CARTESIAN


def as_domain(domain: Any) -> Domain:
    return domain if isinstance(domain, Box | MeshDomain) else MeshDomain(domain)


class UnstructuredMesher(Mesher):
    """`geometry` is what this rank has of the `count` cells, and `regions` are masks over that."""

    bounds: Array
    side_names: list[str]

    def __init__(self, geometry: MeshData, count: int, regions: dict[str, Array]) -> None:
        self._geometry, self._count, self._regions = geometry, count, regions
        self._spaces: WeakValueDictionary[Resolution, Space] = WeakValueDictionary()

    @abstractmethod
    def widest(self) -> Array:
        """The largest extent of any cell along each axis, before refinement."""

    @abstractmethod
    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        """The mask of this rank's cells in a region."""

    @abstractmethod
    def _new_space(self, resolution: Resolution, comm: Comm) -> Space: ...

    def nodes(self, resolution: Resolution) -> float:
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
        """Refuse regions that do not cover each cell once."""
        for name in names:
            if name not in self._regions:
                raise InputError(
                    f"The mesh has no region named {checks.brief(name)}. It has "
                    f"{', '.join(self._regions) or 'none'}.{checks.suggestion(name, self._regions)}"
                )
        counts = sum((self._regions[name] for name in names), np.zeros(len(self._geometry.cells)))
        comm = self.comm(MPI.COMM_SELF)
        for wrong, fault in ((counts == 0, "no medium"), (counts > 1, "more than one medium")):
            if anywhere(comm, wrong.any()):
                among = [
                    n for n, cells in self._regions.items() if anywhere(comm, cells[wrong].any())
                ]
                raise InputError(
                    f"Some elements of the mesh have {fault}: they are in "
                    f"{', '.join(among) or 'no region'}. Give each region one medium."
                )


class FileMesher(UnstructuredMesher):
    """Every rank holds the whole mesh."""

    def __init__(self, file: MeshFile) -> None:
        super().__init__(data := file.mesh, len(data.cells), file.groups)
        self.bounds = np.array([data.points.min(axis=0), data.points.max(axis=0)])
        self.side_names, self._levels = list(data.sides), [data]

    def sample_points(self) -> Array:
        return self._geometry.centres[:512]

    def widest(self) -> Array:
        return self._geometry.widest()

    def replicated_bytes(self, resolution: Resolution) -> float:
        """The mesh at its refined size, with its keys and sides."""
        cells = self._count * 2.0 ** (self._geometry.dim * min(resolution.refine, 100))
        return 80 * self._geometry.cells.shape[1] * cells

    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        return self._regions[region][space.cell_ids >> (space.dim * resolution.refine)]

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
    """The user's DOLFINx mesh, as it is."""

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
        """None, since each rank has other cells."""
        return self._geometry.centres[:0]

    def widest(self) -> Array:
        return self._given.widest

    def comm(self, comm: Comm) -> Comm:
        return self._given.comm

    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        return self._regions[region]

    def sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        sides = facets.box_sides(space)
        exterior, numbers = facets.exterior(space), facets.facet_numbers(space)
        for name, tag in self._tags.items():
            sides[name] = exterior & np.isin(numbers, self._facet_tags.find(tag))
        return exterior, sides

    def _new_space(self, resolution: Resolution, comm: Comm) -> Space:
        return Space.on(self._given.mesh, resolution.degree)


class SpaceMesher(GivenMesher):
    """The user's function space, of any degree, as it is."""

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
