"""The family of meshes from which a solve takes its own, when no cells are given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..diffusion.loads import Survey
from ..exceptions import InputError
from ..fractional import TimeGrid
from ..meshes.data import midpoints
from ..meshes.grading import Axis
from ..plumbing import callables, limits
from ..plumbing.types import Array
from ..problem import Box, Dirichlet, Problem, Transfer
from ..problem.data import Parts, is_closed
from ..problem.meshers import Resolution
from ..problem.problem import REST
from .scales import Scale

# By degree, at the first level: an element's size at a front, in widths of the front, and how fast
# sizes grow with the distance. Each leaves well under 1e-3; about half of it in 3-D.
_GRADING, _GRADING_3D = {1: (0.07, 0.1), 2: (0.35, 0.42)}, {1: (0.07, 0.1), 2: (0.5, 0.6)}
# A datum with more planes than this along an axis gets no grading toward them.
_MOST_FRONTS = 16
# Where a value meets a flux on a straight side, the error is about the size of the element there.
_JUNCTION = 2e-3
# The medium beside a plane is looked up so far from it, as a share of the coordinates.
_BESIDE = 2e-8


@dataclass(frozen=True)
class Ladder:
    """Level k has k times the elements of level 1 along each axis."""

    problem: Problem
    degree: int
    first: int
    axes: tuple[Axis | None, ...] = ()
    """For a box; None along an axis on which u is constant. A mesh is halved instead."""

    def at(self, level: int) -> Resolution:
        if not self.axes:
            return Resolution((), round(math.log2(level)), self.degree)
        nodes = [
            np.array([low, high]) if axis is None else axis.nodes(level)
            for axis, low, high in zip(self.axes, *self.problem.domain.bounds)
        ]
        return Resolution.of_nodes(nodes, self.degree)

    def nodes(self, level: int) -> float:
        if not self.axes:
            return self.problem.domain.mesher.nodes(self.at(level))
        counts = [1 if axis is None else axis.count * level for axis in self.axes]
        return math.prod(self.degree * count + 1.0 for count in counts)

    def above(self, level: int, factor: float) -> int | None:
        """The level about `factor` times as fine, or the last before it that is in the budget."""
        wanted, budget = math.ceil(level * factor), limits.chosen_nodes(self.problem.domain.dim)
        levels = range(wanted, math.ceil(1.2 * level) - 1, -1) if self.axes else [2 * level]
        return next((k for k in levels if self.nodes(k) <= budget), None)


def build(
    scale: Scale,
    degree: int,
    times: TimeGrid,
    accuracy: float,
    survey: Survey,
    probes: Array,
    widths: Array | None = None,
) -> Ladder:
    """The ladder for a run that saves some time after 0. Collective.

    It has nodes at the `probes`, if they are few. With `widths`, level 1 has elements at most so
    wide, and level 4 is the first that resolves.
    """
    problem = scale.problem
    if not isinstance(problem.domain, Box):
        return Ladder(problem, degree, 1)
    grain, needs = scale.grain, _Needs(scale, times, accuracy, survey)
    if widths is not None:
        coarse = widths if grain.separate else np.minimum(widths, grain.widths)
        grain = replace(grain, widths=coarse, level=4)
    solid = sum(not needs.is_idle(k) for k in range(problem.domain.dim)) == 3
    size, growth = np.multiply((_GRADING_3D if solid else _GRADING)[degree], grain.level)

    def graded(interfaces: bool, coarsening: float) -> Ladder:
        axes: list[Axis | None] = []
        for k, (low, high) in enumerate(problem.domain.bounds.T):
            fronts = needs.fronts(k, interfaces) * [1, size * coarsening, size * coarsening]
            marks = probes[:, k] if len(probes) <= _MOST_FRONTS and grain.separate else np.empty(0)
            planes, width = np.r_[grain.planes[k], needs.planes[k], marks], grain.widths[k]
            axis = Axis.graded(low, high, width, planes, fronts, growth * coarsening)
            axes.append(None if needs.is_idle(k) else axis)
        return Ladder(problem, degree, grain.level, tuple(axes))

    # What the budget cannot pay for, the grading gives up; the period stays resolved.
    budget = max(limits.chosen_nodes(problem.domain.dim), graded(False, 1e30).nodes(grain.level))
    tries = [(True, 1.0), *((False, 1.15**k) for k in range(24)), (False, 1e30)]
    ladders = (graded(*each) for each in tries)
    return next(ladder for ladder in ladders if ladder.nodes(ladder.first) <= budget)


def depths(scale: Scale, t: float) -> Array:
    """How far a front has come along each axis at least."""
    return np.sqrt(scale.grain.diffusivity * _delay(scale.problem, t))


def _delay(problem: Problem, t: float) -> float:
    """t^α, or less where a reaction holds a front back."""
    rate = callables.sample("reaction", problem.reaction, problem.domain.mesher.probes()).max(
        initial=0.0
    )
    return float(1 / (t**-problem.alpha + rate))


def stops(scale: Scale) -> list[Array]:
    """The ends of each axis, and the interfaces between them."""
    bounds = scale.problem.domain.bounds
    return [np.union1d(ends, planes) for ends, planes in zip(bounds.T, scale.grain.planes)]


def local_depths(scale: Scale, t: float) -> list[Array]:
    """Like `depths`, between each two `stops`."""
    delay = _delay(scale.problem, t)
    return [
        np.sqrt(scale.diffusivities(axis, (x[1:] + x[:-1]) / 2) * delay)
        for axis, x in enumerate(stops(scale))
    ]


class _Needs:
    """Where the data and the sides make u change within a short distance."""

    def __init__(self, scale: Scale, times: TimeGrid, accuracy: float, survey: Survey) -> None:
        self._problem, self._grain, self._survey = scale.problem, scale.grain, survey
        alpha = scale.problem.alpha
        self._times, saved = times.samples(alpha), times.save_times(alpha)
        self._bounds, dim = scale.problem.domain.bounds, scale.problem.domain.dim
        self._depths = depths(scale, first := saved[saved > 0][0])
        self._stops, self._local = stops(scale), local_depths(scale, first)
        self.planes: list[list[float]] = [[] for _ in range(dim)]
        self._fronts: list[list[tuple[float, float, float]]] = [[] for _ in range(dim)]
        self._varies = np.array(
            [len(p) > 0 or not self._grain.separate for p in self._grain.planes]
        )
        problem = self._problem
        for datum in (problem.initial, problem.source, problem.reaction, *scale.profiles):
            self._add_datum(datum)
        for axis, end in np.ndindex(dim, 2):
            self._add_side(axis, end, accuracy)

    def fronts(self, axis: int, interfaces: bool) -> Array:
        """Rows (position, width below, width above). Each of the `interfaces` is a front too."""
        own, planes = self._fronts[axis], self._grain.planes[axis]
        if interfaces and len(planes) <= 16 * _MOST_FRONTS:
            own = own + [self._front(axis, plane) for plane in planes]
        return np.reshape(own, (-1, 3))

    def _front(self, axis: int, at: float, share: float = 1.0) -> tuple[float, float, float]:
        """On each side it has the depth of the medium there. Elements that are far thinner than a
        quick medium needs only add rounding.
        """
        x, local = self._stops[axis], self._local[axis]
        beside = at + _BESIDE * np.abs(x).max() * np.array([-1, 1])
        below, above = local[np.searchsorted(x[1:-1], beside)]
        return at, share * below, share * above

    def is_idle(self, axis: int) -> bool:
        return not (self._varies[axis] or self._fronts[axis] or self.planes[axis])

    def _functions(self, datum: Any) -> Iterator[tuple[Any, tuple[float, ...]]]:
        """The functions of x in a datum, each with the time to give it, if it takes one."""
        parts = Parts.of("a datum", datum)
        yield from ((f, ()) for _, f in parts.steady + parts.terms if callable(f))
        if parts.general is not None:
            yield from ((parts.general, (t,)) for t in self._times)

    def _add_datum(self, datum: Any, side: Array | None = None) -> None:
        for f, time in self._functions(datum):
            found = self._survey(f, *time, side=side)
            self._varies |= found.varies
            for axis, depth in enumerate(self._depths):
                new = np.setdiff1d(found.planes[axis], self.planes[axis]).tolist()
                self.planes[axis] += new
                if len(new) <= _MOST_FRONTS:
                    self._fronts[axis] += [self._front(axis, plane) for plane in new]
                for at, width in found.peaks[axis]:
                    self._fronts[axis].append((at, max(width, depth), max(width, depth)))

    def _add_side(self, axis: int, end: int, accuracy: float) -> None:
        side, sides = self._bounds.copy(), self._problem.boundary
        side[:, axis] = side[end, axis]
        name = self._problem.domain.side_names[2 * axis + end]
        if name == "x1_min" and self._problem.has_axis:
            return
        conditions = [sides.get(name, sides.get(REST, Dirichlet()))]
        for marker in filter(callable, sides):
            if self._add_marker(marker, side, accuracy):
                conditions.append(sides[marker])
        for condition in conditions:
            if isinstance(condition, Transfer):
                self._add_datum(condition.coefficient, side)
            if not is_closed(condition):
                # Where two sides meet, the error of each one's amount falls only like h².
                finer = min(1.0, accuracy / 1e-3) ** 0.4 if len(self._depths) > 1 else 1.0
                self._fronts[axis].append(self._front(axis, side[0, axis], finer))
                self._add_datum(condition.value, side)

    def _add_marker(self, marker: Any, side: Array, accuracy: float) -> bool:
        """Grade toward the edges of the part of a side that it marks. Says if it marks any."""
        lengths, found = np.ptp(self._bounds, axis=0), self._survey(marker, side=side)
        width = _JUNCTION * accuracy / 1e-3 * min(self._depths.min(), lengths.min())
        edges = False
        for axis, planes in enumerate(found.planes):
            # A marker of the next side may reach round the corner by its own tolerance.
            inner = planes[
                np.abs(planes[:, None] - side[:, axis]).min(axis=1) > 1e-4 * lengths[axis]
            ]
            self.planes[axis] += inner.tolist()
            self._fronts[axis] += [(plane, width, width) for plane in inner]
            edges |= bool(len(inner))
        if edges or found.oblique:
            across = int(np.argmin(side[1] - side[0]))
            width = width if edges else np.inf
            self._fronts[across].append((side[0, across], width, width))
            self._varies[:] = True
            return True
        try:
            points = side[0] + midpoints(side[1] - side[0], [3] * len(lengths))
            return bool(callables.sample("a side", marker, points).any())
        except InputError:  # The solve reports it.
            return True
