"""How a domain is meshed: a box by a grid, a mesh file by refinement, a DOLFINx mesh as it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.cover import Extent
from ..meshes.data import MeshData, midpoints
from ..meshes.distribute import distribute, grid_space
from ..meshes.locate import Locator
from ..meshes.refine import refine
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.parallel import Comm, anywhere
from ..plumbing.types import Array
from ..readers.meshes import MeshFile

# By degree: multigrid does badly once the widest element is this many times the narrowest.
_STRETCHED_RATIO = {1: 10, 2: 3}


@dataclass(frozen=True)
class Resolution:
    """How to mesh a domain: `cells` for a box, `refine` for a mesh file."""

    cells: tuple[int, ...] = ()
    refine: int = 0
    degree: int = 1
    nodes: tuple[tuple[float, ...], ...] = ()
    """A box's node positions along each axis, unless they are evenly spaced."""

    @classmethod
    def of_nodes(cls, axes: Sequence[Array], degree: int) -> "Resolution":
        """The resolution of a box with these node positions along each axis."""
        nodes = tuple(tuple(axis.tolist()) for axis in axes)
        return cls(tuple(len(axis) - 1 for axis in axes), 0, degree, nodes)

    def fitted_to_layers(self, box: "BoxMesher", axis: int, planes: Array) -> "Resolution":
        """The same number of cells, placed so that nodes lie on the `planes` across `axis`."""
        axes = box.axes(self)
        stops = np.r_[axes[axis][0], planes, axes[axis][-1]]
        count = self.cells[axis]
        if count < len(stops) - 1:
            raise InputError(f"{len(stops) - 1} layers need as many cells, not {count}. Raise it.")
        widths = np.diff(stops)
        shares = np.maximum(np.floor((count - len(widths)) * widths / widths.sum()), 1)
        # Each cell that is left over goes to the layer whose cells are widest.
        while shares.sum() < count:
            shares[(widths / shares).argmax()] += 1
        axes[axis] = np.interp(np.arange(count + 1), np.r_[0, np.cumsum(shares)], stops)
        return self.of_nodes(axes, self.degree)

    def halved(self) -> "Resolution":
        """This grid with every element halved. It must have explicit `nodes`."""
        axes = [np.union1d(axis, np.convolve(axis, [0.5, 0.5], "valid")) for axis in self.nodes]
        return self.of_nodes(axes, self.degree)

    @property
    def stretched(self) -> bool:
        """Whether grading makes some elements so long and thin that multigrid does badly."""
        widths = [np.diff(axis) for axis in self.nodes]
        ratio = _STRETCHED_RATIO[min(self.degree, 2)]
        return len(widths) > 1 and max(map(max, widths)) > ratio * min(map(min, widths))


class Mesher(ABC):
    """Makes the meshes of one domain."""

    refinable = True

    @abstractmethod
    def sample_points(self) -> Array:
        """Some points of the domain at which data can be checked, the same on all ranks."""

    @abstractmethod
    def nodes(self, resolution: Resolution) -> float:
        """About how many nodes the mesh would have."""

    @abstractmethod
    def space(self, resolution: Resolution, comm: Comm) -> Space:
        """The finite element space at this resolution. Collective."""

    @abstractmethod
    def sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        """The facet masks of the whole boundary and of its named parts."""

    def replicated_bytes(self, resolution: Resolution) -> float:
        """The memory for data of which every rank would hold a full copy."""
        return 0.0

    def comm(self, comm: Comm) -> Comm:
        """The communicator that the mesh will have, if `comm` is requested."""
        return comm


@dataclass(frozen=True)
class BoxMesher(Mesher):
    """Meshes a box with a tensor grid."""

    origin: tuple[float, ...]
    size: tuple[float, ...]

    def sample_points(self) -> Array:
        return self.origin + midpoints(self.size, [8] * len(self.size))

    def nodes(self, resolution: Resolution) -> float:
        return math.prod(float(resolution.degree) * count + 1 for count in resolution.cells)

    def axes(self, resolution: Resolution) -> list[Array]:
        if resolution.nodes:
            return [np.array(axis) for axis in resolution.nodes]
        sides = zip(self.origin, self.size, resolution.cells)
        return [np.linspace(low, low + length, count + 1) for low, length, count in sides]

    def space(self, resolution: Resolution, comm: Comm) -> Space:
        return grid_space(self.axes(resolution), resolution.degree, comm)

    def sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        sides = facets.box_sides(space)
        return np.any(list(sides.values()), axis=0), sides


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

    def cells_at(self, points: Array) -> Array:
        """For each point, the nearest of the cells that this rank holds."""
        return self._locator(points)[0] if len(points) else np.empty(0, dtype=int)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._geometry)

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
        self.bounds, self.side_names, self._levels = data.bounds, list(data.sides), [data]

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
