"""Cell problems with so high a contrast in κ that rounding spoils their matrix.

The rows of the stiffness matrix sum to 0, so a constant on a well conducting island costs no energy
there. Rounding changes those sums by 1e-16 of the island's κ, which can tie that constant to 0 more
firmly than the poor conductor round the island ties it to its neighbours. A residual that is
computed from differences of χ has no such error. So conjugate gradients on that residual, with the
assembled matrix only as the preconditioner, find the right χ.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..exceptions import InputError, SolverError
from ..plumbing.linear import LinearSolver
from ..plumbing.parallel import total
from ..plumbing.types import Array

PIVOTS = {"pc_factor_zeropivot": 0.0}
"""Without this option PETSc would take the small pivots of a poor conductor for zeros."""

_EPS = np.finfo(float).eps
# Below this contrast a plain solve is right.
_HARMLESS_CONTRAST = 1e5
# From this contrast on, rounding can make the matrix indefinite. Its diagonal is then raised by
# a share that exceeds the rounding of a row's sum.
_INDEFINITE_CONTRAST, _DIAGONAL_SHIFT = 1e10, 16 * _EPS
# The relative error that is aimed at in the energy, which is κ*_jj.
_TOLERANCE = 1e-11
# A cell problem is refused if rounding alone may move κ* by more than this share.
_MOST_ROUNDING = 1e-4
# An energy below this share of ∫ κ / contrast counts as that of a blocked direction.
_BLOCKED = 1e-4
_MOST_RESTARTS, _MOST_STEPS = 8, 200
_CURE = (
    "Lower the contrast: 0 stands for an insulator, and an inclusion that conducts 1e8 times "
    "better than its surroundings is as good as perfect."
)


def diagonal_shift(contrast: float) -> float:
    """The share by which `make_definite` raises the diagonal."""
    return 0.0 if contrast < _INDEFINITE_CONTRAST else _DIAGONAL_SHIFT


def make_definite(matrix: PETSc.Mat, contrast: float) -> Array:
    """Raise the diagonal if the contrast needs it. Returns the error in the sum of each row."""
    diagonal = matrix.getDiagonal()
    if contrast < _INDEFINITE_CONTRAST:
        return _EPS * diagonal.array_r
    diagonal.scale(1 + _DIAGONAL_SHIFT)
    matrix.setDiagonal(diagonal)
    return _DIAGONAL_SHIFT * diagonal.array_r


class EnergyMinimiser:
    """Solves the cell problem by finding the χ of least energy. All methods are collective.

    `row_sum_errors` is what `make_definite` returned for the solver's matrix, and `contrast` is the
    largest κ over the least.
    """

    def __init__(self, solver: LinearSolver, row_sum_errors: Array, contrast: float) -> None:
        self.solver, self._comm = solver, solver.comm
        self._row_sum_errors, self._contrast = row_sum_errors, contrast

    def solve(
        self,
        load: Array,
        residual: Callable[[Array, float], Array],
        energy: Callable[[Array], float],
    ) -> Array:
        """`residual(χ, s)` is −∫ κ (s e_j + ∇χ)·∇v, and `energy(χ)` is ∫ κ |e_j + ∇χ|²."""
        if self._contrast < _HARMLESS_CONTRAST:
            return self.solver.solve(load)
        chi = self._precondition(load)
        # Along a blocked direction the energy falls to 0, so errors are taken relative to a floor.
        floor = _BLOCKED * energy(np.zeros_like(chi)) / self._contrast
        for attempt in range(_MOST_RESTARTS):
            scale = max(energy(chi), floor)
            # The share of the energy that comes from the errors of the row sums. The error of κ* is
            # its square. The preconditioned residual may also understate an error by this factor.
            spurious = self._dot(self._row_sum_errors * chi, chi) / scale if scale > 0 else 0.0
            if attempt == 0 and spurious**2 < _TOLERANCE:
                return chi
            target = _TOLERANCE * scale / max(spurious, 1.0)
            correction, decrease = self._conjugate_gradients(chi, residual, target)
            chi = chi + correction
            if decrease <= 100 * _TOLERANCE * scale:
                return chi
        raise self._failure()

    def _conjugate_gradients(
        self, chi: Array, residual: Callable[[Array, float], Array], target: float
    ) -> tuple[Array, float]:
        """A correction to χ that brings r·z down to the target, and the energy that it saves."""
        correction, decrease = np.zeros_like(chi), 0.0
        r = residual(chi, 1.0)
        p = z = self._precondition(r)
        for _ in range(_MOST_STEPS):
            if abs(self._dot(r, z)) <= target:
                return correction, decrease
            product = -residual(p, 0.0)
            slope, curvature = self._dot(r, p), self._dot(p, product)
            if not curvature > 0:
                break
            correction = correction + slope / curvature * p
            r = r - slope / curvature * product
            decrease += slope**2 / curvature
            z = self._precondition(r)
            p = z - self._dot(z, product) / curvature * p
        raise self._failure()

    def _precondition(self, load: Array) -> Array:
        try:
            return self.solver.solve(load)
        except SolverError as error:
            raise SolverError(f"{error} The contrast of kappa is {self._contrast:.1e}.") from error

    def _dot(self, a: Array, b: Array) -> float:
        return float(total(self._comm, a @ b))

    def _failure(self) -> SolverError:
        return SolverError(
            f"Rounding cannot carry the contrast of kappa, {self._contrast:.1e}, through the cell "
            f"problem. {_CURE}"
        )


def rounding_errors(tensor: Array, voigt: Array, elements: int, anisotropy: float) -> Array:
    """How far rounding and the solver move each κ*_ii, with this many elements along a side.

    ∇χ has an error of 1e-16/h at best, and the energy of that error grows with ⟨κ⟩. Also, an
    element's matrix adds up all directions, so a phase's poorest direction loses as many digits as
    its `anisotropy` has.
    """
    diagonal = np.diag(tensor)
    floor = np.where(diagonal != 0, 10 * np.trace(voigt) * (_EPS * elements) ** 2, 0.0)
    if 4 * _EPS * anisotropy > _MOST_ROUNDING:
        raise InputError(
            f"Rounding cannot carry the contrast of {anisotropy:.1e} between the directions of "
            "kappa. Keep it below 1e11, or use the scheme 'fv' if kappa is diagonal."
        )
    if (floor > _MOST_ROUNDING * diagonal).any():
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
