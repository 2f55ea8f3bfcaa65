"""Newton's stepper: for a system that is nonlinear or varies in time, and for steps of its own.

Given steps take the L1 scheme, and chosen ones the degrees 2 to 5. If those are checked, a
companion solution of one order more follows on the same steps. Their difference is the error of the
first, with all that it has grown or faded by since it was made. If it exceeds the accuracy, the run
starts again with shorter steps.
"""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import SolverError
from ..fields import Solution
from ..fields.dofs import DofOrder
from ..fractional.controller import (
    ChosenSteps,
    Controller,
    GivenSteps,
    Progress,
    RepeatedSteps,
    Schedule,
    StepPlan,
    Stuck,
)
from ..fractional.evolution import Derivative, Evaluation, Evolution, Singular, relative
from ..fractional.grid import SAME_TIME
from ..fractional.newton import Newton, NoConvergence
from ..fractional.trajectory import Saved, Step, Trajectory
from ..plumbing import limits, progress
from ..plumbing.jacobian_solver import snes_options
from ..plumbing.parallel import largest, warn
from ..plumbing.types import Array, PetscOptions
from .checkpoint import Checkpoint
from .newton_checkpoint import NewtonCheckpointer
from .observers import Followers

# A predictor multiplies the noise in its values by about this much.
_AMPLIFICATION = 10.0
# A step is solved to this share of its least error, unless a conserved amount or a fit would
# show what is left.
_NEWTON_SHARE = 0.01
# The companion has an error too, so its distance may fall short of the true error by this factor.
_SAFETY = 1.25
# Another pass aims this far below the accuracy, so that no third is needed.
_OVERSHOOT = 1.5
_MOST_PASSES, _MOST_TIGHTENING = 4, 100.0
# Errors are relative to u, but to no less than this share of its peak; or to its change since
# t = 0 if that is less, but to no less than this share of u.
_FAINT = 1e-4
# Its peak counts as at least this share of what it is seen to rise to.
_OF_OUTLOOK = 1e-6
# The size of u is remembered with this power of t, so that it stays up as u passes through 0.
_FADING = 20


class StepFailure(SolverError):
    """The steps could not go on. `solution` has the times that were saved by then, if any."""

    solution: Solution | None = None


@dataclass(frozen=True)
class Stepping:
    """How to step."""

    schedule: Schedule
    nodes: Array | None
    """Those of given steps."""
    accuracy: float
    tolerance: float
    petsc_options: PetscOptions = None
    checked: bool = True
    """Whether chosen steps have a companion."""
    repeated: StepPlan | None = None
    """For a fit: those of a problem nearby, if there are any yet."""
    aim: float | None = None
    """The accuracy to choose steps for, if a solve on another mesh has found it."""
    may_restart: bool = True


