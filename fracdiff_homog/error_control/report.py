"""What the user sees of the errors: the error bar, and a warning for each part that is large."""

from collections.abc import Mapping

import numpy as np

from ..fields.curves import Kind
from ..fields.errorbar import ErrorBar
from ..plumbing.types import Array
from . import tuning
from .reference import ReferenceSolver, SampledOutputs


def error_bar(
    parts: Mapping[str, Array], reference: ReferenceSolver, final_change: float | None
) -> ErrorBar:
    """At all the save times, from parts that add up to the whole."""
    whole = np.sum(list(parts.values()), axis=0)
    of_mass, *of_others = map(reference.at_save_times, whole)
    curves = {output.name: error for output, error in zip(reference.outputs[1:], of_others)}
    if final_change is not None:
        curves = {"fraction": of_mass / abs(final_change)} | curves
    return ErrorBar(
        {name: reference.at_save_times(part[0]) for name, part in parts.items()}, curves
    )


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
