"""Exact solutions, by methods that the package does not use."""

import numpy as np
from scipy.special import erfc


def subordinated(ordinary, alpha, times):
    """The solution of order α, from the one of order 1 for data that are constant in time.

    It is the mean of ordinary(r t^α) over r = (E / A(φ))^(1−α), with E exponential and φ uniform on
    (0, π): Kanter's representation of the stable law.
    """
    times = np.asarray(times, dtype=float)
    if alpha == 1:
        return ordinary(times)
    k = np.arange(-3.0, 3.01, 0.06)
    turn = np.tanh(np.pi / 2 * np.sinh(k))
    phi, d_phi = np.pi / 2 * (1 + turn), np.cosh(k) * (1 - turn**2)
    log_e = np.arange(-32, 4, 0.25)
    factor = np.sin(phi) / np.sin(alpha * phi) ** alpha / np.sin((1 - alpha) * phi) ** (1 - alpha)
    r = np.outer(factor, np.exp((1 - alpha) * log_e)).ravel()
    weights = np.outer(d_phi, np.exp(log_e - np.exp(log_e))).ravel()
    return np.array([ordinary(r * t**alpha) @ weights / weights.sum() for t in times])


def slab(tau):
    """The shares that have left a slab open on one face, and that remain, at κ t / L² = τ."""
    tau = np.asarray(tau, dtype=float)[:, None]
    n, x = np.arange(1, 5), np.arange(1, 5) / np.sqrt(tau)
    images = ((-1.0) ** n * (np.exp(-(x**2)) / np.sqrt(np.pi) - x * erfc(x))).sum(axis=1)
    early = 2 * np.sqrt(tau[:, 0]) * (1 / np.sqrt(np.pi) + 2 * images)
    roots = (np.arange(8) + 0.5) * np.pi
    late = (2 / roots**2 * np.exp(-(roots**2) * tau)).sum(axis=1)
    return np.where(tau[:, 0] < 0.3, [early, 1 - early], [1 - late, late])


def box(rates, alpha, times):
    """The shares that have left a box and that remain. `rates` has κ/L² for each open direction."""

    def left(tau):
        share = np.zeros(len(tau))
        for rate in rates:
            share += (1 - share) * slab(rate * tau)[0]
        return share

    def remaining(tau):
        return np.prod([slab(rate * tau)[1] for rate in rates], axis=0)

    return subordinated(left, alpha, times), subordinated(remaining, alpha, times)


def inverse(transform, alpha, times, points=14):
    """The function with the Laplace transform transform(s^α)/s, on Talbot's contour."""
    theta = (np.arange(points) + 0.5) * np.pi / points
    shape = 2 * points * (0.5017 * theta / np.tan(0.6407 * theta) - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (1 / np.tan(0.6407 * theta) - 0.6407 * theta / np.sin(0.6407 * theta) ** 2)
    weights = 2 * np.exp(shape) * (slope + 0.2645j) / shape
    return np.array([(weights * transform((shape / t) ** alpha)).sum().imag for t in times])


def bromwich(transform, times, terms=400):
    """The inverse Laplace transform by a filtered Fourier series, which a delay does not spoil.

    Its period is 4t, and its aliasing e^(−24). The transform may give several rows.
    """
    k = np.arange(terms)
    weights = np.exp(6 - 36 * (k / terms) ** 8) * 1j**k * np.where(k, 0.5, 0.25)
    s = np.outer(1 / times, 6 + 0.5j * np.pi * k)
    values = transform(s.ravel())
    return (values.reshape(*values.shape[:-1], *s.shape) @ weights).real / times


def danckwerts(storage, kappa):
    """The outlet of a unit column with v = 1, over its inflow, in the Laplace domain."""
    root = np.sqrt(1 + 4 * kappa * storage)
    reflected = (1 - root) ** 2 * np.exp(-root / kappa)
    return 4 * root * np.exp((1 - root) / (2 * kappa)) / ((1 + root) ** 2 - reflected)
