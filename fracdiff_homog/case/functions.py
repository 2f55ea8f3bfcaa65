"""Formulas as the numbers and functions that the Python API takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..media.state import OfState
from ..plumbing import checks
from ..plumbing.types import Array
from ..problem import Separable, Signal
from ..problem.data import one_product
from . import formula, switches
from .formula import Call, Tree, apply, uses

# Each separable term adds a start vector to the Krylov basis. With more terms than this, time
# stepping is cheaper.
_MOST_TERMS = 12

Terms = list[tuple[Tree, Tree]]
"""Pairs (g, f), which stand for Σ g(t) f(x)."""


@dataclass(frozen=True)
class OfSpace:
    """A formula as a function of points. In its tree, the coordinates are called 1, 2 and 3."""

    tree: Tree
    text: str = ""

    def __call__(self, x: Array) -> Any:
        return formula.evaluate(self.tree, dict(zip("123", x)))

    def landmarks(self, box: Array) -> Array:
        return switches.landmarks(self.tree, box)


@dataclass(frozen=True)
class OfBothScales:
    """A formula as a function of the macroscopic x and the cell's y, for a graded medium."""

    tree: Tree
    text: str

    def __call__(self, x: Array, y: Array) -> Any:
        return formula.evaluate(
            self.tree, dict(zip(("x1", "x2", "x3", "y1", "y2", "y3"), [*x, *y]))
        )


@dataclass(frozen=True)
class OfTime:
    tree: Tree

    def __call__(self, t: Array) -> Any:
        return formula.evaluate(self.tree, {"t": t})

    def switch_times(self, end: float) -> Array:
        return switches.switch_times(self.tree, end)

    def peak_times(self, end: float) -> Array:
        return switches.peak_times(self.tree, end)


@dataclass(frozen=True)
class OfSpaceAndTime:
    tree: Tree

    def __call__(self, x: Array, t: float) -> Any:
        return formula.evaluate(self.tree, dict(zip("123", x), t=t))

    def switch_times(self, end: float) -> Array:
        return switches.switch_times(self.tree, end)

    def landmarks(self, box: Array) -> Array:
        return switches.landmarks(self.tree, box)


@dataclass(frozen=True)
class Matrix:
    """A matrix whose entries are numbers or functions, as one function of the points."""

    rows: list[list[Any]]
    text: str

    def __call__(self, *points: Array) -> list[list[Any]]:
        return [
            [entry(*points) if callable(entry) else entry for entry in row] for row in self.rows
        ]


def tree_of(value: Any, variables: Mapping[str, Tree], name: str) -> Tree:
    """The tree of a value in a case, which is a number or a formula in quotes."""
    if isinstance(value, str):
        return formula.parse(value, variables, name)
    return checks.number(f"{name}, unless a formula in quotes,", value)


def cell_variables(dim: int) -> dict[str, str]:
    """The names y1, y2, … of the cell's coordinates, for `formula.parse`."""
    return {f"y{i}": i for i in "123"[:dim]}


def place_variables(dim: int) -> dict[str, str]:
    """The names of x in a medium's formula. A bare y or z could be mistaken for the cell's y."""
    return {"x": "1"} | {f"x{i}": i for i in "123"[:dim]}


def graded_variables(of_domain: int, of_cell: int) -> dict[str, str]:
    """The names of x and y in a graded medium's formula, given the two dimensions."""
    places = {name: f"x{i}" for name, i in place_variables(of_domain).items()}
    return places | {name: name for name in cell_variables(of_cell)}


def letters(value: Any, name: str) -> set[str]:
    """The variables x1 … x3 and y1 … y3 that occur in a coefficient."""
    if isinstance(value, list):
        rows = [row if isinstance(row, list) else [row] for row in value]
        entries = [entry for row in rows for entry in row if not isinstance(entry, list)]
        return set().union(*(letters(entry, name) for entry in entries))
    return set(uses(tree_of(value, graded_variables(3, 3), name)))


def coefficient(value: Any, variables: dict[str, str], name: str, kind: type = OfSpace) -> Any:
    """A number, a function of the variables, or a matrix of them."""
    if not isinstance(value, list):
        tree = tree_of(value, variables, name)
        return tree if isinstance(tree, float) else kind(tree, value)
    if not all(
        isinstance(row, list) and not any(isinstance(e, list) for e in row) for row in value
    ):
        raise InputError(f"{name} has the wrong shape. Write a matrix by rows: [[2, 0], [0, 1]].")
    rows = [[coefficient(entry, variables, name, kind) for entry in row] for row in value]
    return Matrix(rows, str(value)) if any(callable(e) for row in rows for e in row) else rows


