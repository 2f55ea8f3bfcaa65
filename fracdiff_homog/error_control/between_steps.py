"""What data do between the nodes of the user's time steps, where the steps do not look."""

import numpy as np

from ..discrete.equation import Equation
from ..discrete.setup import Setup
from ..discrete.time_scales import all_courses
from ..plumbing.types import Array
from . import tuning


class DataHistory:
    """The data of an equation at many times between some nodes. Collective."""

    def __init__(self, equation: Equation, setup: Setup, nodes: Array) -> None:
        found = [course for _, course in all_courses(equation, setup, between_steps=True)]
        self._times = _times_between(nodes, [course.landmarks(nodes[-1]) for course in found])
        columns = [course(self._times).reshape(len(self._times), -1) for course in found]
        values = np.hstack([np.zeros((len(self._times), 1)), *columns])
        sizes = np.abs(values).max(axis=0)
        self._values = values[:, sizes > 0] / sizes[sizes > 0]

    def _missed_by(self, nodes: Array) -> Array:
        """The mask of the times at which the data are far from linear between these nodes."""
        seen = np.minimum(
            np.searchsorted(self._times, nodes[1:] * (1 - 1e-12)), len(self._times) - 1
        )
        seen = np.r_[0, seen]  # The earliest sample stands for t = 0, where data may be singular.
        misses = np.zeros(len(self._times), dtype=bool)
        for column in self._values.T:
            linear = np.interp(self._times, self._times[seen], column[seen])
            misses |= np.abs(column - linear) > tuning.UNSEEN_DATA
        return misses & (self._times < nodes[-1])

    def is_seen_by(self, nodes: Array) -> bool:
        return not self._missed_by(nodes).any()

    def refined(self, nodes: Array) -> Array:
        """With more nodes, until the steps follow the data."""
        while (missed := self._missed_by(nodes)).any():
            steps = np.searchsorted(nodes, self._times[missed])
            firsts, lasts = (
                np.searchsorted(self._times, nodes[np.unique(steps) - k]) for k in (1, 0)
            )
            if not len(new := np.setdiff1d(self._times[(firsts + lasts) // 2], nodes)):
                break
            nodes = np.union1d(nodes, new)
        return nodes


def _times_between(nodes: Array, landmarks: list[Array]) -> Array:
    """The nodes after 0, times within each step, and those on both sides of each landmark."""
    count = int(np.clip(tuning.DATA_SAMPLES // len(nodes), tuning.SPLITTING, 64))
    count -= count % tuning.SPLITTING
    within = np.linspace(nodes[:-1], nodes[1:], count + 1)[1:].ravel()
    switches = np.concatenate([np.empty(0), *landmarks])
    times = np.unique(np.r_[within, switches * (1 - 1e-8), switches * (1 + 1e-8)])
    return times[(times > 0) & (times <= nodes[-1])]
