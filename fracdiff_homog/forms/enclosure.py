"""Interval arithmetic for UFL's scalar operators.

A value is a pair of arrays, its lower and its upper bound. A condition is 0 or 1.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
from ufl import classes

from ..plumbing.types import Array

type Bounds = tuple[Array, Array]


def _rising(function: Callable[..., Array], *operands: Bounds) -> Bounds:
    low, high = zip(*operands)
    return function(*low), function(*high)


def _at_corners(function: Callable[..., Array], a: Bounds, b: Bounds) -> Bounds:
    """For a function that is monotonic in each operand."""
    p, q, r, s = (function(x, y) for x in a for y in b)
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def _absolute(a: Bounds) -> Bounds:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """It is monotonic on either side of 0."""
    low, high = _at_corners(np.power, base, exponent)
    at_nearest = np.power(np.clip(0.0, *base), exponent[0])
    return np.fmin(low, at_nearest), np.fmax(high, at_nearest)


def _quotient(a: Bounds, b: Bounds) -> Bounds:
    low, high = _at_corners(np.divide, a, b)
    has_pole = b[0] * b[1] < 0
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _wave(function: Callable[[Array], Array], crest: float, a: Bounds) -> Bounds:
    """Over more than half a period its bounds are too wide, so that a search goes on halving."""

    def passes(phase: float) -> Array:
        return np.floor((a[0] - phase) / (2 * np.pi)) != np.floor((a[1] - phase) / (2 * np.pi))

    ends, extreme = (function(a[0]), function(a[1])), np.where(a[1] - a[0] > np.pi, 2.0, 1.0)
    return (
        np.where(passes(crest + np.pi), -extreme, np.minimum(*ends)),
        np.where(passes(crest), extreme, np.maximum(*ends)),
    )


def _less(compare: Callable[[Array, Array], Array], a: Bounds, b: Bounds) -> Bounds:
    return 1.0 * compare(a[1], b[0]), 1.0 * compare(a[0], b[1])


def _equal(a: Bounds, b: Bounds) -> Bounds:
    """A single instant does not count."""
    return (1.0 * ((a[0] == b[1]) & (a[1] == b[0])),) * 2


def _negated(a: Bounds) -> Bounds:
    return 1 - a[1], 1 - a[0]


def _conditional(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    surely, maybe = condition[0] > 0, condition[1] > 0
    return (
        np.fmin(np.where(maybe, a[0], b[0]), np.where(surely, a[0], b[0])),
        np.fmax(np.where(maybe, a[1], b[1]), np.where(surely, a[1], b[1])),
    )


def _on_domain(function: Callable[[Array], Array], low: float, high: float, a: Bounds) -> Bounds:
    ends = function(np.clip(a[0], low, high)), function(np.clip(a[1], low, high))
    return np.minimum(*ends), np.maximum(*ends)


OPERATORS: dict[type, Callable[..., Bounds]] = {
    classes.Sum: partial(_rising, np.add),
    classes.Product: partial(_at_corners, np.multiply),
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Abs: _absolute,
    classes.MinValue: partial(_rising, np.minimum),
    classes.MaxValue: partial(_rising, np.maximum),
    classes.Conditional: _conditional,
    classes.LT: partial(_less, np.less),
    classes.LE: partial(_less, np.less_equal),
    classes.GT: lambda a, b: _less(np.less, b, a),
    classes.GE: lambda a, b: _less(np.less_equal, b, a),
    classes.EQ: _equal,
    classes.NE: lambda a, b: _negated(_equal(a, b)),
    classes.AndCondition: partial(_rising, np.minimum),
    classes.OrCondition: partial(_rising, np.maximum),
    classes.NotCondition: _negated,
    classes.Sin: partial(_wave, np.sin, np.pi / 2),
    classes.Cos: partial(_wave, np.cos, 0.0),
    classes.Tan: lambda a: _quotient(_wave(np.sin, np.pi / 2, a), _wave(np.cos, 0.0, a)),
    classes.Cosh: lambda a: _rising(np.cosh, _absolute(a)),
    classes.Atan2: partial(_at_corners, np.arctan2),
    classes.Sqrt: partial(_on_domain, np.sqrt, 0.0, np.inf),
    classes.Ln: partial(_on_domain, np.log, 0.0, np.inf),
    classes.Asin: partial(_on_domain, np.arcsin, -1.0, 1.0),
    classes.Acos: partial(_on_domain, np.arccos, -1.0, 1.0),
    classes.Exp: partial(_rising, np.exp),
    classes.Sinh: partial(_rising, np.sinh),
    classes.Tanh: partial(_rising, np.tanh),
    classes.Atan: partial(_rising, np.arctan),
    classes.Erf: lambda a: _rising(scipy.special.erf, a),
}
