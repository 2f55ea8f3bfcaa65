"""Formulas: parsed into a small tree of NumPy calls, and never passed to `eval`."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, Self

import numpy as np
import scipy

from ..exceptions import InputError
from ..plumbing import checks, limits


@dataclass(frozen=True)
class Call:
    """A function applied to subtrees. `uses` has the variables that occur in them."""

    function: Callable[..., Any]
    arguments: tuple["Tree", ...]
    uses: frozenset[str]


Tree = float | str | Call
"""A parsed formula: a number, the name of a variable, or a call."""


class Text(str):
    """A string from a case file. It carries the case's `parameters`, for use in a formula."""

    parameters: Mapping[str, float]

    def __new__(cls, text: str, parameters: Mapping[str, float] | None = None) -> Self:
        self = super().__new__(cls, text)
        self.parameters = parameters or {}
        return self


def parameters_of(text: str) -> Mapping[str, float]:
    return text.parameters if isinstance(text, Text) else {}


def _as_float(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a logical function give 0.0 or 1.0, so that its result can be used in arithmetic."""
    return lambda *arguments: function(*arguments).astype(float)


def _scipy_special(name: str) -> Callable[..., Any]:
    """A function of `scipy.special`, which is imported only when a formula calls it."""

    def function(x: Any) -> Any:
        return getattr(scipy.special, name)(x)

    return function


def minimum(*values: Any) -> Any:
    return reduce(np.minimum, values)


def maximum(*values: Any) -> Any:
    return reduce(np.maximum, values)


AND, OR, _NOT = map(_as_float, (np.logical_and, np.logical_or, np.logical_not))
_CONSTANTS = {"pi": math.pi, "e": math.e}
_PLAIN = "sin cos tan sinh cosh tanh exp expm1 log log10 log2 log1p sqrt cbrt abs sign floor ceil"
_INVERSES = "arcsin arccos arctan arcsinh arccosh arctanh asin acos atan asinh acosh atanh"
# Each function, with the fewest and the most arguments that it takes.
_NOT_ALLOWED = {
    "t": " It cannot vary in time.",
    "u": " It cannot depend on u. For a side that does, give a transfer, or use solve_form.",
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    **{name: (getattr(np, name), 1, 1) for name in f"{_PLAIN} {_INVERSES}".split()},
    **{name: (getattr(np, name), 2, 2) for name in ("atan2", "arctan2", "hypot", "mod", "pow")},
    **{name: (_scipy_special(name), 1, 1) for name in ("erf", "erfc", "gamma")},
    **dict.fromkeys(("min", "minimum"), (minimum, 2, 99)),
    **dict.fromkeys(("max", "maximum"), (maximum, 2, 99)),
    "ln": (np.log, 1, 1),
    "where": (np.where, 3, 3),
}
STEPS = frozenset(_FUNCTIONS[name][0] for name in ("tanh", "arctan", "erf", "erfc", "exp"))
"""Smooth steps are made of these, and are steepest where the argument is 0."""
BUILT_IN = frozenset([*_CONSTANTS, *_FUNCTIONS])
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: _NOT,
    ast.And: AND,
    ast.Or: OR,
    ast.Lt: _as_float(np.less),
    ast.LtE: _as_float(np.less_equal),
    ast.Gt: _as_float(np.greater),
    ast.GtE: _as_float(np.greater_equal),
    ast.Eq: _as_float(np.equal),
    ast.NotEq: _as_float(np.not_equal),
}
COMPARISONS = tuple(f for kind, f in _OPERATORS.items() if issubclass(kind, ast.cmpop))

# Typographic signs in formulas that are pasted from a paper, and what each stands for.
_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∗∙", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\ufeff\u00ad", "")
    | {"π": " pi ", "√": " sqrt ", "≤": "<=", "≥": ">=", "≠": "!=", "^": "**"}
)
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def uses(tree: Tree) -> frozenset[str]:
    """The variables that occur in a tree."""
    if isinstance(tree, Call):
        return tree.uses
    return frozenset([tree] if isinstance(tree, str) else [])


def apply(function: Callable[..., Any], *arguments: Tree) -> Tree:
    """The tree of a call. If it has no variables, it is evaluated to a number at once."""
    call = Call(function, arguments, frozenset().union(*map(uses, arguments)))
    with np.errstate(all="ignore"):
        return call if call.uses else float(evaluate(call, {}))


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if isinstance(tree, Call):
        return tree.function(*[evaluate(argument, values) for argument in tree.arguments])
    return values[tree] if isinstance(tree, str) else tree


def parse(text: str, variables: Mapping[str, Tree], name: str) -> Tree:
    """Parse a formula, which messages call `name`.

    `variables` maps each name that the user may write to the variable or the signal that it
    stands for.
    """
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"{name} is {len(text):,} characters long, past the limit of "
            f"{limits.FORMULA_LENGTH:,}. Give it as a function in Python."
        )
    return _Parser(text, variables, name).tree()


def constant(text: str, name: str) -> float:
    """The value of a formula without variables, such as "1/8"."""
    return float(evaluate(parse(text, {}, name), {}))


@lru_cache(maxsize=1024)  # A fit reads its case again for each solve.
def normalised(text: str) -> str:
    """A formula in Python's syntax, with its typographic signs and superscripts replaced."""
    text = _SUPERSCRIPTS.sub(lambda power: f"**({power[0]})", text)
    # Unicode normalisation would turn "1½" into 11/2. As "1 (1/2)" it is refused instead.
    text = re.sub("[¼-¾⅐-⅞]", lambda fraction: f" ({fraction[0]})", text)
    text = unicodedata.normalize("NFKC", text).translate(_PASTED)
    # In Python, & and | bind more tightly than comparisons. As `and` and `or` they bind less
    # tightly, so that x > 0 & x < 1 means what it seems to.
    text = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", text))
    return " ".join(text.split())


@lru_cache(maxsize=256)
def _syntax_tree(plain: str) -> ast.expr:
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(plain, mode="eval").body


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, Tree], name: str) -> None:
        self._text, self._variables, self._name = text, variables, name
        self._plain = normalised(text)
        self._constants = {**parameters_of(text), **_CONSTANTS}

    def tree(self) -> Tree:
        if "#" in self._plain:
            raise self._refusal("has a #. Put comments outside the quotes")
        try:
            return self._convert(_syntax_tree(self._plain), 0)
        except InputError:
            raise
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            cause = str(getattr(error, "msg", error)).split(". Perhaps")[0]
            if "too many nested" in cause:
                raise self._too_deep() from None
            raise self._refusal(f"cannot be read ({cause}). {self._hint()}") from None

    def _refusal(self, reason: str) -> InputError:
        stop = "" if reason.endswith((".", "?")) else "."
        return InputError(f"{self._name} = {checks.brief(self._text)} {reason}{stop}")

    def _too_deep(self) -> InputError:
        return self._refusal(
            f"is nested too deeply: the limit is {limits.FORMULA_DEPTH} operations, or 200 "
            "brackets, inside one another. Group a long sum in brackets, or use Python"
        )

    def _hint(self) -> str:
        if re.search(r"\d,\d", self._plain):
            return "If that is a decimal comma, write a point: 0.5, not 0,5"
        return "Write each product with *, as in 2*pi*x1, and close each bracket"

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > limits.FORMULA_DEPTH:
            raise self._too_deep()
        tree = self._dispatch(node, lambda child: self._convert(child, depth + 1))
        if isinstance(tree, float) and not math.isfinite(tree):
            raise self._refusal("has a part that is not finite: too large, or undefined")
        return tree

    def _dispatch(self, node: ast.expr, convert: Callable[[ast.expr], Tree]) -> Tree:
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return float(value) if value < 1e308 else math.inf
            case ast.Name(name):
                return self._variable(name)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], convert(left), convert(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], convert(operand))
            case ast.BoolOp(op, operands):
                return _joined(_OPERATORS[type(op)], [convert(operand) for operand in operands])
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                sides = [convert(side) for side in (left, *others)]
                tests = zip(ops, sides, sides[1:])
                return _joined(AND, [apply(_OPERATORS[type(op)], a, b) for op, a, b in tests])
            case ast.Call(ast.Name(name), arguments, []):
                return apply(self._function(name, len(arguments)), *map(convert, arguments))
            case ast.Call(ast.Attribute(ast.Name(module))) | ast.Attribute(ast.Name(module)):
                raise self._refusal(f"has '{module}.', which formulas lack. Write sin, not np.sin")
            case ast.Call(ast.Constant() | ast.BinOp()):
                raise self._refusal(f"lacks an operator before a bracket. {self._hint()}")
            case ast.Tuple():
                raise self._refusal("has a stray comma. If it is a decimal comma, write a point")
        raise self._refusal(
            "has something that formulas lack. They have numbers, + - * / ** ^ %, comparisons, "
            "& |, where(c, a, b) and functions such as sin"
        )

    def _variable(self, name: str) -> Tree:
        if name in self._variables:
            return self._variables[name]
        if name in self._constants:
            return self._constants[name]
        known = [*self._variables, *self._constants]
        if name in _FUNCTIONS:
            raise self._refusal(f"has the function {name} without an argument. Write {name}(…)")
        hint = _NOT_ALLOWED.get(name) or checks.suggestion(name, known)
        advice = f"It may use {', '.join(known)}.{hint}"
        raise self._refusal(f"has the unknown name {checks.brief(name)}. {advice}")

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        if name in self._variables or name in self._constants:
            raise self._refusal(f"has {name}(…). Write a product with *, as in {name}*(…)")
        if name not in _FUNCTIONS:
            hint = checks.suggestion(name, _FUNCTIONS) or " Use sin, exp, where and the like"
            raise self._refusal(f"has the unknown function {checks.brief(name)}.{hint}")
        function, fewest, most = _FUNCTIONS[name]
        if not fewest <= count <= most:
            comma = f". {self._hint()}" if count > most and re.search(r"\d,\d", self._plain) else ""
            raise self._refusal(f"gives {name} {count} arguments, and it takes {fewest}{comma}")
        return function


def _joined(function: Callable[..., Any], trees: list[Tree]) -> Tree:
    """Combine trees with a binary function, as a balanced tree so that a long chain is not deep."""
    if len(trees) == 1:
        return trees[0]
    half = len(trees) // 2
    return apply(function, _joined(function, trees[:half]), _joined(function, trees[half:]))
