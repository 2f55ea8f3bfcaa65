"""History managers: two ways to carry the memory sum of the L1 scheme,

    ∂^α z(t_n) ≈ w_nn Δz_n + Σ_(j<n) w_nj Δz_j,    Δz_j = z_j − z_(j−1).

The weight w_nj is the mean of the Caputo kernel (t_n − s)^(−α) / Γ(1−α) over step j; see `l1.py`.
The stepper's z is M u, the vector of the form `c * u * v * dx`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from ..plumbing.types import Array
from . import l1
from .kernel import Kernel


class History(ABC):
    """The past of a vector z. Each step calls `memory`, then `push` with its increment Δz."""

    steps = 0
    """How many increments have been pushed."""

    def __init__(self, kernel: Kernel, nodes: Array) -> None:
        self._kernel, self._nodes = kernel, nodes

    @abstractmethod
    def memory(self) -> Array:
        """Σ_(j<n) w_nj Δz_j for the coming step n."""

    @abstractmethod
    def push(self, increment: Array) -> None: ...

    @abstractmethod
    def state(self) -> Array:
        """The vectors that hold the past, one a row: a view of them."""

    def integrate(self, derivatives: Array) -> Array:
        """Take all the steps from z = 0, after which z has these derivatives. A row for each node.

        It is the fractional integral that inverts the scheme exactly, and makes a flux an amount.
        """
        steps = self._kernel.steps(self._nodes)
        z = np.zeros((len(self._nodes), derivatives.shape[1]))
        for n, sigma in enumerate(steps.shifts if derivatives.any() else []):
            added = sigma * (derivatives[n] - self.memory())
            self.push(steps.increment(n, added, 0 * added))
            z[n + 1] = steps.survival[n] * z[n] + added
        return z

    def restore(self, steps: int, state: Iterable[Array]) -> None:
        """Continue from the `state` after that many steps."""
        self.steps = steps
        for row, vector in zip(self.state(), state, strict=True):
            row[:] = vector


class FullHistory(History):
    """Keeps every increment: exact, with N vectors and O(N²) work."""

    def __init__(self, kernel: Kernel, nodes: Array, size: int) -> None:
        super().__init__(kernel, nodes)
        self._widths = np.diff(nodes)
        self._increments = np.empty((self.vectors(kernel.alpha, nodes), size))

    @staticmethod
    def vectors(alpha: float, nodes: Array) -> int:
        return len(nodes) - 1 if alpha < 1 else 0

    def memory(self) -> Array:
        past = self.state()
        gaps = self._nodes[self.steps + 1] - self._nodes[1 : len(past) + 1]
        return self._kernel.weights(gaps, self._widths[: len(past)]) @ past

    def push(self, increment: Array) -> None:
        self._increments[self.steps : self.steps + 1] = increment
        self.steps += 1

    def state(self) -> Array:
        return self._increments[: self.steps]


class CompressedHistory(History):
    """Carries the far past in O(log N) modes, one for each term of a sum of exponentials.

    Mode q holds ∫ exp(−s_q (t − r)) z'(r) dr up to the start t of the current block of steps;
    increments within the block keep their exact weights. The modes are thus touched once a block,
    by matrix products, rather than once a step.
    """

    BLOCK = 16

    def __init__(self, kernel: Kernel, nodes: Array, size: int, tolerance: float) -> None:
        super().__init__(kernel, nodes)
        self._rates, self._weights = _exponentials(kernel, nodes, tolerance)
        self._store = np.zeros((len(self._rates) + self.BLOCK, size))
        self._modes, self._recent = np.split(self._store, [len(self._rates)])
        self._far = np.empty((self.BLOCK, size))
        self._open_block()

    @classmethod
    def vectors(cls, alpha: float, nodes: Array, tolerance: float) -> int:
        return len(_exponentials(Kernel(alpha), nodes, tolerance)[0]) + 2 * cls.BLOCK

    def _open_block(self) -> None:
        first = self.steps - self.steps % self.BLOCK
        t = self._block = self._nodes[first : first + self.BLOCK + 1]
        self._near = self._kernel.memory_matrix(t)
        fading = np.exp(-np.outer(t[1:] - t[0], self._rates))
        np.matmul(self._weights * fading, self._modes, out=self._far[: len(fading)])

    def memory(self) -> Array:
        k = self.steps % self.BLOCK
        return self._far[k] + self._near[k, :k] @ self._recent[:k]

    def push(self, increment: Array) -> None:
        self._recent[self.steps % self.BLOCK] = increment
        self.steps += 1
        if self.steps % self.BLOCK == 0:
            t, s = self._block, self._rates[:, None]
            self._modes *= np.exp(-s * (t[-1] - t[0]))
            self._modes += (
                np.exp(-s * (t[-1] - t[1:])) * l1.mean_survival(s * np.diff(t))
            ) @ self._recent
            self._open_block()

    def state(self) -> Array:
        return self._store[: len(self._rates) + self.steps % self.BLOCK]

    def restore(self, steps: int, state: Iterable[Array]) -> None:
        super().restore(steps, state)
        self._open_block()


def _exponentials(kernel: Kernel, nodes: Array, tolerance: float) -> tuple[Array, Array]:
    """The modes are first read a whole step after the first block, so earlier steps don't count."""
    later = np.diff(nodes)[CompressedHistory.BLOCK :]
    return kernel.exponentials(later.min(initial=nodes[-1]), nodes[-1], tolerance)
