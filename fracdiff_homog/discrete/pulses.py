"""The brief pulses in sampled data, and the times at which steps have to end to see them all."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..plumbing.types import Array

NEGLIGIBLE = 1e-6
"""Changes below this share of the largest |f|, and pulses below this share of ∫ |f| dt."""
# Chosen steps are at most half as long as this share of the time, so they see a longer pulse.
_LONG = 0.1
# A known switch that is this near a pulse, relatively, begins or ends it.
_NEAR = 1e-8

ValueAt = Callable[[int, int, float], float]
"""(set, column, t) ↦ the datum."""


def stops_in_pulses(
    times: Array, series: Array, switches: Array, value: ValueAt
) -> tuple[Array, float]:
    """As few times as lie in all the brief pulses that no known switch begins or ends, with the
    times at which those jump; and how long the briefest lasts.

    `times` has a column for each set, and `series` the values by row, set and column, of size 1.
    """
    longest, found = _LONG * times.max(), []
    for k in range(times.shape[1]):
        own = _brief_pulses(times[:, k], series[:, k], longest)
        found.append(np.c_[own, np.full(len(own), k)])
    pulses = np.concatenate(found)
    passed = np.searchsorted(switches, pulses[:, :2] * [1 - _NEAR, 1 + _NEAR])
    pulses = pulses[passed[:, 0] == passed[:, 1]]
    pulses = pulses[np.argsort(pulses[:, 0])]
    starts, earliest_end = pulses[:, 0], np.minimum.accumulate(pulses[::-1, 1])[::-1]
    stops, briefest, i = list[float](), np.inf, 0
    while i < len(pulses):  # Those up to j all begin before any of them ends.
        j = int(np.searchsorted(starts, earliest_end[i], side="right"))
        stops.append((starts[j - 1] + earliest_end[i]) / 2)
        edges, jumps = _edges(pulses[i + pulses[i:j, 1].argmin()], value)
        # A single sample does not tell how brief a pulse is, so it gets its edges in any case.
        stops += edges[jumps | (starts[j - 1] == earliest_end[i])].tolist()
        briefest, i = min(briefest, edges[1] - edges[0]), j
    return np.array(stops), briefest


def _edges(pulse: Array, value: ValueAt) -> tuple[Array, Array]:
    """The first time within it and the first beyond it, and whether it jumps at each."""
    first, last, before, after, column, half, k = pulse
    at, edges, jumps = partial(value, int(k), int(column)), np.zeros(2), np.zeros(2, bool)
    for side, (low, high) in enumerate([(before, first), (last, after)]):
        if low > 0:
            is_above = at(low) > half
            while low < (middle := (low + high) / 2) < high:
                low, high = (middle, high) if (at(middle) > half) == is_above else (low, middle)
            edges[side], jumps[side] = high, abs(at(high) - at(low)) > NEGLIGIBLE
    return edges, jumps


def _brief_pulses(times: Array, values: Array, longest: float) -> Array:
    """A row for each peak or dip: the first and the last time at which it has half its height, the
    times before and after those, its column, and its value at that height.
    """
    # A column starts from its usual value, so that a pulse at t = 0 has a rise too.
    series = np.r_[np.median(values[::4], axis=0, keepdims=True), values].T
    times, changes = np.r_[0.0, times], np.diff(series)
    column, move = np.nonzero(np.abs(changes) > NEGLIGIBLE)
    rises = changes[column, move] > 0
    turn = np.flatnonzero((rises[1:] != rises[:-1]) & (column[1:] == column[:-1]))
    column, first, last = column[turn], move[turn] + 1, move[turn + 1]
    top = series[column, first]
    earlier = np.where(np.diff(column, prepend=-1) == 0, np.roll(top, 1), series[column, 0])
    later = np.where(np.diff(column, append=-1) == 0, np.roll(top, -1), series[column, -1])
    height = np.minimum(np.abs(top - earlier), np.abs(top - later))
    for edge, way in ((first, -1), (last, 1)):
        going = np.arange(len(top))
        while len(going):
            beside = series[column[going], np.minimum(edge[going] + way, len(times) - 1)]
            is_brief = times[last[going]] - times[first[going]] < longest
            going = going[(np.abs(beside - top[going]) < height[going] / 2) & is_brief]
            edge[going] += way
    whole = (np.abs(series[:, 1:]) @ np.diff(times))[column]
    matters = height * (times[last + 1] - times[first - 1]) > NEGLIGIBLE * whole
    matters &= times[last] - times[first] < longest
    half = top - np.sign(top - later) * height / 2
    return np.c_[times[np.c_[first, last, first - 1, last + 1]], column, half][matters]
