"""A minimum of the sum of squares, and the statistics of the model linearized around it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from ..plumbing.types import Array
from .curvature import quadratic_squares
from .noise import Noise
from .squares import SumOfSquares

CONFIDENCE_LEVEL = 0.95
# No model is right to more digits than this, so a closer fit gives no closer intervals.
_MODEL_PRECISION = 1e-9
# Finite differences cannot tell columns of the Jacobian apart that are at a smaller angle.
_LEAST_ANGLE = 1e-5
# The last minimizations stop when a step would lower S by less than these shares of s².
_FINAL_TOLERANCE, _ONE_SIDED_TOLERANCE = 1e-8, 1e-5
# Another minimum counts as lower only if S falls by this share of s². Less has no statistical use.
_SIGNIFICANT_GAIN = 0.02
# The truth may lie on a bound that is within this many half-widths of an interval. That is a little
# over 1, since the bound itself widens the confidence region.
_REACH_OF_A_BOUND = 1.15


@dataclass(frozen=True)
class Optimum:
    squares: SumOfSquares
    point: Array
    minimum: float
    """The value of S at `point`."""
    scales: Array
    """The typical size of each coordinate there: see `SumOfSquares.scales`."""
    jacobian: Array
    """J, that of the residuals."""
    noise: Noise

    @classmethod
    def from_start(cls, squares: SumOfSquares, start: Array) -> Self:
        """The local minimum that lies downhill from `start`."""
        # In a narrow valley, the bias of one-sided differences would show in the fourth digit. They
        # cost half as much, though, and so take the first steps.
        point = squares.minimize(start, _ONE_SIDED_TOLERANCE)
        point = squares.minimize(point, _FINAL_TOLERANCE, central=True)
        return cls.at(squares, _snapped_to_bounds(squares, point))

    @classmethod
    def at(cls, squares: SumOfSquares, point: Array) -> Self:
        scales = squares.scales(point)
        jacobian = squares.jacobian(squares.residuals, point, scales, central=True)
        noise = Noise.plain(len(point), squares.degrees_of_freedom)
        found = cls(squares, point, squares(point), scales, jacobian, noise)
        if not (squares.sequencings and len(point) and np.isfinite(found.minimum)):
            return found
        s = math.sqrt(found.variance)
        residuals, basis = squares.residuals(point) / s, jacobian @ found.covariance_factor / s
        noise = Noise.of(residuals, basis, squares.sequencings)
        if len(of_priors := basis[len(squares.observed) :]):
            noise = noise.with_priors(of_priors, (squares.scatter / squares.data_norm / s) ** 2)
        return replace(found, noise=noise)

    @cached_property
    def r_factor(self) -> Array:
        """R of J = QR. It has |R d| = |J d|, and is small however many data there are."""
        return np.linalg.qr(self.jacobian, mode="r")

    @cached_property
    def quadratic(self) -> Self:
        """The same optimum of a quadratic model, whose S costs no solve."""
        # It is sampled one standard error away along each principal axis, or at most one scale.
        axes = self.covariance_factor
        axes = axes / np.abs(axes / self.scales[:, None]).max(axis=0, initial=1.0)
        return replace(
            self, squares=quadratic_squares(self.squares, self.point, self.jacobian, axes)
        )

    @property
    def variance(self) -> float:
        """s² = S / (n − p), the estimated variance of one residual."""
        return self.variance_of(self.squares, self.minimum)

    @staticmethod
    def variance_of(squares: SumOfSquares, minimum: float) -> float:
        changeable = minimum - squares.constant_part
        return max(changeable, _MODEL_PRECISION**2) / squares.degrees_of_freedom

    def widening(self, gradient: Array) -> tuple[float, float]:
        """For a quantity with this gradient: the factor by which drift enlarges its standard
        error, and the degrees of freedom of that error.
        """
        return self.noise.widening(self._direction(gradient))

    def quantile(self, gradient: Array) -> float:
        """The τ at which the interval of a quantity with this gradient ends.

        That is Student's t, widened for drift. But if the truth lies on the bound of a variable
        that has the correlation r with the quantity, τ² has two degrees of freedom, and not one, in
        about the share arcsin |r| / 2π of all fits (Self and Liang's cone, in a plane). Those
        all miss on one side, which has only half of the risk to spend, so they count twice.
        """
        correlations = np.abs(self._directions_to_bounds @ self._direction(gradient))
        of_others = correlations[correlations < 1 - _LEAST_ANGLE**2]
        return self._quantile(gradient, 1 + np.arcsin(of_others).sum() / np.pi)

    def _quantile(self, gradient: Array, count: float) -> float:
        factor, freedom = self.widening(gradient)
        return factor * math.sqrt(count * scipy.special.fdtri(count, freedom, CONFIDENCE_LEVEL))

    def _direction(self, gradient: Array) -> Array:
        """As a unit vector, in the coordinates in which S is round."""
        direction = gradient @ self.covariance_factor
        return direction / (np.linalg.norm(direction) or 1.0)

    @cached_property
    def _directions_to_bounds(self) -> Array:
        """A row for each variable that the data determine, and allow to be on a bound."""
        axes, errors = np.eye(len(self.point)), self.standard_errors
        room = np.minimum(self.point - self.squares.lower, self.squares.upper - self.point)
        reach = _REACH_OF_A_BOUND * errors * [self._quantile(axis, 1) for axis in axes]
        near = axes[(room < reach) & np.isfinite(errors)]
        return np.reshape([*map(self._direction, near)], near.shape)

    def tau(self, point: Array) -> float:
        """τ = √((S − S_min) / s²). In a linear model it is the distance in standard errors."""
        return math.sqrt(max(self.squares(point) - self.minimum, 0) / self.variance)

    def is_beaten_by(self, sum_of_squares: float) -> bool:
        """Whether this value of S shows that the minimum is only a local one."""
        return sum_of_squares < self.minimum - _SIGNIFICANT_GAIN * self.variance

    @cached_property
    def covariance_factor(self) -> Array:
        """W, where W Wᵀ = s² (JᵀJ)⁻¹ is the covariance. It is huge, but finite, if J lacks rank."""
        norms = self._column_norms
        _, singular_values, v_transposed = np.linalg.svd(self.r_factor / norms)
        factor = v_transposed.T / np.maximum(singular_values, _LEAST_ANGLE**2) / norms[:, None]
        return math.sqrt(self.variance) * factor

    @property
    def standard_errors(self) -> Array:
        """One for each coordinate, if the noise is independent; ∞ if it has no effect, or if
        others can compensate for it.
        """
        errors = np.linalg.norm(self.covariance_factor, axis=1)
        errors_with_others_fixed = math.sqrt(self.variance) / self._column_norms
        has_effect = self._column_norms * self.scales > _MODEL_PRECISION
        is_independent = errors * _LEAST_ANGLE < errors_with_others_fixed
        return np.where(has_effect & is_independent, errors, math.inf)

    @property
    def correlations(self) -> Array:
        factor = self.covariance_factor
        directions = factor / np.linalg.norm(factor, axis=1, keepdims=True)
        covariances = directions @ self.noise.mean_inflation @ directions.T
        sizes = np.sqrt(np.maximum(covariances.diagonal(), _LEAST_ANGLE**2))
        return np.clip(covariances / np.outer(sizes, sizes), -1, 1)

    @property
    def _column_norms(self) -> Array:
        """The norms of the Jacobian's columns, kept above 0 so that they can be divided by."""
        return np.maximum(np.linalg.norm(self.r_factor, axis=0), _MODEL_PRECISION**2 / self.scales)


def _snapped_to_bounds(squares: SumOfSquares, point: Array) -> Array:
    """Move coordinates that are very near a bound onto it, unless that raises S noticeably.

    SciPy's solver stays strictly within the bounds, even if the minimum lies on one.
    """
    near = 1e-5 * squares.scales(point)
    snapped = np.where(point - squares.lower < near, squares.lower, point)
    snapped = np.where(squares.upper - point < near, squares.upper, snapped)
    if squares(snapped) <= squares(point) * (1 + 1e-4 / squares.degrees_of_freedom):
        return snapped
    return point
