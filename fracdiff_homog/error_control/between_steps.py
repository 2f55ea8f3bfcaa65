"""What data do between the nodes of the user's time steps, where the steps do not look."""

from typing import Any

import numpy as np

from ..discrete.equation import Equation
from ..discrete.time_scales import weighted_means
from ..plumbing.types import Array
from ..problem.data import TimeSplit, checked_in_time
from . import tuning


class DataHistory:
    """The data of an equation at many times between some nodes. It does not communicate.

    A datum that does not separate is represented by a few weighted means over the domain's
    bounding box and its faces.
    """

    def __init__(self, equation: Equation, nodes: Array) -> None:
        splits = [
            TimeSplit.of(term.name, datum)
            for term in equation.terms
            for datum in term.scales(equation.domain).data
        ]
        of_time = [g for split in splits for g, _ in split.products]
        general = [split.general for split in splits if split.general is not None]
        self._times = _times_between(nodes, [*of_time, *general])
        columns = [checked_in_time("the data", g)(self._times)[:, None] for g in of_time]
        columns += [weighted_means(f, equation.domain.bounds, self._times) for f in general]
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


def _times_between(nodes: Array, functions: list[Any]) -> Array:
    """The nodes after 0, times within each step, and those on both sides of each known switch."""
    count = int(np.clip(tuning.DATA_SAMPLES // len(nodes), tuning.SPLITTING, 64))
    count -= count % tuning.SPLITTING
    within = np.linspace(nodes[:-1], nodes[1:], count + 1)[1:].ravel()
    known = [f.switch_times(nodes[-1]) for f in functions if hasattr(f, "switch_times")]
    switches = np.concatenate([np.empty(0), *known])
    times = np.unique(np.r_[within, switches * (1 - 1e-8), switches * (1 + 1e-8)])
    return times[(times > 0) & (times <= nodes[-1])]
