"""The brief pulses in sampled data, and the times at which steps have to end to see them all."""

from collections.abc import Callable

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


def stops_in_pulses(times: Array, series: Array, switches: Array, value: ValueAt) -> Array:
    """As few times as lie in all the brief pulses that no known switch begins or ends.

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
    stops, i = list[float](), 0
    while i < len(pulses):  # Those up to j all begin before any of them ends.
        j = int(np.searchsorted(starts, earliest_end[i], side="right"))
        stops.append((starts[j - 1] + earliest_end[i]) / 2)
        if starts[j - 1] == earliest_end[i]:  # A single sample does not tell how brief it is.
            stops += _edges(pulses[i + pulses[i:j, 1].argmin()], value)
        i = j
    return np.array(stops)


def _edges(pulse: Array, value: ValueAt) -> list[float]:
    """The first time within it and the first beyond it, by bisection."""
    first, last, before, after, column, half, k = pulse

    def is_above(t: float) -> bool:
        return value(int(k), int(column), t) > half

    edges = []
    for low, high in ((before, first), (last, after))[int(before == 0) :]:
        at_low = is_above(low)
        while low < (middle := (low + high) / 2) < high:
            low, high = (middle, high) if is_above(middle) == at_low else (low, middle)
        edges.append(high)
    return edges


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
