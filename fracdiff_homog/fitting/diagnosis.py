"""Warnings about a fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..plumbing.types import Array
from .estimate import Estimate
from .measurement import FittedData

# Two parameters whose correlation is above this are reported as standing in for each other.
_STRONG_CORRELATION = 0.95
# A weaker autocorrelation of the residuals hardly shows to the eye.
_LEAST_AUTOCORRELATION = 0.3
_NORMAL_QUANTILE_99 = 2.33
# Runs that are over this share of the data's own spread are taken for a misfit, and not for drift.
_LARGEST_DRIFT = 0.1


def parameter_warnings(estimate: Estimate) -> Iterator[str]:
    """A warning for each parameter that is on its bound, or that the data do not determine."""
    if not estimate.settled:
        yield (
            "The fit did not settle: it kept finding better values. Start from these, narrow the "
            "bounds, or vary fewer parameters."
        )
    for variable in estimate.optimum.squares.variables:
        name, found = variable.name, estimate.parameters[variable.name]
        low, high = found.interval
        if math.isinf(found.stderr) or not any(found.closed):
            yield (
                f"The data do not determine {name}, which may be anything from {low:.3g} to "
                f"{high:.3g}: {_why_undetermined(estimate, name)}, or add data of another kind."
            )
        elif variable in estimate.on_bounds:
            side = "lower" if found.value == variable.lower else "upper"
            advice = "If it can lie beyond, widen the bounds."
            if found.value == variable.physical_limit:
                advice = "That is ordinary diffusion, and the model's physical limit."
            yield (
                f"{name} is on its {side} bound of {found.value:g}, so go by its interval, not "
                f"its standard error. {advice}"
            )
        elif variable.logarithmic and not all(found.closed):
            side, open_end = ("upper", high) if found.closed[0] else ("lower", low)
            yield (
                f"The data set no {side} limit on {name}: its interval ends at "
                f"{open_end:.3g} only because the search does."
            )


def _why_undetermined(estimate: Estimate, name: str) -> str:
    correlated = [
        other
        for other, correlation in estimate.correlations[name].items()
        if other != name and abs(correlation) > _STRONG_CORRELATION
    ]
    if correlated:
        return f"it cannot be told apart from {' and '.join(correlated)}. Hold one of them fixed"
    return "the fit hardly depends on it. Hold it fixed"


@dataclass(frozen=True)
class Objection:
    """A reason why the intervals and the F test may mislead."""

    clause: str
    """The reason in a few words, to end the sentence of a `Verdict`."""
    warning: str


def objections(
    sets: Sequence[FittedData], accuracy: float, alpha_and_more: bool
) -> list[Objection]:
    """The assumptions of the statistics that this fit does not meet, the gravest first.

    `accuracy` is that of the solves. `alpha_and_more` says that α varies beside other parameters.
    """
    found = []
    times = np.concatenate([fitted.data.times for fitted in sets])
    if alpha_and_more and len(np.unique(times[times > 0])) == 1:
        warning = (
            "All data are of one age, which fixes only κ t^α: α and κ cannot be told apart, "
            "but for details of a profile's shape. Add another age, or hold α fixed."
        )
        found.append(Objection("the data are of one age", warning))

    noise = np.linalg.norm(np.concatenate([fitted.residuals for fitted in sets]))
    signal = np.linalg.norm(np.concatenate([fitted.about_mean(fitted.value) for fitted in sets]))
    if noise < accuracy * signal:
        warning = (
            f"The data are met to {noise / signal:.1g}, closer than accuracy = "
            f"{accuracy:g} vouches for the model. Lower accuracy before you trust "
            "intervals this narrow."
        )
        found.append(Objection("the gain may be the mesh's error", warning))
    elif (r := autocorrelation(series := residual_series(sets))) is not None:
        # Drift is rough: its steps from row to row do not come in runs.
        is_smooth = autocorrelation([np.diff(each) for each in series if len(each) > 1]) is not None
        if is_smooth or noise > _LARGEST_DRIFT * signal:
            warning = (
                f"Neighbouring residuals are correlated (r = {r:.2f}), in runs too "
                f"{'smooth' if is_smooth else 'large'} for noise that drifts: the model misses "
                "something. The intervals are widened as for drift, but take the model to be right."
            )
            found.append(Objection("the model misses something", warning))
    return found


def residual_series(sets: Sequence[FittedData]) -> list[Array]:
    """The residuals of each curve or profile, in order along it."""
    return [fitted.residuals[rows] for fitted in sets for rows in fitted.data.series()]


def autocorrelation(series: Sequence[Array]) -> float | None:
    """The lag-1 autocorrelation of the residuals; None unless it is strong and significant at 1%.

    For independent noise it is nearly normal, with the standard deviation 1 / √(number of pairs).
    """
    pairs = sum(len(residuals) - 1 for residuals in series)
    total = sum(residuals @ residuals for residuals in series)
    if pairs == 0 or total == 0:
        return None
    r = float(sum(residuals[1:] @ residuals[:-1] for residuals in series) / total)
    return r if r > max(_LEAST_AUTOCORRELATION, _NORMAL_QUANTILE_99 / np.sqrt(pairs)) else None
