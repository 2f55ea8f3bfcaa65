"""Reference solves: cheap ones at some of the save times, by which meshes and steps are judged."""

from dataclasses import dataclass, replace

import numpy as np

from ..discrete.equation import Equation
from ..discrete.setup import Setup
from ..discrete.term import Trait
from ..discrete.time_scales import time_scales
from ..engines import Checkpoint, methods
from ..engines.methods import Method
from ..engines.newton_stepper import better_aim
from ..engines.observers import Observers
from ..engines.solver import TimeSolver
from ..fields import Solution, at_times
from ..fields.curves import Curves, Kind, Output
from ..fractional import TimeGrid
from ..fractional.krylov import spread
from ..plumbing.parallel import holding_warnings, largest, total
from ..plumbing.types import Array
from . import tuning
from .between_steps import DataHistory
from .estimate import ErrorEstimate
from .richardson import richardson


@dataclass(frozen=True)
class SampledOutputs:
    """The reference solve on one mesh: a row for each output, the mass first; a column a time."""

    values: Array
    size: Array
    """What errors are relative to. For the mass it is the mass, or its change if that is less."""
    noise: Array
    """The error that rounding and the engine's tolerance may leave."""
    solution: Solution | None
    """The fields, if they are the very ones that the user asked for."""
    moved: Array
    """∫ c |u(t) − u(0)|, which is more than the change in mass."""
    ambient_mass: Array
    """The mass that there would be if u had the value of the surroundings throughout."""
    excess: Array
    """∫ c |u − that value|."""
    warnings: list[str]
    """Those of the `solution`, which have been held back."""

    @property
    def mass(self) -> Array:
        return self.values[0]

    def relative(self, error: Array) -> Array:
        """An error's part above the noise, as a share of `size`."""
        beyond = np.maximum(error - self.noise * (1 + 1e-12), 0.0)
        return np.divide(
            beyond, self.size, out=np.where(beyond > 0, np.inf, beyond), where=self.size > 0
        )


@dataclass(frozen=True)
class ReferenceGrid:
    """The steps of a reference solve, which cover some of the judged times."""

    times: TimeGrid
    method: Method
    refinement: float
    """How many times as fine as the user's steps they are."""
    least_order: float = tuning.ORDER_SAFETY
    most_order: float = np.inf


