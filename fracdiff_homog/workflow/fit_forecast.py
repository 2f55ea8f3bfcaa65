"""What a fit says of one set of data: its forecast, its times to 50% and 90%, and rival laws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import fitting
from ..exceptions import FracdiffError
from ..fitting import Estimate, FittedData, Forecast, Values, Variable, milestones
from ..fitting.empirical import empirical_fits
from ..fitting.measurement import elapsed
from ..plumbing.types import Array
from .simulation import Simulation

type Line = tuple[Array, Array | None]
"""The times and the positions of a curve or a profile."""


class SetForecast:
    """All its times count from the `time_zero` of the values that it is given. Collective."""

    def __init__(
        self, simulation: Simulation, rough: Simulation, wanted: Callable[[Values], Array]
    ) -> None:
        self._simulation, self._rough, self._wanted = simulation, rough, wanted
        self._milestone_grid = np.empty(0)
        self.milestones: dict[str, dict[str, Any]] = {}
        """The times to 50% and 90% with their intervals, once it has been `fitted`."""

    def warm_up(self, values: Values) -> None:
        """Solve for all the times that will be needed, so that the mesh is chosen to suit them."""
        rough, times = self._rough, self._rough.times(values)
        if "fraction" in rough.curves(values, times, rough.data.positions):
            self._milestone_grid = milestones.grid_around(
                lambda grid: rough.curves(values, grid, None)["fraction"],
                times[times > 0].min(),
                times.max(),
            )
        line, zero = _joined(self._lines(values)), self._simulation.zero(values)
        try:
            self._predicted(values, line, zero)
        except FracdiffError:  # The grid may reach beyond given steps, which the forecast does not.
            if not len(self._milestone_grid):
                raise
            self._milestone_grid = np.empty(0)
            self._predicted(values, line, zero)

    def _lines(self, values: Values) -> list[Line]:
        simulation = self._simulation
        data = simulation.data.since(simulation.zero(values))
        return data.forecast_lines(self._wanted(values), simulation.problem(values).domain.bounds)

    def _predicted(self, values: Values, line: Line, zero: float) -> Array:
        """The curve on a line whose times count from `zero`, and then ln t of each milestone."""
        simulation, grid, (times, positions) = self._simulation, self._milestone_grid, line
        times = np.r_[elapsed(times, simulation.zero(values) - zero), grid]
        if positions is not None:
            positions = np.r_[positions, np.tile(positions[0], (len(grid), 1))]
        curves, count = simulation.curves(values, times, positions), len(line[0])
        fraction = curves.get("fraction", np.zeros(len(times)))[count:]
        reading = simulation.reading(values, curves, times, positions)[:count]
        return np.r_[reading, milestones.log_times(grid, fraction)]

    def fitted(self, best: Estimate, at_one: Values | None) -> FittedData:
        """`at_one` are the values of the fit at α = 1."""
        simulation, lines, count = (
            self._simulation,
            self._lines(best.values),
            len(milestones.LEVELS),
        )
        line, zero = _joined(lines), simulation.zero(best.values)
        band = np.array(fitting.band(best, lambda v: self._predicted(v, line, zero), count))
        self.milestones = {
            name: {"value": value, "interval": interval}
            for name, (value, *interval) in zip(
                milestones.LEVELS, np.exp(band[:, -count:]).T.tolist()
            )
            if 0 < value < np.inf
        }
        fickian = None if at_one is None else self._predicted(at_one, line, zero)[:-count]
        value, lower, upper = band[:, :-count]
        whole = Forecast(*line, value, lower, upper, fickian)
        ends = np.cumsum([len(times) for times, _ in lines])
        return FittedData(
            simulation.data.since(zero),
            simulation.measured(best.values),
            None if at_one is None else simulation.measured(at_one),
            [whole.at(part) for part in np.split(np.arange(ends[-1]), ends[:-1])],
        )

    def empirical(self, best: Estimate) -> dict[str, dict[str, Any]]:
        """The empirical laws, if the data are of the fraction or of the mass. Otherwise none.

        The variables that only the measured curve or `time_zero` uses are fitted again. So is the
        amount that moves in all, if the model fits that.
        """
        simulation, values, data = self._simulation, best.values, self._simulation.data
        if data.positions is not None or "t50" not in self.milestones:
            return {}
        initial, change = _mass_change(simulation, values)
        squares = best.optimum.squares
        own = [
            replace(variable, start=values[variable.name])
            for variable in squares.variables
            if not _moves_the_problem(simulation, values, variable)
        ]
        amount = Variable("amount", 0.01, 100.0, 1.0, logarithmic=True)
        if not np.isclose(
            _mass_change(self._rough, squares.values(squares.start))[1], change, 0.01, 0
        ):
            own.append(amount)

        def reading(law: Callable[[Array], Array], others: Values) -> Array:
            varied = values | {name: others[name] for name in values if name in others}
            times = simulation.times(varied)
            fraction = law(times.clip(0))
            mass = initial + others.get(amount.name, 1.0) * change * fraction
            return simulation.reading(varied, {"fraction": fraction, "mass": mass}, times, None)

        try:
            if np.array_equal(reading(np.zeros_like, {}), reading(np.ones_like, {})):
                return {}
            if np.array_equal(reading(np.ones_like, {}), reading(np.ones_like, {"amount": 2.0})):
                own = [variable for variable in own if variable is not amount]
        except FracdiffError:  # The data are of another curve.
            return {}
        return empirical_fits(data, reading, own, self.milestones["t50"]["value"])


def _mass_change(simulation: Simulation, values: Values) -> tuple[float, float]:
    """The initial mass, and how much it changes in the end."""
    curves = simulation.curves(values, simulation.times(values), None, is_fitted=True)
    fraction, mass = curves.get("fraction", np.zeros(1)), curves["mass"]
    low, high = fraction.argmin(), fraction.argmax()
    if low == high:
        return np.nan, np.nan
    change = (mass[high] - mass[low]) / (fraction[high] - fraction[low])
    return mass[low] - change * fraction[low], change


def _moves_the_problem(simulation: Simulation, values: Values, variable: Variable) -> bool:
    """Whether the problem uses the variable, or a parameter that is computed from it."""
    here = simulation.parameters(values)
    there = simulation.parameters({**values, variable.name: values[variable.name] * 0.999 + 1e-300})
    return any(here[name] != there[name] for name in simulation.physical)


def _joined(lines: Sequence[Line]) -> Line:
    times, positions = zip(*lines)
    return np.concatenate(times), None if positions[0] is None else np.concatenate(positions)
