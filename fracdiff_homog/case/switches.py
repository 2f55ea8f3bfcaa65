"""Where a formula switches from one branch to another, and where it peaks, in time and in space.

`t < 60` is a jump, but its argument t − 60 is smooth, and so its root is easy to find. Likewise a
narrow Gaussian has a wide parabola inside it. So the search goes from the innermost calls outward,
and finds a pulse or a spot however small it is.

It runs along many parallel lines at once. A *place* on them is the complex number
line + i position, so that NumPy sorts places by line and then by position.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..exceptions import InputError
from ..plumbing.thinning import evenly_chosen
from ..plumbing.types import Array
from ..problem import Signal
from . import formula
from .formula import Call, Tree, uses

# Samples along the one line of a function of t alone, and along each of many lines.
_SAMPLES_IN_TIME, _SAMPLES_ON_LINE = 2**15, 509
_MOST_SWITCHES = 1_000_000
# A term of a formula is searched along at most so many lines, and a product is expanded into at
# most so many terms.
_MOST_LINES, _MOST_TERMS = 48, 64
# Where the first line passes, as a share of the box; and the value of any other variable, as of u.
_ANYWHERE = 0.4142
# The rows of a point in space and time. A formula calls x1 by the name 1 unless it may also use y1.
_AXES = {"1": 0, "2": 1, "3": 2, "x1": 0, "x2": 1, "x3": 2, "t": 3}
_NONE = np.empty(0, dtype=complex)


@dataclass(frozen=True)
class _Lines:
    variable: str
    samples: Array
    """The places at which they are sampled."""
    others: Mapping[str, Array] = field(default_factory=dict)
    """The value of each other variable on each line."""

    def values(self, tree: Tree, places: Array) -> Array:
        line = places.real.astype(int)
        given = {name: self.others[name][line] for name in uses(tree) - {self.variable}}
        with np.errstate(all="ignore"):
            found = formula.evaluate(tree, given | {self.variable: places.imag})
        return np.broadcast_to(found, places.shape)


class _Marks(NamedTuple):
    switches: Array
    turns: Array
    """Where any part of the formula turns from rising to falling or back, or is a smooth step at
    its steepest."""

    @classmethod
    def joined(cls, parts: "list[_Marks]") -> "_Marks":
        return cls(*(np.unique(np.concatenate(each)) for each in zip((_NONE, _NONE), *parts)))


def switch_times(tree: Tree, end: float) -> Array:
    """Those from 0 to `end`, in order, that are the same for all x."""
    return _marks_in_time(tree, end).switches.imag


def peak_times(tree: Tree, end: float) -> Array:
    """Likewise those at which any part of it has a maximum, a minimum or a smooth step."""
    return _marks_in_time(tree, end).turns.imag


def _marks_in_time(tree: Tree, end: float) -> _Marks:
    early = np.geomspace(1e-12, 1, _SAMPLES_IN_TIME // 8)
    times = np.unique(end * np.r_[np.linspace(0, 1, _SAMPLES_IN_TIME), early])
    return _marks(tree, _Lines("t", 1j * times))


def landmarks(tree: Tree, box: Array) -> Array:
    """A point in each region between the switches of a formula, and on each of its peaks.

    The `box` has two corners, and the result a row for each point, all as (x1, x2, x3, t).
    """
    found = [_landmarks_of_product(factors, box) for factors in _terms(tree)]
    return np.unique(np.concatenate(found), axis=0)


def _terms(tree: Tree) -> list[tuple[Tree, ...]]:
    """The factors of each term. Terms are searched apart, since they need not act together."""
    if isinstance(tree, Call):
        parts = [_terms(each) for each in tree.arguments]
        if tree.function in (np.add, np.subtract, np.negative, formula.OR):
            return [term for part in parts for term in part]
        if tree.function is np.divide:
            return [(*term, tree.arguments[1]) for term in parts[0]]
        if tree.function in (np.multiply, formula.AND, np.where):
            rest = [term for part in parts[1:] for term in part]
            if len(parts[0]) * len(rest) <= _MOST_TERMS:
                return [first + second for first in parts[0] for second in rest]
    return [(tree,)]


def _landmarks_of_product(factors: tuple[Tree, ...], box: Array) -> Array:
    """Each variable is followed in turn, along lines through the points that are known so far.

    A part with several variables may depend on where the others end up, so it gets a second round.
    """
    names = [name for name in _AXES if any(name in uses(each) for each in factors)]
    names = sorted((n for n in names if np.ptp(box[:, _AXES[n]])), key=lambda name: name != "t")
    start = points = box[:1] + _ANYWHERE * np.diff(box, axis=0)
    found = [start[:0]]
    for least in (1, 2)[: len(names)]:
        for name in names:
            points = _along(name, factors, evenly_chosen(points, _MOST_LINES), box, least)
        found.append(points[(points != start).any(axis=1)])
    return np.concatenate(found)


def _along(name: str, factors: tuple[Tree, ...], points: Array, box: Array, least: int) -> Array:
    """The landmarks on the lines through these points. Parts with fewer than the `least` number of
    variables are left out, and a line without landmarks keeps its point.
    """
    axis, numbers = _AXES[name], np.arange(len(points))
    low, high = box[:, axis]
    # One sample lies beyond each end, so that a peak at the very end is a turn too.
    positions = low + (high - low) * np.arange(-1, _SAMPLES_ON_LINE + 2) / _SAMPLES_ON_LINE
    others = {
        other: points[:, _AXES[other]] if other in _AXES else np.full(len(points), _ANYWHERE)
        for other in frozenset().union(*map(uses, factors))
    }
    lines = _Lines(name, np.add.outer(numbers, 1j * positions).ravel(), others)
    switches, turns = _Marks.joined([_marks(each, lines, least) for each in factors])
    switches = switches[(switches.imag > low) & (switches.imag < high)]
    edges = np.union1d(switches, np.add.outer(switches.real, 1j * box[:, axis]))
    middles = ((edges[1:] + edges[:-1]) / 2)[np.diff(edges.real) == 0]
    places = np.r_[turns, middles]
    moved = points[places.real.astype(int)]
    moved[:, axis] = np.clip(places.imag, low, high)
    return np.unique(np.r_[moved, points[np.setdiff1d(numbers, places.real).astype(int)]], axis=0)


def _marks(tree: Tree, lines: _Lines, least: int = 1) -> _Marks:
    if not isinstance(tree, Call) or lines.variable not in tree.uses or len(tree.uses) < least:
        return _Marks(_NONE, _NONE)
    if isinstance(tree.function, Signal):  # Its argument is t itself, so there is one line.
        return _Marks(1j * tree.function.switch_times(lines.samples[-1].imag), _NONE)
    switches, turns = inner = _Marks.joined([_marks(each, lines, least) for each in tree.arguments])
    if not tree.uses <= {lines.variable, *lines.others}:
        return inner
    beside = [switches.real + 1j * np.nextafter(switches.imag, way) for way in (-np.inf, np.inf)]
    places = _merged(lines.samples, turns, switches, *beside)
    smooth = tree
    if tree.function in formula.COMPARISONS:
        smooth = Call(np.subtract, tree.arguments, tree.uses)
    own = _turning_points(partial(lines.values, smooth), places, np.r_[turns, switches])
    if tree.function in formula.STEPS:
        own = np.r_[own, _bisected(lambda at: lines.values(tree.arguments[0], at) > 0, places)]
    if (branch_of := _branch_of(tree.function)) is not None:

        def branch(at: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(branch_of(*(lines.values(a, at) for a in tree.arguments)))

        switches = np.union1d(switches, _bisected(branch, _merged(places, own)))
    return _Marks(switches, np.union1d(turns, own))


def _merged(places: Array, *more: Array) -> Array:
    """Sorted places, with a few more."""
    new = np.unique(np.concatenate(more))
    at = np.searchsorted(places, new)
    is_new = places[np.minimum(at, len(places) - 1)] != new
    return np.insert(places, at[is_new], new[is_new])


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


def _turning_points(f: Callable[[Array], Array], places: Array, known: Array) -> Array:
    """The maxima and minima of f between the places, but for those that are `known`."""
    with np.errstate(invalid="ignore"):
        slopes = np.where(np.diff(places.real) == 0, np.sign(np.diff(f(places))), 0.0)
    # Two samples that lie evenly on both sides of a peak have no slope between them.
    moves = np.flatnonzero(slopes)
    before, after = moves[:-1], moves[1:]
    is_turn = (slopes[before] * slopes[after] < 0) & (after - before <= 2)
    is_turn &= places[before].real == places[after].real
    before, after = before[is_turn], after[is_turn]
    is_new = ~np.isin(places[before + 1], known)
    low, high, sign = places[before[is_new]], places[after[is_new] + 1], slopes[before[is_new]]
    rows = np.arange(len(low))
    for _ in range(17 if len(low) else 0):  # Each round is eight times as fine, down to rounding.
        tried = np.linspace(low, high, 17, axis=1)
        best = np.clip(np.nan_to_num(sign[:, None] * f(tried)).argmax(axis=1), 1, 15)
        low, high = tried[rows, best - 1], tried[rows, best + 1]
    return (low + high) / 2


def _bisected(branch: Callable[[Array], Array], places: Array) -> Array:
    """The first place of each new branch, between samples that differ."""
    values, found, end = branch(places), [_NONE], np.abs(places.imag).max()
    first = np.flatnonzero(np.diff(places.real) == 0)
    low, high, before, after = places[first], places[first + 1], values[first], values[first + 1]
    while (differ := before != after).any():
        low, high, before, after = (each[differ] for each in (low, high, before, after))
        if len(low) > _MOST_SWITCHES:
            raise InputError(
                f"A formula switches more than {_MOST_SWITCHES:,} times by {end:g}. Give its mean "
                "over many switches, or end sooner."
            )
        middle = (low + high) / 2
        done = (middle == low) | (middle == high) | ((high - low).imag < 1e-30 * end)
        found.append(high[done & (low.imag != 0)])
        low, middle, high, before, after = (
            each[~done] for each in (low, middle, high, before, after)
        )
        between = branch(middle)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        before, after = np.concatenate([before, between]), np.concatenate([between, after])
    return np.concatenate(found)