class ReferenceSolver:
    """Exact in time where the equation allows that. Where Newton's stepper is needed, it is the
    companion on chosen steps. Otherwise it takes other steps than the user's.
    """

    def __init__(self, equation: Equation, setup: Setup, method: Method) -> None:
        times, tolerance = setup.times, method.tolerance
        self._users_grid, self._saved = times, times.save_times(equation.alpha)
        self.outputs: list[Output] = []
        """Those that it judges, once it has sampled any."""
        self.all_outputs: list[Output] = []
        self._drifts = any(term.scales(equation.domain).drift for term in equation.terms)
        self._which = self._judged(equation, setup, method)
        self.times, self.uses_newton = self._saved[self._which], method.uses_newton
        if method.uses_newton:
            self._grids = [_chosen_steps(equation, times, self.times, method)]
        elif equation.has(Trait.SEPARABLE) and method.may_reduce:
            exact = TimeGrid(times.end, save=self.times, accuracy=times.accuracy)
            self._grids = [ReferenceGrid(exact, Method("krylov", tolerance), np.inf)]
        else:
            self._grids = _other_steps(equation, setup, self.times, method)

    def _judged(self, equation: Equation, setup: Setup, method: Method) -> Array:
        """The indices of the save times that it looks at."""
        later, travels = np.flatnonzero(self._saved > 0), self._drifts or method.uses_newton
        if len(later) <= (most := tuning.MOST_TIMES_WITH_DRIFT if travels else tuning.MOST_TIMES):
            return later
        youngest_front = time_scales(equation, setup).argmin()
        return later[np.union1d(spread(len(later), max(most, 16)), [youngest_front])]

    def sample(
        self,
        solver: TimeSolver,
        solved: Solution | None = None,
        checkpoint: Checkpoint | None = None,
        is_final: bool = True,
    ) -> SampledOutputs:
        """The user's solution on this mesh, if it is `solved` already, may serve. Collective.

        A solve that may turn out to be the user's own keeps the `checkpoint`. Unless it `is_final`
        its companion will do, and it leaves shorter steps to the later ones if those are checked.
        """
        held: list[str] = []
        if self._grids[0].times == self._users_grid and solved is None:
            with holding_warnings() as held:
                observers = Observers(checkpoint=checkpoint)
                method = self._grids[0].method
                method = replace(method, may_restart=is_final or not method.needs_time_error)
                solved = solver.solve(self._users_grid, method, observers)
        if solved is not None and self._users_grid.steps is None:
            solutions = [at_times(solved, self.times)]
        else:
            with holding_warnings():
                solutions = [solver.solve(grid.times, grid.method) for grid in self._grids]
        self._learn_from(solutions[0])
        system, comm = solver.system, solver.system.space.comm
        if not self.outputs:
            self.all_outputs = [*system.outputs, *system.setup.probes.outputs]
            self.outputs = _with_values(self.all_outputs, solutions[0])
        values = np.hstack([self._table(s, s.nodal.companion) for s in solutions])
        fields = np.concatenate([system.owned(u.nodal.states) for u in solutions])
        weights = np.abs(system.bounded_weights)
        gross, summed = (total(comm, np.abs(fields) @ w) for w in (weights, np.abs(system.weights)))
        moved = total(comm, np.array([*map(system.moved, fields)]))
        noise = tuning.ROUNDING * max(summed.max(), moved.max()) + solver.mass_tolerance(gross)
        peak = np.array([largest(comm, u) for u in fields])
        if self._drifts:  # The last trace of a pulse that has been flushed out would set the mesh.
            peak = np.maximum.accumulate(peak)
        if system.equation.problem is not None:  # A probe may lie where the partition is least.
            peak = peak * min(1.0, *system.equation.problem.body.partitions)
        sizes, noises = self._sizes_and_noises(values, moved, peak, noise, system.capacity)
        if solutions[0].nodal.companion is not None:
            noises += tuning.COMPANION_ERROR * np.abs(self._table(solutions[0]) - values)
        if self.uses_newton:
            is_rate = [output.kind is Kind.RATE for output in self.outputs]
            amount = self._faint_amount(values, moved) / tuning.FAINT_AMOUNT
            sizes[is_rate] = np.maximum(sizes[is_rate], tuning.FAINT_RATE * amount / self.times)
            sizes[is_rate] *= tuning.RATE_AT_FRONTS if system.is_lumped else 1.0
        sizes[0] = np.minimum(
            np.maximum(np.abs(values[0]), tuning.CANCELLED * gross),
            np.maximum(np.abs(values[0] - system.initial_mass), tuning.CANCELLED * moved),
        )
        if self._drifts:
            sizes[0] = np.maximum(sizes[0], self._faint_amount(values, moved))
        ambient = np.array([*map(system.ambient_value, self.times, fields)])
        excess = total(comm, np.abs(fields - ambient[:, None]) @ weights)
        users = solved if self._grids[0].times == self._users_grid else None
        return SampledOutputs(
            values, sizes, noises, users, moved, ambient * system.capacity, excess, held
        )

    def _learn_from(self, solution: Solution) -> None:
        """Steps that have been checked on one mesh need the same care on the next."""
        if (aim := better_aim(solution.info)) is not None:
            method = self._grids[0].method
            # Without a companion, an error of the steps would pass for one of the mesh.
            matters = solution.info["time_error"] > tuning.SLIGHT_STEP_ERROR * method.accuracy
            method = replace(method, aim=aim, is_checked=method.needs_time_error or matters)
            self._grids[0] = replace(self._grids[0], method=method)

    def _sizes_and_noises(
        self, values: Array, moved: Array, peak: Array, noise: Array, capacity: float
    ) -> tuple[Array, Array]:
        """From the noise of a mass. A derivative or a value at a point has ten times as much."""
        faint = self._faint_amount(values, moved)
        of_amount, of_rate = (faint, noise), (faint / self.times, 10 * noise / self.times)
        of_value = tuning.FAINT_VALUE * peak, 10 * noise / (capacity or 1.0)
        by_kind = {Kind.RATE: of_rate, Kind.SIDE_VALUE: of_value, Kind.PROBE: of_value}
        floors, noises = zip(*(by_kind.get(output.kind, of_amount) for output in self.outputs))
        return np.maximum(np.abs(values), floors), np.array(noises)

    def _faint_amount(self, values: Array, moved: Array) -> Array:
        is_amount = [output.kind in (Kind.LOSS, Kind.GAIN) for output in self.outputs]
        return tuning.FAINT_AMOUNT * np.max([moved, *np.abs(values[is_amount])], axis=0)

    def _table(self, solution: Solution, instead: Curves | None = None) -> Array:
        """Another mesh may have a probe in the solid; that then counts as an error."""
        curves, missing = (instead or solution.curves).unchecked, np.zeros(len(solution.times))
        return np.nan_to_num([curves.get(output.name, missing) for output in self.outputs])

    def time_error(self, solution: Solution, sampled: SampledOutputs) -> ErrorEstimate:
        """That of the user's solution, on the mesh that was sampled."""
        difference = self._table(solution)[:, self._which] - sampled.values
        curves = [solution.curves.unchecked[output.name][self._which] for output in self.outputs]
        difference[np.isnan(curves)] = 0.0
        by_time = [
            (grid.refinement, grid.least_order, grid.most_order)
            for grid in self._grids
            for _ in np.intersect1d(grid.times.save, self.times)
        ]
        error = richardson(difference, *np.transpose(by_time))
        if self.uses_newton:  # The noise is the companion's own error.
            return error + ErrorEstimate.within(sampled.noise)
        # It is at least the noise, of which a smaller difference is a part.
        return error + ErrorEstimate.within(np.maximum(sampled.noise - error.size, 0.0))

    def at_save_times(self, error: Array) -> Array:
        """Interpolated in log t. At t = 0 the curves are those of the data, and have no error."""
        result, later = np.zeros(len(self._saved)), self._saved > 0
        result[later] = np.interp(np.log(self._saved[later]), np.log(self.times), error)
        return result


