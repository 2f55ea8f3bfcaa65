"""An estimate of κ* and its uncertainty, from two tensors that enclose it."""

import numpy as np

from ...plumbing.types import Array

type Estimate = tuple[Array, Array]
"""The estimate, and the absolute uncertainty of each of its entries."""


def middle(lower: Array, upper: Array) -> Estimate:
    """If lower ≤ κ* ≤ upper as quadratic forms, with half-widths w_i on the diagonal, then entry
    ij of κ* is within √(w_i w_j) of the middle."""
    return (lower + upper) / 2, spread(np.diag(upper - lower) / 2)


def spread(widths: Array) -> Array:
    """The uncertainty of every entry, from that of the diagonal."""
    roots = np.sqrt(np.abs(widths))
    # What is certain along one axis, as a blocked direction is, stays so beside an unknown one.
    return np.where(np.outer(roots != 0, roots != 0), np.outer(roots, roots), 0.0)


def unknown(tensor: Array) -> Estimate:
    """Only a blocked direction is certain."""
    return tensor.copy(), spread(np.where(np.diag(tensor) == 0, 0.0, np.nan))


def of_bounds(tensor: Array, lower: Array | None, upper: Array | None, mirror: bool) -> Estimate:
    """What the schemes that were asked for tell, with no further work."""
    found = unknown(tensor) if lower is None or upper is None else middle(lower, upper)
    return with_known_entries(found, tensor, mirror)


def with_known_entries(found: Estimate, tensor: Array, mirror: bool) -> Estimate:
    """Mirrors leave nothing off the diagonal, and what was not computed stays NaN."""
    zero = mirror & ~np.eye(len(tensor), dtype=bool)
    estimate, uncertainty = (
        np.where(np.isnan(tensor), np.nan, np.where(zero, 0.0, part)) for part in found
    )
    return estimate, uncertainty
