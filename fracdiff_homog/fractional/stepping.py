"""The L1 scheme, one step at a time."""

from collections import deque

import numpy as np

from ..plumbing.parallel import total
from ..plumbing.types import Array
from .history import History
from .subspace import Subspace
from .system import LinearSystem, Pencil

# Steps whose σ lie within this ratio share one factorisation, as a preconditioner.
_SHARED_RANGE = 4.0
# First guesses come from at most this many vectors; a restart keeps the latest solutions.
_GUESS_VECTORS, _GUESS_KEPT = 16, 6


class Stepper:
    """Solves (M + σ_n K) u_n = z_(n−1) − σ_n Σ_(j<n) w_nj Δz_j + σ_n F(t_n) for n = 1, 2, …

    Its whole state is `amount`, which is z, and `history`.
    """

    def __init__(self, system: LinearSystem, nodes: Array, history: History) -> None:
        self.system, self.nodes, self.history = system, nodes, history
        self.amount = system.initial.copy()
        self._steps = system.kernel.steps(nodes)
        self._solver = _StepSolver(system.pencil, self._steps.shifts)

    def advance(self) -> Array:
        """Take the next step, and return its u."""
        system, pencil, step = self.system, self.system.pencil, self.history.steps
        t, sigma = float(self.nodes[step + 1]), self._steps.shifts[step]
        rhs = self._steps.survival[step] * self.amount
        rhs += sigma * (system.load(t) - self.history.memory())
        mass_lift: Array | float = 0.0
        if system.lifting is not None:
            mass_lift, stiffness_lift = system.lifting(t)
            rhs -= mass_lift + sigma * stiffness_lift
        u = self._solver.solve(step, rhs) if pencil.size else rhs
        amount = pencil.M(u)
        if pencil.has_constant_nullspace:
            # 1ᵀK = 0, so the totals of both sides agree. Undo what rounding and CG take from that.
            u += total(pencil.comm, rhs.sum() - amount.sum()) / pencil.volume
            amount = pencil.M(u)
        amount += mass_lift
        self.history.push(self._steps.increment(step, amount, self.amount))
        self.amount = amount
        return u


class _StepSolver:
    """Solves with M + σ_n K for all steps, from few factorisations.

    Steps of one size are solved directly. Steps of similar sizes use CG or GMRES, preconditioned
    at the middle of their range, where the condition number is at most 2. That starts from the
    best combination of the latest solutions, which leaves it little to do.
    """

    def __init__(self, pencil: Pencil, shifts: Array) -> None:
        self._pencil, self._shifts = pencil, shifts
        self._references = _references(shifts)
        self._last_step = {float(sigma): step for step, sigma in enumerate(self._references)}
        self._matrix = None
        self._guesses = Subspace(pencil)
        self._latest: deque[Array] = deque(maxlen=_GUESS_KEPT)

    def solve(self, step: int, rhs: Array) -> Array:
        sigma, reference = float(self._shifts[step]), float(self._references[step])
        solver = self._pencil.solver(reference)
        if sigma != reference or solver.retargeted:
            self._matrix = self._pencil.shifted(sigma, self._matrix)
            solver.retarget(self._matrix)
        guess = self._guesses.solve(sigma, rhs) if solver.iterates else None
        u = self._pencil.solve_by(solver, sigma, rhs, guess)
        if solver.iterates:
            self._remember(u)
        if step == self._last_step[reference]:
            self._pencil.release(reference)
        return u

    def _remember(self, u: Array) -> None:
        if len(self._guesses) == _GUESS_VECTORS:
            self._guesses = Subspace(self._pencil)
            for earlier in reversed(self._latest):
                self._guesses.extend(earlier)
        self._guesses.extend(u)
        self._latest.append(u)


def _references(shifts: Array) -> Array:
    """For each step, the σ whose factorisation it uses: the geometric middle of its range."""
    values, index = np.unique(shifts, return_inverse=True)
    references, start = values.copy(), 0
    while start < len(values):
        stop = int(np.searchsorted(values, values[start] * _SHARED_RANGE, side="right"))
        references[start:stop] = values[start] * np.sqrt(values[stop - 1] / values[start])
        start = stop
    return references[index]