def _with_values(outputs: list[Output], solution: Solution) -> list[Output]:
    """Without flows that have no limit, and probes that lie in the solid."""
    curves = solution.curves.meaningful
    return [
        output
        for output in outputs
        if output.name in curves and not np.isnan(curves[output.name]).all()
    ]


def _chosen_steps(
    equation: Equation, users: TimeGrid, times: Array, method: Method
) -> ReferenceGrid:
    """Those of the user's own solve; or, beside given steps, ones that are more accurate."""
    if users.steps is None:
        return ReferenceGrid(users, method, np.inf)
    accuracy = float(np.clip(users.steps ** (equation.alpha - 2), *tuning.BESIDE_GIVEN_STEPS))
    method = replace(method, accuracy=accuracy, is_checked=True, needs_time_error=True)
    return ReferenceGrid(TimeGrid(times[-1], save=times), method, np.inf)


def _other_steps(
    equation: Equation, setup: Setup, times: Array, method: Method
) -> list[ReferenceGrid]:
    """Grids that cover the times in order: finer than the user's at first, and coarser later if
    the data are smooth enough for that.
    """

    def through(nodes: Array, save: Array, *richardson_data: float) -> ReferenceGrid:
        grid = TimeGrid.from_nodes(nodes, save)
        own = methods.choose(
            "auto" if method.may_reduce else "compressed", method.tolerance, equation, grid
        )
        return ReferenceGrid(grid, own, *richardson_data)

    nodes, grids = setup.times.nodes(equation.alpha), []
    thinned, data = (
        np.union1d(nodes[:: tuning.THINNING], nodes[-1:]),
        DataHistory(equation, setup, nodes),
    )
    early = times <= nodes[min(tuning.EARLY_STEPS, len(nodes) - 1)]
    if not data.is_seen_by(thinned):
        early[:] = True
    if early.any():
        own = nodes[: np.searchsorted(nodes, times[early][-1] * (1 - 1e-12)) + 1]
        split = np.linspace(own[:-1], own[1:], tuning.SPLITTING + 1).ravel()
        # A time within the first two steps gets as many as they have, all of its own.
        first_times = times[times < own[min(2, len(own) - 1)]][:4]
        inside = np.outer(first_times, np.linspace(0, 1, 2 * tuning.SPLITTING + 1)).ravel()
        finer = data.refined(np.union1d(split, inside))
        finer = finer[np.diff(finer, append=np.inf) > 1e-9 * finer]
        grids.append(through(finer, times[early], tuning.SPLITTING))
    if not early.all():
        # The L1 scheme has order 1 on even steps, and up to 2 − α as they are graded.
        grading = np.log(nodes[-1] / nodes[1]) / np.log(len(nodes) - 1)
        order, safety = np.clip(grading, 1, 2 - equation.alpha), tuning.ORDER_SAFETY
        grids.append(
            through(thinned, times[~early], 1 / tuning.THINNING, order * safety, order / safety)
        )
    return grids
