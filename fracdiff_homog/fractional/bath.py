"""A stirred bath that is known to its bodies only through their response to a step in it.

With that response U(t) of the amount that has left them, and A(t) for a bath that stays as it
began, the bath's change ρ solves a Volterra equation:

    ∫ (V + Q (t − τ) − U(t − τ)) dρ(τ) = A(t) − Q (r0 − fresh) t − what samples have taken.

ρ is piecewise linear on times that are even in ln t, and Richardson's extrapolation follows.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ..plumbing.types import Array

type Table = Callable[[Array], Array]
"""From times, a row for each."""

_TIMES_A_DECADE = 16
# The grid starts this many decades before the first time. An error there fades as 1/t.
_EARLIER_DECADES = 3


def log_grid(first: float, last: float) -> Array:
    """Times that reach well before the `first`. They lie on one lattice, whatever the ends."""
    low, high = _TIMES_A_DECADE * np.log10([first, last])
    steps = np.arange(np.floor(low) - _EARLIER_DECADES * _TIMES_A_DECADE, np.ceil(high) + 3)
    return 10 ** (steps / _TIMES_A_DECADE)


def in_log_time(times: Array, rows: Array) -> "scipy.interpolate.BSpline":
    """A spline in ln t."""
    return scipy.interpolate.make_interp_spline(np.log(times), rows, 5, check_finite=False)


def bath_responses(
    grid: Array,
    held: Array,
    stepped: Array,
    volume: float,
    flush: float,
    excess: float,
    extrapolate: bool = True,
) -> Array:
    """For the bath's own course, and for a unit that is added at t = 0: ρ, its integral in time,
    and what it adds to each amount. The shape is (times, 2, 2 + amounts).

    On the `grid`, `held` is A, and `stepped` has the response of each amount to a unit step, with
    U first. The bath starts at `excess` above its fresh value.
    """
    spline, start = in_log_time(grid, np.c_[held, stepped]), np.log(grid[0])

    def table(t: Array) -> Array:
        """Before the grid all is taken to be linear in t."""
        return spline(np.maximum(np.log(t), start)) * np.minimum(t / grid[0], 1)[..., None]

    def solved(times: Array) -> Array:
        means = _means_over_steps(times, lambda t: np.c_[np.ones(len(t)), t, table(t)[:, 1:]])
        kernel = volume * means[..., 0] + flush * means[..., 1] - means[..., 2]
        of_jump = np.c_[np.ones(len(times)), times, table(times)[:, 1:]] / volume
        loads = np.c_[
            table(times)[:, 0] - flush * excess * times, of_jump[:, 2] - flush * of_jump[:, 1]
        ]
        changes = scipy.linalg.solve_triangular(kernel, loads, lower=True)
        return np.einsum("nik,ij->njk", means, changes) + of_jump[:, None] * [[0], [1]]

    finer = solved(np.geomspace(grid[0], grid[-1], 2 * len(grid) - 1))[::2]
    return finer + (finer - solved(grid)) / 3 if extrapolate else finer


def _means_over_steps(times: Array, kernel: Table) -> Array:
    """Entry (n, i) is the mean of kernel(t_n − τ) over the step that ends at t_i."""
    widths, (rows, columns) = np.diff(times, prepend=0.0), np.tril_indices(len(times), -1)
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    lags = times[rows] - times[columns]
    below = np.mean([kernel(lags + place * widths[columns]) for place in gauss], axis=0)
    means = np.zeros((len(times), len(times), below.shape[1]))
    means[rows, columns] = below
    # On the last step the kernel has a root of the lag, which a cubic map smooths.
    x, w = scipy.special.roots_sh_legendre(8)
    last = sum(3 * weight * place**2 * kernel(place**3 * widths) for place, weight in zip(x, w))
    means[np.diag_indices(len(times))] = last
    return means
