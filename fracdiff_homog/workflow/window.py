"""The window: the part of the domain on which U1 is written when there is no fine mesh."""

import numpy as np

from ..equations.scales import elements_a_period, whole_cells
from ..plumbing.types import Array, Cells
from ..problem import Box, Problem
from ..problem.data import is_closed
from .plan import OutputOptions

# By dimension: about how many elements the default window has along a side, and in a period.
_SIZE = {1: (2048, 32), 2: (256, 32), 3: (40, 10)}


def window_for(problem: Problem, output: OutputOptions) -> tuple[Array, Cells]:
    """The window's corners and its numbers of cells.

    By default it touches an open side, since that is where u changes first.
    """
    side, least = _SIZE[problem.domain.dim]
    per_period = np.minimum(elements_a_period(problem.medium, least), side)
    lengths, window = problem.medium.period.lengths(problem.period), output.window
    if window is None:
        low, high = problem.domain.bounds
        width = np.minimum(side // per_period * lengths, high - low)
        corner = low + np.floor((high - low - width) / 2 / lengths) * lengths
        if (found := _most_active_side(problem)) is not None:
            axis, end = found
            corner[axis] = high[axis] - width[axis] if end else low[axis]
        window = np.array([corner, corner + width])
    return window, output.window_cells or whole_cells(np.ptp(window, axis=0) / lengths * per_period)


def _most_active_side(problem: Problem) -> tuple[int, int] | None:
    """An open side as (axis, end 0 or 1), preferably one whose value differs from u(0)."""
    if not isinstance(problem.domain, Box):
        return None
    conditions = [problem.condition_on(name) for name in problem.domain.side_names]
    opened = [k for k, condition in enumerate(conditions) if not is_closed(condition)]
    jumping = [k for k in opened if conditions[k].value != problem.initial]
    return divmod((jumping or opened)[0], 2) if opened else None
