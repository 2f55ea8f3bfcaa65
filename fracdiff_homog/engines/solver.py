"""A discrete system, a time grid and a method in; a `Solution` out."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..discrete.system import DiscreteSystem
from ..discrete.time_scales import stops_for_steps
from ..fields import Solution
from ..fields.curves import Curves
from ..fields.dofs import DofOrder
from ..fields.stores import StoreValues
from ..fractional import TimeGrid
from ..fractional.controller import Schedule, StepPlan
from ..meshes.coordinates import CARTESIAN
from ..plumbing.types import Array
from .checkpoint import Checkpoint
from .final_state import final_change
from .long_times import estimate_rounding
from .methods import FEWEST_STEPS, Method
from .newton_stepper import NewtonStepper, StepFailure, Stepping
from .nonlinear_system import NonlinearSystem
from .observers import Followers, Observers
from .recorder import Recorder
from .reduced_model import ReducedModel
from .stepper import step_through


class TimeSolver:
    """Solves one system for any times. Its reduced model is built once, to `tolerance`, and grows
    as later calls need. Collective.
    """

    def __init__(self, system: DiscreteSystem, tolerance: float) -> None:
        self.system, self._tolerance = system, tolerance
        self.rounding = estimate_rounding(system)
        """The relative error that rounding in K may cause by the last time."""
        self.steps: StepPlan | None = None
        """Those of the last solve, if its method had any to repeat."""

    @cached_property
    def reduced_model(self) -> ReducedModel:
        return ReducedModel(self.system, self._tolerance)

    @cached_property
    def final_change(self) -> float | None:
        """M_∞, of which the curve `fraction` is a share; None if there is no such curve."""
        return final_change(self.system)

    def solve(
        self, times: TimeGrid, method: Method, observers: Observers | None = None
    ) -> Solution:
        system, observers = self.system, observers or Observers()
        info, saves = self._info(times, method), times.save_times(system.equation.alpha)
        followers = Followers.of(system, saves, info, observers)
        if method.uses_newton:
            solution = self._by_newton(times, method, followers, observers.checkpoint)
        else:
            recorder = Recorder(system, times, info, followers)
            if method.steps_on_mesh:
                curves = step_through(system, times, method, recorder, observers.checkpoint)
            else:
                curves = self.reduced_model.solve(times, recorder)
            info["solver"] = system.pencil.description
            info["factorisations"] = system.pencil.factorisations
            solution = self._solution(saves, recorder.values, info, curves)
        followers.close()
        return solution

    def _by_newton(
        self, times: TimeGrid, method: Method, followers: Followers, checkpoint: Checkpoint | None
    ) -> Solution:
        system, evolution = self.system, NonlinearSystem(self.system)
        stepping = self._stepping(times, method)
        stepper = NewtonStepper(evolution, stepping, followers)

        def result() -> Solution:
            info = self._info(times, method) | stepper.info
            info["solver"] = evolution.solver.description
            saves = stepping.schedule.saves[: len(stepper.saved)]
            values = np.array([system.with_ghosts(each.u) for each in stepper.saved])
            if system.is_lumped and system.reach:  # Interpolation in time rings at a front.
                values = values.clip(*system.reach.ends)
            solution = self._solution(saves, values, info, evolution.curves(stepper.saved))
            if stepper.companion:
                curves = evolution.curves(stepper.companion)
                nodes = np.array([system.with_ghosts(each.u) for each in stepper.companion])
                solution.nodal.companion = self._solution(saves, nodes, info, curves).curves
            return solution

        try:
            stepper.run(checkpoint, DofOrder(system.space.V, system.layers) if checkpoint else None)
        except StepFailure as failure:
            failure.solution = result() if stepper.saved else None
            raise
        evolution.solver.destroy()
        self.steps = stepper.plan
        return result()

    def _stepping(self, times: TimeGrid, method: Method) -> Stepping:
        equation, setup = self.system.equation, replace(self.system.setup, times=times)
        schedule, nodes = Schedule(times.end, times.save_times(equation.alpha)), None
        if times.steps is None:
            longest = min(equation.longest_step, times.end / FEWEST_STEPS)
            schedule = replace(schedule, stops=stops_for_steps(equation, setup), longest=longest)
        else:
            nodes = times.nodes(equation.alpha)
        how = method.accuracy, method.tolerance, setup.petsc_options, method.is_checked
        return Stepping(schedule, nodes, *how, method.repeated, method.aim, method.may_restart)

    def _solution(
        self, times: Array, values: Array, info: dict[str, Any], curves: dict[str, Array]
    ) -> Solution:
        """From values on all layers of all nodes, with a row for each time."""
        system, equation = self.system, self.system.equation
        values = values.reshape(len(times), system.layers, system.space.local)
        weights = system.weights.reshape(system.layers, system.space.owned)
        solution = Solution(
            system.space,
            times,
            values[:, 0],
            open_cells=system.open_cells,
            weights=None if system.mass_weights is None else weights[0],
            problem=equation.problem,
            info=info,
            curves=Curves(curves, system.fixed.unbounded),
            stored=StoreValues(values[:, 1:], weights[1:]) if system.layers > 1 else None,
            partition=system.partition,
        )
        solution.curves.unchecked |= system.setup.probes.read(solution, equation.initial_at)
        solution.curves.unchecked |= {k: mean.read(solution) for k, mean in system.means.items()}
        return solution

    def add_fraction(self, solution: Solution) -> None:
        """Apart from `solve`, since the steady state may cost a factorisation."""
        if self.final_change is not None:
            fraction = (solution.mass - self.system.initial_mass) / self.final_change + 0.0
            solution.curves = solution.curves.with_leading(
                {"mass": solution.mass, "fraction": fraction}
            )

    def mass_tolerance(self, gross: Array) -> Array:
        """What the tolerance in time may leave in a mass, where ∫ c |u| = `gross`.

        The stopping test is in L², and overstates the error of a mean some ten times.
        """
        if self.system.nonlinear_parts:
            return self._tolerance * gross
        basis, system = self.reduced_model.basis, self.system
        offset = abs(basis.offset)
        # The mass is a difference of sums that include the reservoirs. If they hold far more than
        # the body does, the rounding of those sums can exceed the tolerance.
        rounding = 1e-15 * offset * system.pencil.volume
        flushed = basis.floor * np.sqrt(system.capacity)
        return basis.reached / 10 * (gross + offset * system.capacity + flushed) + rounding

    def _info(self, times: TimeGrid, method: Method) -> dict[str, Any]:
        system, coordinates = self.system, self.system.equation.domain.coordinates
        info: dict[str, Any] = {"method": method.name, "steps": times.steps}
        info |= {
            "alpha": system.equation.alpha,
            "nodes": system.space.size,
            "initial_mass": system.initial_mass,
            **system.equation.info,
        }
        if system.fractional_store_mass:
            nodes, saved = (f(system.equation.alpha) for f in (times.nodes, times.save_times))
            left = system.fractional_store_mass * np.interp(
                saved, nodes, system.kernel.survival(nodes)
            )
            info["uncounted_mass"] = {"times": saved.tolist(), "values": left.tolist()}
        return info if coordinates == CARTESIAN else info | {"coordinates": coordinates}
