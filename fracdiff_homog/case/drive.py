"""`drive` in the formulas of a case with [frequency]: the datum that oscillates."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..problem import DRIVE, Dirichlet, Flux, Inflow, Problem, Separable, Signal, Transfer
from . import formula
from .functions import OfSpace, OfTime

MARKER = Signal([0.0, 3.0], [0.0, 3.0])
"""It stands for `drive` while a formula is taken apart. Its values show how that depends on it."""


def with_drive(problem: Problem) -> Problem:
    """Each product g(drive) f(x) keeps its part that is proportional to `DRIVE`."""
    boundary = {
        side: replace(each, value=_driven(each.value))
        if isinstance(each, Dirichlet | Flux | Transfer | Inflow)
        else each
        for side, each in problem.boundary.items()
    }
    return replace(problem, source=_driven(problem.source), boundary=boundary)


def _driven(datum: Any) -> Any:
    if not isinstance(datum, Separable):
        return datum
    return Separable(_term(g, f) for g, f in datum.terms)


def _term(g: Any, f: Any) -> tuple[Any, Any]:
    if not (g is MARKER or (isinstance(g, OfTime) and _uses_marker_alone(g.tree))):
        return g, f
    slopes = np.diff(g(np.arange(4.0)))
    if not np.allclose(slopes, slopes[0], rtol=1e-9, atol=0):
        raise InputError('A spectrum is linear, so a datum must be too, as in "2 * drive".')
    slope = float(slopes[0])
    return DRIVE, OfSpace(formula.apply(np.multiply, slope, f.tree)) if callable(f) else slope * f


def _uses_marker_alone(tree: formula.Tree) -> bool:
    if isinstance(tree, formula.Call):
        return tree.function is MARKER or all(map(_uses_marker_alone, tree.arguments))
    return tree != "t"