class NewtonStepper:
    """One run. Collective."""

    def __init__(self, system: Evolution, stepping: Stepping, follower: Followers) -> None:
        self._system, self._stepping, self._follower = system, stepping, follower
        self._saves = stepping.schedule.saves
        self._newton = Newton(system, snes_options(stepping.petsc_options))
        self._resumed_at = 0
        self._singularity: NoConvergence | None = None
        """Why the present step has last failed, if that was for a singular Jacobian."""
        self._begin(stepping.aim or stepping.accuracy, 1)

    def _begin(self, aim: float, number: int) -> None:
        """Set up a pass whose steps are chosen for the accuracy `aim`."""
        system, stepping = self._system, self._stepping
        self._aim, self._pass, self._controller = aim, number, self._new_controller(aim)
        span = self._controller.shortest / 10, stepping.schedule.end
        self._tolerance = stepping.tolerance
        """That of Newton's method and of the history, which must lie below any step's error."""
        if isinstance(self._controller, ChosenSteps):
            self._tolerance = max(min(self._tolerance, self._controller.tolerance), 1e-13)
        self._trajectories = [main := Trajectory(system, span, self._tolerance)]
        if stepping.nodes is None and stepping.checked:
            self._trajectories.append(Trajectory(system, span, self._tolerance, main))
        self._norms = system.norms(system.initial).repeat(3, axis=0) * [[1], [1], [0]]
        """For each field: the recent size of u, its peak, and its greatest change."""
        self.saved: list[Saved] = []
        self.companion: list[Saved] = []
        self.errors: list[float] = []
        """The relative error of u at each save time, if there is a companion."""
        if self._saves[0] == 0:
            self._save(0.0)

    def _new_controller(self, aim: float) -> Controller:
        stepping, alpha = self._stepping, max(self._system.orders)
        if stepping.nodes is not None:
            return GivenSteps(stepping.nodes)
        schedule = replace(stepping.schedule, accuracy=stepping.accuracy)
        if stepping.repeated is not None:
            return RepeatedSteps(schedule, aim, alpha, stepping.repeated)
        return ChosenSteps(schedule, aim, alpha)

    @property
    def u(self) -> Array:
        """At the last step that was taken."""
        return self._trajectories[0].u

    @property
    def plan(self) -> StepPlan | None:
        """The steps to repeat next time, if it was given any to repeat."""
        return self._controller.plan if isinstance(self._controller, RepeatedSteps) else None

    @property
    def time(self) -> float:
        return self._controller.progress.time

    @property
    def info(self) -> dict[str, Any]:
        info: dict[str, Any] = {"method": "compressed", "steps": self._controller.progress.steps}
        if self._stepping.nodes is None:
            info["accuracy"] = self._stepping.accuracy
        if self.errors:
            info |= {"time_error": max(self.errors), "steps_chosen_for": self._aim}
        info |= {"iterations": self._newton.iterations}
        info |= {"factorisations": self._newton.factorisations}
        return info | ({"resumed_at_step": self._resumed_at} if self._resumed_at else {})

    def run(self, checkpoint: Checkpoint | None, order: DofOrder | None) -> None:
        """The checkpoint needs the `order` of the system's vectors."""
        keeper = None
        if checkpoint is not None and order is not None:
            keeper = NewtonCheckpointer(checkpoint, self._system.comm, order, self._identity())
            stored = keeper.read()
            # A run that had no companion cannot give one to a run that needs it.
            if stored is not None and len(stored[0]["trajectories"]) >= len(self._trajectories):
                is_same = self._restore(*stored)
                keeper.require_same(self._fingerprint(), self._system.has_corrected_data, is_same)
        with keeper.clock.catching_signals() if keeper else nullcontext():
            self._finish_pass(keeper)
            while (aim := self._next_aim()) is not None:
                self._begin(aim, self._pass + 1)
                self._finish_pass(keeper)
        self._newton.free()
        self._warn()

    def _finish_pass(self, keeper: NewtonCheckpointer | None) -> None:
        self._follower.start([each.u for each in self.saved])
        now, end = self._controller.progress, self._stepping.schedule.end
        while not self._controller.is_finished:
            try:
                self._step()
            except Stuck as error:
                self._newton.free()
                raise self._failure(error) from None
            self._follower.stepped(now.time, self.u)
            for t in self._saves[len(self.saved) : self._saves_reached()]:
                self._save(float(t))
                self._follower.saved(self.saved[-1].u)
            progress.advance(int(1000 * now.time / end), 1000)
            if keeper is not None:
                write = partial(self._write, keeper)
                where = f"at t = {now.time:.6g} of {end:g}"
                keeper.clock.tick(write, self._controller.is_finished, where)

    def _saves_reached(self) -> int:
        return int(np.searchsorted(self._saves, self.time * (1 + SAME_TIME), side="right"))

    def _step(self) -> None:
        controller, main = self._controller, self._trajectories[0]
        if controller.progress.steps >= limits.STEPS:
            raise Stuck(f"it has taken {limits.STEPS:,} steps")
        while True:
            step = controller.next_step()
            rivals = controller.rival_degrees(step)
            predicted = main.predicted(step, [max(step.degree, 2), *rivals])
            guess, predicted = predicted[0], predicted[1:]
            try:
                derivatives = main.derivatives(step)
                found = [
                    self._solve(step.end, derivatives, [guess, main.u], self._newton_tolerance())
                ]
                norms, misses, change = self._measured(step.end, found[0].u, predicted)
                if not controller.accepts(step, dict(zip(rivals, misses)), change):
                    if step.smooth > 2 and (norms[0] > 3 * self._norms[1]).any():
                        self._look_ahead()
                    continue
                found += self._companion_step(step, found[0], found[0].u - guess)
            except NoConvergence as cause:
                self._singularity = cause if isinstance(cause.__cause__, Singular) else None
                controller.shorten(step.end, f"Newton's method fails, because {cause}")
                continue
            controller.advance(step)
            self._norms, self._singularity = norms, None
            for trajectory, evaluation in zip(self._trajectories, found):
                trajectory.push(evaluation)
            if self._system.jumps_after(step.end, self.u) and isinstance(controller, ChosenSteps):
                controller.restart()
            return

    def _newton_tolerance(self) -> float:
        if self._system.conserves:
            return self._tolerance / 10
        if isinstance(self._controller, ChosenSteps) and self._stepping.repeated is None:
            return max(self._tolerance, _NEWTON_SHARE * self._least_error())
        return self._tolerance

    def _least_error(self) -> float:
        """The least error that is asked of a step, as a share of u. Early steps may have more, but
        what Newton's method leaves does not fade: it stays in the amounts through the sides.
        """
        assert isinstance(self._controller, ChosenSteps)
        size = self._norms[0]
        shares = np.divide(_sizes(self._norms), size, out=np.ones(len(size)), where=size > 0)
        return self._controller.tolerance * min(float(shares.min()), 1.0)

    def _look_ahead(self) -> None:
        """u is soaring, as on the flank of a Gaussian pulse. One rough step to the next stop tells
        how large it will be, lest it be followed accurately through a hundred powers of ten.
        """
        t, main = self._controller.next_stop(), self._trajectories[0]
        with suppress(NoConvergence):
            ahead = self._solve(t, main.derivatives(Step(t, 1, 0)), [main.u], 0.01).u
            self._norms[1:] = np.maximum(self._norms[1:], _OF_OUTLOOK * self._system.norms(ahead))

    def _solve(
        self, t: float, derivatives: list[Derivative], guesses: list[Array], tolerance: float
    ) -> Evaluation:
        return self._newton.solve(self._controller.data_time(t), derivatives, guesses, tolerance)

    def _measured(self, t: float, u: Array, predicted: Array) -> tuple[Array, list[float], float]:
        """The norms after a step to t; and, relatively, u's distance from each of the `predicted`
        values, and its change.
        """
        system, last = self._system, self.u
        size, since_start, step, before, *misses = system.norms(
            u, u - system.initial, u - last, last, *(u - predicted)
        )
        if not np.isfinite(size).all():
            raise NoConvergence("the norm of u overflows")
        recent = self._norms[0] * (self.time / t) ** _FADING
        norms = np.maximum([recent, *self._norms[1:]], [size, size, since_start])
        noise = system.rounding @ norms[0]
        sizes, blur = _sizes(norms), _AMPLIFICATION * (noise + self._tolerance * size)
        # While u dies away its errors die no faster, so they add up over each factor of e.
        left = np.divide(norms[0], norms[1], out=np.ones(len(size)), where=norms[1] > 0)
        sizes = sizes / (1 - np.log(np.maximum(left, _FAINT))) ** max(system.orders)
        change = relative(np.where(before > noise, step, 0.0), self._norms[1], noise)
        return norms, [relative(miss, sizes, blur) for miss in misses], change

    def _companion_step(
        self, step: Step, leaders: Evaluation, correction: Array
    ) -> list[Evaluation]:
        """It needs about the same `correction` of its predictor as the solution did."""
        if len(self._trajectories) == 1:
            return []
        companion = self._trajectories[1]
        guesses = [companion.predicted(step, [max(step.degree, 2)])[0] + correction, companion.u]
        tolerance = max(_NEWTON_SHARE * self._least_error(), self._tolerance / 10)
        return [self._solve(step.end, companion.derivatives(step, leaders), guesses, tolerance)]

    def _save(self, t: float) -> None:
        found = [each.at(t) if t else each.initial for each in self._trajectories]
        self.saved.append(found[0])
        for other in found[1:]:
            distance, size = self._system.norms(found[0].u - other.u, other.u)
            rounding = self._controller.progress.steps * self._system.rounding @ self._norms[0]
            noise = rounding + self._tolerance * size
            self.errors.append(_SAFETY * relative(distance, _sizes(self._norms), noise))
            self.companion.append(other)

    def _next_aim(self) -> float | None:
        if not self._stepping.may_restart or self._pass == _MOST_PASSES or self._aim < 1e-9:
            return None
        aim = better_aim(self.info)
        return aim if aim != self._aim else None

    def _warn(self) -> None:
        stepping, steps = self._stepping, self._controller.progress.steps
        if max(self.errors, default=0.0) > stepping.accuracy:
            worst = int(np.argmax(self.errors))
            warn(
                f"The time steps did not reach accuracy = {stepping.accuracy:g}: with {steps:,} of "
                f"them, u may be off by {self.errors[worst]:.1e} at t = {self._saves[worst]:.4g}. "
                "The solution is unstable or rough there. End sooner, or raise accuracy.",
                self._system.comm,
            )
        if stepping.nodes is not None and steps >= len(stepping.nodes):
            warn(
                f"Newton's method failed on some of the {len(stepping.nodes) - 1:,} steps, so they "
                f"were split, into {steps:,}. Give more steps, or leave steps out.",
                self._system.comm,
            )

    def _failure(self, cause: Stuck) -> StepFailure:
        peak = largest(self._system.comm, self.u)
        kept = " The times saved before it are kept." if self.saved else ""
        if self._singularity is not None:
            return StepFailure(
                f"The system is singular at t = {self.time:.6g}: {self._singularity}. Give each "
                "unknown an equation, and hold what is free with one of bcs, such as a pressure at "
                "one point or a body that can move as a whole. If a coefficient is 0 at this u, "
                f"add a small number to it.{kept}"
            )
        return StepFailure(
            f"The solve stopped at t = {self.time:.6g}, where even the shortest step is no use: "
            f"{cause}. |u| reaches {peak:.3g} there. Unless it blows up, check that the "
            f"coefficients are finite at such values, and that no isotherm has saturated.{kept}"
        )

    def _identity(self) -> dict[str, Any]:
        stepping, nodes = self._stepping, self._stepping.nodes
        return {
            "alpha": list(self._system.orders),
            **self._system.kernels[0].stored_rate,
            "tolerance": stepping.tolerance,
            "accuracy": stepping.accuracy if nodes is None else None,
            "number of steps": None if nodes is None else len(nodes) - 1,
        }

    def _fingerprint(self) -> dict[str, Array]:
        """Vectors that tell one problem from another. The last is its equation, as it is now."""
        system, nodes = self._system, self._stepping.nodes
        times = np.r_[self._saves, self._stepping.schedule.end, [] if nodes is None else nodes]
        derivatives = [Derivative(self.time**-alpha, 0 * self.u) for alpha in system.orders]
        now = system.evaluate(self._controller.data_time(self.time), self.u, derivatives)
        return {
            "list of times": np.full(len(self.u), np.sqrt(times).sum()),
            "initial value": np.sum(system.initial_amounts, axis=0),
            "boundary value": now.u,
            "equation": now.residual,
        }

    def _write(self, keeper: NewtonCheckpointer) -> None:
        states = [trajectory.state() for trajectory in self._trajectories]
        jacobian, linearised_at = self._newton.state()
        numbers = {
            "jacobian": jacobian,
            "pass": [self._aim, self._pass],
            "system": self._system.state(),
            "progress": asdict(self._controller.progress),
            "trajectories": [own for own, _ in states],
            "norms": self._norms.tolist(),
            "errors": self.errors,
            "accounts": [
                [[each.accounts.tolist(), each.rates.tolist()] for each in outputs]
                for outputs in (self.saved, self.companion)
            ],
        }
        vectors = [each.u for each in self.saved + self.companion] + [
            v for _, own in states for v in own
        ]
        keeper.write(numbers, vectors + linearised_at, self._fingerprint())

    def _restore(self, numbers: dict[str, Any], vectors: Iterator[Array]) -> bool:
        """Returns whether the discrete equations are those that wrote the checkpoint."""
        self._stepping = replace(self._stepping, checked=len(numbers["trajectories"]) > 1)
        self._begin(*numbers["pass"])
        self._controller.progress = Progress(**numbers["progress"])
        self._norms, self.errors = np.array(numbers["norms"]), numbers["errors"]
        saved, companion = numbers["accounts"]
        self.saved = [Saved(next(vectors), *np.array(each)) for each in saved]
        self.companion = [Saved(next(vectors), *np.array(each)) for each in companion]
        for trajectory, own in zip(self._trajectories, numbers["trajectories"]):
            trajectory.restore(own, vectors)
        if self._norms.shape[1] != len(self._system.norm_weights):  # A vector was one field.
            self._norms = self._system.norms(self.u, self.u, self.u - self._system.initial)
        self._resumed_at = self._controller.progress.steps
        is_same = self._system.restore(numbers.get("system"), self.u)
        if not is_same and isinstance(self._controller, ChosenSteps):
            self._controller.restart()
        self._newton.restore(numbers.get("jacobian", []), vectors)
        return is_same


def better_aim(info: Mapping[str, Any]) -> float | None:
    """The accuracy to choose steps for, from the `info` of a run that had a companion."""
    if (aim := info.get("steps_chosen_for")) is None:
        return None
    excess = info["time_error"] / info["accuracy"]
    return float(aim / min(_OVERSHOOT * excess, _MOST_TIGHTENING) if excess > 1 else aim)


def _sizes(norms: Array) -> Array:
    """What the errors of each field are relative to."""
    recent, peak, change = norms
    size = np.maximum(recent, _FAINT * peak)
    return np.minimum(size, np.maximum(change, _FAINT * size))