def of_domain(
    value: Any,
    dim: int,
    name: str,
    signals: Mapping[str, Signal] | None = None,
    may_use_u: bool = False,
) -> Any:
    """A datum in the domain. Given the case's `signals`, it may use them and t.

    It becomes a number, a function of x, a `Separable`, or failing that a function of (x, t) or
    of (x, t, u).
    """
    variables: dict[str, Tree] = {f"x{i}": i for i in "123"[:dim]}
    variables |= zip("xyz"[:dim], "123")
    if signals is not None:
        variables |= {"t": "t"} | {key: apply(signal, "t") for key, signal in signals.items()}
    tree = tree_of(value, variables | ({"u": "u"} if may_use_u else {}), name)
    if "u" in uses(tree):
        return OfState(
            lambda x, t, u: formula.evaluate(tree, dict(zip("123", x), t=t, u=u)),
            uses_t="t" in uses(tree),
            text=value,
            switch_times=partial(switches.switch_times, tree),
            landmarks=partial(switches.landmarks, tree),
        )
    if "t" not in uses(tree):
        return tree if isinstance(tree, float) else OfSpace(tree, value)
    if (terms := separate(tree)) is None:
        return OfSpaceAndTime(tree)
    return Separable((_of_time(g), OfSpace(f) if uses(f) else f) for g, f in terms)


def with_one_factor(value: Any, dim: int, name: str, signals: Mapping[str, Signal]) -> Any:
    """A datum whose numbers go with its f(x), if it is g(t) f(x). So 2 g and 3 g share their g."""
    if (product := one_product(datum := of_domain(value, dim, name, signals))) is None:
        return datum
    g, f = product
    scale, tree = _without_scale(g.tree) if isinstance(g, OfTime) else (1.0, None)
    f = OfSpace(apply(np.multiply, scale, f.tree)) if callable(f) else scale * f
    return Separable([(g if tree is None else _of_time(tree), f)])


def _without_scale(tree: Tree) -> tuple[float, Tree]:
    if isinstance(tree, Call) and tree.function is np.negative:
        scale, rest = _without_scale(tree.arguments[0])
        return -scale, rest
    if isinstance(tree, Call) and tree.function is np.multiply:
        for number, other in (tree.arguments, tree.arguments[::-1]):
            if isinstance(number, float):
                scale, rest = _without_scale(other)
                return number * scale, rest
    return 1.0, tree


def _of_time(tree: Tree) -> Any:
    if isinstance(tree, Call):
        return tree.function if isinstance(tree.function, Signal) else OfTime(tree)
    return OfTime(tree) if uses(tree) else tree


def separate(tree: Tree) -> Terms | None:
    """Write a tree as Σ g(t) f(x), by expanding sums, products and `where`.

    None if it does not separate, or if that takes too many terms.
    """
    if "t" not in uses(tree):
        return [(1.0, tree)]
    if uses(tree) == {"t"}:
        return [(tree, 1.0)]
    assert isinstance(tree, Call)
    parts: list[Terms] = []
    for argument in tree.arguments:
        if (part := separate(argument)) is None:
            return None
        parts.append(part)
    merged: dict[Tree, Tree] = {}
    for g, f in _combine(tree, parts):
        merged[g] = apply(np.add, merged[g], f) if g in merged else f
    return list(merged.items()) if 0 < len(merged) <= _MOST_TERMS else None


def _combine(call: Call, parts: list[Terms]) -> Terms:
    """The terms of a call, from those of its arguments. Empty if it does not separate."""
    function, first, last = call.function, parts[0], parts[-1]
    if function in (np.positive, np.negative):
        return [(g, apply(function, f)) for g, f in first]
    if function in (np.add, np.subtract):
        return first + [(g, apply(function, 0.0, f)) for g, f in last]
    if (
        function is np.multiply
        or (function is np.divide and len(last) == 1)
        or (function is formula.AND and len(first) == len(last) == 1)
    ):
        return [
            (_product(function, g, h), _product(function, f, k)) for g, f in first for h, k in last
        ]
    if function is np.where and len(first) == 1:
        # The condition is a(t) b(x). The first branch applies where both hold. The second applies
        # where b fails, and also where b holds but a fails.
        a, b = first[0]
        terms = []
        for g, f in parts[1]:
            terms.append((apply(np.where, a, g, 0.0), apply(np.where, b, f, 0.0)))
        for g, f in last:
            terms.append((g, apply(np.where, b, 0.0, f)))
            terms.append((apply(np.where, a, 0.0, g), apply(np.where, b, f, 0.0)))
        nonzero = [term for term in terms if not any(map(_is_zero, term))]
        return nonzero or [(1.0, 0.0)]
    return []


def _product(function: Any, a: Tree, b: Tree) -> Tree:
    """Apply a product-like function. Factors of 1 are dropped, so that equal g compare equal."""
    if function is np.multiply and 1.0 in (a, b):
        return b if a == 1.0 else a
    return apply(function, a, b)


def _is_zero(tree: Tree) -> bool:
    if isinstance(tree, Call) and tree.function is np.where:
        condition, yes, no = tree.arguments
        branches = (yes, no) if uses(condition) else (yes if condition else no,)
        return all(map(_is_zero, branches))
    return tree == 0.0
