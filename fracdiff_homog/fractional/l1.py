"""The weights of the L1 scheme (Lin and Xu, 2007), for 0 < α ≤ 1 on any grid.

With u linear between the nodes, τ_j = t_j − t_(j−1) and Δu_j = u(t_j) − u(t_(j−1)),

    ∂^α u(t_n) = Δu_n / σ_n + Σ_(j<n) w_nj Δu_j.

On uniform steps σ w_nj = b_(n−j), with b_j = (j+1)^(1−α) − j^(1−α).

With decay at the rate λ, the derivative is the kernel e^(−λt) t^(−α)/Γ(1−α) convolved with u′ + λu.
That sum is then what is taken as constant on each step, and Δu_j is its integral over the step.
So the scheme is exact both for a steady state and for pure decay.
"""

import math

import numpy as np
import scipy

from ..plumbing.types import Array


class Steps:
    """What the scheme needs of each step. A step n, counted from 0, solves

    z_new = `survival`[n] z_old + `shifts`[n] (right-hand side − memory).
    """

    def __init__(self, alpha: float, nodes: Array, decay: float = 0.0) -> None:
        widths = np.diff(nodes)
        if np.ptp(widths) <= 8 * np.finfo(float).eps * nodes[-1]:  # So that they share one σ.
            widths[:] = nodes[-1] / len(widths)
        self._decay = decay
        self.survival = np.exp(-decay * widths)
        """The share of what was held at the start of each step that has not decayed by its end."""
        self._kept = mean_survival(decay * widths)
        """The same share of what is added evenly during the step."""
        if decay and alpha < 1:
            own_weights = (
                decay ** (alpha - 1) * scipy.special.gammainc(1 - alpha, decay * widths) / widths
            )
            self.shifts = self._kept / own_weights
        else:
            self.shifts = self._kept * math.gamma(2 - alpha) * widths**alpha

    def increment(self, n: int, new: Array, old: Array) -> Array:
        """Δz for the history: what the step has added, before any of it decayed."""
        return (new - self.survival[n] * old) / self._kept[n]

    def lost(self, values: Array) -> Array:
        """λ ∫ z from 0 to each node, for z with a row for each node."""
        if not self._decay:  # z need not even be known at all the nodes.
            return np.zeros_like(values)
        added = (values[1:] - self.survival[:, None] * values[:-1]) / self._kept[:, None]
        return np.r_[0 * values[:1], np.cumsum(added - np.diff(values, axis=0), axis=0)]


def shifts(alpha: float, nodes: Array) -> Array:
    """σ_n = Γ(2−α) τ_n^α for n = 1 … N."""
    return Steps(alpha, nodes).shifts


def weights(alpha: float, gap: Array, width: Array, decay: float = 0.0) -> Array:
    """w_nj = ((g + τ_j)^(1−α) − g^(1−α)) / (Γ(2−α) τ_j), with the gap g = t_n − t_j > 0.

    The plain difference cancels when τ_j ≪ g, as it does on graded steps; this form does not.
    """
    if decay and alpha < 1:
        return decay**alpha * _mean_tempered_kernel(alpha, decay * gap, decay * width)
    rise = np.expm1((1 - alpha) * np.log1p(width / gap))
    return gap ** (1 - alpha) * (rise / width) / math.gamma(2 - alpha)


def _mean_tempered_kernel(alpha: float, start: Array, width: Array) -> Array:
    """The mean of e^(−x) x^(−α)/Γ(1−α) from `start` over `width`.

    It is a difference of incomplete gamma functions. Where that would cancel, the kernel hardly
    changes, and a Gauss rule is exact.
    """
    a, end = 1 - alpha, start + width
    lower = scipy.special.gammainc(a, end) - scipy.special.gammainc(a, start)
    upper = scipy.special.gammaincc(a, start) - scipy.special.gammaincc(a, end)
    difference = np.where(scipy.special.gammainc(a, end) < 0.5, lower, upper) / width
    points, shares = np.polynomial.legendre.leggauss(5)
    x = start[:, None] + np.outer(width, (1 + points) / 2)
    gauss = (np.exp(-x) * x**-alpha) @ shares / (2 * math.gamma(a))
    return np.where(width < 0.1 * np.minimum(start, 1.0), gauss, difference)


def mean_survival(x: Array) -> Array:
    """(1 − e^(−x)) / x: the mean of e^(−s) over 0 ≤ s ≤ x."""
    x = np.maximum(x, 1e-300)
    return -np.expm1(-x) / x


def memory_matrix(alpha: float, nodes: Array, decay: float = 0.0) -> Array:
    """All w_nj with j < n, for the steps between `nodes`: a strictly lower triangular matrix."""
    steps = len(nodes) - 1
    n, j = np.tril_indices(steps, -1)
    matrix = np.zeros((steps, steps))
    matrix[n, j] = weights(alpha, nodes[n + 1] - nodes[j + 1], np.diff(nodes)[j], decay)
    return matrix


def caputo(alpha: float, nodes: Array, values: Array) -> Array:
    """∂^α, at nodes[1:], of the piecewise linear function with these rows of values."""
    matrix = memory_matrix(alpha, nodes) + np.diag(1 / shifts(alpha, nodes))
    return matrix @ np.diff(values, axis=0)
