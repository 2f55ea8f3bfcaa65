"""The times at which a formula of t switches from one branch to another.

`t < 60` is a jump, but its argument t − 60 is smooth, and so its root is easy to find. A pulse is
therefore found exactly, however short it is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..plumbing.types import Array
from ..problem import Signal
from . import formula
from .formula import Call, Tree, uses

_SAMPLES, _MOST_SWITCHES = 2**15, 1_000_000

Branch = Callable[[Array], Array]
"""Times ↦ a number that changes where a function switches, and nowhere else."""


def switch_times(tree: Tree, end: float) -> Array:
    """Those from 0 to `end`, in order, that are the same for all x."""
    if not (isinstance(tree, Call) and uses(tree)):
        return np.empty(0)
    inner = np.unique(np.concatenate([switch_times(each, end) for each in tree.arguments]))
    if isinstance(tree.function, Signal):  # Its argument is t itself.
        return tree.function.switch_times(end)
    if uses(tree) != {"t"} or (branch_of := _branch_of(tree.function)) is None:
        return inner

    def arguments(t: Array) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            return np.broadcast_arrays(*(formula.evaluate(a, {"t": t}) for a in tree.arguments), t)[
                :-1
            ]

    spread = np.r_[np.linspace(0, end, _SAMPLES), np.geomspace(1e-12 * end, end, _SAMPLES // 8)]
    times = np.unique(np.r_[spread, inner, np.nextafter(inner, 0), np.nextafter(inner, np.inf)])
    if tree.function in formula.COMPARISONS:
        times = np.union1d(times, _turning_points(lambda t: np.subtract(*arguments(t)), times))
    with np.errstate(all="ignore"):
        own = _bisected(lambda t: np.nan_to_num(branch_of(*arguments(t))), times)
    return np.union1d(inner, own)


def _branch_of(function: Callable[..., Any]) -> Callable[..., Array] | None:
    """From the arguments of a function that switches, which of its branches they are on."""
    if function in (*formula.COMPARISONS, np.floor, np.ceil, np.sign):
        return function
    if function in (formula.minimum, formula.maximum):
        pick = np.argmin if function is formula.minimum else np.argmax
        return lambda *values: pick(values, axis=0)
    if function is np.abs:
        return np.signbit
    return np.floor_divide if function is np.mod else None


def _turning_points(gap: Callable[[Array], Array], times: Array) -> Array:
    """Where the gap between a comparison's sides turns back, maybe just beyond 0."""
    values = np.abs(gap(times))
    turns = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    low, high, sign = times[turns], times[turns + 2], np.sign(gap(times[turns + 1]))
    for _ in range(80 if len(turns) else 0):  # A ternary search, down to rounding.
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        falls = sign * gap(left) > sign * gap(right)
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return (low + high) / 2


def _bisected(branch: Branch, times: Array) -> Array:
    """The first time of each new branch, between samples that differ."""
    values, found = branch(times), [np.empty(0)]
    low, high, before, after = times[:-1], times[1:], values[:-1], values[1:]
    while (differ := before != after).any():
        low, high, before, after = (each[differ] for each in (low, high, before, after))
        if len(low) > _MOST_SWITCHES:
            raise InputError(
                f"A formula switches more than {_MOST_SWITCHES:,} times by t = {times[-1]:g}. "
                "Give its mean over many switches, or end sooner."
            )
        middle = (low + high) / 2
        done = (middle <= low) | (middle >= high) | (high < 1e-30 * times[-1])
        found.append(high[done & (low > 0)])
        low, middle, high, before, after = (
            each[~done] for each in (low, middle, high, before, after)
        )
        between = branch(middle)
        low, high = np.r_[low, middle], np.r_[middle, high]
        before, after = np.r_[before, between], np.r_[between, after]
    return np.concatenate(found)
