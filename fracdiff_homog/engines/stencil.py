"""Amounts and their rates at the save times, from the amounts at the ends of time steps."""

from dataclasses import dataclass

import numpy as np

from ..fractional.grid import interpolation
from ..plumbing.types import Array

# Within the first steps u is too far from a parabola, and a rate is the slope of its step.
_FIRST_STEPS = 8


@dataclass(frozen=True)
class TimeStencil:
    """The value and the derivative at each save time, from three of the `nodes`."""

    nodes: Array
    which: Array
    values: Array
    slopes: Array
    """These three have a row for each time."""

    @classmethod
    def of(cls, nodes: Array, times: Array) -> "TimeStencil":
        """Values are linear between the nodes. Slopes are those of a parabola through three."""
        after, theta = interpolation(nodes, times)
        which = np.maximum(after[:, None] - np.arange(3), 0)
        values = np.column_stack([theta, 1 - theta, 0 * theta]) * (times > 0)[:, None]
        a, b, c = nodes[which].T
        with np.errstate(divide="ignore", invalid="ignore"):
            last, before = np.outer(1 / (a - b), [1, -1, 0]), np.outer(1 / (b - c), [0, 1, -1])
            bend = (last - before) * ((2 * times - a - b) / (a - c))[:, None]
        slopes = last + np.where(after[:, None] > _FIRST_STEPS, bend, 0.0)
        slopes[which == 0] = 0.0  # Nothing has left yet, whatever the projection of a holds.
        slopes[times == 0] = np.nan
        return cls(nodes, which, values, slopes)

    def combined(self, at_nodes: Array) -> tuple[Array, Array]:
        """The values and the derivatives of some columns. A NaN of weight 0 does no harm."""
        weights = np.array([self.values, self.slopes])[..., None]
        values, slopes = np.where(weights == 0, 0.0, weights * at_nodes[self.which]).sum(axis=2)
        return values, slopes
