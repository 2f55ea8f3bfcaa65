"""Newton's method for one step, on PETSc's SNES.

A factorisation is kept from step to step while the iteration converges well with it, and Broyden's
update makes up for its age. If that fails, the Jacobian is renewed at each iteration, and the
updates are damped. All tests are on J⁻¹R, which has the units of u whatever those of R are.
Each field of u counts in proportion to its own size.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..exceptions import SolverError
from ..plumbing.jacobian_solver import set_options
from ..plumbing.parallel import total
from ..plumbing.types import Array
from .evolution import ROUNDING, Derivative, Evaluation, Evolution, OutOfRange, relative

# A factorisation is renewed once an update is more than this share of the one before, or a weight
# has changed by this factor.
_SLOW_RATE, _WEIGHT_CHANGE = 0.3, 3.0
_MOST_ITERATIONS, _MOST_DAMPED_ITERATIONS, _MOST_HALVINGS = 14, 40, 12
# With a new Jacobian, an update below this share of u that does not shrink is rounding.
MOST_ROUNDING = 1e-7

_Reason = PETSc.SNES.ConvergedReason


class NoConvergence(ArithmeticError):
    """The text says why."""


class Newton:
    """Collective."""

    def __init__(self, system: Evolution, snes_options: Mapping[str, Any]) -> None:
        self._system = system
        self.iterations = self.factorisations = 0
        self._inverse: Callable[[Array], Array] | None = None
        self._weights = np.ones(len(system.orders))
        """Those that the factorisation is for."""
        self._linearised_at = 0.0, system.initial
        size = (len(system.initial), PETSc.DECIDE)
        self._jacobian = PETSc.Mat().createPython((size, size), object(), comm=system.comm)
        self._jacobian.setUp()
        self._u, self._residual = self._jacobian.createVecs()
        self._snes = snes = PETSc.SNES().create(system.comm)
        snes.setFunction(self._function, self._residual)
        snes.setJacobian(self._renew_if_due, self._jacobian)
        snes.setConvergenceTest(self._test)
        snes.setTolerances(max_it=_MOST_DAMPED_ITERATIONS + 1)
        # The system has its own linear solver, so to SNES all of J⁻¹ is the preconditioner.
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self)
        set_options(snes, {"snes_linesearch_type": "basic", **snes_options})

    def solve(
        self,
        t: float,
        derivatives: Sequence[Derivative],
        guesses: Sequence[Array],
        tolerance: float,
    ) -> Evaluation:
        """To a relative `tolerance`. The first guess is a bold one, and the last a safe one."""
        self._t, self._derivatives, self._tolerance = t, derivatives, tolerance
        change = np.array([each.weight for each in derivatives]) / self._weights
        if max(change.max(), 1 / change.min()) > _WEIGHT_CHANGE:
            self._inverse = None
        while True:
            try:
                found = self._iterate(guesses[0], damped=False)
            except NoConvergence:
                found = self._iterate(guesses[-1], damped=True)
            try:
                if self._system.admits(t, found.u):
                    return found
            except OutOfRange as error:
                raise NoConvergence(str(error)) from error
            self._inverse, guesses = None, [found.u, guesses[-1]]

    def state(self) -> tuple[list[float], list[Array]]:
        """Where the Jacobian was taken. With it, a resumed run repeats the same iterations."""
        if self._inverse is None or self._system.renews_jacobian:
            return [], []
        t, u = self._linearised_at
        return [t, *self._weights.tolist()], [u]

    def restore(self, numbers: Sequence[float], vectors: Iterator[Array]) -> None:
        if numbers:
            t, u, self._weights = numbers[0], next(vectors), np.array(numbers[1:])
            derivatives = [Derivative(weight, 0 * u) for weight in self._weights]
            self._system.evaluate(t, u, derivatives)
            self._inverse, self._linearised_at = self._system.linearise(t, u, derivatives), (t, u)

    def _iterate(self, guess: Array, damped: bool) -> Evaluation:
        self._damped, self._is_converged = damped, False
        self._error: BaseException | None = None
        self._updates: list[Array] = []
        """Those since the Jacobian was renewed."""
        self._last_size = self._last_length = np.inf
        self._u.array[:] = self._system.coordinates(guess)
        self._snes.solve(None, self._u)
        if self._error is None and self._is_converged:
            return self._evaluation
        self._inverse = None
        if self._error is None or isinstance(self._error, OutOfRange | SolverError):
            cause = str(self._error or "its updates do not shrink").rstrip(".")
            raise NoConvergence(cause) from self._error
        raise self._error

    # What follows is called by SNES. An exception must not pass through PETSc, so it is kept, and
    # the iteration is left to end at its next test.

    def _function(self, _: Any, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        try:
            if self._error is None:
                self._iterate_now = u.array_r.copy()
                self._evaluation = self._evaluate(self._iterate_now)
        except BaseException as error:
            self._error = error
        residual.array[:] = 0.0 if self._error else self._evaluation.residual

    def _evaluate(self, coordinates: Array) -> Evaluation:
        u = self._system.values(coordinates)
        evaluation = self._system.evaluate(self._t, u, self._derivatives)
        if not math.isfinite(total(self._system.comm, evaluation.residual @ evaluation.residual)):
            raise OutOfRange("the residual is not finite")
        return evaluation

    def _renew_if_due(self, *_: Any) -> None:
        self._is_new = self._damped or self._inverse is None or self._system.renews_jacobian
        if not self._is_new:
            return
        self._updates, self.factorisations = [], self.factorisations + 1
        self._weights = np.array([each.weight for each in self._derivatives])
        self._linearised_at = self._t, self._evaluation.u
        try:
            self._inverse = self._system.linearise(self._t, self._evaluation.u, self._derivatives)
        except BaseException as error:
            self._error = error

    def apply(self, _: Any, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        """The preconditioner's. SNES subtracts the update from u."""
        try:
            if self._error is None:
                self._updates.append(self._next_update(residual.array_r))
        except BaseException as error:
            self._error = error
        update.array[:] = 0.0 if self._error else self._updates[-1]

    def _next_update(self, residual: Array) -> Array:
        assert self._inverse is not None
        self.iterations += 1
        update = self._with_broyden(self._inverse(residual))
        u = self._system.coordinates(self._evaluation.u)
        own, before, after = self._system.norms(update, u, u - update)
        sizes = np.maximum(before, after)
        self._noise = self._system.rounding @ sizes
        self._size = relative(own, sizes, self._noise)
        # Progress is judged against all that flows into a field. In its own scale, one that tends
        # to 0 would show none.
        self._scales = np.where(self._noise > 0, self._noise / ROUNDING, np.inf)
        self._length = relative(own, self._scales, self._noise)
        if not self._updates:
            self._broyden_scales = self._scales[self._system.fields]
        return self._shortened(update) if self._damped and self._length > MOST_ROUNDING else update

    def _with_broyden(self, update: Array) -> Array:
        """Broyden's rank-one corrections of J⁻¹ need only the earlier updates (Kelley, 1995)."""
        for earlier, later in zip(self._updates, [*self._updates[1:], None]):
            scaled, other = earlier / self._broyden_scales, update / self._broyden_scales
            overlap, square = total(self._system.comm, np.array([scaled @ other, scaled @ scaled]))
            share = overlap / square if square else 0.0
            if later is not None:
                update = update + share * later
            elif share < 0.99:
                update = update / (1 - share)
        return update

    def _shortened(self, update: Array) -> Array:
        """Halved until the next update would be smaller: Deuflhard's natural monotonicity test."""
        assert self._inverse is not None
        u, cause = self._iterate_now, OutOfRange("its updates do not shrink")
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            try:
                following = self._inverse(self._evaluate(u - share * update).residual)
            except OutOfRange as error:
                cause = error
                continue
            size = relative(self._system.norms(following)[0], self._scales, self._noise)
            if size <= (1 - share / 4) * self._length:
                return share * update
        raise cause

    def _test(self, _: Any, iteration: int, norms: Any) -> int:
        if self._error is not None:
            return _Reason.DIVERGED_MAX_IT
        if iteration == 0:
            return _Reason.ITERATING
        size, rate = self._size, self._size / self._last_size
        shrinking = self._length / self._last_length if self._length else 0.0
        self._last_size, self._last_length = size, self._length
        # While the updates shrink at this rate, their sum is what is left of the error.
        left = size * rate / (1 - rate) if 0 < rate < 0.5 else size
        if self._system.renews_jacobian and left > self._tolerance:
            left = self._simplified_update()
        has_stalled = self._is_new and size < MOST_ROUNDING and rate > 0.9
        if left <= self._tolerance or has_stalled:
            self._is_converged = True
            return _Reason.CONVERGED_SNORM_RELATIVE
        if self._damped:
            return (
                _Reason.ITERATING
                if iteration < _MOST_DAMPED_ITERATIONS
                else _Reason.DIVERGED_MAX_IT
            )
        if shrinking > _SLOW_RATE:
            self._inverse = None
        is_hopeless = not shrinking < 2 or iteration >= _MOST_ITERATIONS
        return _Reason.DIVERGED_MAX_IT if is_hopeless else _Reason.ITERATING

    def _simplified_update(self) -> float:
        """The size of the next one by the present Jacobian, which may save making another."""
        assert self._inverse is not None
        try:
            update = self._inverse(self._evaluation.residual)
        except BaseException as error:
            self._error = error
            return math.inf
        # Against u as it is now: beside a steep law, the guess may have had far larger coordinates.
        own, size = self._system.norms(update, self._iterate_now)
        return 2 * relative(own, size, self._system.rounding @ size)

    def free(self) -> None:
        for each in (self._snes, self._jacobian, self._u, self._residual):
            each.destroy()
