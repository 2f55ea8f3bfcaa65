"""Step control: where the next step ends, and whether the last one is kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..plumbing.types import Array
from .grid import SAME_TIME
from .trajectory import Step

# A step's error, relative to `accuracy`. In all it counts about (age/width)^α times, where the age
# is the time since the start or a jump. But errors fade, so that ratio is at most the second.
_LOCAL_SHARE, _MOST_COUNTED = 0.4, 6.0
# However early a step is, its error is at most this many times the square root of `accuracy`.
_EARLY = 1.0
# The first step, as a share of accuracy times the time to the next output. It has a relative error
# of order 1, which matters later only in proportion to its width.
_FIRST_STEP = 0.1
# Shorter steps than this share of the first are only needed at a jump.
_AT_JUMP = 1e-3
# By degree. Each scheme is unstable if its steps keep growing by a little more.
_MOST_GROWTH = {2: 2.0, 3: 1.5, 4: 1.25, 5: 1.12}
# The local error of BDFk on even steps, as a share of its distance from the predictor.
_ERROR_CONSTANTS = {k: 1 / (k + 1) / sum(1 / j for j in range(1, k + 1)) for k in _MOST_GROWTH}
# Steps that are repeated for another problem may have this many times the error.
_REPEATED_SLACK = 4.0
_SAFETY, _MOST_SHRINKING = 0.9, 0.2
# An implicit step that changes u by more than this share may have landed on another branch.
_MOST_FIRST_CHANGE = 0.3
# Stops that are nearer than this, relatively, count as the first of them.
_APART = 1e-9
# After so many setbacks, the run must have advanced by 1%.
_MOST_SETBACKS = 100


class Stuck(ArithmeticError):
    """No step can be taken. The text says why."""


@dataclass(frozen=True)
class Schedule:
    """What steps have to respect."""

    end: float
    saves: Array
    stops: Array = field(default_factory=lambda: np.empty(0))
    """Times that no step may cross, such as the switches of the data."""
    longest: float = math.inf
    accuracy: float | None = None
    """That which was asked for, if the steps may be chosen for a tighter one."""


@dataclass(frozen=True, eq=False)
class StepPlan:
    """The steps that a run has taken, and the times at which they had to stop."""

    steps: Sequence[Step] = ()
    stops: Array = field(default_factory=lambda: np.empty(0))


@dataclass
class Progress:
    """A controller's whole state."""

    time: float = 0.0
    width: float = math.inf
    """That of the next step."""
    steps: int = 0
    smooth_since: float = 0.0
    smooth_steps: int = 0
    """Since t = 0 or the last jump. Only those can be interpolated."""
    rejections: int = 0
    """In a row."""
    setbacks: int = 0
    setback_time: float = 0.0
    degree: int = 2
    """That of the next step, unless there are too few before it."""


class Controller(ABC):
    def __init__(self, stops: Array, shortest: float) -> None:
        self._stops, self.shortest = stops, shortest
        self.progress = Progress()

    @property
    def is_finished(self) -> bool:
        return bool(self.progress.time >= self._stops[-1])

    def next_stop(self) -> float:
        return float(self._stops[np.searchsorted(self._stops, self.progress.time, side="right")])

    def next_step(self) -> Step:
        now = self.progress
        return Step(self._next_time(), min(max(now.smooth_steps, 1), now.degree), now.smooth_steps)

    def rival_degrees(self, step: Step) -> list[int]:
        """Those whose predictors `accepts` wants to know of."""
        return []

    def _next_time(self) -> float:
        """The last few steps before a stop are even, so that none is a sliver."""
        now, stop = self.progress, self.next_stop()
        count = math.ceil((stop - now.time) / now.width * (1 - 1e-9))
        if count <= 1:
            return stop
        return now.time + ((stop - now.time) / count if count <= 4 else now.width)

    def data_time(self, t: float) -> float:
        """When the data are read for a step that ends at t."""
        return t

    @abstractmethod
    def accepts(self, step: Step, misses: Mapping[int, float], change: float) -> bool:
        """Judge a step by the relative `change` of u, and by its distance from the predictor of
        each degree. Choose the next one.
        """

    def advance(self, step: Step) -> None:
        now = self.progress
        now.time, now.rejections = step.end, 0
        now.steps, now.smooth_steps = now.steps + 1, step.smooth + 1

    def shorten(self, t: float, cause: str) -> None:
        """The step to t has failed. Raises `Stuck` if shorter ones are no use."""
        now = self.progress
        now.width, now.degree = (t - now.time) / 4, min(now.degree, 2)
        if now.width < max(self.shortest, SAME_TIME * now.time):
            raise Stuck(cause)
        self._count_setback(cause)

    def _count_setback(self, cause: str) -> None:
        now = self.progress
        now.setbacks += 1
        if now.setbacks % _MOST_SETBACKS == 0:
            if now.time < 1.01 * now.setback_time:
                raise Stuck(cause)
            now.setback_time = now.time


class GivenSteps(Controller):
    """The user's nodes. A step is split only if it fails."""

    def __init__(self, nodes: Array) -> None:
        super().__init__(nodes[1:], 1e-12 * np.diff(nodes).min())

    def next_step(self) -> Step:
        return Step(self._next_time(), 1, self.progress.smooth_steps)

    def accepts(self, step: Step, misses: Mapping[int, float], change: float) -> bool:
        now = self.progress
        now.width = math.inf if step.end == self.next_stop() else 2 * (step.end - now.time)
        return True


