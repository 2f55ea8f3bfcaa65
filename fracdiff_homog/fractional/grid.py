"""When to step and when to save."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks, limits
from ..plumbing.types import Array

# A save time this near to a node, relatively, is that node.
SAME_TIME = 1e-12
STEP_ACCURACY = 1e-3


@dataclass(frozen=True, init=False)
class TimeGrid:
    """The times of a run from 0 to `end`.

    With `steps` = N the L1 scheme steps through t_n = end · (n/N)^r. Solutions behave like t^α
    near 0, so r = `grading` = 1 gives order 1, and `grading="optimal"`, r = (2 − α)/α, gives
    order 2 − α.

    Without `steps` the solution is exact in time where the problem allows that. Otherwise the
    solver chooses steps that leave a relative error of at most `accuracy`, by default 1e-3.

    `save` lists the times to keep; the default is `end` alone, and "all" keeps 0 and every step.
    Between two nodes the solution is the L1 scheme's own linear interpolant, so what is saved
    never changes what is computed. The save time `math.inf` is the steady state. `end` may then be
    that too, and stands for the last of the other times.
    """

    end: float
    steps: int | None
    save: tuple[float, ...] | str
    grading: float | str
    _nodes: tuple[float, ...] | None = None
    accuracy: float | None = None
    steady: bool = False
    """Whether the steady state follows the times in `save`."""

    def __init__(
        self,
        end: float,
        steps: int | None = None,
        save: float | Sequence[float] | Array | str | None = None,
        *,
        grading: float | str = 1,
        accuracy: float | None = None,
    ) -> None:
        steady = False
        if not isinstance(save, str):
            listed = checks.several(end if save is None else save)
            save = [time for time in listed if not _is_infinite(time)]
            steady = len(save) < len(listed)
        if steady and _is_infinite(end):
            end = max((checks.number("each save time", time) for time in save), default=0) or 1.0
        end = checks.positive("end", end)
        if steps is not None and (steps := checks.whole("steps", steps)) > limits.STEPS:
            raise InputError(
                f"steps = {steps:,} is past the limit of {limits.STEPS:,}. "
                "Leave steps out for a solution that is exact in time."
            )
        if isinstance(grading, str):
            checks.choice("grading, unless a number,", grading, ["optimal"])
        elif checks.number("grading", grading) < 1:
            raise InputError(f"grading must be at least 1, or 'optimal', not {grading}.")
        if steps is None and (grading != 1 or isinstance(save, str)):
            raise InputError("grading and save = 'all' need steps. Give steps, or leave them out.")
        saved = () if steady and not save else _checked_save(save, end)
        fields = {"end": end, "steps": steps, "save": saved, "grading": grading, "steady": steady}
        self.__dict__.update(
            fields, accuracy=None if accuracy is None else checked_accuracy(accuracy)
        )

    @classmethod
    def from_nodes(
        cls, nodes: Sequence[float] | Array, save: Sequence[float] | Array | str | None = None
    ) -> Self:
        """L1 steps through the given increasing times. The leading 0 may be left out."""
        times = [checks.number("each of nodes", time) for time in checks.several(nodes)]
        times = times if times[:1] == [0] else [0.0, *times]
        if len(times) < 2 or np.any(np.diff(times) <= 0):
            raise InputError("nodes must be increasing times after 0, with none repeated.")
        grid = cls(times[-1], len(times) - 1, save)
        grid.__dict__["_nodes"] = tuple(times)
        return grid

    @classmethod
    def linear(cls, start: float, end: float, count: int, **stepping: Any) -> Self:
        """A run that saves `count` evenly spaced times. It takes `steps` and `grading` too."""
        return cls(end, save=save_range(start, end, count, "linear"), **stepping)

    @classmethod
    def logarithmic(cls, start: float, end: float, count: int, **stepping: Any) -> Self:
        """The same with times that are evenly spaced in log t."""
        return cls(end, save=save_range(start, end, count, "logarithmic"), **stepping)

    def with_save(self, save: Sequence[float] | Array | str) -> Self:
        """The same steps with other save times."""
        grid = type(self)(self.end, self.steps, save, grading=self.grading, accuracy=self.accuracy)
        grid.__dict__["_nodes"] = self._nodes
        return grid

    def nodes(self, alpha: float) -> Array:
        """0 = t_0 < … < t_N; without steps, 0 and the save times."""
        if self._nodes is not None:
            return np.array(self._nodes)
        if self.steps is None:
            return np.union1d([0.0], self.save or [self.end])
        exponent = (2 - alpha) / alpha if self.grading == "optimal" else float(self.grading)
        nodes = self.end * (np.arange(self.steps + 1) / self.steps) ** exponent
        if nodes[1] < 1e-280:
            raise InputError(
                f"grading {exponent:g} with {self.steps} steps makes the first step smaller than "
                "floating point can hold. Use a smaller grading, or leave steps out."
            )
        return nodes

    def earliest(self, alpha: float) -> float:
        """The first node after 0, or `end` if only 0 is saved."""
        return float(np.r_[self.nodes(alpha), self.end][1])

    def reported_times(self, alpha: float) -> Array:
        """Those of a solution, with ∞ for the steady state."""
        finite = self.save_times(alpha) if self.save else np.empty(0)
        return np.r_[finite, np.inf] if self.steady else finite

    def save_times(self, alpha: float) -> Array:
        """The finite ones, or else `end`."""
        times = self.nodes(alpha) if self.save == "all" else np.array(self.save or [self.end])
        if len(times) > limits.SAVED_TIMES:
            raise InputError(
                f"{len(times):,} save times are past the limit of {limits.SAVED_TIMES:,}. "
                "Save fewer, or follow each step with `watch`."
            )
        return times


def checked_accuracy(accuracy: float) -> float:
    if not 1e-8 <= checks.number("accuracy", accuracy) <= 0.5:
        raise InputError(
            f"The accuracy of the steps is a relative error, from 1e-8 to 0.5, not {accuracy:g}. "
            "For 0.1%, give 1e-3."
        )
    return float(accuracy)


def save_range(start: float, end: float, count: int, spacing: str) -> Array:
    linear = checks.choice("spacing", spacing, ("linear", "log", "logarithmic")) == "linear"
    if not 0 <= checks.number("The first save time", start) < checks.positive("end", end):
        raise InputError(f"A range must rise from 0 or later, not from {start} to {end}.")
    if not (linear or start):
        raise InputError("A logarithmic range cannot start at 0. Give the first time of interest.")
    if (count := checks.whole("count", count, 2)) > limits.SAVED_TIMES:
        raise InputError(f"{count:,} save times are past the limit of {limits.SAVED_TIMES:,}.")
    return (np.linspace if linear else np.geomspace)(start, end, count)


def suits_log_axis(times: Array) -> bool:
    """Whether the times span several decades, and would crowd at the left of a linear axis."""
    later = times[times > 0]
    return len(later) > 1 and later[-1] > 50 * later[0] and np.median(later) < later[-1] / 5


def _is_infinite(time: object) -> bool:
    return isinstance(time, float) and time == np.inf


def _checked_save(save: object, end: float) -> tuple[float, ...] | str:
    if isinstance(save, str):
        return checks.choice("save, unless a list of times,", save, ["all"])
    times = [checks.number("each save time", time) for time in checks.several(save)]
    if not times:
        raise InputError("save is empty. List at least one time, or leave it out to save the end.")
    for time in times:
        if not 0 <= time <= end * (1 + SAME_TIME):
            raise InputError(
                f"The save time {time:g} lies outside the run, from 0 to end = {end:g}. "
                "Remove it, or raise end."
            )
    return tuple(sorted({min(time, end) for time in times}))


def interpolation(nodes: Array, times: Array) -> tuple[Array, Array]:
    """(n, θ) with u(t) = θ u(t_n) + (1 − θ) u(t_(n−1)) at each time; θ = 1 on a node."""
    after = np.minimum(np.searchsorted(nodes, times * (1 - SAME_TIME)), len(nodes) - 1)
    between = nodes[after] > times * (1 + SAME_TIME)
    theta = np.ones(len(times))
    n = after[between]
    theta[between] = (times[between] - nodes[n - 1]) / (nodes[n] - nodes[n - 1])
    return after, theta
