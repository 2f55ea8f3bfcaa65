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
from ...meshes.data import midpoints
from ...plumbing import checks, progress
from ...plumbing.parallel import Comm, holding_warnings, together, warn
from ...plumbing.types import Array
from ..solution import CellSolution
from . import chebyshev
from .chebyshev import ChebyshevBox, Point
from .solution import CellSample, GradedSolution, basis_of

ACCURACY = 1e-3
BUDGET = {0: 0, 1: 300, 2: 500, 3: 750}
"""The cell problems that refinement may add, by the number of axes along which the cell varies."""
_MOST_AT_FIRST = 2000
# Where interfaces move, means over scattered points are right to this share of the contrast.
_SCATTER = 0.02

Solve = Callable[..., CellSolution]


def homogenize_graded(medium: Graded, solve: Solve, accuracy: float, comm: Comm) -> GradedSolution:
    """`solve(medium, comm=)` homogenizes a periodic medium. Collective."""
    if not 1e-9 <= checks.number("accuracy", accuracy) <= 0.5:
        raise InputError(f"accuracy is a relative error, from 1e-9 to 0.5, not {accuracy:g}.")
    with together(comm):
        pieces, survey = _first_pieces(medium), _CellSampler(medium, solve, accuracy, comm)
    budget = len(chebyshev.points_of(pieces)) + BUDGET[int(medium.variation.features.varies.sum())]
    with progress.stage("cell problems along x"):
        # The coefficients cost little, so they choose first. That also finds what lies between
        # the points, as a narrow band does, or a wave with nodes on all of them.
        pieces = chebyshev.refine(pieces, survey.judge_coefficients, budget)
        pieces = chebyshev.refine(pieces, survey.judge_cells, budget)
    return survey.solution(pieces)