class ChosenSteps(Controller):
    """Steps whose local errors should add up to `accuracy` at the save times.

    Solutions behave like t^α after the start and after each jump, so no step there is accurate.
    But until the data change, an error made at the age s counts at the age t only by s/t. So the
    steps start very short, and grow geometrically until that weighted error holds them back. Each
    takes the degree that allows it to be longest.
    """

    def __init__(self, schedule: Schedule, accuracy: float, alpha: float) -> None:
        end = schedule.end
        stops = np.unique(schedule.stops[schedule.stops < end * (1 - _APART)])
        stops = np.r_[stops[(stops > 0) & (np.diff(stops, prepend=0) > _APART * stops)], end]
        self._saves = np.union1d(schedule.saves[schedule.saves > 0], [end])
        super().__init__(stops, 1e-12 * accuracy * min(stops[0], self._saves[0]))
        self._accuracy, self._alpha, self._longest = accuracy, alpha, schedule.longest
        self.tolerance = _LOCAL_SHARE * accuracy / _MOST_COUNTED**alpha
        """The least error that is asked of any step."""
        # It shrinks in proportion when a run is repeated, or an early error would outlast that.
        self._most_error = _EARLY * accuracy / math.sqrt(schedule.accuracy or accuracy)
        self.restart()

    def data_time(self, t: float) -> float:
        """A step that ends at a switch has not felt it yet."""
        return t * (1 - 1e-14)

    def _next_save(self) -> float:
        after = np.searchsorted(self._saves, self.progress.time * (1 + _APART), "right")
        return float(self._saves[min(int(after), len(self._saves) - 1)])

    def _first_width(self) -> float:
        time = self.progress.time
        ahead = min(self._next_save(), self.next_stop()) - time
        return max(min(_FIRST_STEP * self._accuracy * ahead, self._longest), 10 * SAME_TIME * time)

    def restart(self, width: float = math.inf) -> None:
        """As after a jump."""
        now = self.progress
        now.width, now.smooth_since = min(width, self._first_width()), now.time
        now.smooth_steps, now.rejections, now.degree = 0, 0, 2

    def rival_degrees(self, step: Step) -> list[int]:
        near = step.degree - 1, step.degree, step.degree + 1
        return [k for k in near if k in _MOST_GROWTH and k < step.smooth]

    def allowed(self, t: float) -> float:
        """The error of a step to t."""
        now = self.progress
        stop = self._stops[np.searchsorted(self._stops, now.smooth_since, side="right")]
        age, last_age = (
            t - now.smooth_since,
            max(min(self._next_save(), stop), t) - now.smooth_since,
        )
        length = max(_MOST_COUNTED * (t - now.time) / age, 1.0) ** self._alpha
        return min(self.tolerance * length * last_age / age, self._most_error)

    def accepts(self, step: Step, misses: Mapping[int, float], change: float) -> bool:
        now, t = self.progress, step.end
        width = t - now.time
        is_least = width <= max(_AT_JUMP * self._first_width(), 100 * SAME_TIME * t)
        if now.smooth_steps == 0 and change > _MOST_FIRST_CHANGE and not is_least:
            now.width = width / 10
            return False
        if not misses:  # There are too few steps for an estimate.
            return True
        allowed = self.allowed(t)
        excess = {k: _ERROR_CONSTANTS[k] * miss / allowed for k, miss in misses.items()}
        is_good = excess[step.degree] <= 1
        factors = {
            k: min(_SAFETY * max(own, 1e-30) ** (-1 / (k + 1)), _MOST_GROWTH[k] if is_good else 0.9)
            for k, own in excess.items()
            if is_good or k <= step.degree
        }
        now.degree = max(factors, key=factors.__getitem__)
        now.width = min(width * max(factors[now.degree], _MOST_SHRINKING), self._longest)
        if is_good:
            return True
        now.rejections += 1
        if is_least:
            self._count_setback("the solution changes faster than any step can follow")
            self.restart()
            now.width = width
        elif now.rejections > 2 and now.time in self._stops:
            self.restart(now.width)
        return False


class RepeatedSteps(ChosenSteps):
    """Those of a problem nearby, stretched to this one's stops, so that the two differ smoothly.

    From the first that does not suit this problem, it chooses its own.
    """

    def __init__(self, schedule: Schedule, accuracy: float, alpha: float, plan: StepPlan) -> None:
        super().__init__(schedule, accuracy, alpha)
        self._given, self._steps, self._taken = plan, list[Step](), list[Step]()
        if len(plan.stops) == len(self._stops):
            old = [step.end for step in plan.steps]
            ends = np.interp(old, np.r_[0, plan.stops], np.r_[0, self._stops]).tolist()
            if ends[0] <= _REPEATED_SLACK * self._first_width():
                self._steps = [
                    Step(t, step.degree, step.smooth) for step, t in zip(plan.steps, ends)
                ]

    @property
    def plan(self) -> StepPlan:
        """The one that it was given, if that has served throughout."""
        return self._given if self._steps else StepPlan(self._taken, self._stops)

    def advance(self, step: Step) -> None:
        super().advance(step)
        self._taken.append(step)

    def next_step(self) -> Step:
        if not self._steps:
            return super().next_step()
        now, step = self.progress, self._steps[self.progress.steps]
        now.smooth_steps = step.smooth
        now.smooth_since = now.smooth_since if step.smooth else now.time
        return step

    def accepts(self, step: Step, misses: Mapping[int, float], change: float) -> bool:
        if self._steps:
            error = _ERROR_CONSTANTS[step.degree] * misses[step.degree] if misses else 0.0
            if error <= _REPEATED_SLACK * self.allowed(step.end):
                return True
        self._steps = []
        return super().accepts(step, misses, change)

    def shorten(self, t: float, cause: str) -> None:
        self._steps = []
        super().shorten(t, cause)
