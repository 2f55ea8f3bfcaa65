"""A quadratic model of the residuals around an optimum, from p(p + 1)/2 solves.

The linearized model misses the curvature of a valley of S, and each correction of its guesses costs
solves. The quadratic one guesses where τ = t well enough that one try usually does. It gives only
guesses: every result is checked with the true model.
"""

import itertools

import numpy as np

from ..plumbing.types import Array
from .squares import SumOfSquares, Values


def quadratic_squares(
    squares: SumOfSquares, centre: Array, jacobian: Array, axes: Array
) -> SumOfSquares:
    """S of the residuals r + J d + Σ h_ij z_i z_j, where d = point − centre = Σ z_i axes[:, i].

    The h_ij come from solves at the end of each axis, and between each pair of axes.
    """
    here, units = squares.residuals(centre), np.linalg.norm(axes, axis=1)
    to_z = np.linalg.pinv(axes / units[:, None]) / units
    first, second = np.triu_indices(len(centre))

    def products(point: Array) -> Array:
        z = to_z @ (point - centre)
        return z[first] * z[second]

    def within_bounds(step: Array) -> Array:
        """centre ± step, whichever the bounds move less."""
        points = centre + np.array([step, -step])
        moved = np.linalg.norm((squares.clipped(points) - points) / units, axis=1)
        return squares.clipped(points[moved.argmin()])

    def linear(point: Array) -> Array:
        return here + jacobian @ (point - centre)

    between = [(a + b) / np.sqrt(2) for a, b in itertools.combinations(axes.T, 2)]
    samples = [within_bounds(step) for step in (*axes.T, *between)]
    # Where the model fails, it counts as linear.
    excess = np.nan_to_num([squares.residuals(point) - linear(point) for point in samples])
    curvatures = np.linalg.lstsq(np.array([*map(products, samples)]), excess, rcond=1e-3)[0]

    def model(values: Values) -> Array:
        point = squares.point(values)
        residuals = (linear(point) + products(point) @ curvatures)[: len(squares.observed)]
        return squares.observed + residuals * squares.sigma * squares.data_norm

    return squares.with_model(model)
