"""An estimate of κ* and its uncertainty, from two tensors that enclose it."""

import numpy as np

from ...plumbing.types import Array

type TensorEstimate = tuple[Array, Array]
"""The estimate, and the absolute uncertainty of each of its entries."""


def middle(lower: Array, upper: Array) -> TensorEstimate:
    """The middle of two bounds, lower ≤ κ* ≤ upper as quadratic forms."""
    return (lower + upper) / 2, entrywise(np.diag(upper - lower) / 2)


def entrywise(widths: Array) -> Array:
    """The uncertainty √(w_i w_j) of each entry ij, from the uncertainties w_i of the diagonal."""
    roots = np.sqrt(np.abs(widths))
    # If w_i = 0, as in a blocked direction, row i is certain even where w_j is NaN.
    return np.where(np.outer(roots != 0, roots != 0), np.outer(roots, roots), 0.0)


def unknown(tensor: Array) -> TensorEstimate:
    """The tensor with an uncertainty of NaN, except that a blocked direction is certain."""
    return tensor.copy(), entrywise(np.where(np.diag(tensor) == 0, 0.0, np.nan))


def of_bounds(
    tensor: Array, lower: Array | None, upper: Array | None, mirror: bool
) -> TensorEstimate:
    """The estimate that needs no further solve: the middle, if both bounds were computed."""
    found = unknown(tensor) if lower is None or upper is None else middle(lower, upper)
    return with_known_entries(found, tensor, mirror)


def with_known_entries(found: TensorEstimate, tensor: Array, mirror: bool) -> TensorEstimate:
    """Set to NaN what `tensor` lacks, and with mirrored sides set to 0 what is off the diagonal."""
    zero = mirror & ~np.eye(len(tensor), dtype=bool)
    estimate, uncertainty = (
        np.where(np.isnan(tensor), np.nan, np.where(zero, 0.0, part)) for part in found
    )
    return estimate, uncertainty
