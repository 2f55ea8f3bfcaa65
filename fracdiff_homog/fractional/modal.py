"""Scalar problems, many at once: exactly in time, or by the L1 scheme. Each is

    ∂^α (y + Σ m_i g_i(t)) + λ y = b + Σ b_i g_i(t).

The m_i come from Dirichlet values, which act through the mass matrix too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..plumbing.parallel import chunks
from ..plumbing.types import Array
from . import l1
from .convolution import Convolution, PieceTree
from .history import CompressedHistory
from .inputs import Input
from .mittag_leffler import mittag_leffler

# A convolution holds some 2,000 numbers for each time. It is built for this many times at once, and
# kept for the next call only if there are no more than a few such batches.
_BATCH, _KEPT_BATCHES = 500, 24


@dataclass(frozen=True)
class Modes:
    """Each field has a row for each mode."""

    rates: Array
    """λ."""
    data: Array
    """The initial value of y + Σ m_i g_i, then b, b_1, b_2, …, and then m_1, m_2, …"""

    def input_columns(self) -> tuple[Array, Array]:
        """The b_i and the m_i."""
        loads, lifts = np.split(self.data[:, 2:], 2, axis=1)
        return loads, lifts


Response = Callable[[Modes], Array]
"""y, with a row for each wanted time and a column for each mode."""


def l1_response(
    alpha: float, nodes: Array, wanted: Array, inputs: Sequence[Input], decay: float = 0.0
) -> Response:
    """The L1 scheme on `nodes`, reported at nodes[wanted]."""
    nodes, steps = nodes[: wanted[-1] + 1], l1.Steps(alpha, nodes, decay)
    factors = np.column_stack([np.ones(len(nodes) - 1), *(g(nodes[1:]) for g in inputs)])
    rows = {int(node): row for row, node in enumerate(wanted)}

    def respond(modes: Modes) -> Array:
        # w = y + Σ m_i g_i solves the same problem with no m_i, and with the loads b_i + λ m_i.
        of_inputs, lifts = modes.input_columns()
        w, loads = (
            modes.data[:, 0],
            np.c_[modes.data[:, 1], of_inputs + modes.rates[:, None] * lifts],
        )
        history = CompressedHistory(alpha, nodes, len(w), tolerance=1e-14, decay=decay)
        result = np.empty((len(wanted), len(w)))
        for n, (sigma, factor) in enumerate(zip(steps.shifts, factors), start=1):
            rhs = steps.survival[n - 1] * w + sigma * (loads @ factor - history.memory())
            new = rhs / (1 + sigma * modes.rates)
            history.push(steps.increment(n - 1, new, w))
            w = new
            if n in rows:
                result[rows[n]] = w - lifts @ factor[1:]
        return result

    return respond


class ExactInputs:
    """The inputs of a system, prepared for some increasing times after 0. Any α can use them."""

    def __init__(self, inputs: Sequence[Input], times: Array) -> None:
        self.times, self._trees = times, [PieceTree(g.pieces(times)) for g in inputs]
        self._batches = list(chunks(len(times), _BATCH))
        self._kept: dict[tuple[int, int], Convolution] = {}

    def convolutions(self) -> Iterator[tuple[int, slice, Convolution]]:
        """For each input, by its number, and each batch of the times."""
        for number, tree in enumerate(self._trees):
            for rows in self._batches:
                found = self._kept.get((number, rows.start)) or Convolution(tree, self.times[rows])
                if len(self._batches) * len(self._trees) <= _KEPT_BATCHES:
                    self._kept[number, rows.start] = found
                yield number, rows, found


def exact_response(alpha: float, inputs: ExactInputs, modes: Modes) -> tuple[Array, Array]:
    """y and dy/dt just before each time. With the Mittag-Leffler functions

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
