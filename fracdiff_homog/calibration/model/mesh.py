"""A mesh that a fit chooses once, and keeps while it suits the problems that follow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...discrete.time_scales import shortest_time
from ...equations.of_problem import ProblemEquation
from ...error_control.fronts import layer_widths, local_depths
from ...error_control.refinement import refine_until
from ...plumbing.types import Array
from ...problem import Box
from ...problem.meshers import Resolution
from ...solving.driver import comparison_for, halved_as_asked
from ...solving.plan import SolvePlan

# By dimension. A mesh is chosen for fronts this much thinner than those of the present problem, so
# that it serves the next ones too; and it is kept until they are this much thicker.
_THINNER, _THICKER = {1: 10.0, 2: 2.0, 3: 1.5}, {1: 1e4, 2: 30.0, 3: 8.0}
# Earlier times cost more steps, so with Newton's stepper it is at most this much thinner.
_THINNER_BY_STEPS = 2.0
# It also serves Péclet numbers that are higher by this factor. The error of a travelling front
# grows like its cube, at most.
_HIGHER_PECLET = 2.0


@dataclass(frozen=True, eq=False)
class FrontSizes:
    """What a mesh has to resolve."""

    equation: ProblemEquation
    depths: Array
    """Those of the fronts, as shares of the domain."""
    degree: int
    """That of the elements, which is lower where they are sharp."""
    inverse_peclet: Array
    """For each axis, the width of a boundary layer as a share of the domain; at most 1."""

    @classmethod
    def of(cls, plan: SolvePlan) -> Self | None:
        """None if the user gives the mesh."""
        if not plan.chooses_mesh:
            return None
        equation = plan.equation
        assert isinstance(equation, ProblemEquation)
        lengths = np.ptp(equation.domain.bounds, axis=0)
        depths = local_depths(equation, shortest_time(equation, plan.setup))
        widths = np.minimum(layer_widths(equation, plan.times.end).min(axis=1) / lengths, 1.0)
        shares = np.concatenate([*map(np.divide, depths, lengths)])
        return cls(equation, shares, plan.resolution.degree, widths)


@dataclass(frozen=True, eq=False)
class ChosenMesh:
    resolution: Resolution
    resolves: FrontSizes
    """The equation that it was chosen for, and the thinnest fronts."""
    warnings: list[str]

    @classmethod
    def of(cls, plan: SolvePlan, fronts: FrontSizes, is_rough: bool) -> Self:
        """Collective."""
        equation = fronts.equation
        thinner = _THINNER[equation.domain.dim]
        if plan.method.uses_newton:
            thinner = min(thinner, _THINNER_BY_STEPS)
        elif plan.times.steps is not None or is_rough:
            thinner = 1.0
        shortest = shortest_time(equation, plan.setup)
        earlier = max(shortest * thinner ** (-2 / equation.alpha), 1e-200)
        times = plan.times.with_save(np.r_[earlier, plan.times.save])
        comparison = comparison_for(replace(plan, setup=replace(plan.setup, times=times)))
        if fronts.inverse_peclet.min() < 1:
            comparison.accuracy /= _HIGHER_PECLET**3
        with refine_until(comparison, plan.resolution.degree, plan.require_memory) as chosen:
            errors = chosen.sampled.relative(chosen.error.size)
        warnings, first = chosen.sampled.warnings, plan.times.save_times(equation.alpha)[0]
        error = errors[:, comparison.reference.times >= first].max()
        if error > plan.accuracy:
            off = f"{100 * error:.2g}%"
            warnings.append(f"The mesh stopped at its budget, and the curves may be off by {off}.")
        resolution = halved_as_asked(plan, chosen.solver.system.resolution)
        thinnest = replace(fronts, depths=np.minimum(fronts.depths, 1) / thinner)
        return cls(resolution, thinnest, warnings)

    def depth_range(self, fronts: FrontSizes) -> tuple[float, float]:
        """The least and the largest factor on the depths of these fronts with which it serves."""
        own, thicker = self.resolves.depths, _THICKER[fronts.equation.domain.dim]
        # No front counts as deeper than the domain.
        deepest = thicker * own.min() if thicker * own.min() < 1 else np.inf
        with np.errstate(divide="ignore", invalid="ignore"):
            least = float(np.nanmax(own / fronts.depths, initial=0.0))
            return least, deepest / fronts.depths[own.argmin()]

    def stretched_to(self, fronts: FrontSizes) -> Resolution | None:
        """The mesh with its nodes moved to another problem's interfaces, if it suits that one."""
        own, other = self.resolves, fronts.equation
        if len(fronts.depths) != len(own.depths) or fronts.degree != own.degree:
            return None
        ratios = own.inverse_peclet / fronts.inverse_peclet
        if ratios.max() > _HIGHER_PECLET or ratios.min() < 1 / _THICKER[other.domain.dim]:
            return None
        least, most = self.depth_range(fronts)
        if least > 1 or most < 1:
            return None
        if not isinstance(other.domain, Box):
            return self.resolution if other.domain is own.equation.domain else None
        axes, breaks = [], (own.equation.medium_scales.breaks, other.medium_scales.breaks)
        for nodes, old, new in zip(self.resolution.nodes, *breaks):
            if len(old) != len(new):
                return None
            if (np.diff(new) / np.ptp(new) > 2 * np.diff(old) / np.ptp(old)).any():
                return None
            axes.append(np.array(nodes) if np.array_equal(old, new) else np.interp(nodes, old, new))
        return Resolution.of_nodes(axes, self.resolution.degree)
