"""Refining a mesh until its error is within the accuracy, or the budget of nodes is spent."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from ..engines.solver import TimeSolver
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from ..problem.domains import Resolution
from . import tuning
from .comparison import Comparison
from .mesh_error import MeshError
from .reference import SampledOutputs


@dataclass(frozen=True)
class RefinementResult:
    """The last mesh, with its matrices still assembled."""

    solver: TimeSolver
    sampled: SampledOutputs
    error: Array
    warnings: list[str]
    """Those of its assembly, which have been held back."""


@contextmanager
def refine_until(
    comparison: Comparison, degree: int, check: Callable[[Resolution], None]
) -> Iterator[RefinementResult]:
    """Refine to the comparison's accuracy. `check` may refuse a mesh before it is built."""
    meshes, estimator = comparison.meshes(degree), MeshError(comparison)
    level, order = meshes.first_level, tuning.ASSUMED_ORDER[degree]
    check(meshes.at(level))
    levels = [level - max(1, level // 2)] if level > 1 else []
    tables = [comparison.outputs_on(meshes.at(k)) for k in levels]
    while True:
        check(resolution := meshes.at(level))
        with ExitStack() as stack:
            with progress.stage(f"{meshes.node_count(level):,.0f} nodes"):
                with holding_warnings() as warnings:
                    solver = stack.enter_context(comparison.solver_on(resolution))
                sampled = comparison.reference.sample(solver)
            comparison.known[resolution] = sampled.values
            levels.append(level)
            tables.append(sampled.values)
            if len(levels) == 1:
                error = estimator.of(resolution, sampled).size
            else:
                if len(levels) > 2:
                    changes = [
                        sampled.relative(np.abs(step)).max()
                        for step in np.diff(tables[-3:], axis=0)
                    ]
                    order = _observed_order(levels[-3:], changes, degree)
                error = np.abs(tables[-1] - tables[-2]) / ((level / levels[-2]) ** order - 1)
                if meshes.axes:
                    error = np.fmax(error, estimator.of_staircases(resolution))
            excess = sampled.relative(error).max() / comparison.accuracy
            factor = (1.5 * np.nan_to_num(excess, nan=10)) ** (1 / (1.15 * order))
            finer = meshes.finer_level(level, np.clip(factor, *tuning.REFINEMENT_RANGE))
            if excess <= 1 or finer is None:
                yield RefinementResult(solver, sampled, error, warnings)
                return
        level = finer


def _observed_order(levels: list[int], changes: list[float], degree: int) -> float:
    """A little less than the q for which errors like k^(−q) give these changes between levels."""
    orders = np.linspace(0.5, 2 * degree, 50)
    steps = -np.diff(np.power.outer(np.array(levels, dtype=float), -orders), axis=0)
    if not 0 < changes[1] < np.inf:
        return tuning.ASSUMED_ORDER[degree]
    return tuning.ORDER_SAFETY * float(
        np.interp(changes[0] / changes[1], steps[0] / steps[1], orders)
    )
