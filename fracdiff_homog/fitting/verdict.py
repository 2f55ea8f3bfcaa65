"""Whether the data support α < 1: against α = 1 by an F test, and against its rivals by AIC."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from .diagnosis import Objection
from .estimate import Estimate
from .optimum import CONFIDENCE_LEVEL

# If freeing α lowers S by less than this many variances s², both fits found the same minimum.
_NO_GAIN = 1e-3
# With an AIC that is lower by this much, a rival leaves no doubt.
_CLEAR_LEAD = 10.0


class Rival(NamedTuple):
    """An ordinary explanation, fitted at α = 1."""

    name: str
    words: str
    aic: float
    """∞ if it could not be fitted."""
    variables: int


@dataclass(frozen=True)
class Verdict:
    """Whether the data support α < 1."""

    supported: bool | None
    """None if there is no verdict, because the assumptions of the test are not met."""
    p_value: float
    """That of the test against α = 1 alone."""
    text: str
    rivals: list[str] = field(default_factory=list)
    """The names of the ordinary explanations that fit as well as α < 1."""


def verdict(
    free: Estimate,
    fickian: Estimate,
    against: Sequence[Objection] = (),
    is_poor: bool = False,
    rivals: Sequence[Rival] | None = (),
    how_to_tell: Callable[[str], str] = lambda name: "",
) -> Verdict:
    """α < 1 has to beat the fit at α = 1, and each of the `rivals`.

    It says nothing if those were left out, if the free fit `is_poor`, or if a bound holds the other
    back. An objection only keeps a gain from counting as support.
    """
    p = _p_value(free, fickian)
    if rivals is None:
        return Verdict(None, p, "With rivals = false there is no verdict on α.")
    # If a rival is true and its curve is δ noises from ours, we lead by 2δt − δ² ≤ t², with
    # Student's t. So this margin, of about 3, keeps the risk at 5%. One of 2 would leave 9%.
    margin = scipy.special.stdtrit(free.optimum.squares.degrees_of_freedom, CONFIDENCE_LEVEL) ** 2
    as_good = [each for each in rivals if _lead(free, fickian, each) <= margin]
    names = [each.name for each in as_good]
    if is_poor:
        return Verdict(None, p, "The fit is poor, so there is no verdict on α.", names)
    # A bound of 0, as on a lag, is the nature of the thing, and cannot be widened.
    if held := " and ".join(v.name for v in fickian.on_bounds if fickian.values[v.name] != 0):
        text = f"There is no verdict on α, since the fit at α = 1 has {held} on a bound."
        return Verdict(None, p, f"{text} Widen that bound, or hold {held} fixed.", names)
    p_text = f"p = {p:.2g}" if p >= 1e-6 else "p < 1e-6"
    better = [each for each in as_good if _lead(free, fickian, each) < -_CLEAR_LEAD]
    if p >= 1 - CONFIDENCE_LEVEL and not better:
        text = f"The data do not support α < 1: α = 1 fits as well ({p_text})."
        return Verdict(False, p, text, names)
    if as_good:
        kinds = {"much better": better, "as well": [k for k in as_good if k not in better]}
        how = ", and ".join(f"{words} with {_listed(own)}" for words, own in kinds.items() if own)
        text = f"The data do not support α < 1: α = 1 fits {how}."
        return Verdict(False, p, " ".join([text, *map(how_to_tell, names)]).strip(), names)
    reasons = [each.clause for each in against]
    reasons += [f"{each.words} could not be fitted" for each in rivals if each.aic == math.inf]
    if reasons:
        return Verdict(None, p, f"α < 1 fits better, but that is no proof of it: {reasons[0]}.")
    also = f", even with {_listed(rivals)}" if rivals else ""
    return Verdict(True, p, f"The data support α < 1: α = 1 fits worse ({p_text}){also}.")


def _listed(rivals: Sequence[Rival]) -> str:
    *others, last = (each.words for each in rivals)
    return f"{', '.join(others)} or {last}" if others else last


def _lead(free: Estimate, fickian: Estimate, rival: Rival) -> float:
    """By how much the rival's AIC is higher. Drift makes a difference in misfit worth less.

    AIC takes S/n for the variance of the noise. With few rows that is too small, so S/(n − p) is.
    """
    for_variables = 2 * (rival.variables - len(free.values))
    squares = free.optimum.squares
    for_misfit = (rival.aic - free.aic - for_variables) * squares.degrees_of_freedom / squares.rows
    return for_misfit / _drift(free, fickian)[0] ** 2 + for_variables


def _drift(free: Estimate, fickian: Estimate) -> tuple[float, float]:
    """The widening of the order that drift affects most, and its degrees of freedom."""
    orders = np.eye(len(free.values))[[name not in fickian.values for name in free.values]]
    return max(map(free.optimum.widening, orders))


def _p_value(free: Estimate, fickian: Estimate) -> float:
    """The probability that freeing the orders α gains this much if all of them are truly 1.

    α = 1 lies on the boundary of its range. If it is the truth, half of all fits end on it and
    gain nothing, so the usual p is halved. For k orders, the mean of the F tests with k and k − 1
    degrees of freedom is an upper bound on p.
    """
    optimum = free.optimum
    gain = (fickian.optimum.minimum - optimum.minimum) / optimum.variance
    if not gain > _NO_GAIN:
        return 1.0
    (factor, freedom), orders = _drift(free, fickian), len(free.values) - len(fickian.values)
    counts = [k for k in (orders - 1, orders) if k > 0]
    return sum(float(scipy.special.fdtrc(k, freedom, gain / factor**2 / k)) for k in counts) / 2
