"""The times at which a curve has made 50% and 90% of its whole change."""

from collections.abc import Callable

import numpy as np

from ..exceptions import FracdiffError
from ..plumbing.types import Array

LEVELS = {"t50": 0.5, "t90": 0.9}

# The times are looked for up to this many steps of three decades beyond the data, either way.
_MOST_EXTENSIONS = 5
# A front that a flow carries bends the curve within a few percent of t.
_TIMES_A_DECADE = 64
# A curve has settled once it stays within this share of its change for a decade of t^α. A tail
# falls as 1/t^α or faster, so two decades later it is too small to move t90.
_SETTLED, _LATER = 1e-3, 100.0
# Times stay far enough below overflow to be multiplied further.
_LATEST = 1e250


def is_direct(shares: Array) -> bool:
    """Whether a curve stays between its ends, as nearly as t90 asks. A pulse does not."""
    return bool((np.abs(shares - 0.5) <= 1.5 - max(LEVELS.values())).all())


def time_at_rest(
    shares_at: Callable[[Array], Array], first: float, last: float, reach: float, alpha: float
) -> float:
    """A time at which a curve has its final value; NaN unless it moves directly to one.

    `shares_at` takes the last of its times for the end. That is `reach` times `last`, in t^α.
    """
    end = min(last**alpha * reach, _LATEST**alpha)
    powers = _log_grid(first**alpha, end, 4)
    found = shares_at(powers ** (1 / alpha))
    settled = powers[1 + np.flatnonzero(np.abs(np.r_[0, found[1:]] - 1) > _SETTLED)[-1]]
    if not is_direct(found) or 10 * settled > end:
        return np.nan
    return float(min(_LATER * settled, end) ** (1 / alpha))


def rough_times(fraction: Callable[[Array], Array], first: float, last: float) -> Array:
    """About when `fraction` reaches each level; NaN if it never does.

    The search starts between `first` and `last`.
    """
    found, earliest = np.full(len(LEVELS), np.nan), np.inf
    for _ in range(_MOST_EXTENSIONS + 1):
        times = _log_grid(first, last, 2)
        try:
            curve = fraction(times)
        except FracdiffError:  # As when given steps end before these times.
            break
        found = np.exp(log_times(times, curve))
        # After a burst, the curve is no lower however early.
        is_earlier, is_later = (
            (found == 0).any() and curve[0] < 0.99 * earliest,
            np.isinf(found).any(),
        )
        earliest = curve[0]
        if not (is_earlier or is_later):
            break
        first, last = first / (1e3 if is_earlier else 1), last * (1e3 if is_later else 1)
    return np.where(np.isfinite(found) & (found > 0), found, np.nan)


def grid_around(times: Array, margin: float) -> Array:
    """Times that reach the factor `margin` beyond these, of which any may be NaN."""
    if np.isnan(times).all():
        return np.empty(0)
    return _log_grid(np.nanmin(times) / margin, np.nanmax(times) * margin, _TIMES_A_DECADE)


def _log_grid(first: float, last: float, to_a_decade: int) -> Array:
    return np.geomspace(first, last, 4 + int(to_a_decade * np.log10(last / first)))


def log_times(times: Array, fraction: Array) -> Array:
    """ln t where the fraction first reaches each level: −∞ before these times, and ∞ after."""
    found = np.full(len(LEVELS), np.inf)
    for k, level in enumerate(LEVELS.values()):
        if not (reached := fraction >= level).any():
            continue
        if (after := int(reached.argmax())) == 0:
            found[k] = -np.inf
            continue
        near = slice(max(after - 2, 0), after + 2)
        if not (np.diff(fraction[near]) > 0).all() or fraction[near].max() >= 1:
            near = slice(after - 1, after + 1)
        found[k] = _interpolated(_straightened(fraction[near]), np.log(times[near]), level)
    return found


def _straightened(fraction: Array | float) -> Array:
    """ln(−ln(1 − F)), which is nearly linear in ln t both early and late."""
    return np.log(-np.log1p(-np.clip(fraction, 1e-12, 1 - 1e-12)))


def _interpolated(x: Array, y: Array, level: float) -> float:
    """The polynomial through a few points, at the level."""
    return float(np.linalg.solve(np.vander(x - _straightened(level)), y)[-1])
