"""The Krylov basis of a system that is not symmetric, as with a flow.

The symmetric part of K is positive semi-definite, and so is that of its Galerkin projection. The
small system is therefore stable, whatever the size of the basis.
"""

from typing import Self

import numpy as np

from ..plumbing.types import Array
from .krylov import KrylovBasis, row_norms
from .modal import CoupledModes, Modes, Response
from .system import LinearSystem

# Once a pulse has passed, what is left is far below the rounding of the inversion. So errors count
# against at least this share of a bound on the most that there has been.
_FLUSHED = 0.1


class ArnoldiBasis(KrylovBasis):
    _STRICT_CHECKS, _CHEAP_TIMES = 0, 1000

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        super().__init__(system, tolerance)
        self._modes: CoupledModes | None = None

    def for_start(self, amount: Array) -> Self:
        other = super().for_start(amount)
        other._modes = None
        return other

    def modes(self) -> tuple[Modes, Array]:
        if self._modes is None or len(self._modes.data) != len(self.space):
            stiffness = self.space.stiffness.copy()
            stiffness[: self._constants] = 0.0  # 1ᵀK = 0, which conserves mass to rounding.
            self._modes = CoupledModes(stiffness, self.space.restrict(self._loads.T))
        return self._modes, np.eye(len(self.space))

    def solve_adjoint(self, load: Array) -> Array:
        """K is singular if a part of the body is closed off, and then any solution serves."""
        coefficients = np.linalg.lstsq(self.space.stiffness.T, self.space.restrict(load), 1e-18)[0]
        return coefficients @ self.space.basis

    def _first_loads(self, loads: list[Array]) -> list[Array]:
        """Only for a flow that is free of divergence to rounding is the constant a mode."""
        if not self._constants:
            return loads
        return [*loads, self._pencil.M(np.ones(self._pencil.local_size))]

    def _useful_shifts(self) -> list[float]:
        return self._shifts

    def _next_check(self, rounds: int) -> int:
        return rounds + max(6, rounds // 5)  # A check costs as much as many rounds.

    def _solve_with_errors(
        self, respond: Response, rounds: int, tolerance: float
    ) -> tuple[Array, Array, float]:
        """The error is the share of the latest vectors in the solution, after Saad (1992).

        Comparing with a smaller basis would cost a second Schur decomposition.
        """
        modes = self.modes()[0]
        y = respond(modes)
        norms = row_norms(y)
        self.floor = _FLUSHED * float(max(self._largest, *norms, np.linalg.norm(modes.data[:, 0])))
        latest = max(2, rounds // 8)
        # For each round, the norm of each solution's part in all later vectors.
        squares = np.cumsum((y[:, ::-1] / (self.floor or 1.0)) ** 2, axis=1)[:, ::-1]
        tails = self.floor * np.sqrt(np.c_[squares, 0 * norms][:, self._sizes])
        is_enough = np.all(tails <= tolerance * np.maximum(norms, self.floor)[:, None], axis=0)
        self.expected_rounds = self._pencil.comm.bcast(int(is_enough.argmax()) + latest + 5)
        return y, tails[:, -1 - latest], self.floor

    def _may_miss_part(self, y: Array) -> bool:
        """A front that runs out of the basis vanishes, and may do so on two bases alike."""
        return True
