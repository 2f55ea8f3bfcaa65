"""Sums of exponentials for the Caputo kernel: in time, and in the Laplace domain."""

import math

import numpy as np

from ..plumbing.types import Array


def sum_of_exponentials(
    alpha: float, shortest: float, longest: float, tolerance: float
) -> tuple[Array, Array]:
    """Rates s and weights ω with Σ ω e^(−s t) = t^(−α)/Γ(1−α), relatively to `tolerance`.

    It holds for `shortest` ≤ t ≤ `longest` and 0 < α ≤ 1; at α = 1 the sum is empty. It is the
    trapezoidal rule for

        t^(−α)/Γ(1−α) = sin(πα)/π ∫ exp(α x − t e^x) dx,

    whose error falls like exp(−π²/h) with the spacing h. The endless tail of slow rates,
    s · longest ≤ 1, is replaced by a few Gauss points.
    """
    if alpha == 1:
        return np.empty(0), np.empty(0)
    digits = math.log(1 / tolerance)
    h = math.pi**2 / (digits + 4.5)
    x = h * np.arange(
        -math.ceil(40 / h), math.ceil(math.log((digits + 3) * longest / shortest) / h)
    )
    rates, weights = np.exp(x), h * np.exp(alpha * x)
    weights[0] /= -math.expm1(-alpha * h)  # All slower terms, which are constant to rounding.
    slow = x <= 0
    few_rates, few_weights = _gauss_rule(rates[slow], weights[slow], math.ceil(digits / 5) + 1)
    factor = math.sin(math.pi * min(alpha, 1 - alpha)) / math.pi / longest**alpha
    return (
        np.concatenate([few_rates, rates[~slow]]) / longest,
        np.concatenate([few_weights, weights[~slow]]) * factor,
    )


def sum_of_stores(
    power: float, shortest: float, longest: float, tolerance: float
) -> tuple[Array, Array]:
    """Rates λ and capacities β with Σ β λ z/(z + λ) = z^p, for 0 < p = `power` ≤ 1.

    It serves, relatively to `tolerance`, for times with `shortest` ≤ 1/z ≤ `longest`. It is the
    trapezoidal rule for

        z^p = sin(πp)/π ∫ e^(p x) z/(z + e^x) dx.

    The slow tail is smooth in λ, and the quick one in 1/λ, so a few Gauss points replace each.
    """
    p, digits = min(power, 1 - 1e-14), math.log(1 / tolerance)
    h, few = math.pi**2 / (digits + 4.5), math.ceil(digits / 5)
    # A store has filled to the tolerance once λ t reaches `digits`.
    count = math.ceil(math.log(digits * longest / shortest) / h)
    middle, top = np.exp(h * np.arange(1, count)), math.exp(h * count)

    def tail(exponent: float) -> tuple[Array, Array]:
        """For the masses y^exponent at y = 1, e^(−h), e^(−2h) and so on."""
        y = np.exp(-h * np.arange(math.ceil(40 / h)))
        masses = y**exponent
        masses[-1] /= -math.expm1(-exponent * h)  # All the rest, at which y is 0 to rounding.
        points, weights = _gauss_rule(y, masses, few)
        return np.maximum(points, tolerance), weights

    (slow, conductances), (quick, capacities) = tail(p), tail(1 - p)
    rates = np.r_[slow, middle, top / quick]
    shares = np.r_[conductances / slow, middle ** (p - 1), capacities * top ** (p - 1)]
    factor = h * math.sin(math.pi * min(p, 1 - p)) / math.pi * longest ** (1 - p)
    return rates / longest, shares * factor


def _gauss_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule with `count` points of a discrete measure, by the Lanczos process."""
    basis = np.sqrt(masses / masses.sum())[:, None]
    for _ in range(count - 1):
        basis, _ = np.linalg.qr(np.column_stack([basis, points * basis[:, -1]]))
    nodes, vectors = np.linalg.eigh(basis.T @ (points[:, None] * basis))
    return np.maximum(nodes, 0.0), masses.sum() * vectors[0] ** 2
