"""Scalar problems ∂^α y + λ y = b + Σ g_i(t) b_i, many at once: exactly, or by the L1 scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..plumbing.types import Array
from . import l1
from .history import CompressedHistory
from .mittag_leffler import mittag_leffler
from .system import Signal

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)
# Chebyshev points, nearly to the ends of a panel so that no jump hides beside one, and the map
# from values there to the last coefficients of their interpolant.
_PROBES = np.cos(np.linspace(0, np.pi, 17)) * (1 - 1e-9)
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBES, 16))[-3:].T
# The narrowest search has 4⁷ panels, which finds a pulse down to 1e-5 of the time.
_SEARCH_LEVELS = 8
_MOST_PANELS = 50_000


@dataclass(frozen=True)
class Modes:
    rates: Array
    """λ."""
    data: Array
    """A row for each mode: y(0), b, b_1, b_2, …"""


Response = Callable[[Modes], Array]
"""y, with a row for each wanted time and a column for each mode."""


def l1_response(alpha: float, nodes: Array, wanted: Array, signals: Sequence[Signal]) -> Response:
    """The L1 scheme on `nodes`, reported at nodes[wanted]."""
    nodes, shifts = nodes[: wanted[-1] + 1], l1.shifts(alpha, nodes)
    factors = np.column_stack([np.ones(len(nodes) - 1), *(g(nodes[1:]) for g in signals)])
    rows = {int(node): row for row, node in enumerate(wanted)}

    def respond(modes: Modes) -> Array:
        y, loads = modes.data[:, 0], modes.data[:, 1:]
        history = CompressedHistory(alpha, nodes, len(y), tolerance=1e-14)
        result = np.empty((len(wanted), len(y)))
        for n, (sigma, factor) in enumerate(zip(shifts, factors), start=1):
            new = (y + sigma * (loads @ factor - history.memory())) / (1 + sigma * modes.rates)
            history.push(new - y)
            y = new
            if n in rows:
                result[rows[n]] = y
        return result

    return respond


def exact_response(alpha: float, times: Array, signals: Sequence[Signal]) -> Response:
    """With k(s) = s^(α−1) E_α,α(−λ s^α), and G(t) = ∫₀ᵗ k = t^α E_α,α+1(−λ t^α),

        y(t) = E_α(−λ t^α) y(0) + G(t) b + Σ_i (G(t) g_i(t) + ∫₀ᵗ k(s) (g_i(t−s) − g_i(t)) ds) b_i.

    Subtracting g_i(t) takes the singularity out of the integral.
    """
    powers = times[:, None] ** alpha
    now = np.column_stack([np.ones(len(times)), *(g(times) for g in signals)])
    rules = [[_memory_rule(g, t) for t in times] for g in signals]

    def respond(modes: Modes) -> Array:
        x = powers * modes.rates
        y = mittag_leffler(x, alpha, 1.0) * modes.data[:, 0]
        if modes.data[:, 1:].any():
            y += powers * mittag_leffler(x, alpha, alpha + 1) * (now @ modes.data[:, 1:].T)
        for load, signal_rules in zip(modes.data[:, 2:].T, rules):
            for row, (s, weights) in enumerate(signal_rules):
                kernel = mittag_leffler(np.outer(s**alpha, modes.rates), alpha, alpha)
                y[row] += load * ((weights * s ** (alpha - 1)) @ kernel)
        return y

    return respond


def _memory_rule(g: Signal, t: float) -> tuple[Array, Array]:
    """Points s and weights w with Σ w k(s) = ∫₀ᵗ k(s) (g(t−s) − g(t)) ds, for every kernel k.

    Gauss panels shrink toward s = 0 for k, and are split wherever g is not resolved.
    """
    size = np.abs(g(t * (np.arange(1000) + 0.5) / 1000)).max()

    def unresolved(low: Array, high: Array) -> Array:
        middle, half = (low + high) / 2, (high - low) / 2
        values = g(_before(t, middle[:, None] + half[:, None] * _PROBES))
        tail, scale = (
            np.abs(values @ _TAIL).max(axis=1),
            np.maximum(size, np.abs(values).max(axis=1)),
        )
        return (tail * half > 1e-13 * scale * middle) & (half > 1e-14 * middle)

    # A pulse can hide between the probes of a wide panel, so search narrow ones everywhere.
    halvings = 2.0 ** -np.arange(44, 4, -1)
    found = [t * halvings, t * np.linspace(1 / 16, 1, 16)]
    searched = [np.linspace(0, 1, 4**k + 1) for k in range(3, _SEARCH_LEVELS)]
    for edges in (*searched, 1 - np.geomspace(1 / 64, 1e-12, 1000)):
        low, high = t * edges[:-1], t * edges[1:]
        rough = unresolved(low, high)
        found += [low[rough], high[rough]]
    edges = np.unique(np.maximum(np.concatenate(found), t * halvings[0]))

    low, high, resolved = edges[:-1], edges[1:], []
    while len(low):
        if len(low) > _MOST_PANELS:
            raise InputError(
                f"A g(t) in the data varies too fast to be integrated exactly up to t = {t:g}. "
                "Give steps that resolve it, or end sooner."
            )
        rough, middle = unresolved(low, high), (low + high) / 2
        resolved.append((middle[~rough], (high - middle)[~rough]))
        low, high = np.r_[low[rough], middle[rough]], np.r_[middle[rough], high[rough]]
    middle, half = (np.concatenate(part)[:, None] for part in zip(*resolved))
    s = (middle + half * _GAUSS_POINTS).ravel()
    return s, (half * _GAUSS_WEIGHTS).ravel() * (g(_before(t, s)) - g(np.array([t])))


def _before(t: float, s: Array) -> Array:
    """t − s, kept off 0, where g may be singular."""
    return np.maximum(t - s, 1e-17 * t)
