"""Closed forms of laboratory set-ups: Laplace transforms times s, as functions of z = s^α."""

import numpy as np
from scipy.special import ive

from closed_forms import inverse


def released(dim, z, kappa=1.0, radius=1.0, transfer=np.inf):
    """The fraction that has left a slab open on one face, a cylinder or a sphere."""
    q = radius * np.sqrt(z / kappa)
    slope = {1: q * np.tanh(q), 2: q * ive(1, q) / ive(0, q), 3: q / np.tanh(q) - 1}[dim]
    return dim * slope / (q**2 * (1 + slope * kappa / (transfer * radius)))


def core_in_shell(z, inner, outer, core, shell):
    """What has left a sphere with u = 1 in its core and 0 in its shell. Each is (κ, c)."""
    (k1, c1), (k2, c2) = core, shell
    p, q = inner * np.sqrt(z * c1 / k1), np.sqrt(z * c2 / k2)
    width = q * (outer - inner)
    # r u is a combination of sinh and cosh in each part; `face` is u on the interface.
    from_core = k1 * (p / np.tanh(p) - 1)
    face = from_core / (from_core + k2 * (q * inner / np.tanh(width) + 1))
    decay = 2 * np.exp(-width) / (1 - np.exp(-2 * width))
    return 4 * np.pi * outer * k2 * inner * face * q * decay / z


def finite_cylinder(z, kappa, radius, height, terms=40_000):
    """The fractions that have left by the mantle and in all, by a sine series along the axis."""
    k = (2 * np.arange(terms)[:, None] + 1) * np.pi / height
    shares, rates = 8 / (k * height) ** 2, z + kappa * k**2
    mantle = (shares * released(2, rates, kappa, radius)).sum(axis=0)
    left = (shares * z / rates * (1 - released(2, rates, kappa, radius))).sum(axis=0)
    return mantle, 1 - left


def rate(transform, alpha, times):
    """The derivative in t, for a curve that starts from 0."""
    return inverse(lambda z: z ** (1 / alpha) * transform(z), alpha, times)
