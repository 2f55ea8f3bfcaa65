"""A periodic medium."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..meshes.data import midpoints
from ..plumbing import callables, checks
from ..plumbing.types import Array, Cells, PathLike
from ..readers.scans import Crop
from . import conductivity, shapes, state
from .from_image import image_layout
from .from_mesh import mesh_layout, tagged_mesh
from .image_facts import TENSORS, ImageFacts
from .layouts import FunctionLayout, Layout, VoxelLayout, rasterized
from .oscillating import OscillatingCoefficients
from .period import SIDES, Period
from .phases import PhaseSpecs


@dataclass(frozen=True, eq=False, repr=False)
class Medium:
    """The conductivity κ(y) and the capacity c(y) of a periodic cell Y.

    κ is a positive scalar or a symmetric positive definite matrix. Where it is 0 the medium is
    impermeable and holds nothing. A *phase* is given as its κ, or as {"kappa": κ, "capacity": c}.

    With `sides="mirror"` the sample is reflected in its faces, so it need not be periodic. The
    period is then twice the sample's length.

    Make one with the class methods; the fields are internal.
    """

    layout: Layout
    period: Period
    image: ImageFacts | None = None

    @classmethod
    def _of(cls, layout: Layout, sides: str = "periodic") -> Self:
        return cls(layout, Period(layout.size, sides))

    @classmethod
    def from_function(
        cls,
        kappa: Any,
        dim: int = 2,
        *,
        capacity: Any = 1.0,
        sampling: str = "gauss",
        sides: str = "periodic",
    ) -> Self:
        """κ and c as constants, or as functions of points y in [0, 1)^dim, of shape (3, n).

        A matrix is a nested list of numbers and arrays, or an array of shape (dim, dim, n).
        Functions are integrated at Gauss points. With `sampling="centre"`, which suits jumps,
        each element takes the value at its centre; so it does whenever κ is 0 in places.

        Either may be UFL, or a DOLFINx Function on a mesh of the unit cell. A κ that takes t or u
        as well, as in lambda y, t, u: …, has only the fine solve. One of the form k(y) g(u, t) is
        homogenized if g is given as the `kappa_factor` of the `Problem`.
        """
        from ..meshes.ufl_functions import without_ufl  # Other media need no DOLFINx.

        centres = checks.choice("sampling", sampling, ("gauss", "centre", "center")) != "gauss"
        cell = np.outer([0.0, 1.0], np.ones(_dim(dim)))
        kappa, capacity = without_ufl("kappa", kappa, cell), without_ufl("capacity", capacity, cell)
        state.require_steady_capacity(capacity, 1)
        if (varying := state.of_state("kappa", kappa, 1)) is not None:
            kappa = state.frozen(varying, midpoints(cell[1], [8] * len(cell[1])))
        return cls._of(FunctionLayout(kappa, capacity, _dim(dim), centres), sides)

    @classmethod
    def pulsing(cls, kappa: Any, dim: int = 2, *, capacity: Any = 1.0) -> Self:
        """A medium that is periodic in time too: κ(x/ε, t/η), with the `eta` of the `Problem`.

        `kappa` is a positive function of y and of τ in [0, 1), as in lambda y, tau: …. Its κ*
        depends on α and on ρ = ε²/η^α, and need not be symmetric.
        """
        if not callable(kappa) or len(state.required_arguments(kappa)) not in (0, 2):
            raise InputError("A pulsing kappa is a function of two arguments: lambda y, tau: ….")
        return cls.from_function(state.Pulsing(kappa, _dim(dim)), dim, capacity=capacity)

    @classmethod
    def from_image(
        cls,
        image: PathLike | Array,
        phases: PhaseSpecs | str | None = None,
        *,
        sides: str = "auto",
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        field: str | None = None,
        raw: str | None = None,
        crop: Crop | None = None,
        outside: Any = None,
        voxel_size: float | Sequence[float] | None = None,
        along: int | Sequence[int] | None = None,
        tensor: str | None = None,
        subvolumes: bool = False,
    ) -> Self:
        """Voxels, from an array, an image file, or a folder or pattern of slices.

        `phases` maps each label, or a range such as "90:255" with both ends included, to a phase.
        Its κ and c may be functions of the voxel's value. `phases="kappa"` says that this is κ.

        Axis i of an array is x(i+1). In a TIFF or a picture, columns are x1, rows x2 and pages x3.
        `axes` overrides that: "zyx" says that the first stored axis is x3. `voxel_size` is the
        voxel's length, or its lengths along x1, x2, x3; `spacing` gives only their ratios. `field`
        names the array, if the file has several.

        `sides` is "periodic", "mirror", or "auto": periodic if the opposite faces match about as
        well as the neighbouring slices that differ most, and otherwise mirrored.

        `raw` gives the shape and type of a raw file, as in "500x500x400:uint8", with x1 fastest.
        `crop` reads only a box of voxels: "0:200,:,50:250", or [(0, 200), …], along x1, x2, x3.
        `outside` is the label of the air round a core, which counts in neither porosity nor area.

        `along` turns the image, so that these of its axes become x1, x2, …: with `along=3`, a 1-D
        body runs through the pages. `tensor` says which κ* a homogenized solve takes: "estimate",
        the lower bound "fv", or the upper bound "q1", which a fine solution tends to. With
        `subvolumes`, a forecast's error bar has a part for how another sample would differ.
        """
        layout, voxel, taken = image_layout(
            image,
            phases,
            sides=checks.choice("sides", sides, ("auto", *SIDES)),
            axes=axes,
            along=along,
            spacing=spacing,
            size=voxel_size,
            field=field,
            raw=raw,
            crop=crop,
            outside=outside,
        )
        if tensor is not None and checks.choice("tensor", tensor, TENSORS) == "fv":
            conductivity.require_diagonal(layout.phases.kappa, "Leave tensor out.")
        has_axes = axes is not None or along is not None
        facts = ImageFacts(voxel, tensor, has_axes, sides != "auto", bool(subvolumes))
        return cls(layout, Period(layout.size, taken), facts)

    @classmethod
    def from_mesh(
        cls,
        path: PathLike | Any,
        phases: PhaseSpecs | None = None,
        *,
        cell_tags: Any = None,
        sides: str = "periodic",
        box: Sequence[Sequence[float]] | None = None,
        lattice: Sequence[Sequence[float]] | None = None,
        field: str | None = None,
    ) -> Self:
        """A mesh file. `phases` maps tags, ranges, physical names or element sets to phases.

        The cell is the mesh's bounding box, or `box` = [lower corner, upper corner]. Holes are
        impermeable. `field` names the cell data that hold the tags, if there are several.

        A cell of another shape has the periodicity that its gmsh file declares, or that of the
        `lattice` vectors. Opposite sides need not be meshed alike.

        In place of the path it takes a DOLFINx mesh with its `cell_tags`, and is then collective.
        Without tags, all its elements have the tag 0.
        """
        mirror = checks.choice("sides", sides, SIDES) == "mirror"
        file, name = tagged_mesh(path, cell_tags, field)
        return cls._of(mesh_layout(file, name, phases, box, lattice, mirror), sides)

    @classmethod
    def laminate(
        cls,
        layers: Sequence[Any] | PhaseSpecs,
        fractions: Sequence[float] | None = None,
        *,
        dim: int = 2,
    ) -> Self:
        """Layers stacked along y1: κ* is their harmonic mean across, and their mean along."""
        if not isinstance(layers, Mapping):
            layers = dict(enumerate(checks.several(layers), 1))
        return cls._of(shapes.laminate(layers, fractions, _dim(dim)))

    @classmethod
    def checkerboard(cls, first: Any, second: Any, *, dim: int = 2) -> Self:
        """Alternating squares of side ½. In 2-D, κ* = √(κ₁κ₂)."""
        return cls._of(shapes.checkerboard(first, second, _dim(dim)))

    @classmethod
    def square(cls, inclusion: Any, matrix: Any, fraction: float = 0.25, *, dim: int = 2) -> Self:
        """A centred square or cube that fills `fraction` of the cell."""
        return cls._of(shapes.square(inclusion, matrix, fraction, _dim(dim)))

    @classmethod
    def disc(cls, inclusion: Any, matrix: Any, fraction: float = 0.25) -> Self:
        """A centred disc that fills `fraction` < π/4 of the cell. Its mesh follows the circle."""
        return cls._of(shapes.ball(inclusion, matrix, fraction, 2))

    @classmethod
    def sphere(cls, inclusion: Any, matrix: Any, fraction: float = 0.25) -> Self:
        """A centred sphere that fills `fraction` < π/6 of the cell."""
        return cls._of(shapes.ball(inclusion, matrix, fraction, 3))

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def sides(self) -> str:
        return self.period.sides

    @property
    def has_chosen_mirrors(self) -> bool:
        """Whether `sides="auto"` has mirrored it. It is not part of the public API."""
        return self.period.mirror and self.image is not None and not self.image.has_stated_sides

    @property
    def description(self) -> str:
        """What the medium is; for an image, also how its axes and its sides are taken."""
        if self.period.mirror:
            return f"{self.layout.description}; mirrored sides"
        return self.layout.description + ("" if self.image is None else "; periodic sides")

    @property
    def eps(self) -> float | None:
        """The period ε of an image whose `voxel_size` was given; otherwise None."""
        if self.image is None or not self.image.voxel.is_given:
            return None
        assert isinstance(self.layout, VoxelLayout)
        return self.image.voxel.sides[0] * self.layout.shape[0] / self.period.scale(1.0)

    def voxelized(self, cells: Cells) -> Self:
        """The sample as an image of `cells` voxels a side, by the values at their centres."""
        return self._of(
            rasterized(self.layout, checks.counts("cells", cells, self.dim)), self.sides
        )

    def kappa(self, y: Array) -> Array:
        """κ at points of shape (3, n), for ε = 1: shape (n,), or (dim, dim, n)."""
        kappa, _ = self.tiled(1.0).sample(callables.unpadded(y, self.dim))
        return np.moveaxis(kappa, 0, -1)

    def planes(self, axis: int, eps: float, low: float, high: float) -> Array:
        """The positions from `low` to `high` of the interfaces that are normal to an axis."""
        length = self.period.lengths(eps)[axis]
        own = self.period.scale(eps) * self.layout.interfaces().planes[axis]
        if self.period.mirror:
            own = np.r_[own, length - own]
        if not len(own):
            return own
        starts = length * np.arange(math.floor(low / length), math.ceil(high / length))
        planes = (starts[:, None] + own).ravel()
        return planes[(planes >= low) & (planes <= high)]

    # What follows is for use within the package. `Graded` has the same members, so that the solvers
    # can treat both alike.

    @property
    def varying(self) -> state.Frozen | state.Pulsing | None:
        """The layout's κ, if that only stands for one that depends on u or on time."""
        kappa = getattr(self.layout, "kappa", None)
        return kappa if isinstance(kappa, state.Frozen | state.Pulsing) else None

    @property
    def piecewise(self) -> bool:
        return self.layout.piecewise

    @property
    def porous(self) -> bool:
        return self.layout.porous

    @property
    def capacity_varies(self) -> bool:
        return self.layout.capacity_varies

    @property
    def frozen(self) -> list["Medium"]:
        """The periodic media that occur when x is frozen. Here that is only this one."""
        return [self]

    def within(self, bounds: Array) -> Self:
        return self

    def has_oblique_interfaces(self, eps: float) -> bool:
        return self.layout.interfaces().oblique

    def tiled(self, eps: float) -> OscillatingCoefficients:
        """κ(x/ε) and c(x/ε)."""
        return OscillatingCoefficients(
            self.period, eps, lambda _, y: self.layout.sample(y), self.layout
        )

    def __repr__(self) -> str:
        return f"<Medium, {self.dim}-D: {self.description}>"


def _dim(dim: int) -> int:
    return int(checks.choice("dim", dim, (1, 2, 3)))
