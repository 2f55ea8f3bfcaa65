"""The weights of the L1 scheme (Lin and Xu, 2007), for 0 < α ≤ 1 on any grid.

With u linear between the nodes, τ_j = t_j − t_(j−1) and Δu_j = u(t_j) − u(t_(j−1)),

    ∂^α u(t_n) = Δu_n / σ_n + Σ_(j<n) w_nj Δu_j.

On uniform steps σ w_nj = b_(n−j), with b_j = (j+1)^(1−α) − j^(1−α).
"""

import math

import numpy as np

from ..plumbing.types import Array


def shifts(alpha: float, nodes: Array) -> Array:
    """σ_n = Γ(2−α) τ_n^α for n = 1 … N. Steps that are uniform up to rounding get one value."""
    widths = np.diff(nodes)
    if np.ptp(widths) <= 8 * np.finfo(float).eps * nodes[-1]:
        widths[:] = nodes[-1] / len(widths)
    return math.gamma(2 - alpha) * widths**alpha


def weights(alpha: float, gap: Array, width: Array) -> Array:
    """w_nj = ((g + τ_j)^(1−α) − g^(1−α)) / (Γ(2−α) τ_j), with the gap g = t_n − t_j > 0.

    The plain difference cancels when τ_j ≪ g, as it does on graded steps; this form does not.
    """
    rise = np.expm1((1 - alpha) * np.log1p(width / gap))
    return gap ** (1 - alpha) * (rise / width) / math.gamma(2 - alpha)


def mean_decay(x: Array) -> Array:
    """(1 − e^(−x)) / x: the mean of e^(−s) over 0 ≤ s ≤ x."""
    x = np.maximum(x, 1e-300)
    return -np.expm1(-x) / x


def memory_matrix(alpha: float, nodes: Array) -> Array:
    """All w_nj with j < n, for the steps between `nodes`: a strictly lower triangular matrix."""
    steps = len(nodes) - 1
    n, j = np.tril_indices(steps, -1)
    matrix = np.zeros((steps, steps))
    matrix[n, j] = weights(alpha, nodes[n + 1] - nodes[j + 1], np.diff(nodes)[j])
    return matrix


def caputo(alpha: float, nodes: Array, values: Array) -> Array:
    """∂^α, at nodes[1:], of the piecewise linear function with these rows of values."""
    matrix = memory_matrix(alpha, nodes) + np.diag(1 / shifts(alpha, nodes))
    return matrix @ np.diff(values, axis=0)
