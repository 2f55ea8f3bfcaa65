"""The errors of a finished solve: from the mesh, the steps, the cells and the model."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ..engines.solver import TimeSolver
from ..equations.homogenized import HomogenizedEquation
from ..error_control import report, tuning
from ..error_control.comparison import Comparison
from ..error_control.estimate import ErrorEstimate, shares
from ..error_control.mesh_error import MeshError
from ..error_control.refinement import RefinementResult
from ..fields import Solution
from ..fields.curves import Kind, Output
from ..fields.errorbar import ErrorBar
from ..model_error import model_error
from ..plumbing import limits
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..problem import Box
from .plan import SolvePlan

_CAUSES = {
    "mesh": "the mesh",
    "time": "the time steps",
    "cell": "the uncertainty of κ* and the cell's mesh",
    "sample": "the scatter between samples of this size",
}
_ADVICE = {
    "time": "Raise steps, set grading = 'optimal', or leave steps out.",
    "cell": "Raise cells for the medium: for an image, to a multiple of its voxels.",
    "sample": "Scan a larger sample.",
}


class Assessment:
    """It is made while the system is assembled, and finished once that is freed. Collective."""

    def __init__(
        self,
        plan: SolvePlan,
        comparison: Comparison,
        solver: TimeSolver,
        solution: Solution,
        chosen: RefinementResult | None,
    ) -> None:
        self._plan, self._comparison, self._solution = plan, comparison, solution
        self._sampled = chosen.sampled if chosen else comparison.reference.sample(solver, solution)
        self._chosen_error = chosen.error if chosen else None
        self._needed_nodes = chosen.needed_nodes if chosen else 0.0
        self._resolution, self._rounding = solver.system.resolution, solver.rounding
        self._final_change, self._has_sharp_fronts = solver.final_change, solver.system.is_lumped

    def finish(self, model_timing: Callable[[], AbstractContextManager[object]]) -> ErrorBar | None:
        """Warn of the parts that are large, and give the error bar if it was asked for."""
        plan, parts, model = self._plan, self._numerical_parts(), None
        if isinstance(plan.equation, HomogenizedEquation):
            with model_timing():
                model = model_error(self._comparison, self._sampled, always=plan.estimate)
        for name, part in parts.items():
            self._warn_if_large(name, part)
        if not plan.estimate:
            return None
        rows = shares(parts) | ({} if model is None else {"model": model.error})
        bar = report.error_bar(rows, self._comparison.reference, self._final_change)
        if not isinstance(plan.equation, HomogenizedEquation):
            return bar
        return (
            replace(bar, unknown=("model",))
            if model is None
            else replace(bar, periods=model.periods)
        )

    def _numerical_parts(self) -> dict[str, ErrorEstimate]:
        comparison, sampled, equation = self._comparison, self._sampled, self._plan.equation
        mesh = self._chosen_error or MeshError(comparison).of(self._resolution, sampled)
        # `rounding` is for errors of one sign in all rows of K, and a quarter of that is usual.
        mesh += ErrorEstimate.within(self._rounding / 4 * np.abs(sampled.values))
        if self._has_sharp_fronts:
            mesh += ErrorEstimate.within(self._wavering(mesh.size))
        parts = {"mesh": mesh, "time": comparison.reference.time_error(self._solution, sampled)}
        if self._plan.estimate and isinstance(equation, HomogenizedEquation):
            variants = equation.uncertain_variants(comparison.reference.times[0] ** equation.alpha)
            change = comparison.unknown if variants is None else comparison.sensitivity(variants)
            parts["cell"] = ErrorEstimate.within(change)
            if others := equation.sample_variants():
                parts["sample"] = ErrorEstimate.within(comparison.sensitivity(others))
        return parts

    def _wavering(self, errors: Array) -> Array:
        """What the bar of each rate lacks, since two meshes may agree by chance as it wavers."""
        outputs, values = self._comparison.reference.outputs, np.abs(self._sampled.values)
        shares, found = np.sqrt(self._sampled.relative(errors)), np.zeros_like(errors)
        most = 0.9 * tuning.RATE_AT_FRONTS * self._plan.accuracy
        for row, output in enumerate(outputs):
            if output.kind is Kind.RATE and output.side is not None:
                amount = outputs.index(Output.of_side(Kind.LOSS, output.side))
                found[row] = np.minimum(shares[amount], most) * values[row] - errors[row]
        return np.fmax(found, 0.0)

    def _warn_if_large(self, name: str, part: ErrorEstimate) -> None:
        plan, equation = self._plan, self._comparison.equation
        subject = f"{equation.name} solution" if equation.problem.body.periodic else "solution"
        if name == "mesh" and np.isnan(part.size).any():
            warn(
                f"The error that the mesh leaves in the {subject} is unknown: no other mesh "
                "to compare with could be afforded. Compare with a run on another mesh.",
                plan.setup.comm,
            )
            return
        is_promised = plan.request.cells is None or plan.request.accuracy is not None
        promised = plan.accuracy if name == "mesh" and is_promised else None
        reference = self._comparison.reference
        if words := report.how_far_off(part.size, self._sampled, reference, subject, promised):
            advice = _ADVICE.get(name) or self._advice_on_mesh()
            if name == "time" and plan.times.steps is None:
                advice = "Lower the accuracy of the time steps."
            warn(f"Through {_CAUSES[name]}, {words}. {advice}", plan.setup.comm)

    def _advice_on_mesh(self) -> str:
        domain = self._plan.equation.domain
        if self._chosen_error is not None:
            nodes, budget = self._solution.info["nodes"], limits.chosen_nodes(domain.dim)
            is_hopeless = budget < self._needed_nodes < np.inf
            needs = f" It needs over {self._needed_nodes:,.0f}." if is_hopeless else ""
            return (
                f"accuracy = {self._plan.accuracy:g} was not reached with {nodes:,} nodes, within "
                f"its budget of {budget:,.0f}.{needs} Set {limits.NODES_VARIABLE} higher, or raise "
                "accuracy or the first save time."
            )
        if isinstance(domain, Box):
            return "Raise cells, or leave it out for a mesh that is chosen to meet accuracy."
        if domain.mesher.refinable:
            return "Raise refine, or give accuracy instead; at early times, grade the mesh."
        return "Refine the mesh, at early times toward its sides."
