"""The convolution of an input g with any kernel k that is smooth in log τ, and its derivative:

    ∫₀ᵗ k(τ) g(t − τ) dτ.

The quadrature depends on g and the times alone, so it is built once and serves every mode and α.
The kernel is needed only on a fixed grid of lags τ. A delay never enters a Laplace transform.

Over the last piece of g, of length δ, the kernel is singular. There g(t) is subtracted, and added
back times ∫₀^δ k, which the caller knows. Further back, neighbouring pieces are paired into
a tree, and each time uses only the largest groups that lie their own length away. So a table of N
rows costs O(N) once, and then O(log N) for each time.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..plumbing.types import Array
from .inputs import ORDER, POINTS, TO_LEGENDRE, WEIGHTS, Pieces

# The last piece is cut into panels that halve toward τ = 0. What is left out after so many is of
# the relative size 2⁻³⁶.
_HALVINGS = 36
# From a polynomial's Legendre coefficients, along the last axis, to those of its derivative.
_DERIVATIVE = np.pad(legendre.legder(np.eye(ORDER)).T, ((0, 0), (0, 1)))


class Convolution:
    """For some of the times that end pieces. With K the kernel at `lags`, and G = ∫₀^δ k,

    the convolution is  `weights` @ K + G `value`,  and its rate  `rate_weights` @ K + G `slope`.
    """

    def __init__(self, tree: "PieceTree", times: Array) -> None:
        self._tree, self._pieces, self._times = tree, tree.pieces, times
        self._last = self._pieces.ending_at(times)
        self.last_lengths = times - self._pieces.edges[self._last]
        """δ for each time."""
        of_last = self._pieces.coefficients[self._last]
        slopes = of_last @ _DERIVATIVE * (2 / self.last_lengths[:, None])
        self.value, self.slope = of_last.sum(axis=1), slopes.sum(axis=1)
        """g and g′ just before each time."""
        # The kernel is a polynomial on each panel of lags from top/2 to top.
        count = int(np.ceil(np.log2(times[-1] / self.last_lengths.min()))) + _HALVINGS + 1
        self._tops = times[-1] * 0.5 ** np.arange(count)
        self.lags = np.outer(self._tops, (3 + POINTS) / 4).ravel()

        rows, lags, lengths = _halving_panels(self.last_lengths * 0.5**_HALVINGS, self.last_lengths)
        near = legendre.legvander(1 - 2 * lags / self.last_lengths[rows], ORDER - 1) - 1
        changes = [lengths * np.einsum("nk,nk->n", near, each[rows]) for each in (of_last, slopes)]
        moments, rate_moments = self._moments(rows, lags, *changes)

        # Further back the rate is ∫ k′ (g − c) + c k(t), with c the value at the start of the last
        # piece. So g is never differentiated there, and may jump or have a pole.
        c = of_last @ (-1.0) ** np.arange(ORDER)
        rows, lags, lengths, amounts = map(np.concatenate, zip(*self._earlier_points()))
        earlier, differences = self._moments(rows, lags, amounts, amounts - c[rows] * lengths)
        rate_moments += differences @ _DERIVATIVE.T * (4 / self._tops[:, None])
        rate_moments += self._moments(np.arange(len(times)), times, c)[0]
        self.weights = ((moments + earlier) @ TO_LEGENDRE.T).reshape(len(times), -1)
        self.rate_weights = (rate_moments @ TO_LEGENDRE.T).reshape(len(times), -1)

    def _earlier_points(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Quadrature points before the last piece: the row of their time, their lag, and their
        weights for 1 and for g.
        """
        times, starts = self._times, self._pieces.edges[self._last]
        rows, groups = np.arange(len(times)), np.zeros(len(times), dtype=int)
        for depth, level in enumerate(self._tree.levels):
            if depth:
                rows, groups = rows.repeat(2), (2 * groups[:, None] + [0, 1]).ravel()
                rows, groups = rows[groups < len(level.low)], groups[groups < len(level.low)]
            before = level.low[groups] < starts[rows]
            rows, groups = rows[before], groups[before]
            high, widths = level.high[groups], level.high[groups] - level.low[groups]
            gaps = times[rows] - high
            far = gaps >= widths
            lags = gaps[far, None] + widths[far, None] * (1 - POINTS) / 2
            lengths = widths[far, None] * WEIGHTS / 2
            yield (
                rows[far].repeat(ORDER),
                lags.ravel(),
                lengths.ravel(),
                level.amounts[groups[far]].ravel(),
            )
            rows, groups, gaps, widths = rows[~far], groups[~far], gaps[~far], widths[~far]
        # Single pieces that are too near for one Gauss rule.
        which, lags, lengths = _halving_panels(gaps, gaps + widths)
        local = 1 - 2 * (lags - gaps[which]) / widths[which]
        g = legendre.legval(local, self._pieces.coefficients[groups[which]].T, tensor=False)
        yield rows[which], lags, lengths, lengths * g

    def _moments(self, rows: Array, lags: Array, *weights: Array) -> Array:
        """For each set of weights, their sums against the Legendre polynomials of each panel of
        lags: of shape (times, panels, ORDER).
        """
        count = len(self._tops)
        panels = np.clip(np.floor(np.log2(self._tops[0] / lags)).astype(int), 0, count - 1)
        polynomials = legendre.legvander(4 * lags / self._tops[panels] - 3, ORDER - 1).T
        bins, size = rows * count + panels, len(self._times) * count
        sums = [[np.bincount(bins, each * p, size) for p in polynomials] for each in weights]
        return np.moveaxis(np.array(sums, dtype=float), 1, 2).reshape(
            len(weights), -1, count, ORDER
        )


@dataclass(frozen=True)
class _Groups:
    """Intervals of time, with weights at their Gauss points that integrate g times a polynomial."""

    low: Array
    high: Array
    amounts: Array

    def in_pairs(self) -> "_Groups":
        parent = np.arange(len(self.low)) // 2
        low, high = self.low[::2], np.append(self.high[1:-1:2], self.high[-1])
        offsets = (self.low - low[parent])[:, None] + np.outer(
            self.high - self.low, (1 + POINTS) / 2
        )
        polynomials = legendre.legvander(2 * offsets / (high - low)[parent, None] - 1, ORDER - 1)
        moments = np.einsum("np,npk->nk", self.amounts, polynomials)
        return _Groups(
            low, high, np.add.reduceat(moments, np.arange(0, len(parent), 2)) @ TO_LEGENDRE.T
        )


class PieceTree:
    """`levels` has the whole time as one group first, and the single pieces last."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, low, high = pieces, pieces.edges[:-1], pieces.edges[1:]
        self.levels = [_Groups(low, high, pieces.values * np.outer((high - low) / 2, WEIGHTS))]
        while len(self.levels[0].low) > 1:
            self.levels.insert(0, self.levels[0].in_pairs())


def _halving_panels(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Gauss rules from each low to high, on panels that each span at most a factor of 2.

    Returns the number of the interval, the point and the weight, for all points.
    """
    counts = np.maximum(np.ceil(np.log2(high / low) - 1e-9), 1).astype(int)
    which = np.arange(len(low)).repeat(counts)
    steps = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
    tops = high[which] * 0.5**steps
    bottoms = np.where(steps == counts[which] - 1, low[which], tops / 2)
    half = (tops - bottoms)[:, None] / 2
    return (
        which.repeat(ORDER),
        (bottoms[:, None] + half * (1 + POINTS)).ravel(),
        (half * WEIGHTS).ravel(),
    )
