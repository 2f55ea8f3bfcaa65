"""What a fit says of each set of data: its forecast, its times to 50% and 90%, and rival laws."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import fitting
from ..exceptions import FracdiffError
from ..fitting import Estimate, FittedData, Forecast, Prediction, Values, Variable, milestones
from ..fitting.empirical import empirical_fits
from ..plumbing.clocks import elapsed
from ..plumbing.types import Array
from .rivals import FittedRival
from .simulation import Simulation

type Line = tuple[Array, Array | None]
"""The times and the positions of a curve or a profile."""

# The solves reach this factor beyond the times to 50% and 90%, to hold their intervals. Later times
# cost steps, so the wide margin is taken only if the narrow one does not hold them.
_NARROW_MARGIN, _WIDE_MARGIN = 3.0, 100.0
# A curve has to settle within this factor of the forecast's last t^α. The second is for data that
# vary in time, where a solve costs more the longer it runs.
_FAR_REACH, _NEAR_REACH = 1e8, 100.0
# Before the start all is as at t = 0, and a rate is 0.
_BEFORE = -1.0


class SetForecast:
    """All its times count from the `time_zero` of the values that it is given. Collective."""

    def __init__(
        self, simulation: Simulation, rough: Simulation, wanted: Callable[[Values], Array]
    ) -> None:
        self._simulation, self._rough, self._wanted = simulation, rough, wanted
        self._rough_milestones = np.full(len(milestones.LEVELS), np.nan)
        self._rest = np.nan
        """When the fitted curve has its final value; ∞ if that is known without a solve."""
        self.milestones: dict[str, dict[str, Any]] = {}
        """The times to 50% and 90% with their intervals, once it has been `fitted`."""

    def warm_up(self, values: Values) -> None:
        """Solve for all the times that will be needed, so that the mesh is chosen to suit them."""
        times = self._rough.times(values)
        first, self._rough_milestones[:] = times[times > 0].min(), np.nan
        with suppress(FracdiffError):  # As when given steps end before the curve has settled.
            self._rest = self._time_at_rest(values, first)
        if not np.isnan(self._rest):
            shares = partial(self._rough_shares, values, rest=self._rest)
            self._rough_milestones = milestones.rough_times(shares, first, times.max())
        try:
            self.predictor(values, _NARROW_MARGIN)(values)
        except FracdiffError:  # The grid may reach beyond given steps, which the forecast does not.
            if np.isnan(self._rough_milestones).all():
                raise
            self._rough_milestones[:] = np.nan
            self.predictor(values, _NARROW_MARGIN)(values)

    def _time_at_rest(self, values: Values, first: float) -> float:
        """NaN if the data are not of one curve in time, which moves directly to a final value."""
        rough, times, positions = self._rough, self._rough.times(values), self._rough.data.positions
        if rough.data.part or (positions is not None and np.ptp(positions, axis=0).any()):
            return np.nan
        curves, problem = rough.curves(values, times, positions), rough.problem(values)
        if "fraction" in curves and not np.isnan(final := _final_value(rough, values, curves)):
            shares = self._rough_shares(values, np.unique(times), np.inf)
            return np.inf if np.isfinite(final) and milestones.is_direct(shares) else np.nan
        is_autonomous = "fraction" in curves or rough.model.is_autonomous(problem)
        return milestones.time_at_rest(
            lambda grid: self._rough_shares(values, grid[:-1], grid[-1]),
            first,
            max(times.max(), self._wanted(values)[-1]),
            _FAR_REACH if is_autonomous else _NEAR_REACH,
            problem.alpha,
        )

    def _rough_shares(self, values: Values, grid: Array, rest: float) -> Array:
        rough, times = self._rough, _with_ends(grid, rest)
        curves = rough.curves(values, times, _at_the_place(rough, times))
        return _shares(rough, values, curves, times, rest)

    def _lines(self, values: Values) -> list[Line]:
        simulation = self._simulation
        data = simulation.data.since(simulation.zero(values))
        return data.forecast_lines(self._wanted(values), simulation.problem(values).domain.bounds)

    def predictor(self, best: Values, margin: float) -> Callable[[Values], Prediction]:
        """Its forecasts are the lines that suit the `best` values, and ln t of each milestone."""
        simulation, data = self._simulation, self._simulation.data
        (line_times, line_positions), zero = _joined(self._lines(best)), simulation.zero(best)
        grid, rest = milestones.grid_around(self._rough_milestones, margin), self._rest
        whole = _with_ends(grid, rest) if len(grid) else grid
        positions = None
        if data.positions is not None:
            positions = np.r_[data.positions, line_positions, _at_the_place(simulation, whole)]
        splits = np.cumsum([len(data.times), len(line_times)])

        def predict(values: Values) -> Prediction:
            of_lines = elapsed(line_times, simulation.zero(values) - zero)
            times = np.r_[simulation.times(values), of_lines, whole]
            curves = simulation.curves(values, times, positions)
            measured, lines, _ = np.split(
                simulation.reading(values, curves, times, positions), splits
            )
            own = {name: curve[splits[-1] :] for name, curve in curves.items()}
            shares = _shares(simulation, values, own, whole, rest) if len(grid) else grid
            return Prediction(measured, [lines, *milestones.log_times(grid, shares)[:, None]])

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

    def with_rivals(
        self, fitted: FittedData, best: Values, rivals: Sequence[FittedRival], number: int
    ) -> FittedData:
        """This is the set of that `number`."""
        times, positions = _joined([(line.times, line.positions) for line in fitted.forecasts])
        ends, curves = np.cumsum([len(line.times) for line in fitted.forecasts])[:-1], {}
        for rival in rivals:
            lag = self._simulation.zero(rival.values) - self._simulation.zero(best)
            whole = rival.curve(number, elapsed(times, lag), positions)
            curves[rival.explanation.name] = np.split(whole, ends)
        lines = [
            replace(line, rivals={name: parts[k] for name, parts in curves.items()})
            for k, line in enumerate(fitted.forecasts)
        ]
        return replace(fitted, forecasts=lines)

    def empirical(self, best: Estimate) -> dict[str, dict[str, Any]]:
        """The empirical laws, if the data are of the fraction or of the mass. Otherwise none.

        The variables that only the measured curve or `time_zero` uses are fitted again. So is the
        amount that moves in all, if the model fits that.
        """
        simulation, values, data = self._simulation, best.values, self._simulation.data
        curves = simulation.curves(values, simulation.times(values), data.positions, is_fitted=True)
        if data.positions is not None or "fraction" not in curves:
            return {}
        initial, change = _mass_change(curves)
        unknown = dict.fromkeys(curves, np.full(len(data.times), np.nan))
        squares = best.optimum.squares
        own = [
            replace(variable, start=values[variable.name])
            for variable in squares.variables
            if variable.is_asked and not _moves_the_problem(simulation, values, variable)
        ]
        amount = Variable("amount", 0.01, 100.0, 1.0, logarithmic=True)
        start = squares.values(squares.start)
        at_start = self._rough.curves(start, self._rough.times(start), None)
        if not np.isclose(_mass_change(at_start)[1], change, 0.01, 0):
            own.append(amount)

        def varied(others: Values) -> Values:
            return values | {name: others[name] for name in values if name in others}

        def clock(others: Values) -> Array:
            return simulation.times(varied(others))

        def reading(fraction: Array, others: Values) -> Array:
            mass = initial + others.get(amount.name, 1.0) * change * fraction
            return simulation.reading(
                varied(others), unknown | {"fraction": fraction, "mass": mass}, clock(others), None
            )

        ones = np.ones(len(data.times))
        empty, full = reading(0 * ones, {}), reading(ones, {})
        if np.isnan([empty, full]).all() or np.array_equal(empty, full):  # It is another curve.
            return {}
        if np.array_equal(full, reading(ones, {"amount": 2.0})):
            own = [variable for variable in own if variable is not amount]
        return empirical_fits(data, clock, reading, own)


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


def _with_ends(grid: Array, rest: float) -> Array:
    """With a time before the start, and the time at `rest`, or one that costs nothing."""
    return np.r_[_BEFORE, grid, rest if rest < np.inf else _BEFORE]


def _at_the_place(simulation: Simulation, times: Array) -> Array | None:
    positions = simulation.data.positions
    return None if positions is None else np.tile(positions[0], (len(times), 1))


def _shares(
    simulation: Simulation, values: Values, curves: Mapping[str, Array], times: Array, rest: float
) -> Array:
    """The share of its change that the fitted curve has made, at the times between the ends."""
    curve = simulation.reading(values, curves, times, _at_the_place(simulation, times))
    final = curve[-1] if rest < np.inf else _final_value(simulation, values, curves)
    with np.errstate(all="ignore"):
        return (curve[1:-1] - curve[0]) / (final - curve[0])


def _final_value(simulation: Simulation, values: Values, curves: Mapping[str, Array]) -> float:
    """That of a curve which is made of the fraction and the mass; NaN for another."""
    known = dict.fromkeys(curves, np.nan) | {"fraction": 1.0, "mass": sum(_mass_change(curves))}
    final, never = {k: np.full(1, value) for k, value in known.items()}, np.full(1, np.inf)
    return float(simulation.reading(values, final, never, _at_the_place(simulation, never))[0])


def _mass_change(curves: Mapping[str, Array]) -> tuple[float, float]:
    """The initial mass, and how much it changes in the end."""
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
