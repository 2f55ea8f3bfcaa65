"""The error of homogenizing a graded medium, from periodic media that it passes through."""

import operator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from ..cell import homogenize
from ..plumbing.parallel import holding_warnings, on_root
from ..plumbing.types import Array
from . import gradients
from .comparison import Comparison
from .modelling import FEW_PERIODS, Modelling
from .parts import Part
from .pilot import Reading
from .scales import Homogenized


class GradedModelling:
    """Answers as `Modelling` does, with the worst of three bodies that are not graded: those
    filled with the slowest cell, with the quickest, and with that of most contrast. Collective.
    """

    def __init__(self, comparison: Comparison, reading: Reading) -> None:
        assert isinstance(comparison.scale, Homogenized)
        self._comparison, self._scale, self._reading = comparison, comparison.scale, reading
        zones, graded = self._scale.problem.body.zones, self._scale.graded
        self._zones = [(zone, graded[zone.name].cell) for zone in zones if zone.name in graded]
        self._comm = comparison.setting.comm

    @cached_property
    def _frozen(self) -> list[tuple[Comparison, Modelling]]:
        real, scale, found = self._comparison, self._scale, []
        places = on_root(self._comm, lambda: [gradients.extremes(c) for _, c in self._zones])
        for chosen in dict.fromkeys(zip(*places)):
            media, cells = {}, dict(scale.cells)
            for (zone, cell), x in zip(self._zones, chosen):
                media[zone.name] = cell.medium.at(x)
                with holding_warnings():
                    cells[zone.name] = homogenize(
                        media[zone.name],
                        cell.info["cells"],
                        degree=cell.info["degree"],
                        estimate=cell.medium.dim > len(x),  # Round a radius, for the symmetry.
                        comm=self._comm,
                    )
            problem = replace(scale.problem, medium=scale.problem.body.medium_with(media))
            other = Comparison(
                Homogenized.of(problem, cells), real.setting, real.pilot, real.accuracy
            )
            found.append((other, Modelling(other, self._reading)))
        return found

    def periods(self, times: Array) -> Array:
        return np.min([each.periods(times) for _, each in self._frozen], axis=0)

    def may_matter(self) -> bool:
        return self._shares.sum() > 1e-2 or any(each.may_matter() for _, each in self._frozen)

    def causes(self) -> dict[str, Part]:
        reading, found = self._reading, []
        tau = self._comparison.pilot.times**self._scale.problem.alpha
        share = on_root(
            self._comm,
            lambda: np.max(
                [gradients.lagging_share(cell, zone, tau) for zone, cell in self._zones], axis=0
            ),
        )
        for other, modelling in self._frozen:
            with holding_warnings():
                other.curves(self._comparison.cheapest())
            found.append(own := modelling.causes())
            if "memory" in own:
                own["memory"] = Part(share * own["memory"].signed, share * own["memory"].doubt)
        wholes = [reduce(operator.add, causes.values()).size for causes in found]
        worst = np.argmax(wholes, axis=0)[None]

        def of_worst(arrays: list[Array]) -> Array:
            return np.take_along_axis(np.array(arrays), worst, 0)[0]

        causes = {
            name: Part(
                of_worst([each[name].signed for each in found]),
                of_worst([each[name].doubt for each in found]),
            )
            for name in found[0]
        }
        steepness, imbalance = self._shares
        grading = (steepness + imbalance) * reading.size
        grading[0] = steepness * reading.size[0] + np.minimum(
            imbalance * reading.excess, reading.moved
        )
        causes["grading"] = Part.within(grading)
        return causes

    @cached_property
    def _shares(self) -> Array:
        """The steepness and the imbalance, of the zones that have most."""
        problem = self._scale.problem
        return on_root(
            self._comm,
            lambda: np.max(
                [
                    (gradients.steepness(cell, zone), gradients.imbalance(cell, zone, problem))
                    for zone, cell in self._zones
                ],
                axis=0,
            ),
        )

    @staticmethod
    def cure(causes: dict[str, Part], worst: int, periods: float) -> str:
        reasons = {
            "memory": "Slow phases or dead ends lag behind the rest, and a graded medium has no "
            "model with memory",
            "sides": f"The front has crossed only {periods:.2g} periods where it is slowest"
            if periods < FEW_PERIODS
            else "The sides cut the cell, and the body is few periods wide",
            "grading": "The medium changes much within a few periods",
        }
        largest = max(causes, key=lambda name: causes[name].size[0, worst])
        return f"{reasons[largest]}. Solve the fine problem."
