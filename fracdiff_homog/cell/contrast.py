"""Cell problems whose contrast is more than a matrix of floats can carry.

The rows of the stiffness matrix sum to 0, so that a well conducting island floats freely. Rounding
spoils those sums by 1e-16 of the island's κ, and so ties it down as firmly as its surroundings do.
A residual that is built from differences of χ has no such fault. Conjugate gradients on that
residual, with the assembled matrix as a mere preconditioner, find the right χ.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..exceptions import InputError, SolverError
from ..plumbing.linear import LinearSolver
from ..plumbing.parallel import total
from ..plumbing.types import Array

PIVOTS = {"pc_factor_zeropivot": 0.0}
"""PETSc would take the small pivots of a poor conductor for zeros."""

_EPS = np.finfo(float).eps
# Below this contrast rounding does no harm; above the next, it can make the matrix indefinite.
_HARMLESS, _INDEFINITE = 1e5, 1e10
_SHIFT = 16 * _EPS
_TOLERANCE = 1e-11
_MOST_NOISE = 1e-4
_BLOCKED = 1e-4
_ROUNDS, _STEPS = 8, 200
_CURE = (
    "Lower the contrast: 0 stands for an insulator, and an inclusion that conducts 1e8 times "
    "better than its surroundings is as good as perfect."
)


def make_definite(matrix: PETSc.Mat, contrast: float) -> Array:
    """Raise the diagonal a little if need be. Returns how far the rows' sums may now be off."""
    diagonal = matrix.getDiagonal()
    if contrast < _INDEFINITE:
        return _EPS * diagonal.array_r
    diagonal.scale(1 + _SHIFT)
    matrix.setDiagonal(diagonal)
    return _SHIFT * diagonal.array_r


class Minimiser:
    """Finds the χ of least energy. `noise` is what `make_definite` gave for the solver's matrix,
    and `contrast` is the largest κ over the least."""

    def __init__(self, solver: LinearSolver, noise: Array, contrast: float) -> None:
        self.solver, self._noise, self._contrast, self._comm = solver, noise, contrast, solver.comm

    def solve(
        self,
        load: Array,
        residual: Callable[[Array, float], Array],
        energy: Callable[[Array], float],
    ) -> Array:
        """`residual(χ, s)` is −∫ κ (s e_j + ∇χ)·∇v, and `energy(χ)` is ∫ κ |e_j + ∇χ|²."""
        if self._contrast < _HARMLESS:
            return self.solver.solve(load)
        chi = self._solved(load)
        # Along a blocked direction the energy falls to 0, and is no measure.
        floor = _BLOCKED * energy(np.zeros_like(chi)) / self._contrast
        for attempt in range(_ROUNDS):
            least = max(energy(chi), floor)
            # The share of the energy that rounding in the matrix accounts for. The error is its
            # square, and the preconditioner may hide an error by this factor.
            doubt = self._dot(self._noise * chi, chi) / least if least > 0 else 0.0
            if attempt == 0 and doubt**2 < _TOLERANCE:
                return chi
            step, gain = self._descent(chi, residual, _TOLERANCE * least / max(doubt, 1.0))
            chi = chi + step
            if gain <= 100 * _TOLERANCE * least:
                return chi
        raise self._failure()

    def _descent(
        self, chi: Array, residual: Callable[[Array, float], Array], enough: float
    ) -> tuple[Array, float]:
        """A correction to χ by conjugate gradients, and the energy that it saves."""
        r, step, gain = residual(chi, 1.0), np.zeros_like(chi), 0.0
        p = z = self._solved(r)
        for _ in range(_STEPS):
            if abs(self._dot(r, z)) <= enough:
                return step, gain
            product = -residual(p, 0.0)
            slope, curvature = self._dot(r, p), self._dot(p, product)
            if not curvature > 0:
                break
            step, r = step + slope / curvature * p, r - slope / curvature * product
            gain += slope**2 / curvature
            z = self._solved(r)
            p = z - self._dot(z, product) / curvature * p
        raise self._failure()

    def _solved(self, load: Array) -> Array:
        try:
            return self.solver.solve(load)
        except SolverError as error:
            raise SolverError(f"{error} The contrast of kappa is {self._contrast:.1e}.") from error

    def _dot(self, a: Array, b: Array) -> float:
        return float(total(self._comm, np.array([a @ b]))[0])

    def _failure(self) -> SolverError:
        return SolverError(
            f"Rounding cannot carry the contrast of kappa, {self._contrast:.1e}, through the cell "
            f"problem. {_CURE}"
        )


def rounding(tensor: Array, voigt: Array, elements: int, anisotropy: float) -> Array:
    """How far rounding and the solver move each κ*_ii, with so many elements along a side.

    Floats give ∇χ to 1e-16/h at best, and the energy of that error grows with ⟨κ⟩. An element's
    matrix adds up all directions, so the poorest of a phase loses the digits of its `anisotropy`.
    """
    diagonal = np.diag(tensor)
    floor = 10 * np.trace(voigt) * (_EPS * elements) ** 2 * (diagonal != 0)
    if 4 * _EPS * anisotropy > _MOST_NOISE:
        raise InputError(
            f"Rounding cannot carry the contrast of {anisotropy:.1e} between the directions of "
            "kappa. Keep it below 1e11, or use the scheme 'fv' if kappa is diagonal."
        )
    if (floor > _MOST_NOISE * diagonal).any():
        raise InputError(
            "Rounding cannot carry the contrast of kappa, whose mean is too many times greater "
            f"than κ* in some direction. {_CURE}"
        )
    return floor + (_TOLERANCE + 4 * _EPS * anisotropy) * diagonal


def anisotropy(kappa: Array) -> float:
    """The largest ratio of two eigenvalues of any one of these κ."""
    if kappa.ndim == 1:
        return 1.0
    values = np.linalg.eigvalsh(kappa[kappa.any(axis=(1, 2))])
    return float((values[:, -1] / np.maximum(values[:, 0], _EPS**2 * values[:, -1])).max(initial=1))
