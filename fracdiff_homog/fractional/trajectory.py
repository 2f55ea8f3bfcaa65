"""One solution of an `Evolution` as it is stepped: its histories, and its last few values."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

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


class Step(NamedTuple):
    end: float
    degree: int
    smooth: int
    """The number of steps before it, since the start or a jump. The first of those holds that
    jump, so no later polynomial reaches back across it."""

    @property
    def has_defect(self) -> bool:
        return self.smooth > self.degree


class Trajectory:
    """A companion has a `leader`, which takes each step first. It adds the leader's defects to its
    own scheme, and so gains an order with no loss of stability: deferred correction.
    """

    def __init__(
        self,
        system: Evolution,
        span: tuple[float, float],
        tolerance: float,
        leader: Self | None = None,
    ) -> None:
        self._kernel, self._leader = system.kernels[0], leader
        self._has_companion, self._integral_defects = False, dict[int, Array]()
        if leader is not None:
            leader._has_companion = True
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

    def predicted(self, step: Step, degrees: Sequence[int]) -> Array:
        """u at its end, from polynomials of these degrees through the last values: a row each."""
        counts = [min(max(step.smooth, 1), k + 1, len(self._times)) for k in degrees]
        weights = np.zeros((len(counts), max(counts)))
        for row, count in zip(weights, counts):
            row[-count:] = _lagrange(self._times[-count:], step.end)[0]
        return weights @ np.array(self._values[-max(counts) :])

    def derivatives(self, step: Step, leaders: Evaluation | None = None) -> list[Derivative]:
        """A companion needs what its leader has found for this step."""
        self._step, width, found = step, step.end - self._times[-1], []
        for k, history in enumerate(self._histories):
            defect = None
            if self._leader and leaders and step.has_defect:
                defect = self._leader._histories[k].defect(leaders.amounts[k])
            found.append(Derivative(*history.derivative(width, step.degree, defect)))
        return found

    def push(self, evaluation: Evaluation) -> None:
        """End the step of the last call of `derivatives`. Collective."""
        for history, amount in zip(self._histories, evaluation.amounts):
            history.push(amount)
        accounts = np.empty(0)
        if self._integrals:
            held, drive = evaluation.accounts()
            accounts = held + self._integrated(0, drive)
        if len(self._integrals) > 1:
            accounts = np.r_[accounts, self._integrated(1, self._kernel.loss_rate(accounts))]
        kept = self._step.degree + 2
        self._times = [*self._times[-kept:], self._step.end]
        self._values = [*self._values[-kept:], evaluation.u]
        self._accounts = [*self._accounts[-kept:], accounts]

    def _integrated(self, which: int, derivative: Array) -> Array:
        """Take the step after which that integral has this derivative."""
        step, history = self._step, self._integrals[which]
        defect = self._leader._integral_defects[which] if self._leader and step.has_defect else None
        weight, known = history.derivative(step.end - self._times[-1], step.degree, defect)
        value = (derivative - known) / weight
        if self._has_companion and step.has_defect:
            self._integral_defects[which] = history.defect(value)
        history.push(value)
        return value

    def at(self, t: float) -> Saved:
        """Within the last step. The L1 scheme is linear there; the others take one more point
        than their polynomials have, so that their rates are as accurate as their values.
        """
        degree, smooth = self._step.degree, self._step.smooth + 1
        if degree == 1:
            for_values, for_rates = 2, 3 if smooth > _FIRST_STEPS else 2
        else:
            for_values = for_rates = min(smooth, degree + 2)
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
    weights, slopes = [], []
    for i, own in enumerate(times):
        weight, slope = 1.0, 0.0
        for other in times[:i] + times[i + 1 :]:
            slope = (slope * (t - other) + weight) / (own - other)
            weight *= (t - other) / (own - other)
        weights.append(weight)
        slopes.append(slope)
    return np.array(weights), np.array(slopes)
