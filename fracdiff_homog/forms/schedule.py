"""The times at which the data of a form switch or peak, so that no step passes over a pulse."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from ..fractional.inputs import Input
from ..meshes.ufl_functions import UflFunction
from ..plumbing.types import Array


def landmarks(forms: Sequence[ufl.Form], t: Any, end: float) -> Array:
    """Those of each part of the forms that depends on the Constant `t` alone."""
    found, seen = [np.empty(0)], set[Any]()
    for form in forms:
        for integral in expand_derivatives(form).integrals():
            for part in _functions_of_time(integral.integrand(), t, seen):
                found.append(_as_input(part, t).landmarks(end))
    return np.concatenate(found)


def _functions_of_time(node: Any, t: Any, seen: set[Any]) -> Iterator[Any]:
    """The largest such parts; and each comparison in them, which finds a pulse of any length."""
    terminals = extract_type(node, classes.Terminal)
    if node in seen or node is t or not any(each is t for each in terminals):
        return
    seen.add(node)
    if not all(isinstance(each, _UNIFORM) for each in terminals) or _has_indices(node):
        for operand in node.ufl_operands:
            yield from _functions_of_time(operand, t, seen)
        return
    if not isinstance(node, classes.Condition):
        yield node
    for each in unique_pre_traversal(node):
        if isinstance(each, classes.LT | classes.LE | classes.GT | classes.GE):
            yield ufl.conditional(each, 1.0, 0.0)


_UNIFORM = (classes.ConstantValue, classes.Constant, classes.MultiIndex, classes.Label)


def _has_indices(node: Any) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape or node.ufl_free_indices)


def _as_input(expression: Any, t: Any) -> Input:
    function = UflFunction("The form", expression, np.empty((2, 0)), time=t)

    def values(times: Array) -> Array:
        with np.errstate(all="ignore"):
            found = function.at(np.empty((0, times.size)), times.ravel())
        return np.where(np.isfinite(found), found, 0.0).reshape(times.shape)

    return Input(values)
