"""The macroscopic domain and how it is meshed: the interface, and the box.

Domains that are given by a mesh are in mesh_domains.py.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError
from ..meshes import facets
from ..meshes.coordinates import CARTESIAN, checked_coordinates
from ..meshes.data import midpoints
from ..meshes.distribute import grid_space
from ..meshes.space import Space
from ..plumbing import checks
from ..plumbing.parallel import Comm
from ..plumbing.types import Array, Cells

if TYPE_CHECKING:
    from .mesh_domains import MeshDomain

type Domain = Box | MeshDomain

# By degree: multigrid does badly once the widest element is this many times the narrowest.
_STRETCHED_RATIO = {1: 10, 2: 3}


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
    def mesher(self) -> "BoxMesher":
        return BoxMesher(self.origin, self.size)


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
