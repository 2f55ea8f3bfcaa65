"""A minimum of the sum of squares, and the linear theory around it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..plumbing.types import Array
from .squares import SumOfSquares

LEVEL = 0.95
# No model is right to more digits than this, so a closer fit gives no closer intervals.
_ROUNDING = 1e-9
# Differences cannot tell columns of the Jacobian apart that are at a smaller angle.
_PARALLEL = 1e-5


@dataclass(frozen=True)
class Optimum:
    squares: SumOfSquares
    point: Array
    least: float
    """S there."""
    units: Array
    triangle: Array
    """R of the Jacobian J = QR. It has |R d| = |J d|, and is small however many data there are."""

    @classmethod
    def below(cls, squares: SumOfSquares, start: Array) -> Self:
        # In a narrow valley, the bias of one-sided differences would show in the fourth digit.
        point = _onto_bounds(squares, squares.descend(start, 1e-8, central=True))
        units = squares.units(point)
        jacobian = squares.jacobian(squares.residuals, point, units, central=True)
        return cls(squares, point, squares(point), units, np.linalg.qr(jacobian, mode="r"))

    @property
    def variance(self) -> float:
        """s² = S / (n − p), of one residual."""
        return max(self.least, _ROUNDING**2) / self.squares.freedom

    @property
    def quantile(self) -> float:
        """Student's t, for an interval at LEVEL."""
        return float(scipy.special.stdtrit(self.squares.freedom, (1 + LEVEL) / 2))

    def distance(self, point: Array) -> float:
        """τ = √((S − S_least) / s²). For a linear model, it counts standard errors."""
        return math.sqrt(max(self.squares(point) - self.least, 0) / self.variance)

    @property
    def spread(self) -> Array:
        """W, with W Wᵀ = s² (JᵀJ)⁻¹ the covariance. It is huge, but finite, if J lacks rank."""
        _, singular, turn = np.linalg.svd(self.triangle / self._lengths)
        spread = turn.T / np.maximum(singular, _PARALLEL**2) / self._lengths[:, None]
        return math.sqrt(self.variance) * spread

    @property
    def standard_errors(self) -> Array:
        """Of the coordinates; ∞ for one whose effect is nil, or that others can make up for."""
        errors = np.linalg.norm(self.spread, axis=1)
        alone = math.sqrt(self.variance) / self._lengths
        felt = self._lengths * self.units > _ROUNDING
        return np.where(felt & (errors * _PARALLEL < alone), errors, math.inf)

    @property
    def correlations(self) -> Array:
        directions = self.spread / np.linalg.norm(self.spread, axis=1, keepdims=True)
        return np.clip(directions @ directions.T, -1, 1)

    @property
    def _lengths(self) -> Array:
        return np.maximum(np.linalg.norm(self.triangle, axis=0), _ROUNDING**2 / self.units)


def _onto_bounds(squares: SumOfSquares, point: Array) -> Array:
    """The solver stays strictly within the bounds, even if the minimum lies on one."""
    near = 1e-5 * squares.units(point)
    moved = np.where(point - squares.lower < near, squares.lower, point)
    moved = np.where(squares.upper - point < near, squares.upper, moved)
    return moved if squares(moved) <= squares(point) * (1 + 1e-4 / squares.freedom) else point
