"""The rivals of α < 1: each ordinary explanation, fitted at α = 1 to the same data."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import FracdiffError
from ..fitting import Estimate, Rival, SumOfSquares, Values
from ..fitting.estimate import aic
from ..plumbing import progress
from ..plumbing.parallel import holding_warnings
from ..plumbing.types import Array
from .explanations import Explanation, explanations
from .simulation import Simulation, all_measured

# A descent stops when it would gain less than this share of s², which is as much of the AIC.
_ROUGH_TOLERANCE, _TOLERANCE = 0.1, 0.01
_MOST_STEPS = 40
# Curves that differ by so many times the noise can be told apart by a few more data.
_CLEARLY_APART = 4.0
# They are compared up to this factor before and after the data, at so many times on each side.
_REACH, _LOOKS = 100.0, 25


@dataclass(frozen=True)
class FittedRival:
    explanation: Explanation
    simulations: list[Simulation]
    values: dict[str, float]
    """Those of all its variables, and of the orders that make α = 1."""
    varied: list[str]
    squares: float
    """∞ if it could not be solved."""
    aic: float

    def as_dict(self) -> dict[str, Any]:
        parameters = {name: self.values[name] for name in self.varied}
        return {"parameters": parameters, "squares": self.squares, "aic": self.aic}

    def judged(self) -> Rival:
        return Rival(self.explanation.name, self.explanation.words, self.aic, len(self.varied))

    def curve(self, number: int, times: Array, positions: Array | None) -> Array:
        """The measured quantity of one set; NaN if it cannot be solved so far."""
        return _curve(self.simulations[number], self.values, times, positions)


def fit_rivals(
    simulations: Sequence[Simulation],
    rough: Sequence[Simulation],
    fickian: Estimate,
    orders: Values,
) -> list[FittedRival]:
    """Each starts from the `fickian` fit, which has these `orders`. Collective."""
    found = []
    with holding_warnings():
        for explanation in explanations(simulations, fickian.values | dict(orders)):
            with progress.stage(explanation.words):
                found.append(_fitted(explanation, simulations, rough, fickian, orders))
    return found


def _fitted(
    explanation: Explanation,
    simulations: Sequence[Simulation],
    rough: Sequence[Simulation],
    fickian: Estimate,
    orders: Values,
) -> FittedRival:
    own, coarse = ([*map(explanation.applied, each)] for each in (simulations, rough))
    plain = fickian.optimum.squares
    squares: SumOfSquares = replace(
        plain,
        variables=[*plain.variables, *explanation.variables],
        model=lambda values: all_measured(own, {**values, **orders}),
        coarse_model=lambda values: all_measured(coarse, {**values, **orders}),
    )
    best = _descended(squares, [squares.point(fickian.values | {**s}) for s in explanation.starts])
    total = squares(best) * squares.data_norm**2
    values = squares.values(best)
    criterion = aic(total, len(fickian.residuals), len(values))
    return FittedRival(explanation, own, values | dict(orders), list(values), total, criterion)


def _descended(squares: SumOfSquares, starts: list[Array]) -> Array:
    """From each start on the rough model, and then from the best on the true one."""
    coarse = squares.coarse()
    minima = [coarse.minimize(start, _ROUGH_TOLERANCE, _MOST_STEPS) for start in starts]
    return squares.minimize(min(minima, key=squares), _TOLERANCE, _MOST_STEPS)


def _curve(simulation: Simulation, values: Values, times: Array, positions: Array | None) -> Array:
    with suppress(FracdiffError), holding_warnings():
        return simulation.reading(
            values, simulation.curves(values, times, positions), times, positions
        )
    return np.full(len(times), np.nan)


def how_to_tell(rival: FittedRival, simulations: Sequence[Simulation], best: Estimate) -> str:
    """A sentence on the measurement that would tell it from the `best` fit."""
    words, data = rival.explanation.words, simulations[0].data
    if data.part or data.is_profiles:
        return f"To rule out {words}, {rival.explanation.test}."
    times = simulations[0].times(best.values)
    first, last = times[times > 0].min(), times.max()
    for end, reach, row in ((last, _REACH, times.argmax()), (first, 1 / _REACH, times.argmin())):
        grid = np.geomspace(end, end * reach, _LOOKS)[1:]
        places = None if data.positions is None else np.tile(data.positions[row], (len(grid), 1))
        ours = partial(_curve, simulations[0], best.values)
        gaps = np.abs(rival.curve(0, grid, places) - ours(grid, places))
        if (apart := gaps > _CLEARLY_APART * best.scatter * data.sigma[row]).any():
            t, heading = grid[apart.argmax()], data.source.time
            when = (
                f"{heading} = {(t + simulations[0].zero(best.values)) / data.source.time_scale:.3g}"
            )
            if reach > 1:
                return f"To rule out {words}, sample {t / last:.2g} times as long, to {when}."
            return f"To rule out {words}, sample as early as {when}."
    return f"To rule out {words}, {rival.explanation.test}."
