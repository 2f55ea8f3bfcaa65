"""One solution of an `Evolution` as it is stepped: its histories, and its last few values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..plumbing.types import Array
from .evolution import Derivative, Evaluation, Evolution
from .kernel import Kernel
from .polynomial_history import PolynomialHistory

# Within the first L1 steps u is too far from a parabola, and a rate is the slope of its step.
_FIRST_STEPS = 8


class Saved(NamedTuple):
    """The outputs at one time."""

    u: Array
    accounts: Array
    """Unless the kernel keeps constants, they are followed by what has been lost of each."""
    rates: Array
    """The derivatives of those."""


class Trajectory:
    """By the scheme of this `degree`. `smooth` is the number of steps since the start or a jump.

    The first step after a jump holds that jump, so no later polynomial reaches back across it.
    """

    def __init__(
        self, system: Evolution, degree: int, span: tuple[float, float], tolerance: float
    ) -> None:
        self._degree, self._kernel = degree, system.kernels[0]
        self._histories = [
            PolynomialHistory(kernel, amount, span, tolerance)
            for kernel, amount in zip(system.kernels, system.initial_amounts)
        ]
        nothing = np.zeros_like(system.initial_accounts)
        kernels = [self._kernel, *([] if self._kernel.keeps_constants else [Kernel(1.0)])]
        self._integrals = [
            PolynomialHistory(kernel, nothing, span, tolerance)
            for kernel in kernels
            if len(nothing)
        ]
        """For the accounts, and for any loss of them. The same scheme inverts the derivative, so
        that they balance."""
        self._times, self._values = [0.0], [system.initial]
        self._accounts = [
            np.concatenate([system.initial_accounts, *[nothing] * (len(kernels) - 1)])
        ]
        self.initial = Saved(system.initial, self._accounts[0], np.nan * self._accounts[0])

    @property
    def u(self) -> Array:
        return self._values[-1]

    def predicted(self, t: float, smooth: int, points: int = 3) -> Array:
        """u at a later time, from the polynomial through its last values."""
        count = min(max(smooth, 1), points, len(self._times))
        return _lagrange(self._times[-count:], t)[0] @ np.array(self._values[-count:])

    def derivatives(self, t: float, smooth: int) -> list[Derivative]:
        """For a step to t."""
        self._step = t - self._times[-1], min(max(smooth, 1), self._degree)
        return [Derivative(*history.derivative(*self._step)) for history in self._histories]

    def push(self, t: float, evaluation: Evaluation) -> None:
        """End the step of the last call of `derivatives`. Collective."""
        for history, amount in zip(self._histories, evaluation.amounts):
            history.push(amount)
        accounts = np.empty(0)
        if self._integrals:
            held, drive = evaluation.accounts()
            accounts = held + self._integrals[0].integrate(drive, *self._step)
        for losses in self._integrals[1:]:
            lost = losses.integrate(self._kernel.loss_rate(accounts), *self._step)
            accounts = np.r_[accounts, lost]
        kept = self._degree + 1
        self._times = [*self._times[-kept:], t]
        self._values = [*self._values[-kept:], evaluation.u]
        self._accounts = [*self._accounts[-kept:], accounts]

    def at(self, t: float, smooth: int) -> Saved:
        """Within the last step. The L1 scheme is linear there; the others take one more point
        than their polynomials have, so that their rates are as accurate as their values.
        """
        if self._degree == 1:
            for_values, for_rates = 2, 3 if smooth > _FIRST_STEPS else 2
        else:
            for_values = for_rates = int(np.clip(smooth, 2, self._degree + 2))
        weights = _lagrange(self._times[-for_values:], t)[0]
        slopes = _lagrange(self._times[-for_rates:], t)[1]
        return Saved(
            weights @ np.array(self._values[-for_values:]),
            weights @ np.array(self._accounts[-for_values:]),
            slopes @ (np.array(self._accounts[-for_rates:]) - self._accounts[-1]),
        )

    def state(self) -> tuple[dict[str, Any], list[Array]]:
        """The numbers that all ranks share, and this rank's vectors."""
        histories = [history.state() for history in self._histories]
        integrals = [integral.state() for integral in self._integrals]
        numbers = {
            "times": self._times,
            "accounts": np.array(self._accounts).tolist(),
            "histories": [own for own, _ in histories],
            "integrals": [[own, np.array(vectors).tolist()] for own, vectors in integrals],
        }
        return numbers, [*self._values, *(each for _, vectors in histories for each in vectors)]

    def restore(self, numbers: dict[str, Any], vectors: Iterator[Array]) -> None:
        self._times, self._accounts = numbers["times"], [*map(np.array, numbers["accounts"])]
        self._values = [next(vectors) for _ in self._times]
        for history, own in zip(self._histories, numbers["histories"]):
            history.restore(own, vectors)
        for integral, (own, rows) in zip(self._integrals, numbers["integrals"]):
            integral.restore(own, iter(rows))


def _lagrange(times: list[float], t: float) -> tuple[Array, Array]:
    """The weights on values at `times` that give their interpolant at t, and its derivative."""
    weights, slopes = np.ones(len(times)), np.zeros(len(times))
    for i, own in enumerate(times):
        for other in times[:i] + times[i + 1 :]:
            slopes[i] = (slopes[i] * (t - other) + weights[i]) / (own - other)
            weights[i] *= (t - other) / (own - other)
    return weights, slopes
