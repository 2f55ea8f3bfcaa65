"""The small system that a Krylov basis leaves: by the L1 scheme, or exactly in time.

    ∂^α (y + Σ m_i g_i(t)) + K y = b + Σ b_i g_i(t).

The m_i come from Dirichlet values, which act through the mass matrix too. A symmetric K is made
diagonal, so that each mode is a scalar problem with its own rate λ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from ..plumbing.types import Array
from .convolution import ExactInputs
from .history import CompressedHistory
from .inputs import Input
from .kernel import Kernel
from .mittag_leffler import mittag_leffler


@dataclass(frozen=True)
class Modes:
    """Each field has a row for each mode."""

    rates: Array
    """λ."""
    data: Array
    """The initial value of y + Σ m_i g_i, then b, b_1, b_2, …, and then m_1, m_2, …"""
    is_diagonal: ClassVar[bool] = True

    def input_columns(self) -> tuple[Array, Array]:
        """The b_i and the m_i."""
        loads, lifts = np.split(self.data[:, 2:], 2, axis=1)
        return loads, lifts

    @property
    def eigenvalues(self) -> Array:
        return self.rates

    def with_integrals(self, data: Array) -> "Modes":
        """With more modes, of rate 0. Each is the fractional integral of its loads."""
        return Modes(np.r_[self.rates, np.zeros(len(data))], np.r_[self.data, data])

    def product(self, columns: Array) -> Array:
        """K columns."""
        return self.rates[:, None] * columns

    def step(self, sigma: float, rhs: Array) -> Array:
        """(1 + σK)⁻¹ rhs."""
        return rhs / (1 + sigma * self.rates)

    def resolvent(self, z: Array, load: Array) -> Array:
        """(z + K)⁻¹ load, with a row for each z."""
        return load / (z[:, None] + self.rates)

    def of_steady_load(self, z: Array) -> Array:
        return self.resolvent(z, self.data[:, 1])


@dataclass(frozen=True)
class CoupledModes(Modes):
    """`rates` is the whole matrix K, which is not symmetric.

    With a flow its eigenvectors are almost parallel, so it is only made triangular.
    """

    is_diagonal = False

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return scipy.linalg.schur(self.rates, output="complex", check_finite=False)

    @cached_property
    def _factors(self) -> dict[float, tuple[Array, Array]]:
        return {}

    @property
    def eigenvalues(self) -> Array:
        return np.diag(self._schur[0])

    def with_integrals(self, data: Array) -> "CoupledModes":
        diagonal, count = scipy.linalg.block_diag, len(data)
        zeros, (triangle, vectors) = np.zeros((count, count)), self._schur
        more = CoupledModes(diagonal(self.rates, zeros), np.r_[self.data, data])
        vars(more)["_schur"] = diagonal(triangle, zeros), diagonal(vectors, np.eye(count))
        return more

    def product(self, columns: Array) -> Array:
        return self.rates @ columns

    def step(self, sigma: float, rhs: Array) -> Array:
        if sigma not in self._factors:
            self._factors.clear()
            self._factors[sigma] = scipy.linalg.lu_factor(np.eye(len(rhs)) + sigma * self.rates)
        return scipy.linalg.lu_solve(self._factors[sigma], rhs, check_finite=False)

    def resolvent(self, z: Array, load: Array) -> Array:
        if not load.any():
            return np.zeros((len(z), len(load)), dtype=complex)
        triangle, vectors = self._schur
        rhs, x = load @ vectors.conj(), 1 / (z + self.eigenvalues[:, None])
        for i in reversed(range(len(x))):  # Back substitution, for all z at once.
            x[i] *= rhs[i] - triangle[i, i + 1 :] @ x[i + 1 :]
        return x.T @ vectors.T


Response = Callable[[Modes], Array]
"""y, with a row for each wanted time and a column for each mode."""


def l1_response(kernel: Kernel, nodes: Array, wanted: Array, inputs: Sequence[Input]) -> Response:
    """The L1 scheme on `nodes`, reported at nodes[wanted]."""
    nodes, steps = nodes[: wanted[-1] + 1], kernel.steps(nodes)
    factors = np.column_stack([np.ones(len(nodes) - 1), *(g(nodes[1:]) for g in inputs)])
    rows = {int(node): row for row, node in enumerate(wanted)}

    def respond(modes: Modes) -> Array:
        # w = y + Σ m_i g_i solves the same problem with no m_i, and with the loads b_i + K m_i.
        of_inputs, lifts = modes.input_columns()
        w, loads = modes.data[:, 0], np.c_[modes.data[:, 1], of_inputs + modes.product(lifts)]
        history = CompressedHistory(kernel, nodes, len(w), tolerance=1e-14)
        result = np.empty((len(wanted), len(w)))
        for n, (sigma, factor) in enumerate(zip(steps.shifts, factors), start=1):
            rhs = steps.survival[n - 1] * w + sigma * (loads @ factor - history.memory())
            new = modes.step(sigma, rhs)
            history.push(steps.increment(n - 1, new, w))
            w = new
            if n in rows:
                result[rows[n]] = w - lifts @ factor[1:]
        return result

    return respond


def exact_response(alpha: float, inputs: ExactInputs, modes: Modes) -> tuple[Array, Array]:
    """y and dy/dt just before each time, for a diagonal K. With the Mittag-Leffler functions

        E(t) = E_α(−λ t^α),    k(t) = t^(α−1) E_α,α(−λ t^α),    G(t) = ∫₀ᵗ k = (1 − E(t))/λ,

    y = E y(0) + G b + Σ_i ((b_i + λ m_i) k ∗ g_i − m_i g_i).
    """
    times, (start, steady) = inputs.times, modes.data[:, :2].T
    y = relaxation(alpha, times, modes.rates) * start
    if steady.any():
        y += step_response(alpha, times, modes.rates) * steady
    slopes = impulse_response(alpha, times, modes.rates) * (steady - modes.rates * start)
    loads, lifts = modes.input_columns()
    for number, rows, rule in inputs.convolutions():
        b, m = loads[:, number], lifts[:, number]
        kernel = impulse_response(alpha, rule.lags, modes.rates) * (b + modes.rates * m)
        # This is (b + λ m) G − m over the last piece of g, in a form that does not cancel.
        of_last = b * step_response(alpha, rule.last_lengths, modes.rates)
        if m.any():
            of_last -= m * relaxation(alpha, rule.last_lengths, modes.rates)
        y[rows] += rule.weights @ kernel + of_last * rule.value[:, None]
        slopes[rows] += rule.rate_weights @ kernel + of_last * rule.slope[:, None]
    return y, slopes


def relaxation(alpha: float, times: Array, rates: Array) -> Array:
    return mittag_leffler(np.outer(times**alpha, rates), alpha, 1.0)


def step_response(alpha: float, times: Array, rates: Array) -> Array:
    powers = times[:, None] ** alpha
    return powers * mittag_leffler(powers * rates, alpha, alpha + 1)


def impulse_response(alpha: float, times: Array, rates: Array) -> Array:
    return times[:, None] ** (alpha - 1) * mittag_leffler(
        np.outer(times**alpha, rates), alpha, alpha
    )
