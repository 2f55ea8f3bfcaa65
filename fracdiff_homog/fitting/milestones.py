"""The times at which a fraction reaches 50% and 90%."""

from collections.abc import Callable

import numpy as np

from ..exceptions import FracdiffError
from ..plumbing.types import Array

LEVELS = {"t50": 0.5, "t90": 0.9}

# The times are looked for up to this many steps of three decades beyond the data, either way.
_MOST_EXTENSIONS = 5
# A front that a flow carries bends the curve within a few percent of t.
_TIMES_A_DECADE = 64


def rough_times(fraction: Callable[[Array], Array], first: float, last: float) -> Array:
    """About when `fraction` reaches each level; NaN if it never does.

    The search starts between `first` and `last`.
    """
    found = np.full(len(LEVELS), np.nan)
    for _ in range(_MOST_EXTENSIONS + 1):
        times = _log_grid(first, last, 2)
        try:
            found = np.exp(log_times(times, fraction(times)))
        except FracdiffError:  # As when given steps end before these times.
            break
        is_earlier, is_later = (found == 0).any(), np.isinf(found).any()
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
