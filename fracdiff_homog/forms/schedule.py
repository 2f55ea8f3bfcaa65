"""The times at which the data of a form switch or peak, so that no step passes over a pulse."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ..fractional.inputs import Input, turning_points
from ..meshes.ufl_functions import UflFunction
from ..plumbing.types import Array
from .moving import peak_times
from .parts import Parts, plain
from .update import Observed


def landmarks(
    forms: Sequence[ufl.Form], unknowns: Sequence[Any], t: Any, samples: Observed, end: float
) -> Array:
    """Those of what depends on `t` or is set by `update`, but not on the `unknowns`. Collective."""
    parts = Parts(unknowns[0].function_space.mesh, unknowns, t, samples.constants)
    found, seen, by_measure = [samples.stops], set[Any](), defaultdict(list)
    for form in forms:
        for integral in expand_derivatives(form).integrals():
            for part in _functions_of_time(plain(integral.integrand()), parts, seen):
                found.append(_as_input(part, t).landmarks(end))
            measure = integral.integral_type(), integral.subdomain_id(), str(integral.metadata())
            by_measure[measure].append(integral)
    tables = {constant: (samples.times, values) for constant, values in samples.constants.items()}
    series = [
        each for table in samples.constants.values() for each in table.reshape(len(table), -1).T
    ]
    edges = np.unique(np.r_[0, end, *(turning_points(samples.times, each) for each in series)])
    found += [peak_times(integrals, parts, tables, edges) for integrals in by_measure.values()]
    return np.concatenate(found)


def _functions_of_time(node: Any, parts: Parts, seen: set[Any]) -> Iterator[Any]:
    """The largest parts that depend on t alone; and each comparison and smooth step in them, which
    finds a pulse of any length, even if its two ends are in different terms.
    """
    if node in seen or node is parts.t or "t" not in parts.kinds(node):
        return
    seen.add(node)
    if parts.kinds(node) != {"t"} or _has_indices(node):
        for operand in node.ufl_operands:
            yield from _functions_of_time(operand, parts, seen)
        return
    if not isinstance(node, classes.Condition):
        yield node
    for each in unique_pre_traversal(node):
        if isinstance(each, classes.Tanh | classes.Erf | classes.Atan):
            each = ufl.gt(each.ufl_operands[0], 0)
        if isinstance(each, classes.LT | classes.LE | classes.GT | classes.GE):
            yield ufl.conditional(each, 1.0, 0.0)


def _has_indices(node: Any) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape or node.ufl_free_indices)


def _as_input(expression: Any, t: Any) -> Input:
    function = UflFunction("The form", expression, np.empty((2, 0)), time=t)

    def values(times: Array) -> Array:
        with np.errstate(all="ignore"):
            found = function.at(np.empty((0, times.size)), times.ravel())
        return np.where(np.isfinite(found), found, 0.0).reshape(times.shape)

    return Input(values)
