"""Climbing a ladder of meshes until the error is within the accuracy, or the budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..plumbing import progress
from ..plumbing.types import Array
from ..problem.meshers import Resolution
from .comparison import Comparison
from .ladder import Ladder
from .pilot import Reading
from .trial import Trial

# The order at which the error is taken to fall until three levels show it, by degree. Smooth
# solutions reach twice the degree, and corners less.
_ASSUMED_ORDER = {1: 1.5, 2: 2.8}


@dataclass(frozen=True)
class Judged:
    """A trial, what it reads, and the estimated error of its mesh."""

    trial: Trial
    reading: Reading
    error: Array


def climb(ladder: Ladder, comparison: Comparison, check: Callable[[Resolution], None]) -> Judged:
    """`check` may refuse a mesh before it is built. Collective."""
    level, order = ladder.first, _ASSUMED_ORDER[ladder.degree]
    check(ladder.at(level))
    levels = [level - max(1, level // 2)] if level > 1 else []
    tables = [comparison.curves(ladder.at(k)) for k in levels]
    while True:
        check(resolution := ladder.at(level))
        with progress.stage(f"{ladder.nodes(level):,.0f} nodes"):
            trial = Trial(comparison.scale, resolution, comparison.setting)
            reading = comparison.pilot.read(trial)
        comparison.remember(resolution, reading.values)
        levels.append(level)
        tables.append(reading.values)
        if len(levels) == 1:
            error = comparison.mesh_error(resolution, reading).size
        else:
            if len(levels) > 2:
                changes = [
                    reading.relative(np.abs(step)).max() for step in np.diff(tables[-3:], axis=0)
                ]
                order = _observed_order(levels[-3:], changes, ladder.degree)
            error = np.abs(tables[-1] - tables[-2]) / ((level / levels[-2]) ** order - 1)
            if ladder.axes:
                error = np.fmax(error, comparison.unseen(resolution))
        excess = reading.relative(error).max() / comparison.accuracy
        factor = np.clip((1.5 * np.nan_to_num(excess, nan=10)) ** (1 / (1.15 * order)), 1.3, 4)
        if excess <= 1 or (above := ladder.above(level, factor)) is None:
            return Judged(trial, reading, error)
        trial.destroy()
        level = above


def _observed_order(levels: list[int], changes: list[float], degree: int) -> float:
    """A little less than the q for which errors like k^(−q) give these changes between levels."""
    orders = np.linspace(0.5, 2 * degree, 50)
    steps = -np.diff(np.power.outer(np.array(levels, dtype=float), -orders), axis=0)
    if not 0 < changes[1] < np.inf:
        return _ASSUMED_ORDER[degree]
    return 0.85 * float(np.interp(changes[0] / changes[1], steps[0] / steps[1], orders))
