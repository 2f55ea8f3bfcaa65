"""Every wanted time from one small shift-and-invert basis, whatever the number of steps.

In the Laplace domain the solution is (s^α M + K)⁻¹ applied to the initial datum and the loads. A
rational Krylov space of (M + σK)⁻¹M approximates that for all s, so the system is projected on
it, diagonalised, and its few modes are integrated as scalars.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .. import progress
from .._types import Array
from ..exceptions import SolverError
from ..parallel import total
from . import l1
from .modal import Modes, Response, exact_response, l1_response
from .subspace import Subspace
from .system import System

_MOST_ROUNDS = 300
_DECADES_A_SHIFT = 3
# Errors are relative to each solution, or to this share of the data if it has decayed below it.
_FLOOR = 1e-5
_ROUNDS_BELOW_FLOOR = 8


def solve(
    system: System, nodes: Array, wanted: Array, stepped: bool, tolerance: float
) -> tuple[Array, Array]:
    """(y, V) such that y[k] @ V is u at nodes[wanted[k]], where wanted ≥ 1 increases.

    With `stepped` it is the L1 scheme's u, otherwise the exact one. The basis grows until its
    last quarter changes no wanted solution by more than `tolerance`, relatively and in L².
    """
    response, sketch = _responses(system, nodes, wanted, stepped)
    reduction = _Reduction(system, _shifts(system, nodes, wanted, stepped), tolerance)
    sizes: list[int] = []
    next_check, patience = 3, _ROUNDS_BELOW_FLOOR
    for rounds, size in enumerate(reduction.grow(), start=1):
        progress.advance(size)
        sizes.append(size)
        if rounds < next_check:
            continue
        next_check = rounds + 1 + rounds // 8
        earlier = sizes[-1 - max(2, rounds // 4)]
        for respond in (sketch, response):  # The cheap one first.
            y, error, floored_error = reduction.compare(respond, earlier)
            patience -= error > tolerance >= floored_error
            if (error if patience > 0 else floored_error) > tolerance:
                break
        else:
            return y, reduction.space.basis
        if rounds >= _MOST_ROUNDS:
            raise SolverError(
                f"The Krylov basis reached {size} vectors with an estimated error of {error:.1e}, "
                f"above the tolerance {tolerance:g}. Raise the tolerance, narrow the range of save "
                "times, or give steps and use the method 'compressed'."
            )
    # The basis spans an invariant subspace, so the projection is exact.
    return reduction.compare(response, len(reduction.space))[0], reduction.space.basis


class _Reduction:
    """The growing basis, and the system's modes in it."""

    def __init__(self, system: System, shifts: list[float], tolerance: float) -> None:
        self._pencil, self._shifts = system.pencil, shifts
        self._rtol = float(np.clip(tolerance / 10, 1e-13, 1e-8))
        steady = np.zeros_like(system.initial) if system.steady is None else system.steady
        self._loads = np.array([system.initial, steady, *(load for _, load in system.terms)])
        self.space = Subspace(self._pencil)
        # The constant comes first and has the rate 0 exactly, which conserves mass to rounding.
        self._constants = int(self._pencil.floating)
        if self._constants:
            self.space.extend(np.ones(self._pencil.local_size))

    def grow(self) -> Iterator[int]:
        """Add a vector for each load in each round, and yield the size of the basis."""
        pencil, space = self._pencil, self.space
        loads = list(self._loads)
        if self._constants:
            uniform = pencil.M(np.ones(pencil.local_size)) / pencil.volume
            loads = [load - total(pencil.comm, load.sum()) * uniform for load in loads]
        for turn in itertools.count():
            shifts = self._useful_shifts() if turn > 1 else self._shifts[:1]
            solver, before = pencil.solver(shifts[turn % len(shifts)], self._rtol), len(space)
            for load in loads:
                space.extend(solver.solve(load))
            if len(space) == before:
                return
            loads = [pencil.M(vector) for vector in space.basis[before:]]
            yield len(space)

    def _useful_shifts(self) -> list[float]:
        """Once σλ is large for the slowest mode, M + σK acts like K, and larger σ add nothing."""
        slowest = self._diagonalised(len(self.space))[0][self._constants :].min()
        return self._shifts[: 1 + sum(sigma * slowest < 0.03 for sigma in self._shifts)]

    def _diagonalised(self, size: int) -> tuple[Array, Array]:
        """Ritz values and vectors of the first `size` basis vectors."""
        rates, vectors, first = np.zeros(size), np.eye(size), self._constants
        stiffness = self.space.stiffness[first:size, first:size]
        if stiffness.any():
            # Through a Cholesky factor, slow rates keep twice the digits beside fast ones.
            lift = 1e-13 * max(stiffness.max(), self._pencil.fastest_rate)
            factor = np.linalg.cholesky(stiffness + lift * np.eye(size - first))
            vectors[first:, first:], singular, _ = np.linalg.svd(factor)
            rates[first:] = np.maximum(singular**2 - lift, 0.0)
        return rates, vectors

    def compare(self, respond: Response, earlier: int) -> tuple[Array, float, float]:
        """The coefficients of the solutions, and how far those from `earlier` vectors are off:
        relatively, and relatively down to the floor. Rank 0's verdict holds for all.
        """
        size, data = len(self.space), self.space.restrict(self._loads.T)
        (rates, vectors), (old_rates, old_vectors) = map(self._diagonalised, (size, earlier))
        both = respond(
            Modes(np.r_[rates, old_rates], np.r_[vectors.T @ data, old_vectors.T @ data[:earlier]])
        )
        y, change = both[:, :size] @ vectors.T, np.zeros((len(both), size))
        change[:, :earlier] = both[:, size:] @ old_vectors.T
        errors, norms = _norms(change - y), np.maximum(_norms(y), np.finfo(float).tiny)
        floor = _FLOOR * max(norms.max(), np.linalg.norm(data[:, 0]))
        verdict = (errors / norms).max(), (errors / np.maximum(norms, floor)).max()
        if not np.isfinite(y).all():
            raise SolverError("NaN or infinity arose in time. Check the size of the data.")
        error, floored_error = self._pencil.comm.bcast(verdict)
        return y, error, floored_error


