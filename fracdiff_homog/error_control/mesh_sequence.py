"""A sequence of ever finer meshes that share one grading, as Richardson extrapolation needs."""

import math
from dataclasses import dataclass

import numpy as np

from ..discrete.equation import ScaledEquation
from ..discrete.setup import Setup
from ..meshes.grading import Axis
from ..plumbing import limits
from ..plumbing.types import Array
from ..problem import Box
from ..problem.domains import Domain
from ..problem.meshers import Resolution
from . import tuning
from .fronts import Fronts


@dataclass(frozen=True)
class MeshSequence:
    """Level k has k times the elements of level 1 along each axis."""

    domain: Domain
    degree: int
    first_level: int
    axes: tuple[Axis | None, ...] = ()
    """For a box; None along an axis on which u is constant. A mesh file is halved instead."""
    follows_fronts: bool = False
    """Whether it is graded as the fronts need, and not much coarser for the sake of the budget."""

    def at(self, level: int) -> Resolution:
        if not self.axes:
            return Resolution((), round(math.log2(level)), self.degree)
        nodes = [
            np.array([low, high]) if axis is None else axis.nodes(level)
            for axis, low, high in zip(self.axes, *self.domain.bounds)
        ]
        return Resolution.of_nodes(nodes, self.degree)

    def node_count(self, level: float) -> float:
        if not self.axes:
            return self.domain.mesher.nodes(self.at(math.ceil(min(level, 2.0**60))))
        counts = [1 if axis is None else axis.count * level for axis in self.axes]
        return math.prod(self.degree * count + 1.0 for count in counts)

    def finer_level(self, level: int, factor: float) -> int | None:
        """The level about `factor` times as fine, or the last before it that is in the budget.

        None if that is too near to `level` to be worth a solve.
        """
        wanted, budget = math.ceil(level * factor), limits.chosen_nodes(self.domain.dim)
        levels = range(wanted, math.ceil(1.2 * level) - 1, -1) if self.axes else [2 * level]
        return next((k for k in levels if self.node_count(k) <= budget), None)


def graded_sequence(
    equation: ScaledEquation,
    setup: Setup,
    degree: int,
    accuracy: float,
    widths: Array | None = None,
    is_sparing: bool = False,
) -> MeshSequence:
    """For a run that saves some time after 0. Collective.

    With `widths`, level 1 has elements at most so wide, and level 4 is the first that resolves.
    Where every node costs many solves it `is_sparing`, and leaves more to the refinement.
    """
    domain, medium = equation.domain, equation.medium_scales
    if not isinstance(domain, Box):
        return MeshSequence(domain, degree, 1)
    fronts, level = Fronts(equation, setup, accuracy), medium.first_level
    if widths is not None:
        coarsest, level = np.minimum(widths, medium.widths) if medium.couples_axes else widths, 4
    elif is_sparing and domain.dim == 1 and degree == 2 and not medium.oscillates:
        coarsest = tuning.SPARING * medium.widths
    else:
        coarsest = medium.widths
    coarsest = np.minimum(coarsest, fronts.widths * level)
    varies_in_3d = sum(not fronts.is_constant(axis) for axis in range(domain.dim)) == 3
    size, growth = np.multiply(
        (tuning.GRADING_3D if varies_in_3d else tuning.GRADING)[degree], level
    )
    probes = setup.probes.points
    if len(probes) > tuning.MOST_FRONTS or medium.couples_axes:
        probes = probes[:0]  # Otherwise they get nodes, where values are most accurate.

    def graded(at_interfaces: bool, coarsening: float) -> MeshSequence:
        axes: list[Axis | None] = []
        for k, (low, high) in enumerate(domain.bounds.T):
            sizes = fronts.along(k, at_interfaces) * [1, size * coarsening, size * coarsening]
            planes = np.r_[medium.interfaces[k], fronts.planes[k], probes[:, k]]
            trails = (size * coarsening) ** 2 * fronts.layer_widths[k]
            width = min(coarsest[k], np.sqrt(trails.min() * (high - low)))
            axis = Axis.graded(low, high, width, planes, sizes, growth * coarsening, trails)
            axes.append(None if fronts.is_constant(k) else axis)
        return MeshSequence(domain, degree, level, tuple(axes), coarsening < tuning.STILL_GRADED)

    # If the first level is over the budget, give up the grading at interfaces, and then more and
    # more of the rest. The medium stays resolved whatever that costs.
    ungraded = graded(False, 1e30)
    budget = max(limits.chosen_nodes(domain.dim), ungraded.node_count(level))
    attempts = (graded(*each) for each in [(True, 1.0), *((False, 1.15**k) for k in range(24))])
    return next((each for each in attempts if each.node_count(level) <= budget), ungraded)
