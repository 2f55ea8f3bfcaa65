"""What samples and flushing take from reservoirs, as Newton's stepper goes along."""

from collections.abc import Sequence

import numpy as np

from ..fractional.evolution import Derivative
from ..fractional.kernel import Kernel
from ..fractional.removal import Removal, samples_before
from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array

# A step that ends this near to a sample's time, relatively, ends on it.
_AT_SAMPLE = 2e-9


class SamplingLog:
    """Its vectors are on the unknowns, and 0 but at those of the reservoirs. Collective."""

    def __init__(self, removals: Sequence[Removal], kernel: Kernel, end: float, comm: Comm) -> None:
        self._kernel, self._comm, self._removals = kernel, comm, removals
        self._samples, self.places = (
            samples_before(end, removals),
            np.array([r.place for r in removals]),
        )
        self._times = np.array([each.time for each in self._samples])
        self._owners = np.array([each.reservoir for each in self._samples], dtype=int)
        self.flush = np.array([each.flush for each in removals]) @ self.places
        self._fresh = np.array([each.fresh for each in removals]) @ self.places
        self.kernels = [kernel.of_order(1.0)] if any(each.flush for each in removals) else []
        """That of what is flushed, which gathers in clock time."""
        self.amounts = np.zeros(len(self._samples))
        """What each sample has taken."""
        self._take(self._times == 0, np.array([each.start for each in removals]))

    def _take(self, is_due: Array, values: Array) -> None:
        for k in np.flatnonzero(is_due):
            _, which, volume = self._samples[k]
            self.amounts[k] = volume * (values[which] - self._removals[which].fresh)

    def stepped(self, t: float, u: Array) -> bool:
        """Take the samples that are due at the end of a step. Says if there are any."""
        if (is_due := np.abs(self._times - t) <= _AT_SAMPLE * t).any():
            self._take(is_due, total(self._comm, self.places @ u))
        return bool(is_due.any())

    def sampled(self, t: float) -> Array:
        """What is left of all that was taken before t."""
        left = self.amounts * (self._times < t) * self._kernel.survival(np.abs(t - self._times))
        return np.bincount(self._owners, left, len(self.places)) @ self.places

    def flushed(self, u: Array, derivative: Derivative, nodes: Array) -> Array:
        """The same for flushing, at the end of a step with this derivative of it."""
        return (self.flush * (u - self._fresh) - derivative.known[nodes]) / derivative.weight
