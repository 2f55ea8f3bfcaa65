"""Every wanted time from one small shift-and-invert basis, whatever the number of steps.

In the Laplace domain the solution is (s^α M + K)⁻¹ applied to the initial datum and the loads. A
rational Krylov space of (M + σK)⁻¹M approximates that for all s, so the system is projected on
it, diagonalised, and its few modes are integrated as scalars.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..exceptions import SolverError
from ..plumbing import progress
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from . import l1
from .modal import ExactInputs, Modes, Response, exact_response, l1_response
from .subspace import Subspace
from .system import LinearSystem
from .tempered import tempered_response

# Each round adds one vector for each load.
_MOST_ROUNDS = 300
# Decades of t^α that one shift serves: fewer where a factorisation costs little.
_DECADES_A_SHIFT, _DECADES_IF_CHEAP, _CHEAP_SIZE = 3, 2, 30_000
# A solution that has decayed below this share of the data may never converge relatively to itself.
# After so many checks that fail for that reason alone, its error counts against this share.
_DECAYED, _CHECKS_WHEN_DECAYED = 1e-5, 8
# Rounding can stop the convergence, as on strongly graded meshes. The basis has stalled if it has
# had this many rounds, its error is below this size, and two checks fail to halve that error.
_ROUNDING, _ROUNDS_BEFORE_STALL = 1e-7, 60


class KrylovBasis:
    """A growing basis for the data of a system. It serves any α and times, growing if it must."""

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        self._pencil, self._tolerance = system.pencil, tolerance
        self.reached = tolerance
        """The tolerance, or the larger error at which rounding has stopped the convergence."""
        self._rtol = float(np.clip(tolerance / 10, 1e-13, 1e-8))
        self.offset, steady = system.offset
        """The basis is for u − offset."""
        lifts = [0 * steady if each.mass_lift is None else each.mass_lift for each in system.inputs]
        self._loads = np.array([system.initial, steady, *(e.load for e in system.inputs), *lifts])
        """In the order of the columns of `Modes.data`."""
        self._inputs, self._decay = [each.signal for each in system.inputs], system.decay
        self._prepared: dict[bytes, ExactInputs] = {}
        self.space = Subspace(self._pencil)
        # The constant comes first and has the rate 0 exactly, which conserves mass to rounding.
        self._constants = int(self._pencil.has_constant_nullspace)
        ones = np.ones(self._pencil.local_size)
        if self._constants:
            self.space.extend(ones)
        if self.offset:
            self._loads[0] -= self.offset * self._pencil.M(ones)
        self._shifts: list[float] = []
        self._useful_count = 1
        self._sizes: list[int] = []
        """The size of the basis after each round."""
        self._ritz: dict[int, tuple[Array, Array]] = {}
        self._growth = self._grow()

    def solve(self, system: LinearSystem, nodes: Array, wanted: Array, stepped: bool) -> Array:
        """y such that u(nodes[wanted[k]]) = offset + y[k] @ space.basis; wanted ≥ 1 increases.

        With `stepped` it is the L1 scheme's u, otherwise the exact one. The basis grows until its
        last quarter changes no wanted solution by more than the tolerance, relatively and in L².
        """
        if not self._pencil.size:  # A mesh can be so coarse that every node is fixed.
            return np.empty((len(wanted), 0))
        responses = self._responses(system.alpha, nodes, wanted, stepped)
        self._shifts = _shifts(system, nodes, wanted, stepped, self._shifts)
        test, next_check = _StoppingTest(self._tolerance), 3
        while True:
            if (rounds := len(self._sizes)) >= next_check:
                next_check = rounds + 1 + rounds // 8
                earlier_size = self._sizes[-1 - max(2, rounds // 4)]
                for respond in responses:
                    y, change = self._compare(respond, earlier_size)
                    if not test.passes(change, rounds):
                        break
                else:
                    return y
                if test.has_stalled(change, rounds):
                    test.tolerance = self.reached = 3 * change.of_data
                    next_check = rounds
                    continue
                if rounds >= _MOST_ROUNDS:
                    raise self._failure(change, nodes[wanted[-1]] ** system.alpha)
            if (size := next(self._growth, None)) is None:
                # The basis spans an invariant subspace, so the projection is exact.
                return self._compare(responses[-1], len(self.space))[0]
            self._sizes.append(size)
            progress.advance(size)

    def prepared_inputs(self, times: Array) -> ExactInputs:
        """The latest few are kept, since a fit asks for the same times again and again."""
        if (key := times.tobytes()) not in self._prepared:
            latest = dict([*self._prepared.items()][-3:])
            self._prepared = latest | {key: ExactInputs(self._inputs, times)}
        return self._prepared[key]

    def _responses(
        self, alpha: float, nodes: Array, wanted: Array, stepped: bool
    ) -> list[Response]:
        """The modal response, after a cheaper one at fewer times that is tested first."""
        few = wanted[spread(len(wanted), 12)]
        if stepped:
            coarse = np.linspace(np.r_[0, few[:-1]], few, 2 + 40 // len(few)).round().astype(int)
            coarse = np.unique(coarse)
            return [
                l1_response(
                    alpha, nodes[coarse], np.searchsorted(coarse, few), self._inputs, self._decay
                ),
                l1_response(alpha, nodes, wanted, self._inputs, self._decay),
            ]

        def exactly_at(times: Array) -> Response:
            def respond(modes: Modes) -> Array:
                inputs = self.prepared_inputs(times)
                if self._decay:
                    return tempered_response(alpha, self._decay, inputs, modes).y
                return exact_response(alpha, inputs, modes)[0]

            return respond

        stages = [few, wanted] if len(few) < len(wanted) else [wanted]
        return [exactly_at(nodes[which]) for which in stages]

    def _failure(self, change: "_Change", sigma: float) -> SolverError:
        error, rounding = change.of_data, np.finfo(float).eps * sigma * self._pencil.mean_rate
        if _ROUNDING <= error < min(1e-3, rounding):
            return SolverError(
                f"Rounding stops the solution in time at an error of {error:.1e}, above the "
                f"tolerance {self._tolerance:g}. A high contrast in kappa does that, most of all "
                "on the thin elements that an early save time needs. Set tolerance = "
                f"{10.0 ** math.ceil(math.log10(10 * error)):g} or more, lower the largest "
                "kappa, or raise the first save time."
            )
        return SolverError(
            f"The Krylov basis reached {self._sizes[-1]} vectors with an estimated error of "
            f"{change.of_solution:.1e}, above the tolerance {self._tolerance:g}. Raise the "
            "tolerance, narrow the range of save times, or give steps and use the method "
            "'compressed'."
        )

    def modes(self) -> tuple[Modes, Array]:
        """The scalar problems of the basis as it stands, and their Ritz vectors as columns."""
        rates, vectors = self._diagonalised(len(self.space))
        return Modes(rates, vectors.T @ self.space.restrict(self._loads.T)), vectors

    def solve_steady(self, load: Array) -> Array:
        """The Galerkin approximation of K⁻¹ load."""
        rates, vectors = self._diagonalised(len(self.space))
        rates = np.maximum(rates, max(1e-18 * rates.max(initial=0.0), np.finfo(float).tiny))
        return (vectors @ (self.space.restrict(load) @ vectors / rates)) @ self.space.basis

    def _grow(self) -> Iterator[int]:
        """Add a vector for each load in each round, and yield the size of the basis."""
        pencil, space = self._pencil, self.space
        loads = [load for load in self._loads if anywhere(pencil.comm, load.any())]
        if self._constants:
            uniform = pencil.M(np.ones(pencil.local_size)) / pencil.volume
            loads = [load - total(pencil.comm, load.sum()) * uniform for load in loads]
        for turn in itertools.count():
            shifts = self._useful_shifts() if turn > 1 else self._shifts[:1]
            sigma = shifts[turn % len(shifts)]
            loads = space.shift_and_invert(sigma, loads, self._rtol, brief=True)
            if not loads:
                return
            yield len(space)

    def _useful_shifts(self) -> list[float]:
        """Once σλ is large for the slowest mode, M + σK acts like K, and larger σ add nothing.

        While the smallest Ritz value is still falling, as it does for a load on the boundary, it
        overstates λ. Larger shifts are then let in more readily.
        """
        if len(self._shifts) == 1:
            return self._shifts
        before, slowest = (
            self._diagonalised(size)[0][self._constants :].min() for size in self._sizes[-2:]
        )
        large = 0.03 if slowest > 0.95 * before else 3.0
        needed = 1 + sum(sigma * slowest < large for sigma in self._shifts)
        self._useful_count = max(self._useful_count, needed)
        return self._shifts[: self._useful_count]

    def _diagonalised(self, size: int) -> tuple[Array, Array]:
        """Ritz values and vectors of the first `size` basis vectors."""
        if size not in self._ritz:
            latest = dict([*self._ritz.items()][-3:])
            self._ritz = latest | {size: self._diagonalise(size)}
        return self._ritz[size]

    def _diagonalise(self, size: int) -> tuple[Array, Array]:
        rates, vectors, first = np.zeros(size), np.eye(size), self._constants
        stiffness = self.space.stiffness[first:size, first:size]
        if stiffness.any():
            # The singular values of a Cholesky factor give the small eigenvalues to twice as many
            # digits as `eigh` would. The lift keeps the matrix positive definite under rounding.
            lift = 1e-13 * max(stiffness.max(), self._pencil.fastest_rate)
            factor = np.linalg.cholesky(stiffness + lift * np.eye(size - first))
            vectors[first:, first:], singular, _ = np.linalg.svd(factor)
            rates[first:] = np.maximum(singular**2 - lift, 0.0)
        return rates, vectors

    def _compare(self, respond: Response, earlier: int) -> tuple[Array, "_Change"]:
        """The coefficients of the solutions, and their distance from those of `earlier` vectors."""
        size, data = len(self.space), self.space.restrict(self._loads.T)
        (rates, vectors), (old_rates, old_vectors) = map(self._diagonalised, (size, earlier))
        modes = Modes(
            np.r_[rates, old_rates], np.r_[vectors.T @ data, old_vectors.T @ data[:earlier]]
        )
        both = respond(modes)
        y, change = both[:, :size] @ vectors.T, np.zeros((len(both), size))
        change[:, :earlier] = both[:, size:] @ old_vectors.T
        errors, norms = _norms(change - y), np.maximum(_norms(y), np.finfo(float).tiny)
        floor = _DECAYED * max(norms.max(), np.linalg.norm(data[:, 0]))
        found = _Change((errors / norms).max(), (errors / np.maximum(norms, floor)).max())
        if not np.isfinite(y).all():
            raise SolverError("NaN or infinity arose in time. Check the size of the data.")
        return y, self._pencil.comm.bcast(found)  # So that all ranks stop in the same round.


class _Change(NamedTuple):
    """By how much, in L², the latest vectors have changed the solutions at the save times."""

    of_solution: float
    """Relatively to each solution."""
    of_data: float
    """The same, but a solution that has decayed counts as a small share of the data."""


class _StoppingTest:
    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._strict_checks_left = _CHECKS_WHEN_DECAYED
        self._best, self._stalls = np.inf, 0

    def passes(self, change: _Change, rounds: int) -> bool:
        if change.of_solution > self.tolerance >= change.of_data:
            self._strict_checks_left -= 1
        is_strict = self._strict_checks_left > 0 and rounds < _MOST_ROUNDS
        return (change.of_solution if is_strict else change.of_data) <= self.tolerance

    def has_stalled(self, change: _Change, rounds: int) -> bool:
        """Whether rounding has stopped the convergence, at an error that is small enough."""
        error = change.of_data
        if rounds > _ROUNDS_BEFORE_STALL and self._best / 2 < error < _ROUNDING:
            self._stalls += 1
        self._best = min(self._best, error)
        return self._stalls >= 2 and self.tolerance < error < _ROUNDING


def _norms(rows: Array) -> Array:
    """Euclidean norms that do not underflow."""
    return np.hypot.reduce(rows, axis=1, initial=0.0)


def spread(count: int, most: int) -> Array:
    """Some indices below `count`, spaced both evenly and geometrically."""
    spaced = np.r_[np.linspace(1, count, most), np.geomspace(1, count, most)]
    return np.unique(np.rint(spaced).astype(int)) - 1


def _shifts(
    system: LinearSystem, nodes: Array, wanted: Array, stepped: bool, known: list[float]
) -> list[float]:
    """Increasing σ, one for every few decades of t^α over the wanted times.

    Those that are `known`, and so may be factorised already, stand in for any near them.
    """
    low, high = nodes[wanted[[0, -1]]] ** system.alpha
    if system.inputs:  # An input that varies keeps fast modes alive.
        if stepped:
            low = min(low, max(low / 100, l1.shifts(system.alpha, nodes).max()))
        else:
            recent = min(each.signal.time_scales(nodes[wanted]).min() for each in system.inputs)
            low = min(low / 100, recent**system.alpha)
    if system.decay:  # Nothing is remembered for much longer than it lives.
        low, high = np.minimum([low, high], np.array([1, 30]) * system.decay**-system.alpha)
    # Below this range M + σK is M to all purposes; above it, singular if K is.
    if fastest := system.pencil.fastest_rate:
        low, high = np.clip([low, high], 0.3 / fastest, 1e12 / system.pencil.mean_rate)
    cheap = system.pencil.dim < 3 and system.pencil.size < _CHEAP_SIZE
    decades = _DECADES_IF_CHEAP if cheap else _DECADES_A_SHIFT
    count = max(1, math.ceil(math.log10(high / low) / decades - 1e-6))
    # A shift serves earlier times better than later ones, and the last time has no larger shift to
    # help it. So the range is stretched at that end.
    if count > 1:
        high *= 10
    shifts = [0.2 * float(sigma) for sigma in np.geomspace(low, high, 2 * count + 1)[1::2]]
    return sorted({next((old for old in known if 0.1 < old / new < 10), new) for new in shifts})
