"""The Caputo derivative on steps that are not known in advance, with a compressed history.

On each step z is taken as the polynomial through its last few values, and the kernel is integrated
exactly against the derivative of that:

    degree 1   the L1 scheme, of order 2 − α; at α = 1 the implicit Euler method
    degree 2   the L1-2 scheme (Gao, Sun and Zhang, 2014), of order 3 − α; at α = 1 BDF2
    degree k   order k + 1 − α; at α = 1 BDFk

The polynomial stands for w, which is z′ plus the rate at which the kernel loses z. It is written in
powers of x, which runs back from 0 at the end of its step to 1 at the start.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..plumbing.types import Array
from .kernel import Kernel

MOST_DEGREE = 5
_POWERS = np.arange(MOST_DEGREE + 1)  # The defect of a step takes one degree more.
_BINOMIALS = np.array([[math.comb(p, j) for j in _POWERS] for p in _POWERS])


class PolynomialHistory:
    """The past of a vector z. Each step calls `derivative`, maybe for several widths, then `push`.

    The last step is kept as its polynomial. All before it are kept as one mode for each term of a
    sum of exponentials. A mode that fades within the last step holds nothing and is dropped, so
    the sum may serve far shorter steps than are taken, at no cost.
    """

    def __init__(
        self, kernel: Kernel, initial: Array, span: tuple[float, float], tolerance: float
    ) -> None:
        """`span` is the shortest step that there may be, and the end of the run."""
        self._kernel, self._faded = kernel, 3 - np.log(tolerance)
        self._rates, self._kernel_weights = kernel.exponentials(*span, tolerance)
        self._value = np.array(initial, dtype=float)
        self._widths: list[float] = []
        """Those of the last steps, the latest first."""
        self._means = np.empty((0, len(initial)))
        """The means of w over those steps, weighted by what survives to the end of each."""
        self._polynomial = np.empty((0, len(initial)))
        self._modes = np.empty((0, len(initial)))

    def derivative(
        self, width: float, degree: int, defect: Array | None = None
    ) -> tuple[float, Array]:
        """(weight, known) with ∂^α z = weight · z + known at the end of the coming step.

        A `defect` is added to that step's polynomial.
        """
        self._step = step = _step(self._kernel, (width, *self._widths)[:degree])
        self._defect, weight = defect, float(step.on_means[0] / step.kept)
        known = step.on_means[1:] @ self._means[: degree - 1] - weight * step.survival * self._value
        if defect is not None:
            known += _step(self._kernel, (width, *self._widths)[: len(defect)]).moments @ defect
        if len(self._rates) and self._widths:
            fading = self._kernel_weights * np.exp(-self._rates * width)
            known += fading[: len(self._modes)] @ self._modes
            known += fading @ self._into_modes @ self._polynomial
        return weight, known

    def defect(self, value: Array) -> Array:
        """What one more degree would add to the coming step's polynomial, if z ends at `value`."""
        own, count = self._step.from_means, len(self._step.from_means) + 1
        higher = _step(self._kernel, (self._step.width, *self._widths)[:count]).from_means.copy()
        higher[: len(own), : len(own)] -= own
        return higher @ self._means_with(value)[: len(higher)]

    def _means_with(self, value: Array) -> Array:
        step = self._step
        return np.concatenate([[(value - step.survival * self._value) / step.kept], self._means])

    def push(self, value: Array) -> None:
        """End the step of the last call of `derivative` with z = `value`."""
        step = self._step
        if len(self._rates) and self._widths:
            count = np.searchsorted(self._rates, self._faded / step.width)
            modes = self._into_modes[:count] @ self._polynomial
            modes[: len(self._modes)] += self._modes[:count]
            modes *= np.exp(-self._rates[:count, None] * step.width)
            self._modes = modes
        means, degree = self._means_with(value), len(step.from_means)
        self._polynomial = step.from_means @ means[:degree]
        if self._defect is not None:
            own, self._polynomial = self._polynomial, self._defect.copy()
            self._polynomial[:degree] += own
        kept = min(degree + 1, MOST_DEGREE)  # The next step may have one degree more.
        self._means, self._value = means[:kept], np.array(value)
        self._set_widths([step.width, *self._widths][:kept])

    def _set_widths(self, widths: list[float]) -> None:
        self._widths = widths
        if len(self._rates) and widths:
            count = len(self._polynomial)
            self._into_modes = _into_modes(self._rates.tobytes(), widths[0], count)
            """What each coefficient of the last step adds to each mode, by the end of that step."""

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """Its numbers and its vectors, for a checkpoint."""
        blocks = self._means, self._polynomial, self._modes
        vectors = [self._value, *(vector for block in blocks for vector in block)]
        return {"widths": self._widths, "counts": [*map(len, blocks)]}, vectors

    def restore(self, numbers: dict[str, Any], vectors: Iterator[Array]) -> None:
        self._value = np.array(next(vectors))
        self._means, self._polynomial, self._modes = (
            np.reshape([next(vectors) for _ in range(count)], (count, len(self._value)))
            for count in numbers["counts"]
        )
        self._set_widths(numbers["widths"])


class _Step(NamedTuple):
    """The weights of one step. The mean of w over it is (z_new − `survival` z_old) / `kept`."""

    width: float
    survival: float
    kept: float
    from_means: Array
    """From the means of w over this step and those before, its polynomial."""
    on_means: Array
    """From the same, what this step adds to the derivative at its end."""
    moments: Array
    """From its polynomial, likewise."""


@lru_cache(maxsize=8)  # The histories of one run all take the same steps.
def _step(kernel: Kernel, widths: tuple[float, ...]) -> _Step:
    """For the step of the first width, after steps of the others."""
    width, count = widths[0], len(widths)
    if kernel.keeps_constants:
        weighted = 1 / (_POWERS[None, :count] + 1)
    else:
        weighted = _moments(kernel.loss_rate(np.array(widths)), count)
    from_means = np.linalg.inv(_mean_powers(widths, weighted))
    moments, survival = kernel.moments(width, _POWERS[:count]), float(kernel.survival(width))
    return _Step(width, survival, width * weighted[0, 0], from_means, moments @ from_means, moments)


@lru_cache(maxsize=2)
def _into_modes(rates: bytes, width: float, count: int) -> Array:
    return width * _moments(np.frombuffer(rates) * width, count)


def _moments(rate: Array, count: int) -> Array:
    """∫ x^k e^(−rate x) dx from 0 to 1, with k < `count` along a new last axis."""
    rate, exponents = np.maximum(rate, 1e-30)[..., None], _POWERS[:count] + 1.0
    return (
        scipy.special.gamma(exponents) * scipy.special.gammainc(exponents, rate) * rate**-exponents
    )


def _mean_powers(widths: tuple[float, ...], moments: Array) -> Array:
    """The weighted mean of 1, x, x², … over each step, with x that of the first, the latest."""
    lengths, powers = np.divide(widths, widths[0])[:, None], _POWERS[: len(widths)]
    gaps, within = lengths.cumsum(axis=0) - lengths, lengths**powers * moments / moments[:, :1]
    shifts = _BINOMIALS[: len(widths), : len(widths)] * gaps[..., None] ** abs(
        powers[:, None] - powers
    )
    return (shifts @ within[..., None])[..., 0]