def _norms(rows: Array) -> Array:
    """Euclidean norms that do not underflow."""
    return np.hypot.reduce(rows, axis=1, initial=0.0)


def _responses(
    system: System, nodes: Array, wanted: Array, stepped: bool
) -> tuple[Response, Response]:
    """The modal response, and a cheap likeness of it on fewer times to steer by."""
    signals = [signal for signal, _ in system.terms]
    few = wanted[_spread(len(wanted), 4 if signals and not stepped else 12)]
    if not stepped:
        return (
            exact_response(system.alpha, nodes[wanted], signals),
            exact_response(system.alpha, nodes[few], signals),
        )
    coarse = np.unique(np.linspace(np.r_[0, few[:-1]], few, 2 + 40 // len(few)).round().astype(int))
    return (
        l1_response(system.alpha, nodes, wanted, signals),
        l1_response(system.alpha, nodes[coarse], np.searchsorted(coarse, few), signals),
    )


def _spread(count: int, most: int) -> Array:
    """Some indices below `count`, spaced both evenly and geometrically."""
    spaced = np.r_[np.linspace(1, count, most), np.geomspace(1, count, most)]
    return np.unique(np.rint(spaced).astype(int)) - 1


def _shifts(system: System, nodes: Array, wanted: Array, stepped: bool) -> list[float]:
    """Increasing σ, one for every few decades of t^α over the wanted times."""
    low, high = nodes[wanted[[0, -1]]] ** system.alpha
    if system.terms:  # A source that varies keeps fast modes alive.
        step = l1.shifts(system.alpha, nodes).max() if stepped else 0.0
        low = min(low, max(low / 100, step))
    # Below this range M + σK is M to all purposes; above it, singular if K is.
    if fastest := system.pencil.fastest_rate:
        low, high = np.clip([low, high], 0.3 / fastest, 1e10 / fastest)
    count = max(1, math.ceil(math.log10(high / low) / _DECADES_A_SHIFT))
    return [0.2 * float(sigma) for sigma in np.geomspace(low, high, 2 * count + 1)[1::2]]
