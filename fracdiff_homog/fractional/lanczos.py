"""The Krylov basis of a symmetric system. Its projection is diagonalised into scalar modes."""

import numpy as np

from ..plumbing.parallel import total
from ..plumbing.types import Array
from .krylov import KrylovBasis, row_norms
from .modal import Modes, Response
from .system import LinearSystem

# A solution that has faded below this share of the data may never converge relatively to itself.
_FADED = 1e-5
# Once a pulse has faded, the rounding of the inversion is all that is left. So the error of a
# mass is at least the tolerance of this share of the most that there has been.
_LEFT_OF_PULSE = 0.01
# The smallest Ritz value has settled once a round lowers it to no less than this share. From these
# σλ on, M + σK then acts like K: for one that has settled, and for one that still falls.
_SETTLED, _LIKE_K, _LIKE_K_IF_FALLING = 0.95, 0.03, 3.0
# This share of the largest eigenvalue keeps the projected K positive definite under rounding.
_LIFT = 1e-13


class LanczosBasis(KrylovBasis):
    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        super().__init__(system, tolerance)
        self._useful_count = 1
        self._slowest: dict[int, float] = {}
        self._ritz: dict[int, tuple[Array, Array]] = {}

    def modes(self) -> tuple[Modes, Array]:
        rates, vectors = self._diagonalised(len(self.space))
        return Modes(rates, vectors.T @ self.space.restrict(self._loads.T)), vectors

    def solve_adjoint(self, load: Array) -> Array:
        rates, vectors = self._diagonalised(len(self.space))
        rates = np.maximum(rates, max(1e-18 * rates.max(initial=0.0), np.finfo(float).tiny))
        return (vectors @ (self.space.restrict(load) @ vectors / rates)) @ self.space.basis

    def _first_loads(self, loads: list[Array]) -> list[Array]:
        """The constant is a mode of its own, so its share is taken out of the loads."""
        if not self._constants:
            return loads
        pencil = self._pencil
        uniform = pencil.M(np.ones(pencil.local_size)) / pencil.volume
        return [load - total(pencil.comm, load.sum()) * uniform for load in loads]

    def _next_check(self, rounds: int) -> int:
        return rounds + 1 + rounds // 8

    def _may_miss_part(self, y: Array) -> bool:
        """A pulse that has faded by the next save time shows only in the amounts."""
        return bool(self._inputs and row_norms(y[-1:])[0] < _FADED * self._largest)

    def _solve_with_errors(
        self, respond: Response, rounds: int, tolerance: float
    ) -> tuple[Array, Array, float]:
        """The error is what the last quarter of the basis has changed."""
        earlier = self._sizes[-1 - max(2, rounds // 4)]
        size, data = len(self.space), self.space.restrict(self._loads.T)
        (rates, vectors), (old_rates, old_vectors) = map(self._diagonalised, (size, earlier))
        both = respond(
            Modes(np.r_[rates, old_rates], np.r_[vectors.T @ data, old_vectors.T @ data[:earlier]])
        )
        y = both[:, :size] @ vectors.T
        self.floor = _LEFT_OF_PULSE * self._largest if self._inputs else 0.0
        floor = _FADED * max(self._largest, row_norms(y).max(), np.linalg.norm(data[:, 0]))
        change = y.copy()
        change[:, :earlier] -= both[:, size:] @ old_vectors.T
        return y, row_norms(change), floor

    def _useful_shifts(self) -> list[float]:
        """Once σλ is large for the slowest mode, M + σK acts like K, and larger σ add nothing.

        While the smallest Ritz value is still falling, as it does for a load on the boundary, it
        overstates λ. Larger shifts are then let in more readily.
        """
        if len(self._shifts) <= self._useful_count:
            return self._shifts
        before, slowest = map(self._slowest_rate, self._sizes[-2:])
        large = _LIKE_K if slowest > _SETTLED * before else _LIKE_K_IF_FALLING
        needed = 1 + sum(sigma * slowest < large for sigma in self._shifts)
        self._useful_count = max(self._useful_count, needed)
        return self._shifts[: self._useful_count]

    def _slowest_rate(self, size: int) -> float:
        """The smallest Ritz value, but for the constant's. Without the vectors it is cheap."""
        if size not in self._slowest:
            factor, lift = self._lifted_factor(size)
            self._slowest[size] = max(np.linalg.svd(factor, compute_uv=False)[-1] ** 2 - lift, 0.0)
        return self._slowest[size]

    def _diagonalised(self, size: int) -> tuple[Array, Array]:
        """Ritz values and vectors of the first `size` basis vectors."""
        if size not in self._ritz:
            latest = dict([*self._ritz.items()][-3:])
            self._ritz = latest | {size: self._diagonalise(size)}
        return self._ritz[size]

    def _diagonalise(self, size: int) -> tuple[Array, Array]:
        rates, vectors, first = np.zeros(size), np.eye(size), self._constants
        if self.space.stiffness[first:size, first:size].any():
            factor, lift = self._lifted_factor(size)
            vectors[first:, first:], singular, _ = np.linalg.svd(factor)
            rates[first:] = np.maximum(singular**2 - lift, 0.0)
        return rates, vectors

    def _lifted_factor(self, size: int) -> tuple[Array, float]:
        """The Cholesky factor of the projected K + lift, and that lift.

        Its singular values give the small eigenvalues to twice as many digits as `eigh` would.
        """
        stiffness = self.space.stiffness[self._constants : size, self._constants : size]
        lift = max(_LIFT * max(stiffness.max(), self._pencil.fastest_rate), np.finfo(float).tiny)
        return np.linalg.cholesky(stiffness + lift * np.eye(len(stiffness))), lift
