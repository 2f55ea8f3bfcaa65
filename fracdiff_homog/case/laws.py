"""Formulas of the medium that use u, t or tau, as the laws that the Python API takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..media.state import OfState
from ..plumbing.types import Array
from ..problem import Signal
from . import formula, functions, switches
from .formula import Call, Tree, apply, uses

STATE = frozenset(["u", "t", "tau"])
_PLACES = ("x1", "x2", "x3", "y1", "y2", "y3")


@dataclass(frozen=True)
class Clock:
    """What the case says of time."""

    signals: Mapping[str, Signal]
    eta: float | None

    def parse(self, text: Any, places: Mapping[str, Tree], name: str) -> Tree:
        """It may use u, t, tau and the signals. A parameter called tau keeps its name."""
        names: dict[str, Tree] = {**places, "u": "u", "t": "t"}
        if "tau" not in formula.parameters_of(text):
            names["tau"] = "tau"
        names |= {key: apply(signal, "t") for key, signal in self.signals.items()}
        if "tau" in uses(tree := functions.tree_of(text, names, name)) and self.eta is None:
            raise InputError(f"{name} uses tau = t/eta mod 1. Give the period eta in [medium].")
        return tree

    def without_tau(self, tree: Tree) -> Tree:
        if isinstance(tree, Call):
            return apply(tree.function, *map(self.without_tau, tree.arguments))
        if tree == "tau" and self.eta is not None:
            return apply(np.mod, apply(np.divide, "t", self.eta), 1.0)
        return tree


@dataclass(frozen=True)
class KappaFormula:
    """A formula for κ, or a matrix of them, as a flat list of trees."""

    entries: list[Tree]
    is_matrix: bool
    text: str

    @classmethod
    def read(cls, given: Any, places: Mapping[str, Tree], clock: Clock) -> "KappaFormula":
        is_matrix = isinstance(given, list)
        if is_matrix and not all(isinstance(row, list) and len(row) == len(given) for row in given):
            raise InputError("kappa has the wrong shape. Write a matrix by rows: [[2, 0], [0, 1]].")
        entries = [entry for row in given for entry in row] if is_matrix else [given]
        trees = [clock.parse(entry, places, "kappa") for entry in entries]
        return cls(trees, is_matrix, str(given))

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*map(uses, self.entries))

    @property
    def is_pulsing(self) -> bool:
        """Whether it is a function of y and tau, and of nothing else."""
        return "tau" in self.variables and {each[0] for each in self.variables - {"tau"}} == {"y"}

    def factorised(self) -> "tuple[KappaFormula, Tree] | None":
        """(k, g), if it is k(x, y) g(u, t). A cell that changes with tau is no such product."""
        if "tau" in self.variables and self.variables & set(_PLACES[3:]):
            return None
        if (found := _common_factor(self.entries)) is None:
            return None
        text = f"the part in {'y' if 'y' in ''.join(self.variables) else 'x'} of {self.text}"
        return KappaFormula(found[0], self.is_matrix, text), found[1]

    def of_places(self, letters: str) -> Any:
        """As a constant, or as a function of x, of y, or of both."""
        function = _OfArguments(self, tuple(letters))
        return function if self.variables else function()

    def pulsing(self) -> Any:
        return _OfArguments(self, ("y", "tau"))

    def of_state(self, letters: str, clock: Clock) -> OfState:
        """As a function of those points, t and u."""
        whole = KappaFormula([*map(clock.without_tau, self.entries)], self.is_matrix, self.text)
        return OfState(
            _OfArguments(whole, (*letters, "t", "u")),
            "t" in whole.variables,
            "u" in whole.variables,
            self.text,
            lambda end: np.concatenate([switches.switch_times(e, end) for e in whole.entries]),
            whole.landmarks,
        )

    def landmarks(self, box: Array) -> Array:
        return np.concatenate([switches.landmarks(entry, box) for entry in self.entries])


@dataclass(frozen=True)
class _OfArguments:
    """A formula as a function of these arguments, of which x and y are points."""

    kappa: KappaFormula
    arguments: tuple[str, ...]

    @property
    def text(self) -> str:
        return self.kappa.text

    def landmarks(self, box: Array) -> Array:
        return self.kappa.landmarks(box)

    def __call__(self, *given: Array) -> Any:
        values: dict[str, Any] = {}
        for name, value in zip(self.arguments, given):
            is_point = name in ("x", "y")
            values |= (
                {f"{name}{i}": row for i, row in enumerate(value, 1)} if is_point else {name: value}
            )
        found = [formula.evaluate(entry, values) for entry in self.kappa.entries]
        if not self.kappa.is_matrix:
            return found[0]
        size = round(len(found) ** 0.5)
        return [found[row * size : (row + 1) * size] for row in range(size)]


def law_from(tree: Tree, text: str, clock: Clock) -> OfState:
    """A function of t and u."""
    return KappaFormula([tree], False, text).of_state("", clock)


def _factors(tree: Tree) -> tuple[Tree, Tree] | None:
    """(k, g) with tree = k(x, y) g(u, t), if products, quotients and powers show that."""
    if not uses(tree) & STATE:
        return (
            (tree, 1.0) if uses(tree) or not tree else (apply(np.abs, tree), apply(np.sign, tree))
        )
    if uses(tree) <= STATE and not (isinstance(tree, Call) and tree.function in _PRODUCTS):
        return 1.0, tree
    assert isinstance(tree, Call)
    function, arguments = tree.function, tree.arguments
    if function in (np.add, np.subtract, np.where):
        condition = arguments[:-2]
        found = _common_factor(list(arguments[-2:]))
        if found is None or any(uses(each) & STATE for each in condition):
            return None
        return apply(function, *condition, *found[0]), found[1]
    if function is np.exp and (split := _summands(arguments[0])):
        return apply(np.exp, split[0]), apply(np.exp, split[1])
    parts = [_factors(argument) for argument in arguments]
    if (first := parts[0]) is None or (last := parts[-1]) is None:
        return None
    if function in _PRODUCTS:
        return _product(function, first[0], last[0]), _product(function, first[1], last[1])
    if function in (np.negative, np.positive):
        return first[0], apply(function, first[1])
    if function is np.sqrt or (function is np.power and not uses(arguments[1])):
        k, g = (apply(function, each, *arguments[1:]) for each in first)
        return k, g
    return None


_PRODUCTS = (np.multiply, np.divide)


def _product(function: Any, a: Tree, b: Tree) -> Tree:
    """Without factors of 1, so that equal factors compare equal."""
    if b == 1.0:
        return a
    return b if a == 1.0 and function is np.multiply else apply(function, a, b)


def _summands(tree: Tree) -> tuple[Tree, Tree] | None:
    """(a, b) with tree = a(x, y) + b(u, t)."""
    if not uses(tree) & STATE:
        return tree, 0.0
    if uses(tree) <= STATE:
        return 0.0, tree
    if not (isinstance(tree, Call) and tree.function in (np.add, np.subtract)):
        return None
    first, last = map(_summands, tree.arguments)
    if first is None or last is None:
        return None
    return apply(tree.function, first[0], last[0]), apply(tree.function, first[1], last[1])


def _common_factor(trees: list[Tree]) -> tuple[list[Tree], Tree] | None:
    """The k of each, if all that are not 0 have one g."""
    parts = [part for tree in trees if (part := _factors(tree)) is not None]
    nonzero = [g for k, g in parts if k != 0.0]
    if len(parts) < len(trees) or not nonzero:
        return None
    signs = [_sign_between(g, nonzero[0]) if k != 0.0 else 1.0 for k, g in parts]
    if 0.0 in signs:
        return None
    return [_product(np.multiply, k, sign) for (k, _), sign in zip(parts, signs)], nonzero[0]


def _sign_between(g: Tree, other: Tree) -> float:
    """±1 if g is ± the other, as for an entry of a matrix that is negative; otherwise 0."""
    if g == other:
        return 1.0
    return -1.0 if g in (apply(np.multiply, -1.0, other), apply(np.negative, other)) else 0.0
