"""The cell problems of a graded medium: where in x they are solved, and by which rank."""

import itertools
from collections.abc import Callable
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy

from ...discrete.coefficients import span_of
from ...exceptions import InputError
from ...media import Graded, Medium
from ...media.variation import NUDGE
from ...meshes.data import kronecker_points, midpoints
from ...plumbing import checks, progress
from ...plumbing.parallel import Comm, holding_warnings, together, warn
from ...plumbing.types import Array
from ..solution import CellSolution
from . import chebyshev
from .chebyshev import ChebyshevBox, Point
from .solution import CellSample, GradedSolution, conducting_basis

ACCURACY = 1e-3
BUDGET = {0: 0, 1: 300, 2: 500, 3: 750}
"""The cell problems that refinement may add, by the number of axes along which the cell varies."""
# The most cell problems that the jumps in x may call for, before any refinement.
_MOST_AT_FIRST = 2000
# Where the cell's interfaces move with x, a mean over scattered points of the cell is right only to
# this share of the contrast.
_SAMPLING_ERROR = 0.02
# The coefficients are compared with their interpolant at this many points of a line. A prime count
# and irrational offsets keep those points from falling in step with a wave in the medium.
_CHECKED_POINTS, _OFFSET, _LINE_OFFSETS = 41, 0.382, (0.618, 0.302, 0.873)

Solve = Callable[..., CellSolution]


def homogenize_graded(medium: Graded, solve: Solve, accuracy: float, comm: Comm) -> GradedSolution:
    """`solve(medium, comm=)` homogenizes a periodic medium. Collective."""
    if not 1e-9 <= checks.number("accuracy", accuracy) <= 0.5:
        raise InputError(f"accuracy is a relative error, from 1e-9 to 0.5, not {accuracy:g}.")
    with together(comm):
        boxes = _first_boxes(medium)
        sampler = _CellSampler(medium, solve, accuracy, comm)
    budget = len(chebyshev.points_of(boxes)) + BUDGET[int(medium.variation.features.varies.sum())]
    with progress.stage("cell problems along x"):
        # κ and c are cheap to evaluate, so the boxes are first refined until those are resolved.
        # That finds what the cell problems would miss between their points, such as a narrow band.
        boxes = chebyshev.refine(boxes, sampler.coefficient_excess, budget)
        boxes = chebyshev.refine(boxes, sampler.cell_excess, budget)
    return sampler.solution(boxes)


def _first_boxes(medium: Graded) -> list[ChebyshevBox]:
    """The boxes between the jumps in x."""
    variation, spans = medium.variation, []
    gaps = NUDGE * np.ptp(medium.bounds, axis=0)
    for (low, high), planes, gap in zip(medium.bounds.T, variation.planes, gaps):
        edges = np.r_[low, planes, high]
        spans.append(np.column_stack([edges[:-1] + gap, edges[1:] - gap]).tolist())
    counts = np.where(variation.features.varies, 3, 1)
    if np.prod(counts * [float(len(each)) for each in spans]) > _MOST_AT_FIRST:
        raise InputError(
            f"The medium jumps across {sum(map(len, variation.planes))} planes in x, which would "
            "take too many cell problems. Write what repeats in terms of y."
        )
    return [
        ChebyshevBox.of([low for low, _ in box], [high for _, high in box], counts.tolist())
        for box in itertools.product(*spans)
    ]


