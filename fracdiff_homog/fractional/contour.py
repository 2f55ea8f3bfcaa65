"""The inverse Laplace transform, by the trapezoidal rule on a hyperbola.

    s(u) = μ (1 + sin(i u − a)),    f(t) = (h/π) Im Σ_k e^(s t) F(s) s′(u),    u = k h.

The analysis is that of Weideman and Trefethen (2007). The arms lean to the left of the vertical by
the angle a, and F must be of moderate size up to the angle 2a. Diffusion allows a wide angle. A
flow delays what it carries, so F grows like e^(−s · delay) on the left, and Talbot's contour fails
without a sign. Arms that are nearer to the vertical avoid that. Their number of points grows like
the square root of the Péclet number.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..plumbing.types import Array

# One hyperbola serves a window of times, whose ends have this ratio.
WINDOW = 100.0
# The widest angle a. Twice that still keeps clear of the pole at s = 0.
_WIDEST = 0.625
# μ times the last time of the window. The terms of the sum exceed it by e to this power.
_GROWTH = 4.0
# The step and the end of the arms each leave an error of about e to the minus this.
_EXPONENT = 38.0
# Every second point gives a second inversion, whose error is e^(_GROWTH − _EXPONENT/2) = 3e-7 if
# all is well. The whole rule then has the square of that error, at most.
_SECOND_INVERSION = 3e-6
# Terms may be this much larger on the left of the imaginary axis than on its right, before their
# rounding errors show.
_CANCELLATION = 100.0


@dataclass(frozen=True)
class Hyperbola:
    """For the times up to `last`, in one window. Its angle is the widest, halved so many times."""

    last: float
    halvings: int

    @property
    def _angle(self) -> float:
        return _WIDEST / 2**self.halvings

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        angle, step = self._angle, 2 * math.pi * self._angle / _EXPONENT
        end = math.acosh(WINDOW * _EXPONENT / _GROWTH / math.sin(angle))
        turn, scale = 1j * step * np.arange(math.ceil(end / step) + 1) - angle, _GROWTH / self.last
        weights = step / math.pi * 1j * scale * np.cos(turn)
        weights[0] /= 2
        return scale * (1 + np.sin(turn)), weights

    @property
    def points(self) -> Array:
        """Those of the upper arm. The lower one mirrors it, since f is real."""
        return self._rule[0]

    def weights(self, times: Array) -> Array:
        """W with f(times) = Im(W @ F(points)). Times outside the window get zeros."""
        (points, weights), inside = self._rule, self.serves(times)
        table = np.zeros((len(times), len(points)), dtype=complex)
        table[inside] = np.exp(np.outer(times[inside], points)) * weights
        return table

    def serves(self, times: Array) -> Array:
        return _windows_back(times, self.last) == 0

    def encloses(self, poles: Array) -> bool:
        """Whether all poles that have not died away within the window lie to its left."""
        alive = poles[poles.real * self.last > -_EXPONENT * WINDOW]
        x, y, angle = (
            alive.real * self.last / _GROWTH,
            alive.imag * self.last / _GROWTH,
            self._angle,
        )
        return bool(np.all(x < 1 - math.sin(angle) * np.hypot(1, y / math.cos(angle))))

    def inverts(self, transform: Array) -> bool:
        """Whether it is accurate for a vector F, which has a row for each point."""
        terms, size = self._test_terms, self.size_of(transform)
        alternating = terms * (-1) ** np.arange(len(self.points))
        disagreement = np.abs((alternating @ transform).imag).max()
        summed = (np.abs(terms) @ np.abs(transform.view(float)).max(axis=1)).max()
        return bool(disagreement <= _SECOND_INVERSION * size and summed <= _CANCELLATION * size)

    def size_of(self, transform: Array) -> float:
        """About the largest entry of f within the window, from the points where Re s > 0."""
        right = self.points.real > 0
        return float(np.abs(self._test_terms[-1, right]) @ np.abs(transform[right]).max(axis=1))

    @cached_property
    def _test_terms(self) -> Array:
        points, weights = self._rule
        return np.exp(np.outer(np.geomspace(1 / WINDOW, 1, 9) * self.last, points)) * weights


@lru_cache(maxsize=64)
def hyperbola(last: float, halvings: int) -> Hyperbola:
    return Hyperbola(last, halvings)


def window_ends(times: Array, end: float) -> Array:
    """The last time of each window that any of the times lie in, if the latest window has `end`."""
    return end / WINDOW ** np.unique(_windows_back(times, end))


def _windows_back(times: Array, end: float) -> Array:
    # The offset keeps round times off the edges, where rounding could put them in both or neither.
    return np.floor(np.log(end / times) / math.log(WINDOW) + 1.234e-7)
