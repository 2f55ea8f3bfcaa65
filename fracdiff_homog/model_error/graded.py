"""The error of homogenizing a graded medium, from the periodic media that it passes through."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import numpy as np

from ..cell import CellSolution, GradedSolution, homogenize
from ..equations.homogenized import HomogenizedEquation
from ..error_control.comparison import Comparison
from ..error_control.estimate import ErrorEstimate
from ..error_control.reference import SampledOutputs
from ..media import Medium
from ..plumbing.parallel import Comm, holding_warnings, on_root
from ..plumbing.types import Array
from . import gradients
from .periodic import FEW_PERIODS, PeriodicModelError

_frozen_cells = WeakKeyDictionary[GradedSolution, dict[object, tuple[Medium, CellSolution]]]()


def frozen_cell(
    cell: GradedSolution, x: tuple[float, ...], comm: Comm
) -> tuple[Medium, CellSolution]:
    """The periodic medium at x, and its cell problem, which is solved once. Collective."""
    known = _frozen_cells.setdefault(cell, {})
    if x not in known:
        medium = cell.medium.at(x)
        with holding_warnings():
            solved = homogenize(
                medium,
                cell.info["cells"],
                degree=cell.info["degree"],
                # A cylinder or sphere needs an isotropic κ*, to within its uncertainty.
                estimate=cell.medium.dim > len(x),
                comm=comm,
            )
        known[x] = medium, solved
    return known[x]


class GradedModelError:
    """It has the methods of `PeriodicModelError`, and takes the worst of three periodic bodies:
    those filled with the slowest cell, with the quickest, and with that of most contrast. To that
    it adds what the grading itself does. Collective.
    """

    def __init__(self, comparison: Comparison, sampled: SampledOutputs) -> None:
        assert isinstance(comparison.equation, HomogenizedEquation)
        self._comparison, self._equation, self._sampled = comparison, comparison.equation, sampled
        self._problem, self._comm = self._equation.problem, comparison.setup.comm
        self._zones = [
            (zone, cell)
            for zone in self._problem.body.periodic
            if isinstance(cell := self._equation.cells[zone.name], GradedSolution)
        ]

    @cached_property
    def _periodic_bodies(self) -> list[tuple[Comparison, PeriodicModelError]]:
        places = on_root(self._comm, lambda: [gradients.extremes(cell) for _, cell in self._zones])
        bodies = []
        for points in dict.fromkeys(zip(*places)):
            media, cells = {}, dict(self._equation.cells)
            for (zone, cell), x in zip(self._zones, points):
                media[zone.name], cells[zone.name] = frozen_cell(cell, x, self._comm)
            problem = replace(self._problem, medium=self._problem.body.medium_with(media))
            comparison = self._comparison.of(HomogenizedEquation(problem, cells))
            bodies.append((comparison, PeriodicModelError(comparison, self._sampled)))
        return bodies

    def periods(self, times: Array) -> Array:
        return np.min([body.periods(times) for _, body in self._periodic_bodies], axis=0)

    def may_matter(self) -> bool:
        if self._steepness_and_imbalance.sum() > 1e-2:
            return True
        return any(body.may_matter() for _, body in self._periodic_bodies)

    def causes(self) -> dict[str, ErrorEstimate]:
        tau = self._comparison.reference.times**self._problem.alpha
        lagging = on_root(
            self._comm,
            lambda: np.max(
                [gradients.lagging_share(cell, zone, tau) for zone, cell in self._zones], axis=0
            ),
        )
        found = []
        for comparison, body in self._periodic_bodies:
            # Solve on our cheapest mesh first, so that `causes` takes it and builds no other.
            comparison.outputs_on(self._comparison.cheapest_mesh())
            found.append(causes := body.causes())
            if memory := causes.get("memory"):
                causes["memory"] = ErrorEstimate(
                    lagging * memory.value, lagging * memory.uncertainty
                )
        worst = np.argmax([reduce(operator.add, each.values()).size for each in found], axis=0)
        causes = {
            name: ErrorEstimate(
                np.choose(worst, [each[name].value for each in found]),
                np.choose(worst, [each[name].uncertainty for each in found]),
            )
            for name in found[0]
        }
        return causes | {"grading": ErrorEstimate.within(self._of_grading())}

    def _of_grading(self) -> Array:
        sampled, (steepness, imbalance) = self._sampled, self._steepness_and_imbalance
        error = (steepness + imbalance) * sampled.size
        error[0] = steepness * sampled.size[0] + np.minimum(
            imbalance * sampled.excess, sampled.moved
        )
        return error

    @cached_property
    def _steepness_and_imbalance(self) -> Array:
        """The largest of each among the zones."""

        def of_zones() -> list[tuple[float, float]]:
            return [
                (gradients.steepness(cell, zone), gradients.imbalance(cell, zone, self._problem))
                for zone, cell in self._zones
            ]

        return np.max(on_root(self._comm, of_zones), axis=0)

    def advice(self, causes: Mapping[str, float], periods: float) -> str:
        reasons = {
            "memory": "Slow phases or dead ends lag behind the rest, and a graded medium has no "
            "model with memory",
            "sides": f"The front has crossed only {periods:.2g} periods where it is slowest"
            if periods < FEW_PERIODS
            else "The sides cut the cell, and the body is few periods wide",
            "grading": "The medium changes much within a few periods",
        }
        return f"{reasons[max(causes, key=causes.__getitem__)]}. Solve the fine problem."
