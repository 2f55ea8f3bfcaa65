"""What a fit says of each set of data: its forecast, its times to 50% and 90%, and rival laws."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import fitting
from ..exceptions import FracdiffError
from ..fitting import Estimate, FittedData, Forecast, Prediction, Values, Variable, milestones
from ..fitting.empirical import empirical_fits
from ..fitting.measurement import elapsed
from ..plumbing.types import Array
from .simulation import Simulation

type Line = tuple[Array, Array | None]
"""The times and the positions of a curve or a profile."""

# The solves reach this factor beyond the times to 50% and 90%, to hold their intervals. Later times
# cost steps, so the wide margin is taken only if the narrow one does not hold them.
_NARROW_MARGIN, _WIDE_MARGIN = 3.0, 100.0


class SetForecast:
    """All its times count from the `time_zero` of the values that it is given. Collective."""

    def __init__(
        self, simulation: Simulation, rough: Simulation, wanted: Callable[[Values], Array]
    ) -> None:
        self._simulation, self._rough, self._wanted = simulation, rough, wanted
        self._rough_milestones = np.full(len(milestones.LEVELS), np.nan)
        self.milestones: dict[str, dict[str, Any]] = {}
        """The times to 50% and 90% with their intervals, once it has been `fitted`."""

    def warm_up(self, values: Values) -> None:
        """Solve for all the times that will be needed, so that the mesh is chosen to suit them."""
        rough, times = self._rough, self._rough.times(values)
        if "fraction" in rough.curves(values, times, rough.data.positions):
            self._rough_milestones = milestones.rough_times(
                lambda grid: rough.curves(values, grid, None)["fraction"],
                times[times > 0].min(),
                times.max(),
            )
        try:
            self.predictor(values, _NARROW_MARGIN)(values)
        except FracdiffError:  # The grid may reach beyond given steps, which the forecast does not.
            if np.isnan(self._rough_milestones).all():
                raise
            self._rough_milestones[:] = np.nan
            self.predictor(values, _NARROW_MARGIN)(values)

    def _lines(self, values: Values) -> list[Line]:
        simulation = self._simulation
        data = simulation.data.since(simulation.zero(values))
        return data.forecast_lines(self._wanted(values), simulation.problem(values).domain.bounds)

    def predictor(self, best: Values, margin: float) -> Callable[[Values], Prediction]:
        """Its forecasts are the lines that suit the `best` values, and ln t of each milestone."""
        simulation, data = self._simulation, self._simulation.data
        (line_times, line_positions), zero = _joined(self._lines(best)), simulation.zero(best)
        grid = milestones.grid_around(self._rough_milestones, margin)
        positions = None
        if data.positions is not None:
            anywhere = np.tile(data.positions[0], (len(grid), 1))
            positions = np.r_[data.positions, line_positions, anywhere]
        splits = np.cumsum([len(data.times), len(line_times)])

        def predict(values: Values) -> Prediction:
            of_lines = elapsed(line_times, simulation.zero(values) - zero)
            times = np.r_[simulation.times(values), of_lines, grid]
            curves = simulation.curves(values, times, positions)
            measured, lines, _ = np.split(
                simulation.reading(values, curves, times, positions), splits
            )
            fraction = curves.get("fraction", np.zeros(len(times)))[splits[-1] :]
            return Prediction(measured, [lines, *milestones.log_times(grid, fraction)[:, None]])

        return predict

    def holds_milestones(self, bands: Sequence[Array]) -> bool:
        """Whether the bands of its `predictor` have both ends for each milestone that exists."""
        return bool(np.isfinite(bands[1:])[~np.isnan(self._rough_milestones)].all())

    def fitted(self, best: Values, at_one: Values | None, bands: Sequence[Array]) -> FittedData:
        """From the bands of its `predictor`. `at_one` are the values of the fit at α = 1."""
        simulation, lines, fickian = self._simulation, self._lines(best), None
        self.milestones = {
            name: {"value": value, "interval": interval}
            for name, (value, *interval) in zip(
                milestones.LEVELS, np.exp(bands[1:])[:, :, 0].tolist()
            )
            if 0 < value < np.inf
        }
        if at_one is not None:
            fickian = self.predictor(best, _NARROW_MARGIN)(at_one).forecasts[0]
        value, lower, upper = bands[0]
        whole = Forecast(*_joined(lines), value, lower, upper, fickian)
        ends = np.cumsum([len(times) for times, _ in lines])
        return FittedData(
            simulation.data.since(simulation.zero(best)),
            simulation.measured(best),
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


def fitted_sets(
    sets: Sequence[SetForecast], best: Estimate, at_one: Values | None
) -> list[FittedData]:
    """All sets find their bands together, since each try at the contour has to solve for all."""
    bands = _bands(sets, best, _NARROW_MARGIN)
    if not all(each.holds_milestones(own) for each, own in zip(sets, bands)):
        with suppress(FracdiffError):  # As when given steps end too soon.
            bands = _bands(sets, best, _WIDE_MARGIN)
    return [each.fitted(best.values, at_one, own) for each, own in zip(sets, bands)]


def _bands(sets: Sequence[SetForecast], best: Estimate, margin: float) -> list[Sequence[Array]]:
    predictors = [each.predictor(best.values, margin) for each in sets]

    def predict(values: Values) -> Prediction:
        measured, forecasts = zip(*(predictor(values) for predictor in predictors))
        return Prediction(np.concatenate(measured), [*itertools.chain(*forecasts)])

    return [*itertools.batched(fitting.band(best, predict), 1 + len(milestones.LEVELS))]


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
