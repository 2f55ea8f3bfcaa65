"""Cheap solves at some of the save times, by which meshes and steps are judged."""

from dataclasses import dataclass

import numpy as np

from ..diffusion.ledger import PRODUCED, REACTED
from ..fields import Solution, at_times
from ..fields.curves import Curves
from ..fractional import TimeGrid, methods
from ..fractional.krylov import spread
from ..fractional.methods import Method
from ..plumbing.parallel import holding_warnings, largest, total
from ..plumbing.types import Array
from ..problem import Problem
from .parts import Part
from .trial import Trial

# Data that do not separate are stepped with this many times fewer steps, except for save times
# within the first `_EARLY` steps, which get four times as many.
_THINNING, _EARLY = 5, 20
# Where gains and losses cancel, errors are relative to this share of the two.
_CANCELLED = 0.01
# Errors below this share of the most that the domain ever holds are rounding.
_ROUNDING = 1e-12
# An amount counts as at least this share of the largest, and a probe as this share of the most u.
_FAINT_AMOUNT, _FAINT_PROBE = 1e-3, 0.03


@dataclass(frozen=True)
class Reading:
    """What a trial gives: a row for each curve, the mass first, and a column for each time."""

    values: Array
    size: Array
    """What errors are relative to. For the mass it is the mass, or its change if that is less."""
    noise: Array
    """The error that rounding and the tolerance of the method in time may leave."""
    solution: Solution | None
    """The fields, if they are the very ones that were asked for."""
    moved: Array
    """∫ c |u(t) − u(0)|."""
    level: Array
    """The mass that there would be if u had the value of the surroundings throughout."""
    excess: Array
    """∫ c |u − that value|."""

    @property
    def mass(self) -> Array:
        return self.values[0]

    def relative(self, error: Array) -> Array:
        beyond = np.maximum(error - self.noise * (1 + 1e-12), 0.0)
        return np.divide(
            beyond, self.size, out=np.where(beyond > 0, np.inf, beyond), where=self.size > 0
        )


@dataclass(frozen=True)
class _Leg:
    grid: TimeGrid
    method: Method
    share: float
    """The error of the run's own steps, as a multiple of its difference from this leg."""
    doubt: float
    """How far off that may be, relatively."""


