"""The result of homogenizing a graded medium: κ*(x), ⟨c⟩(x), φ(x) and χ(x, y)."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...discrete.coefficients import span_of
from ...exceptions import InputError
from ...fields import display, hdf5, xdmf
from ...media import Graded
from ...meshes.data import midpoints
from ...plumbing import callables
from ...plumbing.parallel import Comm, together
from ...plumbing.types import Array, PathLike
from .chebyshev import ChebyshevBox, Point, group_by_box
from .corrector_field import GradedCorrectorField, all_close

KIND = "graded cell solution"
# The fields of a `CellSample` other than χ, in order, with the names of their datasets in a file.
_DATASETS = {
    "tensor": "sample_tensor",
    "estimate": "sample_estimate",
    "uncertainty": "sample_uncertainty",
    "capacity": "sample_capacity",
    "porosity": "sample_porosity",
    "mesh_errors": "sample_doubts",
}


@dataclass(frozen=True)
class CellSample:
    """The cell solution at one x, with κ and c divided by their `Variation.units` there."""

    tensor: Array
    estimate: Array
    uncertainty: Array
    capacity: float
    porosity: float
    mesh_errors: Array
    """Two relative errors from the cell's mesh: that of κ*, and the larger of ⟨c⟩'s and φ's."""
    chi: Array | None
    """χ_j on the grid of the cell's nodes, with j as the last axis."""

    def logarithms(self, basis: Array) -> Array:
        """log ⟨c⟩, log φ, and the matrix logarithm of κ* in the `basis` of conducting directions.

        These are what is interpolated, so that the results stay positive over many decades.
        """
        values, axes = np.linalg.eigh(basis.T @ self.tensor @ basis)
        matrix = (axes * np.log(values)) @ axes.T
        return np.r_[np.log([self.capacity, self.porosity]), matrix.ravel()]


def conducting_basis(tensor: Array) -> Array:
    """Orthonormal columns that span the directions in which it conducts."""
    if (span := span_of(tensor)) is None:
        return np.eye(len(tensor))
    values, axes = np.linalg.eigh(span)
    return axes[:, values > 0.5]


