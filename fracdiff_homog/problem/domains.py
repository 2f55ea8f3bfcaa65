"""The macroscopic domain D: a box, a mesh file or a DOLFINx mesh."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import checks
from .._types import Array, Cells, PathLike
from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, DIMENSIONS, SPHERICAL
from ..meshes.data import MeshData, midpoints
from ..meshes.distribute import distribute, grid_space
from ..meshes.files import read_mesh
from ..meshes.refine import refine
from ..meshes.space import Space
from ..parallel import Comm, anywhere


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
        nodes = tuple(tuple(axis.tolist()) for axis in axes)
        return cls(tuple(len(axis) - 1 for axis in axes), 0, degree, nodes)

    def following(self, domain: "Box", axis: int, planes: Array) -> "Resolution":
        """The same number of cells, dealt out among the layers between planes across an axis."""
        axes = domain._axes(self)
        stops, count = np.r_[axes[axis][0], planes, axes[axis][-1]], self.cells[axis]
        if count < len(stops) - 1:
            raise InputError(f"{len(stops) - 1} layers need as many cells, not {count}. Raise it.")
        widths = np.diff(stops)
        shares = np.maximum(np.floor((count - len(widths)) * widths / widths.sum()), 1)
        while shares.sum() < count:
            shares[(widths / shares).argmax()] += 1
        axes[axis] = np.interp(np.arange(count + 1), np.r_[0, np.cumsum(shares)], stops)
        return self.of_nodes(axes, self.degree)

    def halved(self) -> "Resolution":
        """Of a grid with given nodes."""
        axes = [np.union1d(axis, np.convolve(axis, [0.5, 0.5], "valid")) for axis in self.nodes]
        return self.of_nodes(axes, self.degree)

    @property
    def stretched(self) -> bool:
        """Whether grading makes some elements so long and thin that multigrid does badly."""
        widths, ratio = [np.diff(axis) for axis in self.nodes], 10 if self.degree == 1 else 3
        return len(widths) > 1 and max(map(max, widths)) > ratio * min(map(min, widths))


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

    def _probes(self) -> Array:
        return self.origin + midpoints(self.size, [8] * self.dim)

    def _nodes(self, resolution: Resolution) -> float:
        return math.prod(float(resolution.degree) * count + 1 for count in resolution.cells)

    def _whole_bytes(self, resolution: Resolution) -> float:
        return 0.0

    def _comm(self, comm: Comm) -> Comm:
        return comm

    def _axes(self, resolution: Resolution) -> list[Array]:
        if resolution.nodes:
            return [np.array(axis) for axis in resolution.nodes]
        return [np.linspace(a, b, n + 1) for a, b, n in zip(*self.bounds, resolution.cells)]

    def _space(self, resolution: Resolution, comm: Comm) -> Space:
        return grid_space(self._axes(resolution), resolution.degree, comm)

    def _sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        """The whole boundary, and its named parts."""
        sides = facets.box_sides(space)
        return np.any(list(sides.values()), axis=0), sides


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
        self._regions: dict[str, Array] = {}
        self._spaces: WeakValueDictionary[Resolution, Space] = WeakValueDictionary()
        self._facet_tags, self._tags = facet_tags, dict(names or {})
        self._given: Space | None = None
        self._levels: list[MeshData] = []
        if isinstance(mesh, str | os.PathLike):
            file = read_mesh(Path(mesh), field)
            self._levels, self._regions = [data := file.mesh], file.groups
            self.bounds = np.array([data.points.min(axis=0), data.points.max(axis=0)])
            self._cell_count, own = len(data.cells), list(data.sides)
        elif isinstance(mesh, dolfinx.mesh.Mesh):
            self._given = Space.on(mesh, 1)
            self.bounds = self._given.bounds
            self._cell_count = mesh.topology.index_map(mesh.topology.dim).size_global
            if cell_tags is not None:
                self._regions = _tagged_cells(self._given, cell_tags, self._tags)
            found = [] if facet_tags is None else mesh.comm.allgather(np.unique(facet_tags.values))
            self._tags |= {str(tag): int(tag) for tags in found for tag in tags}
            own = list(self._tags) if found else []
        else:
            raise InputError(
                "domain must be a Box, a MeshDomain, the path of a mesh file or a dolfinx mesh; "
                f"it is a {type(mesh).__name__}."
            )
        self.dim: int = self.bounds.shape[1]
        self.side_names = list(dict.fromkeys(own + facets.side_names(self.dim)))
        self.coordinates = _checked_coordinates(coordinates, self.bounds)

    def require_partition(self, names: Sequence[str]) -> None:
        """Refuse regions that do not cover each cell once."""
        for name in names:
            if name not in self._regions:
                raise InputError(
                    f"The mesh has no region named {checks.brief(name)}. It has "
                    f"{', '.join(self._regions) or 'none'}.{checks.suggestion(name, self._regions)}"
                )
        counts = sum((self._regions[name] for name in names), np.zeros(len(self._geometry.cells)))
        comm = self._comm(MPI.COMM_SELF)
        for wrong, fault in ((counts == 0, "no medium"), (counts > 1, "more than one medium")):
            if anywhere(comm, wrong.any()):
                among = [
                    n for n, cells in self._regions.items() if anywhere(comm, cells[wrong].any())
                ]
                raise InputError(
                    f"Some elements of the mesh have {fault}: they are in "
                    f"{', '.join(among) or 'no region'}. Give each region one medium."
                )

    def cells_of(self, region: str, space: Space, resolution: Resolution) -> Array:
        """The mask of this rank's cells in a region."""
        if self._given is not None:
            return self._regions[region]
        return self._regions[region][space.cell_ids >> (self.dim * resolution.refine)]

    @property
    def _geometry(self) -> MeshData:
        return self._levels[0] if self._given is None else self._given.geometry

    def _probes(self) -> Array:
        # Each rank has other cells of a DOLFINx mesh, and checks here must come out alike on all.
        return self._geometry.centres[: 512 if self._given is None else 0]

    def _nodes(self, resolution: Resolution) -> float:
        per_cell = {"triangle": 1 / 2, "tetrahedron": 1 / 5}.get(self._geometry.kind, 1)
        split = resolution.degree * 2.0 ** min(resolution.refine, 100)
        return self._cell_count * per_cell * split**self.dim

    def _whole_bytes(self, resolution: Resolution) -> float:
        """What each rank holds of a mesh file at its refined size, with its keys and sides."""
        cells = self._cell_count * 2.0 ** (self.dim * min(resolution.refine, 100))
        return 0.0 if self._given else 80 * self._geometry.cells.shape[1] * cells

    def _comm(self, comm: Comm) -> Comm:
        return comm if self._given is None else self._given.comm

    def _widest(self) -> Array:
        """The largest extent of any cell along each axis, before refinement."""
        return self._geometry.widest() if self._given is None else self._given.widest

    def _level(self, level: int) -> MeshData:
        while len(self._levels) <= level:
            self._levels.append(refine(self._levels[-1]))
        return self._levels[level]

    def _space(self, resolution: Resolution, comm: Comm) -> Space:
        comm = self._comm(comm)
        space = self._spaces.get(resolution)
        usable = space is not None and MPI.Comm.Compare(comm, space.comm) == MPI.CONGRUENT
        if not comm.allreduce(usable, MPI.LAND) or space is None:
            if self._given is None:
                space = distribute(self._level(resolution.refine), resolution.degree, comm)
            else:
                space = Space.on(self._given.mesh, resolution.degree)
            self._spaces[resolution] = space
        return space

    def _sides(self, space: Space, resolution: Resolution) -> tuple[Array, dict[str, Array]]:
        sides = facets.box_sides(space)
        if self._given is None:
            data = self._level(resolution.refine)
            sides |= {name: mask[space.cell_ids] for name, mask in data.sides.items()}
            return data.exterior()[space.cell_ids], sides
        exterior, numbers = facets.exterior(space), facets.facet_numbers(space)
        if self._facet_tags is not None:
            for name, tag in self._tags.items():
                sides[name] = exterior & np.isin(numbers, self._facet_tags.find(tag))
        return exterior, sides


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


def _tagged_cells(space: Space, tags: Any, names: Mapping[str, int]) -> dict[str, Array]:
    found = {int(tag) for own in space.comm.allgather(np.unique(tags.values)) for tag in own}
    named = {str(tag): tag for tag in sorted(found)} | dict(names)
    cells = np.arange(space.cell_count)
    return {name: np.isin(cells, tags.find(tag)) for name, tag in named.items() if tag in found}


def as_domain(domain: Any) -> Domain:
    return domain if isinstance(domain, Box | MeshDomain) else MeshDomain(domain)


def resolution_for(
    domain: Domain, cells: Cells | None, refine: int, degree: int, default: Cells
) -> Resolution:
    degree, refine = int(checks.choice("degree", degree, (1, 2))), checks.whole("refine", refine, 0)
    if isinstance(domain, Box):
        counts = checks.counts("cells", default if cells is None else cells, domain.dim)
        return Resolution(tuple(count * 2 ** min(refine, 60) for count in counts), 0, degree)
    if refine and domain._given is not None:
        raise InputError(
            "refine applies to boxes and mesh files. Refine a dolfinx mesh beforehand."
        )
    return Resolution((), refine, degree)
