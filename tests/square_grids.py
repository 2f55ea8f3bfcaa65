"""Textbook schemes on a uniform grid of the unit square, in SciPy alone. κ is given by cell."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from closed_forms import inverse


def centred_square(inclusion, cells):
    """κ of a square of area ¼ in κ = 1."""
    return np.pad(np.full((cells // 2,) * 2, float(inclusion)), cells // 4, constant_values=1.0)


def bilinear_elements(cells, periodic):
    """The matrices from nodal values to u, ∂₁u and ∂₂u at each of the cells' four Gauss points."""
    nodes = cells if periodic else cells + 1
    left = sparse.eye(cells, nodes)
    right = sparse.eye(cells, nodes, 1) + sparse.eye(cells, nodes, 1 - nodes) * periodic
    value = sparse.vstack([(1 - x) * left + x * right for x in 0.5 + np.array([-1, 1]) / 12**0.5])
    slope = sparse.vstack([cells * (right - left)] * 2)
    pairs = (value, value), (slope, value), (value, slope)
    return [sparse.kron(*pair, format="csr") for pair in pairs]


def least_energy(d1, d2, kappa1, kappa2):
    """κ*₁₁: the least mean of κ₁ (1 + ∂₁χ)² + κ₂ (∂₂χ)², with χ = 0 at the first node."""
    d1, d2, kappa1, kappa2 = d1[:, 1:], d2[:, 1:], kappa1.ravel(), kappa2.ravel()
    stiffness = d1.T @ sparse.diags(kappa1) @ d1 + d2.T @ sparse.diags(kappa2) @ d2
    chi = spsolve(stiffness.tocsc(), -d1.T @ kappa1)
    return np.mean(kappa1 * (1 + d1 @ chi) ** 2 + kappa2 * (d2 @ chi) ** 2)


def tensor_by_elements(kappa):
    _, d1, d2 = bilinear_elements(len(kappa), periodic=True)
    return least_energy(d1, d2, *[np.tile(kappa, (2, 2))] * 2)


def tensor_by_volumes(kappa):
    """Each face has the harmonic mean of its two cells."""
    n, same = len(kappa), sparse.eye(len(kappa))
    step = n * (sparse.eye(n, n, 1) + sparse.eye(n, n, 1 - n) - same)
    faces = (2 / (1 / kappa + 1 / np.roll(kappa, -1, axis)) for axis in (0, 1))
    return least_energy(sparse.kron(step, same, "csr"), sparse.kron(same, step, "csr"), *faces)


def remaining_mass(quarter, alpha, times):
    """The mass in the square, from u = 1 with u = 0 all round, by elements and Talbot's contour.

    `quarter` is κ in the lower left quarter, which the other three mirror.
    """
    free = np.pad(np.ones(quarter.shape, bool), (1, 0)).ravel()
    u, d1, d2 = (each[:, free] for each in bilinear_elements(len(quarter), periodic=False))
    kappa = sparse.diags(4 * np.tile(quarter, (2, 2)).ravel())  # The quarter's side is ½.
    mass, stiffness = u.T @ u, d1.T @ kappa @ d1 + d2.T @ kappa @ d2
    load = u.T @ np.ones(u.shape[0])

    def transform(z):
        return z * load @ spsolve((z * mass + stiffness).tocsc(), load, "MMD_AT_PLUS_A")

    return inverse(np.vectorize(transform), alpha, times, points=8) / u.shape[0]
