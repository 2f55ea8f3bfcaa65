"""What the user sees of the errors: the error bar, and a warning for each part that is large."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..fields.curves import MASS, Kind
from ..fields.errorbar import ErrorBar
from ..plumbing.types import Array
from . import tuning
from .reference import ReferenceSolver, SampledOutputs

# A body counts as empty below this share of the largest amount, since no assay sees what is left.
_EMPTY = 1e-4
# A curve swings round 0 if it reaches this share of its height on the other side, which the
# undershoot at a front does not.
_SWING = 0.2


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
    limit = tuning.LARGE if promised is None else promised
    shares = notable(error, sampled, reference, limit)
    if promised is None:
        shares[[output.kind is Kind.RATE for output in reference.outputs]] = 0.0
    if not shares.any():
        return None
    row = 0 if shares[0].any() else shares.max(axis=1).argmax()
    what = f"the curve {reference.outputs[row].name} of the {subject}"
    if row == 0:
        what = f"the mass of the {subject} or its change since t = 0"
    time = reference.times[shares[row].argmax()]
    return f"{what} may be off by {percent(shares[row].max())} at t = {time:.4g}"


def notable(
    error: Array, sampled: SampledOutputs, reference: ReferenceSolver, limit: float
) -> Array:
    """The relative errors that are above `limit`, and 0 for the others.

    A curve that crosses 0 or has gone to 0 is off by 100% for the slightest error. So the error
    must also be above the limit beside what the curve has been.
    """
    kinds = np.array([output.kind for output in reference.outputs])
    is_rate, is_amount = kinds == Kind.RATE, (kinds == Kind.LOSS) | (kinds == Kind.GAIN)
    values, now = sampled.values, np.abs(sampled.values)
    highest, moved = np.maximum.accumulate(now, axis=1), np.maximum.accumulate(sampled.moved)
    swings = np.minimum(values.max(axis=1), -values.min(axis=1)) > _SWING * highest[:, -1]
    scale = np.maximum(sampled.size, np.where((is_amount | swings)[:, None], highest, now))
    # The mass is a difference of what was given and taken back. It also stands for its change since
    # t = 0, which is at most what has moved.
    held = np.max([scale[0], *(highest - now)[is_amount]], axis=0)
    scale[0] = np.maximum(sampled.size[0], np.minimum(held, moved))
    # Much passes through a thin membrane too, but there the flow has not stopped.
    largest = np.max([moved, *highest[is_amount]], axis=0)
    flow = now[is_rate].max(axis=0, initial=0.0) * reference.times
    is_empty = (held < _EMPTY * largest) & (flow < tuning.CANCELLED * largest)
    left = np.maximum(held[is_empty] / largest[is_empty], tuning.ROUNDING)
    scale[np.ix_(~is_amount, is_empty)] *= _EMPTY / left
    is_large = replace(sampled, size=scale).relative(error) > limit
    return np.where(is_large, sampled.relative(error), 0.0)


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100% or more"
