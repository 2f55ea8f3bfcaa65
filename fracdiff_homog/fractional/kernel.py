"""The memory kernel of a derivative in time. The engines and the mass balance ask it all they need.

Caputo's derivative has the kernel k(t) = t^(−α)/Γ(1−α), and the Laplace symbol m(s) = s^α. Decay at
the rate λ tempers it: the kernel e^(−λt) k(t) is convolved with z′ + λz, and m(s) = (s + λ)^α.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ..plumbing.types import Array
from . import l1
from .exponentials import sum_of_exponentials


@dataclass(frozen=True)
class Kernel:
    alpha: float
    decay: float = 0.0

    def of_order(self, alpha: float) -> Self:
        return replace(self, alpha=alpha)

    def symbol(self, s: Array) -> Array:
        """m(s). A steady state is s = 0."""
        return (s + self.decay) ** self.alpha

    @property
    def keeps_constants(self) -> bool:
        """Whether m(0) = 0, so that a constant has no derivative and nothing is lost in time."""
        return not self.decay

    @property
    def horizon(self) -> float:
        """1/m(0): the t^α beyond which little is remembered."""
        return self.decay**-self.alpha if self.decay else math.inf

    def survival(self, t: Array | float) -> Array:
        """The share of what is held at first that is left after the time t."""
        return np.exp(-self.decay * t)

    def loss(self, t: Array) -> Array:
        """The share that is not."""
        return -np.expm1(-self.decay * t)

    def loss_rate(self, held: Array) -> Array:
        return self.decay * held

    def steps(self, nodes: Array) -> l1.Steps:
        """Those of the L1 scheme."""
        return l1.Steps(self.alpha, nodes, self.decay)

    def weights(self, gap: Array, width: Array) -> Array:
        """The kernel's mean over steps of this `width`, which ended the time `gap` ago."""
        return l1.weights(self.alpha, gap, width, self.decay)

    def memory_matrix(self, nodes: Array) -> Array:
        return l1.memory_matrix(self.alpha, nodes, self.decay)

    def moments(self, width: float, powers: Array) -> Array:
        """The integrals of the kernel times (t/width)^k from 0 to `width`, for these powers k."""
        exponents, x = powers + 1 - self.alpha, max(self.decay * width, 1e-30)
        means = (
            scipy.special.poch(1 - self.alpha, powers)
            * scipy.special.gammainc(exponents, x)
            / x**exponents
        )
        return width ** (1 - self.alpha) * means

    def exponentials(
        self, shortest: float, longest: float, tolerance: float
    ) -> tuple[Array, Array]:
        """The rates and the weights of a sum that stands for the kernel between these times."""
        rates, weights = sum_of_exponentials(self.alpha, shortest, longest, tolerance)
        return rates + self.decay, weights

    @property
    def stored_rate(self) -> dict[str, float]:
        """What a checkpoint records of it, besides α."""
        return {"decay": self.decay}
