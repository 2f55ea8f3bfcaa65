"""Refining a mesh until its error is within the accuracy, or the budget of nodes is spent."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..engines import Checkpoint
from ..engines.solver import TimeSolver
from ..plumbing import limits, progress
from ..plumbing.parallel import Comm, holding_warnings, on_root
from ..plumbing.types import Array
from ..problem.meshers import Resolution
from . import tuning
from .comparison import Comparison
from .estimate import ErrorEstimate
from .mesh_error import MeshError
from .mesh_sequence import MeshSequence
from .reference import SampledOutputs
from .richardson import observed_order, richardson


@dataclass(frozen=True)
class RefinementResult:
    """The last mesh, with its matrices still assembled."""

    solver: TimeSolver
    sampled: SampledOutputs
    error: ErrorEstimate
    warnings: list[str]
    """Those of its assembly, which have been held back."""
    follows_fronts: bool
    needed_nodes: float
    """At least so many would reach the accuracy, if it has not been reached."""


@contextmanager
def refine_until(
    comparison: Comparison,
    degree: int,
    check: Callable[[Resolution], None],
    checkpoint: Checkpoint | None = None,
) -> Iterator[RefinementResult]:
    """Refine to the comparison's accuracy. `check` may refuse a mesh before it is built.

    The solve on each mesh keeps a checkpoint of its own, beside the one that is given.
    """
    meshes, estimator = comparison.meshes(degree), MeshError(comparison)
    level = meshes.first_level
    check(meshes.at(level))
    levels = [level - level // 2] if level > 1 else []
    if levels:  # One about half as fine, to compare the first with.
        comparison.outputs_on(meshes.at(levels[0]))
    while True:
        check(resolution := meshes.at(level))
        with ExitStack() as stack:
            with progress.stage(f"{meshes.node_count(level):,.0f} nodes"):
                with holding_warnings() as warnings:
                    solver = stack.enter_context(comparison.solver_on(resolution))
                own = checkpoint and checkpoint.beside(solver.system.space.size)
                sampled = comparison.reference.sample(solver, checkpoint=own)
            comparison.known[resolution] = sampled.values
            levels.append(level)
            order = _order(
                levels, [comparison.known[meshes.at(k)] for k in levels[-3:]], sampled, degree
            )
            if len(levels) == 1:
                error = estimator.of(resolution, sampled)
            else:
                change = sampled.values - comparison.known[meshes.at(levels[-2])]
                error = estimator.with_staircases(
                    richardson(change, levels[-2] / level, order), resolution
                )
            excess = sampled.relative(error.size).max() / comparison.accuracy
            finer = None if excess <= 1 else meshes.finer_level(level, _refinement(excess, order))
            # Each step of Newton's is dear, so it spends none on a mesh that cannot be enough.
            needed = meshes.node_count(level * excess ** (1 / (2 * degree))) if excess > 1 else 0
            if comparison.reference.uses_newton and needed > limits.chosen_nodes(meshes.domain.dim):
                finer = None
            finer = _begun_level(meshes, level, checkpoint, comparison.setup.comm) or finer
            if finer is None:
                graded = meshes.follows_fronts
                yield RefinementResult(solver, sampled, error, warnings, graded, needed)
                return
        level = finer


def _begun_level(
    meshes: MeshSequence, level: int, checkpoint: Checkpoint | None, comm: Comm
) -> int | None:
    """The next one that has a checkpoint, which another release may have chosen."""
    if checkpoint is None or not meshes.axes:
        return None
    finer = range(level + 1, math.ceil(level * tuning.REFINEMENT_RANGE[1]) + 1)
    paths = {k: Path(checkpoint.beside(round(meshes.node_count(k))).path) for k in finer}
    return on_root(comm, lambda: next((k for k in finer if paths[k].exists()), None))


def _order(levels: list[int], outputs: list[Array], sampled: SampledOutputs, degree: int) -> float:
    """The order of convergence of the worst output: observed, once there are three levels."""
    order = np.nan
    if len(outputs) == 3:
        first, second = (sampled.relative(np.abs(step)).max() for step in np.diff(outputs, axis=0))
        order = float(observed_order(levels[-3:], first, second, degree))
    return tuning.ASSUMED_ORDER[degree] if np.isnan(order) else order


def _refinement(excess: float, order: float) -> float:
    """By how much to refine a mesh whose error is `excess` times the accuracy, or not known."""
    factor = (tuning.OVERSHOOT * excess) ** (tuning.ORDER_SAFETY / order)
    return 2.0 if np.isnan(factor) else float(np.clip(factor, *tuning.REFINEMENT_RANGE))