class Pilot:
    """Exact in time where the data allow that, and otherwise on other steps than the run's."""

    def __init__(self, problem: Problem, times: TimeGrid, method: Method) -> None:
        self._run = times
        self.names: list[str] = []
        """The curves that it reads, once it has read any."""
        self._saved = times.save_times(problem.alpha)
        later = np.flatnonzero(self._saved > 0)
        terms, obstacle = problem.time_dependence()
        self.which = later[spread(len(later), 6 if terms else 16)] if len(later) > 12 else later
        self.times = self._saved[self.which]
        self._legs = []
        if len(self.times) and obstacle is None:
            exact = TimeGrid(times.end, save=self.times)
            self._legs = [_Leg(exact, Method("krylov", method.tolerance), 1.0, 0.02)]
        elif len(self.times):
            for grid, *factors in _other_steps(times, problem.alpha, self.times):
                chosen = methods.choose(
                    "auto", method.tolerance, problem.alpha, grid, terms, obstacle
                )
                self._legs.append(_Leg(grid, chosen, *factors))

    def read(self, trial: Trial, run: Solution | None = None) -> Reading:
        """The `run` on this trial, if there has been one, may have all that is needed."""
        if run is not None and self._run.steps is None:
            solutions = [at_times(run, self.times)]
        else:
            with holding_warnings():
                solutions = [trial.solve(leg.grid, leg.method) for leg in self._legs]
        model, initial = trial.model, solutions[0].info["initial_mass"]
        self.names = self.names or _judged(solutions[0].curves)
        values = np.hstack([self._table(solution) for solution in solutions])
        mass = values[0]
        owned = np.concatenate([model.owned(solution.nodal.layers) for solution in solutions])
        held = total(model.space.comm, np.abs(owned) @ np.abs(model.weights))
        moved = np.concatenate([trial.moved(solution) for solution in solutions])
        size = np.minimum(
            np.maximum(np.abs(mass), _CANCELLED * held),
            np.maximum(np.abs(mass - initial), _CANCELLED * moved),
        )
        noise = _ROUNDING * max(held.max(), moved.max()) + trial.noise(held)
        peak = np.array([largest(model.space.comm, u) for u in owned])
        sizes, noises = np.abs(values), np.empty_like(values)
        amounts = [name.startswith("out_") or name in (REACTED, PRODUCED) for name in self.names]
        faint = _FAINT_AMOUNT * np.max([moved, *sizes[amounts]], axis=0)
        for k, name in enumerate(self.names):
            if name.startswith("rate_"):
                floor, noises[k] = faint / self.times, 10 * noise / self.times
            elif amounts[k] or k == 0:
                floor, noises[k] = faint, noise
            else:
                floor, noises[k] = _FAINT_PROBE * peak, 10 * noise / (model.capacity or 1.0)
            sizes[k] = np.maximum(sizes[k], floor)
        sizes[0] = size
        own = solutions[0] if self._legs[0].grid == self._run else None
        on_sides = np.array([*map(trial.equations[0].surroundings, self.times, owned)])
        weights = np.abs(model.weights)
        level = on_sides * total(model.space.comm, model.weights.sum())
        excess = total(model.space.comm, np.abs(owned - on_sides[:, None]) @ weights)
        return Reading(values, sizes, noises, own, moved, level, excess)

    def _table(self, solution: Solution) -> Array:
        """Another mesh may have a probe in the solid; that then counts as an error."""
        curves, missing = solution.curves.unchecked, np.zeros(len(solution.times))
        return np.nan_to_num([curves.get(name, missing) for name in self.names])

    def time_error(self, solution: Solution, reading: Reading) -> Part:
        """Of a solution on the mesh that gave the reading."""
        factors = [(leg.share, leg.doubt) for leg in self._legs for _ in leg.grid.save]
        share, doubt = np.transpose(factors)
        signed = share * (self._table(solution)[:, self.which] - reading.values)
        # A checkpoint of release 1.0 leaves the curves before it unknown.
        unknown = np.isnan([solution.curves.unchecked[name][self.which] for name in self.names])
        signed[unknown] = 0.0
        size = np.abs(signed)  # One within the noise is part of it, and no error of the steps.
        return Part(signed, np.maximum(doubt * size, reading.noise - size))

    def everywhere(self, error: Array) -> Array:
        """At all the save times. The mass at t = 0 is that of the data."""
        result, later = np.zeros(len(self._saved)), self._saved > 0
        if len(self.times):
            result[later] = np.interp(np.log(self._saved[later]), np.log(self.times), error)
        return result


def _judged(curves: Curves) -> list[str]:
    """The fraction follows from the mass."""
    left_out = {"fraction", *curves.meaningless}
    lost = {
        name
        for name, curve in curves.unchecked.items()
        if np.isnan(curve).all() and not name.startswith(("out_", "rate_"))
    }
    return [name for name in curves if name not in left_out | lost]


def _other_steps(run: TimeGrid, alpha: float, times: Array) -> list[tuple[TimeGrid, float, float]]:
    """Grids that cover the times in order, each with its `share` and `doubt`."""
    nodes, grids = run.nodes(alpha), []
    early = times <= nodes[min(_EARLY, len(nodes) - 1)]
    if early.any():
        own = nodes[: np.searchsorted(nodes, times[early][-1] * (1 - 1e-12)) + 1]
        # A time within the first steps needs steps of its own.
        inside = np.outer(times[times < own[min(2, len(own) - 1)]][:4], np.arange(1, 9) / 8)
        finer = np.unique(np.r_[np.linspace(own[:-1], own[1:], 5).ravel(), inside.ravel()])
        finer = finer[np.diff(finer, append=np.inf) > 1e-9 * finer]
        grids.append((TimeGrid.from_nodes(finer, times[early]), 1.25, 0.12))
    if not early.all():
        exponent = np.log(nodes[-1] / nodes[1]) / np.log(len(nodes) - 1)
        order = np.clip(exponent, 1, 2 - alpha)
        thinned = np.union1d(nodes[::_THINNING], nodes[-1:])
        grids.append(
            (TimeGrid.from_nodes(thinned, times[~early]), -1 / (_THINNING**order - 1), 0.4)
        )
    return grids
