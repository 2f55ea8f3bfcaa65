"""What the user sees of the errors: the error bar, and a warning for each part that is large."""

from collections.abc import Mapping

import numpy as np

from ..fields.curves import MASS, Kind
from ..fields.errorbar import ErrorBar
from ..plumbing.types import Array
from . import tuning
from .reference import ReferenceSolver, SampledOutputs


def error_bar(
    parts: Mapping[str, Array], reference: ReferenceSolver, final_change: float | None
) -> ErrorBar:
    """At all the save times, from parts that add up to the whole."""

    def by_name(errors: Array) -> dict[str, Array]:
        names = (output.name for output in reference.outputs)
        curves = dict(zip(names, map(reference.at_save_times, errors)))
        if final_change is None:
            return curves
        return {"fraction": curves[MASS.name] / abs(final_change)} | curves

    by_cause = {cause: by_name(part) for cause, part in parts.items()}
    curves = by_name(np.sum(list(parts.values()), axis=0))
    del curves[MASS.name]
    of_mass = {cause: errors[MASS.name] for cause, errors in by_cause.items()}
    return ErrorBar(of_mass, curves, by_cause=by_cause)


def how_far_off(
    error: Array,
    sampled: SampledOutputs,
    reference: ReferenceSolver,
    subject: str,
    promised: float | None = None,
) -> str | None:
    """In words, if an error is large: which curve of the `subject` it spoils, how much, and when.

    Large is above the `promised` accuracy, if there is one. Only that covers the rates.
    """
    shares, limit = sampled.relative(error), tuning.LARGE if promised is None else promised
    if promised is None:
        shares[[output.kind is Kind.RATE for output in reference.outputs]] = 0.0
    if not shares.max() > limit:
        return None
    row = 0 if shares[0].max() > limit else shares.max(axis=1).argmax()
    what = f"the curve {reference.outputs[row].name} of the {subject}"
    if row == 0:
        what = f"the mass of the {subject} or its change since t = 0"
    time = reference.times[shares[row].argmax()]
    return f"{what} may be off by {percent(shares[row].max())} at t = {time:.4g}"


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100% or more"