@dataclass(frozen=True, eq=False, repr=False)
class GradedSolution:
    """The cell problems of a `Graded` medium, interpolated between the `points` where they were
    solved. Points x have the shape (3, n); outside the domain's box the values are NaN.
    """

    medium: Graded
    _boxes: list[ChebyshevBox]
    _samples: dict[Point, CellSample]
    _errors: Array
    """A row for each box, with three errors of interpolation: of κ*, of ⟨c⟩ and φ, and of χ."""
    info: dict[str, Any]
    """The medium in words, and how the problems were solved."""
    _comm: Comm

    @property
    def points(self) -> Array:
        """Where cell problems were solved, as columns."""
        return np.array(list(self._samples)).T

    @property
    def interpolation_error(self) -> float:
        """The largest relative error that interpolation is estimated to leave in κ* or ⟨c⟩."""
        return float(self._errors[:, :2].max())

    def tensor_at(self, x: Any) -> Array:
        """κ*(x), of shape (n, d, d)."""
        return self._at(x)[0]

    def capacity_at(self, x: Any) -> Array:
        """⟨c⟩(x)."""
        return self._at(x)[1]

    def porosity_at(self, x: Any) -> Array:
        return self._at(x)[2]

    def evaluate(self, x: Any, y: Any) -> Array:
        """χ_j(x, y) for a period of length 1, at pairs of points or at one x: shape (d, n)."""
        places, inside = self._places(x)
        points = callables.unpadded(y, self.medium.dim)
        if len(places) not in (1, len(points)):
            raise InputError(
                f"There are {len(places)} x for {len(points)} y. Give one, or as many."
            )
        folded, signs = self.medium.period.fold(points, 1.0)
        chi = self.corrector_field.values(
            np.broadcast_to(places, (len(points), places.shape[1])), folded, None
        )
        return np.where(inside, (self.medium.period.scale(1.0) * signs * chi).T, np.nan)

    def as_dict(self) -> dict[str, Any]:
        """What `fracdiff-homog cell --json` prints."""
        x = self.points.T
        units = self.medium.variation.units(x)[0]
        solved = self._described(x)
        for name in ("estimate", "uncertainty"):
            values = np.array([getattr(each, name) for each in self._samples.values()])
            solved[name] = (values * units[:, None, None]).tolist()
        return {
            "samples": solved,
            "profile": self._described(self.even_points()),
            "interpolation_error": self.interpolation_error,
            "cell_error": float(np.max([each.mesh_errors for each in self._samples.values()])),
            **self.info,
        }

    def __repr__(self) -> str:
        return f"<GradedSolution: {len(self._samples)} cells of {self.info['medium']}>"

    def _repr_html_(self) -> str:
        x = self.even_points()
        tensors, capacity, porosity = self.coefficients(x)
        columns = [(f"x{k + 1}", along) for k, along in enumerate(x.T)]
        columns += [(f"κ*{k + 1}{k + 1}", tensors[:, k, k]) for k in range(self.medium.dim)]
        columns += [("⟨c⟩", capacity), ("porosity", porosity)]
        return display.series(display.title_of(self), columns)

    def _places(self, x: Any) -> tuple[Array, Array]:
        """The points as rows, with a corner for any outside the box, and the mask of the rest."""
        low, high = self.medium.bounds
        places, slack = callables.unpadded(x, len(low)), 1e-9 * (high - low)
        inside = ((places >= low - slack) & (places <= high + slack)).all(axis=1)
        return np.where(inside[:, None], places, low), inside

    def _at(self, x: Any) -> list[Array]:
        places, inside = self._places(x)
        return [np.where(inside, each.T, np.nan).T for each in self.coefficients(places)]

    def _described(self, x: Array) -> dict[str, Any]:
        named = zip(("x", "kappa_eff", "capacity", "porosity"), (x, *self.coefficients(x)))
        return {name: values.tolist() for name, values in named}

    def even_points(self) -> Array:
        """A coarse even grid for tables. It has one point along an axis where nothing varies."""
        low, high = self.medium.bounds
        x = self.medium.variation.places
        own, varies = self.coefficients(x), []
        for along in np.eye(len(low), dtype=bool):
            # Each point is moved along this axis only, to the coordinate of another point.
            moved = self.coefficients(np.where(along, np.roll(x, 1, axis=0), x))
            varies.append(not all(np.allclose(a, b, 1e-9, 0) for a, b in zip(own, moved)))
        count = 9 if sum(varies) == 1 else 3
        axes = [
            np.linspace(a, b, count) if v else [(a + b) / 2] for a, b, v in zip(low, high, varies)
        ]
        return np.array([*itertools.product(*axes)])

    # The methods from here on are for the package's own use. Their points have the shape (n, d).

    @cached_property
    def _basis(self) -> Array:
        return conducting_basis(next(iter(self._samples.values())).tensor)

    @cached_property
    def _logarithms(self) -> list[Array]:
        rows = {x: each.logarithms(self._basis) for x, each in self._samples.items()}
        return [np.array([rows[x] for x in box.points]) for box in self._boxes]

    def coefficients(self, x: Array) -> tuple[Array, Array, Array]:
        """κ*, ⟨c⟩ and φ at the points, as exponentials of their interpolated logarithms."""
        rank = self._basis.shape[1]
        rows = np.empty((len(x), 2 + rank**2))
        for k, own in group_by_box(self._boxes, x):
            rows[own] = self._boxes[k].weights(x[own]) @ self._logarithms[k]
        values, axes = np.linalg.eigh(rows[:, 2:].reshape(-1, rank, rank))
        roots = self._basis @ (axes * np.exp(values / 2)[:, None])
        of_kappa, of_capacity = self.medium.variation.units(x)
        tensors = of_kappa[:, None, None] * (roots @ roots.transpose(0, 2, 1))
        return tensors, of_capacity * np.exp(rows[:, 0]), np.exp(np.minimum(rows[:, 1], 0.0))

    @cached_property
    def relative_errors(self) -> Array:
        """A row for each box: the relative errors of κ*, and of ⟨c⟩ and φ, from all causes."""
        own = [
            np.max([self._samples[x].mesh_errors for x in p.points], axis=0) for p in self._boxes
        ]
        return self._errors[:, :2] + own

    def relative_errors_at(self, x: Array) -> Array:
        """The row of `relative_errors` that holds at each point."""
        errors = np.empty((len(x), 2))
        for k, own in group_by_box(self._boxes, x):
            errors[own] = self.relative_errors[k]
        return errors

    @property
    def has_correctors(self) -> bool:
        return next(iter(self._samples.values())).chi is not None

    @cached_property
    def corrector_field(self) -> GradedCorrectorField:
        """For the package's own use."""
        chi = {x: each.chi for x, each in self._samples.items()}
        return GradedCorrectorField(self.medium, self._boxes, chi, self.info, self._comm)

    def reused_for(self, medium: Graded) -> Self | None:
        """This solution for another medium, if that differs only by factors on κ and c."""
        old, new = self.medium.variation, medium.variation
        if medium.period != self.medium.period or not all_close(
            [medium.bounds], [self.medium.bounds]
        ):
            return None
        x = np.r_[old.places, self.points.T]
        if not (all_close(old.reduced(x), new.reduced(x)) and all_close(old.planes, new.planes)):
            return None
        return replace(self, medium=medium, info=self.info | {"medium": medium.description})

    def write_xdmf(self, path: PathLike) -> None:
        """Write κ*(x), ⟨c⟩ and φ on a grid over the domain's box, for ParaView. Collective."""
        low, high = self.medium.bounds
        shape = ((512, 128, 32)[len(low) - 1],) * len(low)
        with together(self._comm):
            tensors, capacity, porosity = self.coefficients(low + midpoints(high - low, shape))
        pairs = itertools.combinations_with_replacement(range(self.medium.dim), 2)
        fields = {f"kappa_eff_{i + 1}{j + 1}": tensors[:, i, j] for i, j in pairs}
        fields |= {"capacity": capacity, "porosity": porosity}
        # XDMF wants three axes, so the grid is one voxel thick along any that the domain lacks.
        missing = 3 - len(low)
        arrays = {name: each.reshape(shape + (1,) * missing).T for name, each in fields.items()}
        edges = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, shape)]
        edges += [np.array([0, edges[0][1] - edges[0][0]])] * missing
        arrays |= {f"y{i + 1}": each for i, each in enumerate(edges)}
        samples = list(self._samples.values())
        for name, dataset in _DATASETS.items():
            arrays[dataset] = np.array([getattr(each, name) for each in samples])
        if self.has_correctors:
            arrays["sample_chi"] = np.array([each.chi for each in samples])
        arrays |= {"points": self.points.T, "errors": self._errors}
        arrays["pieces"] = np.array([(p.low, p.high, p.counts) for p in self._boxes])
        layout: hdf5.Layout = {name: (array.shape, np.float64) for name, array in arrays.items()}
        file = hdf5.DataFile(self._comm, xdmf.data_path(Path(path)), KIND, layout, self.info)
        for name, array in arrays.items():
            file.write_shared(name, array)
        file.publish()
        xdmf.write_steady(Path(path), file, xdmf.voxel_grid(file), dict.fromkeys(fields, "Cell"))

    @classmethod
    def read(cls, path: Path, medium: Graded, comm: Comm) -> Self:
        """What `write_xdmf` wrote for this very medium, whose formulas it still needs."""
        with together(comm), hdf5.opened(path.with_suffix(".h5"), KIND) as (file, info):
            points = [tuple(x) for x in file["points"][()].tolist()]
            columns = [file[dataset][()] for dataset in _DATASETS.values()]
            columns.append(file["sample_chi"][()] if "sample_chi" in file else [None] * len(points))
            grids, errors = file["pieces"][()].tolist(), file["errors"][()]
        boxes = [ChebyshevBox.of(low, high, [*map(int, counts)]) for low, high, counts in grids]
        samples = {x: CellSample(*row) for x, row in zip(points, zip(*columns))}
        return cls(medium, boxes, samples, errors, dict(info), comm)
