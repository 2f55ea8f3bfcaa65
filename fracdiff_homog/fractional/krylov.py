"""Every wanted time from one small shift-and-invert basis, whatever the number of steps.

In the Laplace domain the solution is (s^α M + K)⁻¹ applied to the initial datum and the loads. A
rational Krylov space of (M + σK)⁻¹M approximates that for all s, so the system is projected on
it, and only the small system is solved in time. `lanczos.py` has what is particular to a symmetric
K, and `arnoldi.py` to any other.
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..exceptions import NoReducedModel, SolverError
from ..plumbing import progress
from ..plumbing.parallel import anywhere, total
from ..plumbing.types import Array
from . import l1
from .convolution import ExactInputs
from .kernel import Kernel
from .laplace import solve_exactly
from .modal import Modes, Response, l1_response
from .subspace import Subspace
from .system import LinearSystem

# Each round adds one vector for each load.
_MOST_ROUNDS = 300
# Decades of t^α that one shift serves: fewer where a factorisation costs little.
_DECADES_A_SHIFT, _DECADES_IF_CHEAP, _CHEAP_SIZE = 3, 2, 30_000
# Rounding can stop the convergence, as on strongly graded meshes. The basis has stalled if it has
# had this many rounds, its error is below this size, and two checks fail to halve that error.
_ROUNDING, _ROUNDS_BEFORE_STALL = 1e-7, 60
# The error at a stall wavers from check to check, so this multiple of it is accepted.
_STALL_MARGIN = 3
# Above this error, a failure is not put down to rounding.
_MOST_ROUNDING = 1e-3
# An error estimate compares with the basis of two rounds before.
_FIRST_CHECK = 3
# A check is first made at about so many times, and with given steps on about so many of them.
_FEW_TIMES, _FEW_STEPS = 12, 40
# An input that varies keeps modes alive that are this many times quicker than the first save time.
_QUICKER_MODES = 100
# Of a past that is so many of the kernel's horizons away, nothing is left.
_HORIZONS = 30
# Beyond these σ, times the fastest and the mean rate of K, M + σK is all but M, or singular.
_LEAST_SHIFT, _MOST_SHIFT = 0.3, 1e12
# The σ that serves a t^α best is this share of it. One within this factor of that does nearly as
# well, and a shift serves earlier times better than later ones by about as much.
_BEST_SHIFT, _NEAR_SHIFT = 0.2, 10


class KrylovBasis(ABC):
    """A growing basis for the data of a system. It serves any α and times, growing if it must."""

    _STRICT_CHECKS = 8
    """A solution that has faded may never converge relatively to itself. After so many checks
    that fail for that reason alone, its error counts against a share of the data."""
    _CHEAP_TIMES = 0
    """Up to so many times, a check at all of them costs little more than one at a few."""

    def __init__(self, system: LinearSystem, tolerance: float) -> None:
        self._pencil, self._tolerance = system.pencil, tolerance
        self.reached = tolerance
        """The tolerance, or the larger error at which rounding has stopped the convergence."""
        self.floor = 0.0
        """The error of a solution whose norm is below this is relative to this."""
        self.first_check = 0
        """No check comes before this round."""
        self.expected_rounds = 0
        """As the `first_check` of a similar system, this saves the checks that would fail."""
        self._rtol = float(np.clip(tolerance / 10, 1e-13, 1e-8))
        self.offset, steady = system.offset
        """The basis is for u − offset."""
        lifts = [0 * steady if each.mass_lift is None else each.mass_lift for each in system.inputs]
        self._loads = np.array([system.initial, steady, *(e.load for e in system.inputs), *lifts])
        """In the order of the columns of `Modes.data`."""
        self._places = [each.place for each in system.removals]
        self._inputs = [each.signal for each in system.inputs]
        self._prepared: dict[bytes, ExactInputs] = {}
        self.space = Subspace(self._pencil)
        # The constant comes first and has the rate 0 exactly, which conserves mass to rounding.
        self._constants = int(self._pencil.has_constant_nullspace)
        ones = np.ones(self._pencil.local_size)
        if self._constants:
            self.space.extend(ones)
        if self.offset:
            self._loads[0] -= self.offset * self._pencil.M(ones)
        self._largest = 0.0
        """About the largest norm that u has had, in the last response from the Laplace domain."""
        self._shifts: list[float] = []
        self._sizes: list[int] = []
        """The size of the basis after each round."""
        self._growth = self._grow()

    @abstractmethod
    def modes(self) -> tuple[Modes, Array]:
        """The small system of the basis as it stands, and each mode's coefficients as a column."""

    @abstractmethod
    def solve_adjoint(self, load: Array) -> Array:
        """The Galerkin approximation of K⁻ᵀ load."""

    @abstractmethod
    def _first_loads(self, loads: list[Array]) -> list[Array]:
        """Those that the basis starts from, given those of the system."""

    @abstractmethod
    def _useful_shifts(self) -> list[float]: ...

    @abstractmethod
    def _next_check(self, rounds: int) -> int: ...

    @abstractmethod
    def _solve_with_errors(
        self, respond: Response, rounds: int, tolerance: float
    ) -> tuple[Array, Array, float]:
        """The coefficients of the solutions, an estimate of each one's error, and the norm below
        which a solution counts as faded.
        """

    @abstractmethod
    def _may_miss_part(self, y: Array) -> bool:
        """Whether these solutions can have converged though u went where the basis does not."""

    def _exact_response(self, kernel: Kernel, times: Array, modes: Modes) -> Array:
        found = solve_exactly(kernel, self.prepared_inputs(times), modes, y_alone=True)
        self._largest = found.size
        return found.y

    def _reaches(self, sigma: float, tolerance: float) -> bool:
        """Whether the residual is small for one implicit step that spans all that u does."""
        pencil, space = self._pencil, self.space
        for load in self._loads:
            u = space.solve(sigma, load)
            residual = load - pencil.M(u) - sigma * pencil.K(u)
            error = pencil.solve(self._shifts[-1], residual, self._rtol, brief=True)
            error *= min(1.0, self._shifts[-1] / sigma)  # As if solved with the step's own σ.
            squares = total(pencil.comm, np.array([error @ pencil.M(error), u @ pencil.M(u)]))
            if squares[0] > tolerance * squares[1]:
                return False
        return True

    def solve(
        self,
        system: LinearSystem,
        nodes: Array,
        wanted: Array,
        stepped: bool,
        enough: float = 0.0,
        responses: list[Response] | None = None,
    ) -> Array:
        """y such that u(nodes[wanted[k]]) = offset + y[k] @ space.basis; wanted ≥ 1 increases.

        With `stepped` it is the L1 scheme's u, otherwise the exact one. The basis grows until its
        latest vectors change no wanted solution by more than the tolerance, relatively and in L².
        An error that is small `enough` for this call may be above the tolerance. Other
        `responses` on the scales of those times may take the place of u.
        """
        if not self._pencil.size:  # A mesh can be so coarse that every node is fixed.
            return np.empty((len(wanted), 0))
        responses = responses or self._responses(system.kernel, nodes, wanted, stepped)
        self._shifts = _shifts(system, nodes, wanted, stepped, self._shifts)
        test, next_check = (
            _StoppingTest(max(self._tolerance, enough), self._STRICT_CHECKS),
            max(self.first_check, _FIRST_CHECK),
        )
        latest = nodes[wanted[-1]] ** system.kernel.alpha
        span = min(latest, system.kernel.horizon)
        while True:
            if (rounds := len(self._sizes)) >= next_check:
                next_check = self._next_check(rounds)
                for respond in responses:
                    y, change = self._compare(respond, rounds, test.tolerance)
                    if not test.passes(change, rounds):
                        break
                else:
                    if not self._may_miss_part(y) or self._reaches(span, test.tolerance):
                        return y
                if test.has_stalled(change, rounds):
                    test.tolerance = self.reached = _STALL_MARGIN * change.of_data
                    next_check = rounds
                    continue
                if rounds >= _MOST_ROUNDS:
                    raise self._failure(change, latest)
            if (size := next(self._growth, None)) is None:
                # The basis spans an invariant subspace, so the projection is exact.
                modes, vectors = self.modes()
                return responses[-1](modes) @ vectors.T
            self._sizes.append(size)
            progress.advance(size)

    def for_start(self, amount: Array) -> Self:
        """For this initial amount and no other data. It grows the same basis, by its shifts."""
        other = copy.copy(self)
        other._loads, other._inputs, other._prepared = np.array([amount, 0 * amount]), [], {}
        return other

    def prepared_inputs(self, times: Array) -> ExactInputs:
        """The latest few are kept, since a fit asks for the same times again and again."""
        if (key := times.tobytes()) not in self._prepared:
            latest = dict([*self._prepared.items()][-3:])
            self._prepared = latest | {key: ExactInputs(self._inputs, times)}
        return self._prepared[key]

    def _responses(
        self, kernel: Kernel, nodes: Array, wanted: Array, stepped: bool
    ) -> list[Response]:
        """The modal response, after a cheaper one at fewer times that is tested first."""
        few = wanted[spread(len(wanted), _FEW_TIMES)]
        if stepped:
            coarse = (
                np.linspace(np.r_[0, few[:-1]], few, 2 + _FEW_STEPS // len(few)).round().astype(int)
            )
            coarse = np.unique(coarse)
            return [
                l1_response(kernel, nodes[coarse], np.searchsorted(coarse, few), self._inputs),
                l1_response(kernel, nodes, wanted, self._inputs),
            ]
        stages = [few, wanted] if len(wanted) > max(len(few), self._CHEAP_TIMES) else [wanted]
        return [partial(self._exact_response, kernel, nodes[which]) for which in stages]

    def _failure(self, change: "_Change", sigma: float) -> SolverError:
        error, rounding = change.of_data, np.finfo(float).eps * sigma * self._pencil.mean_rate
        if _ROUNDING <= error < min(_MOST_ROUNDING, rounding):
            return SolverError(
                f"Rounding stops the solution in time at an error of {error:.1e}, above the "
                f"tolerance {self._tolerance:g}. A high contrast in kappa does that, most of all "
                "on the thin elements that an early save time needs. Set tolerance = "
                f"{10.0 ** math.ceil(math.log10(10 * error)):g} or more, lower the largest "
                "kappa, or raise the first save time."
            )
        return NoReducedModel(
            f"The Krylov basis reached {self._sizes[-1]} vectors with an estimated error of "
            f"{change.of_solution:.1e}, above the tolerance {self._tolerance:g}. Raise the "
            "tolerance, narrow the range of save times, or use the method 'compressed'."
        )

    def _grow(self) -> Iterator[int]:
        """Add a vector for each load in each round, and yield the size of the basis."""
        pencil, space = self._pencil, self.space
        loads = [
            load for load in (*self._loads, *self._places) if anywhere(pencil.comm, load.any())
        ]
        loads = self._first_loads(loads)
        for turn in itertools.count():
            shifts = self._useful_shifts() if turn > 1 else self._shifts[:1]
            sigma = shifts[turn % len(shifts)]
            loads = space.shift_and_invert(sigma, loads, self._rtol, brief=True)
            if not loads:
                return
            yield len(space)

    def _compare(self, respond: Response, rounds: int, tolerance: float) -> tuple[Array, "_Change"]:
        y, errors, floor = self._solve_with_errors(respond, rounds, tolerance)
        norms = np.maximum(row_norms(y), np.finfo(float).tiny)
        found = _Change((errors / norms).max(), (errors / np.maximum(norms, floor)).max())
        if not np.isfinite(y).all():
            raise SolverError("NaN or infinity arose in time. Check the size of the data.")
        return y, self._pencil.comm.bcast(found)  # So that all ranks stop in the same round.


class _Change(NamedTuple):
    """By how much, in L², the latest vectors have changed the solutions at the save times."""

    of_solution: float
    """Relatively to each solution."""
    of_data: float
    """The same, but a solution that has faded counts as a small share of the data."""


class _StoppingTest:
    def __init__(self, tolerance: float, strict_checks: int) -> None:
        self.tolerance = tolerance
        self._strict_checks_left = strict_checks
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


def row_norms(rows: Array) -> Array:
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
    alpha = system.kernel.alpha
    low, high = nodes[wanted[[0, -1]]] ** alpha
    if system.inputs:
        if stepped:
            low = min(low, max(low / _QUICKER_MODES, l1.shifts(alpha, nodes).max()))
        else:
            recent = min(each.signal.time_scales(nodes[wanted]).min() for each in system.inputs)
            low = min(low / _QUICKER_MODES, recent**alpha)
    low, high = np.minimum([low, high], np.array([1, _HORIZONS]) * system.kernel.horizon)
    if fastest := system.pencil.fastest_rate:
        low, high = np.clip(
            [low, high], _LEAST_SHIFT / fastest, _MOST_SHIFT / system.pencil.mean_rate
        )
    cheap = system.pencil.dim < 3 and system.pencil.size < _CHEAP_SIZE
    decades = _DECADES_IF_CHEAP if cheap else _DECADES_A_SHIFT
    count = max(1, math.ceil(math.log10(high / low) / decades - 1e-6))
    if count > 1:  # The last time has no larger shift to help it.
        high *= _NEAR_SHIFT
    shifts = [_BEST_SHIFT * float(sigma) for sigma in np.geomspace(low, high, 2 * count + 1)[1::2]]
    return sorted(
        {
            next((old for old in known if 1 / _NEAR_SHIFT < old / new < _NEAR_SHIFT), new)
            for new in shifts
        }
    )