class _CellSampler:
    """Solves the cell problem once at each point x, and estimates the errors of interpolation.

    An *excess* is an error divided by what is allowed, with an entry for each axis of a box.
    """

    def __init__(self, medium: Graded, solve: Solve, accuracy: float, comm: Comm) -> None:
        self._medium, self._solve, self._accuracy, self._comm = medium, solve, accuracy, comm
        self._variation, self._interfaces_move = medium.variation, medium.variation.moves
        self._samples: dict[Point, CellSample] = {}
        self._warnings: dict[Point, list[str]] = {}
        self._coefficient_errors = cache(self._find_coefficient_errors)
        self._coefficient_tolerance = 3 * accuracy
        if self._interfaces_move:
            sampling_error = _SAMPLING_ERROR * medium.variation.contrast
            self._coefficient_tolerance = max(self._coefficient_tolerance, sampling_error)

    def coefficient_excess(self, boxes: list[ChebyshevBox]) -> list[Array]:
        with together(self._comm):
            errors = [self._coefficient_errors(box) / self._coefficient_tolerance for box in boxes]
        return self._comm.bcast(errors)

    def cell_excess(self, boxes: list[ChebyshevBox]) -> list[Array]:
        self._solve_at([x for x in chebyshev.points_of(boxes) if x not in self._samples])
        errors = [
            (self._interpolation_errors(each) / self._allowed(each)).max(axis=1) for each in boxes
        ]
        return self._comm.bcast([*map(np.maximum, errors, self.coefficient_excess(boxes))])

    def _find_coefficient_errors(self, box: ChebyshevBox) -> Array:
        """How far the cell's moments of κ and c lie from their interpolant, along each axis."""
        low, high = np.array(box.low), np.array(box.high)
        # The positions of narrow features within the box, which even points would step over.
        narrow = [np.empty(0)] * len(low)
        if not self._interfaces_move:
            positions = [rows[:, 0] for rows in self._variation.features.narrow]
            narrow = [x[(x > a) & (x < b)] for x, a, b in zip(positions, low, high)]
        # The lines that are checked pass through three scattered points, and through the first
        # few narrow features. If the medium varies along one axis only, one line is enough.
        scattered = low + (high - low) * (np.outer([1, 2, 3], _LINE_OFFSETS[: len(low)]) % 1)
        coordinates = [x[:3] if len(x) else [other] for x, other in zip(narrow, scattered[0])]
        varying = np.flatnonzero(np.array(box.counts) > 1).tolist()
        bases = [*scattered, *itertools.product(*coordinates)]
        if len(varying) == 1:
            bases = bases[:1]
        errors = np.zeros(len(low))
        for axis in varying:
            steps = np.arange(_CHECKED_POINTS) + _OFFSET
            checked = np.r_[low[axis] + (high - low)[axis] * steps / _CHECKED_POINTS, narrow[axis]]
            nodes = box.nodes(axis)
            for base in bases:
                line = np.tile(base, (len(nodes) + len(checked), 1))
                line[:, axis] = np.r_[nodes, checked]
                at_nodes, exact = np.split(self._variation.moments(line), [len(nodes)])
                interpolated = box.weights_along(axis, checked) @ at_nodes
                errors[axis] = max(errors[axis], np.abs(interpolated - exact).max())
        return errors

    def _interpolation_errors(self, box: ChebyshevBox) -> Array:
        """A row for each axis: the relative errors of κ*, of ⟨c⟩ and φ, and that of χ."""
        samples = [self._samples[x] for x in box.points]
        basis = conducting_basis(samples[0].tensor)
        tails = box.tail_errors(np.array([each.logarithms(basis) for each in samples]))
        of_chi = np.zeros(len(tails))
        if samples[0].chi is not None:
            chi = np.array([each.chi for each in samples]).reshape(len(samples), -1)
            of_chi = np.sqrt(np.mean(box.tail_errors(chi) ** 2, axis=1))
        return np.column_stack([tails[:, 2:].max(axis=1), tails[:, :2].max(axis=1), of_chi])

    def _allowed(self, box: ChebyshevBox) -> Array:
        """The errors of interpolation that are allowed in κ*, in ⟨c⟩ and φ, and in χ.

        An interface that moves with x crosses the cell's elements one by one, so the results form a
        staircase in x. No interpolant follows that more closely than the height of its steps.
        """
        if not self._interfaces_move:
            return np.full(3, self._accuracy)
        h = 1 / min(self._info["cells"])
        mesh_errors = np.max([self._samples[x].mesh_errors for x in box.points], axis=0)
        return np.fmax(self._accuracy, np.fmax([*mesh_errors, 0], [h, h, h / 2]))

    def _solve_at(self, points: list[Point]) -> None:
        """Each rank solves its share alone, so that the result is the same on any number."""
        comm, own = self._comm, {}
        with together(comm):
            for k, x in enumerate(points[comm.rank :: comm.size]):
                progress.advance(k * comm.size, len(points))
                with holding_warnings() as held:
                    medium = self._medium.at(x)
                    cell = self._solve(medium, comm=MPI.COMM_SELF)
                own[x] = self._sample(x, medium, cell), held, cell.info
        for found in comm.allgather(own):
            for x, (sample, warnings, info) in found.items():
                self._samples[x] = sample
                self._warnings[x] = warnings
                self._info = info  # All cells are solved in the same way.
        self._require_one_span()

    def _sample(self, x: Point, medium: Medium, cell: CellSolution) -> CellSample:
        (of_kappa,), (of_capacity,) = self._variation.units(np.array([x]))
        if not cell.tensor.any():
            raise InputError(
                f"No pore of the graded medium percolates at x = {self._medium.place(x)}, so "
                "κ* = 0 there. Keep the pores open, or make that part a layer of its own."
            )
        used, best, spread = map(np.diag, (cell.tensor, cell.estimate, cell.uncertainty))
        of_tensor = ((np.abs(used - best) + spread)[used > 0] / used[used > 0]).max()
        of_means = 0.0
        if self._interfaces_move:
            # The means on the cell's grid are compared with those over many scattered points.
            y = kronecker_points(2**16 - 1, medium.dim, (2, 3, 7))
            c = medium.layout.sample(y)[1]
            ratios = c.mean() / cell.capacity, (c > 0).mean() / cell.open_porosity
            of_means = np.abs(np.subtract(ratios, 1)).max()
        return CellSample(
            tensor=cell.tensor / of_kappa,
            estimate=cell.estimate / of_kappa,
            uncertainty=cell.uncertainty / of_kappa,
            capacity=cell.capacity / of_capacity,
            porosity=cell.open_porosity,
            mesh_errors=np.array([of_tensor, of_means]),
            chi=None if cell.corrector_field.chi is None else _on_nodes(medium, cell),
        )

    def _require_one_span(self) -> None:
        """Refuse a medium whose directions of percolation change with x."""
        points, spans = sorted(self._samples), {}
        for x in points:
            tensor = self._samples[x].tensor
            span = span_of(tensor)
            spans[x] = np.eye(len(tensor)) if span is None else span
            if not np.allclose(spans[x], spans[points[0]], atol=1e-6):
                here, there = (self._medium.place(each) for each in (x, points[0]))
                raise InputError(
                    f"The graded medium percolates in other directions at x = {here} than at "
                    f"x = {there}. Split the body into layers where that changes."
                )

    def solution(self, boxes: list[ChebyshevBox]) -> GradedSolution:
        points, errors = chebyshev.points_of(boxes), []
        for box in boxes:
            of_coefficients = self._coefficient_errors(box)
            unresolved = of_coefficients[of_coefficients > self._coefficient_tolerance].sum()
            errors.append(self._interpolation_errors(box).sum(axis=0) + unresolved)
        excess = [each.max() for each in self.cell_excess(boxes)]
        if max(excess) > 1:
            k = int(np.argmax(excess))
            worst = boxes[k]
            place = self._medium.place(np.add(worst.low, worst.high) / 2)
            warn(
                f"accuracy = {self._accuracy:g} was not reached with {len(self._samples)} cell "
                f"problems: near x = {place}, κ*(x) or χ may be off by "
                f"{min(100 * errors[k].max(), 100):.3g}%. Raise accuracy; where the medium jumps "
                "across a curve, mesh its two sides as regions.",
                self._comm,
            )
        warned = [x for x in points if self._warnings[x]]
        if warned:  # Only the warnings of the least accurate cell are passed on.
            x = max(warned, key=lambda x: round(np.nan_to_num(self._samples[x].mesh_errors[0]), 9))
            for message in self._warnings[x]:
                warn(f"At x = {self._medium.place(x)}: {message}", self._comm)
        return GradedSolution(
            self._medium,
            boxes,
            {x: self._samples[x] for x in points},
            np.array(errors),
            self._info | {"medium": self._medium.description},
            self._comm,
        )


def _on_nodes(medium: Medium, cell: CellSolution) -> Array:
    """χ_j on the grid of the cell's nodes, with j as the last axis.

    A node in the solid takes the value of the nearest open node, since it may be open at another x.
    """
    shape, degree = cell.info["cells"], cell.info["degree"]
    axes = [np.linspace(0, 1, degree * count + 1) for count in shape]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    correctors = cell.corrector_field.correctors()
    chi = correctors.values(nodes.reshape(-1, medium.dim)).reshape(nodes.shape)
    if cell.porosity == 1:
        return chi
    pores = medium.layout.sample(midpoints(medium.period.size, shape))[1].reshape(shape) > 0
    is_open = np.kron(pores, np.ones((degree,) * medium.dim, dtype=bool))
    known = np.zeros(nodes.shape[:-1], dtype=bool)
    for corner in itertools.product((slice(-1), slice(1, None)), repeat=medium.dim):
        known[corner] |= is_open
    return chi[tuple(scipy.ndimage.distance_transform_edt(~known, return_indices=True)[1])]
