"""Step control: where the next step ends, and whether the last one is kept."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ..plumbing.types import Array
from .grid import SAME_TIME

# The local tolerance is this share of accuracy^(3/(3 − α)). A step's error goes like its width
# cubed, and the whole error like the width to the power 3 − α.
_LOCAL_SHARE = 0.35
# The first step, as a share of accuracy times the time to the next output. It has a relative error
# of order 1, which matters later only in proportion to its width.
_FIRST_STEP = 0.03
# Shorter steps than this share of the first are only needed at a jump.
_AT_JUMP = 1e-3
# BDF3, which checks the solution, is unstable if steps keep growing by more than 1.6.
_MOST_GROWTH = 1.5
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


class Controller(ABC):
    def __init__(self, stops: Array, shortest: float) -> None:
        self._stops, self.shortest = stops, shortest
        self.progress = Progress()

    @property
    def is_finished(self) -> bool:
        return bool(self.progress.time >= self._stops[-1])

    def next_stop(self) -> float:
        return float(self._stops[np.searchsorted(self._stops, self.progress.time, side="right")])

    def next_time(self) -> float:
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
    def accepts(self, t: float, error: float, change: float) -> bool:
        """Judge the step to t by its relative `error` and `change`, and choose the next width."""

    def advance(self, t: float) -> None:
        now = self.progress
        now.time, now.rejections = t, 0
        now.steps, now.smooth_steps = now.steps + 1, now.smooth_steps + 1

    def shorten(self, t: float, cause: str) -> None:
        """The step to t has failed. Raises `Stuck` if shorter ones are no use."""
        now = self.progress
        now.width = (t - now.time) / 4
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

    def accepts(self, t: float, error: float, change: float) -> bool:
        now = self.progress
        now.width = math.inf if t == self.next_stop() else 2 * (t - now.time)
        return True


class ChosenSteps(Controller):
    """Steps whose local errors should add up to `accuracy` at the save times.

    Solutions behave like t^α after the start and after each jump, so no step there is accurate.
    But an error made at the age s counts at the age t only by s/t. So the steps start very short,
    and grow geometrically until that weighted error holds them back.
    """

    def __init__(self, schedule: Schedule, accuracy: float, alpha: float) -> None:
        end = schedule.end
        stops = np.unique(schedule.stops[schedule.stops < end * (1 - _APART)])
        stops = np.r_[stops[(stops > 0) & (np.diff(stops, prepend=0) > _APART * stops)], end]
        self._saves = np.union1d(schedule.saves[schedule.saves > 0], [end])
        super().__init__(stops, 1e-12 * accuracy * min(stops[0], self._saves[0]))
        self._accuracy, self._longest = accuracy, schedule.longest
        self.tolerance = _LOCAL_SHARE * accuracy ** (3 / (3 - alpha))
        self._restart(self._first_width())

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

    def _restart(self, width: float) -> None:
        now = self.progress
        now.width, now.smooth_since, now.smooth_steps, now.rejections = width, now.time, 0, 0

    def accepts(self, t: float, error: float, change: float) -> bool:
        now = self.progress
        width = t - now.time
        is_least = width <= max(_AT_JUMP * self._first_width(), 100 * SAME_TIME * t)
        if now.smooth_steps == 0 and change > _MOST_FIRST_CHANGE and not is_least:
            now.width = width / 10
            return False
        if now.smooth_steps < 3:  # Too few for an estimate.
            return True
        weight = (t - now.smooth_since) / (max(self._next_save(), t) - now.smooth_since)
        allowed = min(self.tolerance / weight, math.sqrt(self.tolerance))
        factor = _SAFETY * (allowed / error) ** (1 / 3) if error else math.inf
        now.width = min(
            width * float(np.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)), self._longest
        )
        if error <= allowed:
            return True
        now.rejections += 1
        if is_least:
            self._count_setback("the solution changes faster than any step can follow")
            self._restart(width)
        elif now.rejections > 2 and now.time in self._stops:
            self._restart(min(self._first_width(), now.width))
        return False
