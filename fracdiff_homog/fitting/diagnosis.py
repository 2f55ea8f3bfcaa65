"""What a fit does not show: its doubts in words, and whether α < 1 has earned its place."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..plumbing.types import Array
from .estimate import Estimate
from .measurement import FittedData
from .optimum import LEVEL

_TIED = 0.95


def parameter_warnings(estimate: Estimate) -> Iterator[str]:
    """A sentence for each parameter that is on its bound, or that the data leave open."""
    if not estimate.settled:
        yield (
            "The fit did not settle: it kept finding better values. Start from these, narrow the "
            "bounds, or vary fewer parameters."
        )
    for variable in estimate.optimum.squares.variables:
        name, found = variable.name, estimate.parameters[variable.name]
        if math.isinf(found.stderr) or not any(found.closed):
            others = {k: abs(r) for k, r in estimate.correlations[name].items() if k != name}
            if tied := " and ".join(other for other, r in others.items() if r > _TIED):
                cause = f"it cannot be told apart from {tied}. Hold one of them fixed"
            else:
                cause = "the fit hardly depends on it. Hold it fixed"
            low, high = found.interval
            yield (
                f"The data do not determine {name}, which may be anything from {low:.3g} to "
                f"{high:.3g}: {cause}, or add data of another kind."
            )
        elif found.value in (variable.lower, variable.upper):
            side = "lower" if found.value == variable.lower else "upper"
            yield (
                f"{name} is on its {side} bound of {found.value:g}, so go by its interval, not "
                "its standard error. If it can lie beyond, widen the bounds."
            )
        elif variable.logarithmic and not all(found.closed):
            side, end = ("upper", 1) if found.closed[0] else ("lower", 0)
            yield (
                f"The data set no {side} limit on {name}: its interval ends at "
                f"{found.interval[end]:.3g} only because the search does."
            )


def objections(sets: Sequence[FittedData], accuracy: float, alpha_and_more: bool) -> dict[str, str]:
    """Why the intervals and the test may mislead: in short → as a warning.

    `accuracy` is the model's, and `alpha_and_more` whether α varies beside other parameters.
    """
    found, times = {}, np.concatenate([fitted.data.times for fitted in sets])
    if alpha_and_more and len(np.unique(times[times > 0])) == 1:
        found["the data are of one age"] = (
            "All data are of one age, which fixes only κ t^α: α and κ cannot be told apart, "
            "but for details of a profile's shape. Add another age, or hold α fixed."
        )
    misfits = [(fitted.data.values - fitted.value) / fitted.data.sigma for fitted in sets]
    swings = [_swing(fitted.value, fitted.data.sigma) for fitted in sets]
    scatter, swing = (np.linalg.norm(np.concatenate(parts)) for parts in (misfits, swings))
    series = [misfit[k] for misfit, fitted in zip(misfits, sets) for k in fitted.data.series()]
    if scatter < accuracy * swing:
        found["the gain may be the mesh's error"] = (
            f"The data are met to {scatter / swing:.1g}, closer than accuracy = "
            f"{accuracy:g} vouches for the model. Lower accuracy before you trust "
            "intervals this narrow."
        )
    elif (r := autocorrelation(series)) is not None:
        found["the residuals come in runs, which the test does not allow for"] = (
            f"Neighbouring residuals are correlated (r = {r:.2f}): the model misses something, "
            "or the noise drifts. Standard errors, intervals and bands are too narrow, by a "
            f"factor of {np.sqrt((1 + r) / (1 - r)):.2g} or more."
        )
    return found


def _swing(curve: Array, sigma: Array) -> Array:
    return (curve - np.average(curve, weights=(sigma.min() / sigma) ** 2)) / sigma


def autocorrelation(series: Sequence[Array]) -> float | None:
    """The correlation of neighbouring residuals, if it is both strong and beyond chance (1%)."""
    pairs = sum(len(residuals) - 1 for residuals in series)
    total = sum(residuals @ residuals for residuals in series)
    if pairs == 0 or total == 0:
        return None
    r = float(sum(residuals[1:] @ residuals[:-1] for residuals in series) / total)
    return r if r > max(0.3, 2.33 / np.sqrt(pairs)) else None


@dataclass(frozen=True)
class Verdict:
    """Whether the data support α < 1."""

    supported: bool | None
    """None if the test does not apply."""
    p_value: float
    text: str


def verdict(free: Estimate, fickian: Estimate, objection: str | None = None) -> Verdict:
    """The F test of α = 1, unless there is an `objection` to it.

    α = 1 is the edge of what α can be. If it is the truth, half of all fits end on it and gain
    nothing, so the usual p is halved. For several orders, the same mixture bounds p from above.
    """
    orders, freedom = len(free.values) - len(fickian.values), free.optimum.squares.freedom
    gain = (fickian.optimum.least - free.optimum.least) / free.optimum.variance
    p = 1.0
    if gain > 1e-3:
        p = sum(float(scipy.special.fdtrc(k, freedom, gain / k)) for k in {orders, orders - 1} if k)
        p /= 2
    chance = f"p = {p:.2g}" if p >= 1e-6 else "p < 1e-6"
    if p >= 1 - LEVEL:
        return Verdict(False, p, f"The data do not support α < 1: α = 1 fits as well ({chance}).")
    if objection is not None:
        return Verdict(None, p, f"α < 1 fits better, but that is no proof of it: {objection}.")
    return Verdict(True, p, f"The data support α < 1: α = 1 fits worse ({chance}).")