def _first_pieces(medium: Graded) -> list[ChebyshevBox]:
    """The boxes between the jumps in x."""
    variation, gaps, spans = medium.variation, NUDGE * np.ptp(medium.bounds, axis=0), []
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
    """Solves each point once, and judges pieces by their points."""

    def __init__(self, medium: Graded, solve: Solve, accuracy: float, comm: Comm) -> None:
        self._medium, self._solve, self._accuracy, self._comm = medium, solve, accuracy, comm
        self._variation, self._moves = medium.variation, medium.variation.moves
        self._samples: dict[Point, CellSample] = {}
        self._warnings: dict[Point, list[str]] = {}
        self._misses = cache(self._misses_of)
        self._missable = max(3 * accuracy, _SCATTER * medium.variation.contrast * self._moves)

    def judge_coefficients(self, pieces: list[ChebyshevBox]) -> list[Array]:
        with together(self._comm):
            errors = [self._misses(piece) / self._missable for piece in pieces]
        return self._comm.bcast(errors)

    def judge_cells(self, pieces: list[ChebyshevBox]) -> list[Array]:
        self._solve_at([x for x in chebyshev.points_of(pieces) if x not in self._samples])
        errors = [(self._tails(each) / self._allowed(each)).max(axis=1) for each in pieces]
        return self._comm.bcast([*map(np.maximum, errors, self.judge_coefficients(pieces))])

    def _misses_of(self, piece: ChebyshevBox) -> Array:
        """How far the moments of the coefficients lie from their interpolant, along each axis."""
        low, high, misses = np.array(piece.low), np.array(piece.high), np.zeros(len(piece.counts))
        narrow = [
            rows[(rows[:, 0] > a) & (rows[:, 0] < b), 0] if not self._moves else np.empty(0)
            for rows, a, b in zip(self._variation.features.narrow, low, high)
        ]
        spread = low + (high - low) * (np.outer([1, 2, 3], [0.618, 0.302, 0.873][: len(low)]) % 1)
        spots = [*itertools.product(*([*n[:3]] or [x] for n, x in zip(narrow, spread[0])))]
        varying = np.flatnonzero(np.array(piece.counts) > 1).tolist()
        for axis in varying:
            checked = low[axis] + (high - low)[axis] * (np.arange(41) + 0.382) / 41
            checked, nodes = np.r_[checked, narrow[axis]], piece.nodes(axis)
            for base in [*spread, *spots] if len(varying) > 1 else spread[:1]:
                line = np.tile(base, (len(nodes) + len(checked), 1))
                line[:, axis] = np.r_[nodes, checked]
                known, true = np.split(self._variation.moments(line), [len(nodes)])
                miss = np.abs(piece.weights_along(axis, checked) @ known - true).max()
                misses[axis] = max(misses[axis], miss)
        return misses

    def _tails(self, piece: ChebyshevBox) -> Array:
        """A row for each axis: the relative errors of κ*, of ⟨c⟩ and φ, and that of χ."""
        samples = [self._samples[x] for x in piece.points]
        basis = basis_of(samples[0].tensor)
        tails = piece.tails(np.array([each.logarithms(basis) for each in samples]))
        of_chi = np.zeros(len(tails))
        if samples[0].chi is not None:
            chi = np.array([each.chi for each in samples]).reshape(len(samples), -1)
            of_chi = np.sqrt(np.mean(piece.tails(chi) ** 2, axis=1))
        return np.column_stack([tails[:, 2:].max(axis=1), tails[:, :2].max(axis=1), of_chi])

    def _doubts(self, piece: ChebyshevBox) -> Array:
        """What the cells' own meshes may leave in κ*, and in ⟨c⟩ and φ."""
        return np.max([self._samples[x].doubts for x in piece.points], axis=0)

    def _allowed(self, piece: ChebyshevBox) -> Array:
        """A staircase cannot be interpolated to less than its steps."""
        if not self._moves:
            return np.full(3, self._accuracy)
        step = 1 / min(self._info["cells"])
        return np.fmax(self._accuracy, np.fmax([*self._doubts(piece), 0], [step, step, step / 2]))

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
            for x, (sample, held, self._info) in found.items():
                self._samples[x], self._warnings[x] = sample, held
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
        if self._moves:
            y = np.outer(np.arange(1, 2**16), np.sqrt([2, 3, 7])[: medium.dim]) % 1
            held = medium.layout.sample(y)[1]
            ratios = held.mean() / cell.capacity, (held > 0).mean() / cell.open_porosity
            of_means = np.abs(np.subtract(ratios, 1)).max()
        return CellSample(
            tensor=cell.tensor / of_kappa,
            estimate=cell.estimate / of_kappa,
            uncertainty=cell.uncertainty / of_kappa,
            capacity=cell.capacity / of_capacity,
            porosity=cell.open_porosity,
            doubts=np.array([of_tensor, of_means]),
            chi=None if cell.corrector_field.chi is None else _on_nodes(medium, cell),
        )

    def _require_one_span(self) -> None:
        points, spans = sorted(self._samples), {}
        for x in points:
            span = span_of(tensor := self._samples[x].tensor)
            spans[x] = np.eye(len(tensor)) if span is None else span
            if not np.allclose(spans[x], spans[points[0]], atol=1e-6):
                here, there = (self._medium.place(each) for each in (x, points[0]))
                raise InputError(
                    f"The graded medium percolates in other directions at x = {here} than at "
                    f"x = {there}. Split the body into layers where that changes."
                )

    def solution(self, pieces: list[ChebyshevBox]) -> GradedSolution:
        points, errors = chebyshev.points_of(pieces), []
        for piece in pieces:
            misses = self._misses(piece)
            errors.append(self._tails(piece).sum(axis=0) + misses[misses > self._missable].sum())
        excess = [each.max() for each in self.judge_cells(pieces)]
        if max(excess) > 1:
            worst = pieces[k := int(np.argmax(excess))]
            place = self._medium.place(np.add(worst.low, worst.high) / 2)
            warn(
                f"accuracy = {self._accuracy:g} was not reached with {len(self._samples)} cell "
                f"problems: near x = {place}, κ*(x) or χ may be off by "
                f"{min(100 * errors[k].max(), 100):.3g}%. Raise accuracy; where the medium jumps "
                "across a curve, mesh its two sides as regions.",
                self._comm,
            )
        if warned := [x for x in points if self._warnings[x]]:
            x = max(warned, key=lambda x: round(np.nan_to_num(self._samples[x].doubts[0]), 9))
            for message in self._warnings[x]:
                warn(f"At x = {self._medium.place(x)}: {message}", self._comm)
        return GradedSolution(
            self._medium,
            pieces,
            {x: self._samples[x] for x in points},
            np.array(errors),
            self._info | {"medium": self._medium.description},
            self._comm,
        )


def _on_nodes(medium: Medium, cell: CellSolution) -> Array:
    """χ_j on the grid of the cell's nodes, with j last. The solid has the nearest pore's values,
    since it may be a pore at the next x.
    """
    shape, degree = cell.info["cells"], cell.info["degree"]
    axes = [np.linspace(0, 1, degree * count + 1) for count in shape]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    chi = (
        cell.corrector_field.correctors().values(nodes.reshape(-1, medium.dim)).reshape(nodes.shape)
    )
    if cell.porosity == 1:
        return chi
    pores = medium.layout.sample(midpoints(medium.period.size, shape))[1].reshape(shape) > 0
    is_open = np.kron(pores, np.ones((degree,) * medium.dim, dtype=bool))
    known = np.zeros(nodes.shape[:-1], dtype=bool)
    for corner in itertools.product((slice(-1), slice(1, None)), repeat=medium.dim):
        known[corner] |= is_open
    return chi[tuple(scipy.ndimage.distance_transform_edt(~known, return_indices=True)[1])]
