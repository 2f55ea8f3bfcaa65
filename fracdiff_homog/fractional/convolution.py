"""The convolution of an input g with any kernel k that is smooth in log τ, and its derivative:

    ∫₀ᵗ k(τ) g(t − τ) dτ.

The quadrature depends on g and the times alone, so it is built once and serves every mode and α.
The kernel is needed only on a fixed grid of lags τ. A delay never enters a Laplace transform.

Over the last piece of g, of length δ, the kernel is singular. There g(t) is subtracted, and added
back times ∫₀^δ k, which the caller knows. Further back, neighbouring pieces are paired into
a tree, and each time uses only the largest groups that lie their own length away. So a table of N
rows costs O(N) once, and then O(log N) for each time.

A kernel with a front is smooth only on shorter intervals of log τ. With a `fineness` above 1, all
panels and groups are so many times as short.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import legendre

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from .contour import Hyperbola, window_ends
from .inputs import ORDER, POINTS, TO_LEGENDRE, WEIGHTS, Input

# The last piece is cut into panels that halve toward τ = 0. What is left out after so many is of
# the relative size 2⁻³⁶.
_HALVINGS = 36
# From a polynomial's Legendre coefficients, along the last axis, to those of its derivative.
_DERIVATIVE = np.pad(legendre.legder(np.eye(ORDER)).T, ((0, 0), (0, 1)))
# A convolution holds some 2,000 numbers for each time, at a fineness of 1. It is built for this
# many times at once, and kept for the next call only if there are no more than a few such batches.
_BATCH, _KEPT_BATCHES = 500, 24
# Those for up to this many times are kept as long as their input, so that the other meshes of an
# error bar and the other solves of a fit find them ready.
_FEW_TIMES = 1000
# A lag is left out if its weights are below this share of |g| times the lag, as where g is held.
_NEGLIGIBLE = 1e-14


class ExactInputs:
    """The inputs of a system, prepared for some increasing times after 0. Any α can use them."""

    def __init__(self, inputs: Sequence[Input], times: Array) -> None:
        self.times, self._trees = times, [PieceTree.of(g, times) for g in inputs]
        self.largest = np.array([tree.largest for tree in self._trees])
        """max |g| of each."""

    def convolutions(self, fineness: int = 1) -> Iterator[tuple[int, slice, "Convolution"]]:
        """For each input, by its number, and each batch of the times."""
        batches = list(chunks(len(self.times), max(_BATCH // fineness, 1)))
        for number, tree in enumerate(self._trees):
            for rows in batches:
                key = rows.start, fineness
                found = tree.kept.get(key) or Convolution(tree, self.times[rows], fineness)
                if len(batches) * len(self._trees) <= _KEPT_BATCHES:
                    tree.kept[key] = found
                yield number, rows, found

    @cached_property
    def windows(self) -> set[float]:
        """The ends of those in which any of the convolutions needs its kernel."""
        return {last for *_, rule in self.convolutions() for last in rule.windows}


class Convolution:
    """For some of the times that end pieces. With K the kernel at `lags`, and G = ∫₀^δ k,

    the convolution is  `weights` @ K + G `value`,  and its rate  `rate_weights` @ K + G `slope`.
    """

    def __init__(self, tree: "PieceTree", times: Array, fineness: int = 1) -> None:
        self._levels, self._pieces, self._times = tree.levels, tree.pieces, times
        self._largest, self._ratio = tree.largest, 2 ** (1 / fineness)
        self._keeps_contours = tree.time_count <= _FEW_TIMES
        self._on_contours: dict[Hyperbola, tuple[Array, Array]] = {}
        self._last = self._pieces.ending_at(times)
        self.last_lengths = times - self._pieces.edges[self._last]
        """δ for each time."""
        of_last = self._pieces.coefficients[self._last]
        slopes = of_last @ _DERIVATIVE * (2 / self.last_lengths[:, None])
        self.value, self.slope = of_last.sum(axis=1), slopes.sum(axis=1)
        """g and g′ just before each time."""
        # The kernel is a polynomial on each panel of lags, whose ends have that ratio.
        octaves = int(np.ceil(np.log2(times[-1] / self.last_lengths.min()))) + _HALVINGS + 1
        tops = times[-1] / self._ratio ** np.arange(fineness * octaves)
        self._halves = (tops - tops / self._ratio) / 2
        self._middles = tops - self._halves
        self.lags = (self._middles[:, None] + np.outer(self._halves, POINTS)).ravel()

        shortest = self.last_lengths * 0.5**_HALVINGS
        rows, lags, lengths = _geometric_panels(shortest, self.last_lengths, self._ratio)
        near = legendre.legvander(1 - 2 * lags / self.last_lengths[rows], ORDER - 1) - 1
        changes = [lengths * np.einsum("nk,nk->n", near, each[rows]) for each in (of_last, slopes)]
        moments, rate_moments = self._moments(rows, lags, *changes)

        # Further back the rate is ∫ k′ (g − c) + c k(t), with c the value at the start of the last
        # piece. So g is never differentiated there, and may jump or have a pole.
        c = of_last @ (-1.0) ** np.arange(ORDER)
        rows, lags, lengths, amounts = map(np.concatenate, zip(*self._earlier_points()))
        earlier, differences = self._moments(rows, lags, amounts, amounts - c[rows] * lengths)
        rate_moments += differences @ _DERIVATIVE.T / self._halves[:, None]
        rate_moments += self._moments(np.arange(len(times)), times, c)[0]
        self.weights = ((moments + earlier) @ TO_LEGENDRE.T).reshape(len(times), -1)
        self.rate_weights = (rate_moments @ TO_LEGENDRE.T).reshape(len(times), -1)

    @cached_property
    def _counts(self) -> Array:
        """The mask of the lags that matter, for any kernel that is at most of the size 1/τ."""
        sizes = np.abs(self.weights) + np.abs(self.rate_weights) * self.last_lengths[:, None]
        return sizes.max(axis=0) > _NEGLIGIBLE * self._largest * self.lags

    @cached_property
    def windows(self) -> Array:
        """The ends of those in which it needs the kernel."""
        lags = np.r_[self.lags[self._counts], self.last_lengths]
        return window_ends(lags, self._pieces.edges[-1])

    def on_contour(self, contour: Hyperbola) -> tuple[Array, Array]:
        """For a kernel that is given by its transform F. The contour's window adds Im(W @ F) to
        the convolution, with the first W, and to its rate with the second.
        """
        if (known := self._on_contours.get(contour)) is not None:
            return known
        used = self._counts & contour.serves(self.lags)
        kernel = contour.weights(self.lags[used]).view(float)  # Real products are the quicker.
        integral = contour.weights(self.last_lengths) / contour.points
        found = (
            (self.weights[:, used] @ kernel).view(complex) + self.value[:, None] * integral,
            (self.rate_weights[:, used] @ kernel).view(complex) + self.slope[:, None] * integral,
        )
        if self._keeps_contours:
            self._on_contours[contour] = found
        return found

    def _earlier_points(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Quadrature points before the last piece: the row of their time, their lag, and their
        weights for 1 and for g.
        """
        times, starts = self._times, self._pieces.edges[self._last]
        rows, groups = np.arange(len(times)), np.zeros(len(times), dtype=int)
        for depth, level in enumerate(self._levels):
            if depth:
                rows, groups = rows.repeat(2), (2 * groups[:, None] + [0, 1]).ravel()
                rows, groups = rows[groups < len(level.low)], groups[groups < len(level.low)]
            before = level.low[groups] < starts[rows]
            rows, groups = rows[before], groups[before]
            high, widths = level.high[groups], level.high[groups] - level.low[groups]
            gaps = times[rows] - high
            far = gaps * (self._ratio - 1) >= widths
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
        which, lags, lengths = _geometric_panels(gaps, gaps + widths, self._ratio)
        local = 1 - 2 * (lags - gaps[which]) / widths[which]
        g = legendre.legval(local, self._pieces.coefficients[groups[which]].T, tensor=False)
        yield rows[which], lags, lengths, lengths * g

    def _moments(self, rows: Array, lags: Array, *weights: Array) -> Array:
        """For each set of weights, their sums against the Legendre polynomials of each panel of
        lags: of shape (times, panels, ORDER).
        """
        count, from_top = len(self._middles), np.log2(self._times[-1] / lags) / np.log2(self._ratio)
        panels = np.clip(np.floor(from_top).astype(int), 0, count - 1)
        local = (lags - self._middles[panels]) / self._halves[panels]
        polynomials = legendre.legvander(local, ORDER - 1).T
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

    def __init__(self, g: Input, times: Array) -> None:
        pieces, self.time_count = g.pieces(times), len(times)
        self.pieces, low, high = pieces, pieces.edges[:-1], pieces.edges[1:]
        self.levels = [_Groups(low, high, pieces.values * np.outer((high - low) / 2, WEIGHTS))]
        while len(self.levels[0].low) > 1:
            self.levels.insert(0, self.levels[0].in_pairs())
        self.largest = float(np.abs(pieces.values[high > 1e-6 * times[0]]).max(initial=0.0))
        """max |g|, without the first instants, where it may have a pole."""
        self.kept: dict[tuple[int, int], Convolution] = {}

    @classmethod
    def of(cls, g: Input, times: Array) -> "PieceTree":
        if len(times) > _FEW_TIMES:
            return cls(g, times)
        known, key = _trees.setdefault(g, {}), times.tobytes()
        if key not in known:
            _trees[g] = dict([*known.items()][-5:]) | {key: cls(g, times)}
        return _trees[g][key]


_trees: WeakKeyDictionary[Input, dict[bytes, PieceTree]] = WeakKeyDictionary()


def _geometric_panels(low: Array, high: Array, ratio: float) -> tuple[Array, Array, Array]:
    """Gauss rules from each low to high, on panels whose ends have at most this ratio.

    Returns the number of the interval, the point and the weight, for all points.
    """
    counts = np.maximum(np.ceil(np.log2(high / low) / np.log2(ratio) - 1e-9), 1).astype(int)
    which = np.arange(len(low)).repeat(counts)
    steps = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
    tops = high[which] / ratio**steps
    bottoms = np.where(steps == counts[which] - 1, low[which], tops / ratio)
    half = (tops - bottoms)[:, None] / 2
    return (
        which.repeat(ORDER),
        (bottoms[:, None] + half * (1 + POINTS)).ravel(),
        (half * WEIGHTS).ravel(),
    )
