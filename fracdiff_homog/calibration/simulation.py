"""The model's side of a fit: from the parameters to what an instrument would have read."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..discrete.probes import Means, Points
from ..exceptions import InputError
from ..fitting import Measurement, Values
from ..fitting.measurement import elapsed
from ..plumbing import progress
from ..plumbing.parallel import Comm, holding_warnings, together, warn
from ..plumbing.types import Array
from ..problem import Problem
from .model.forward import ForwardModel, Scaling

type Curve = Callable[[Mapping[str, Any]], Any]
"""Computes the measured quantity from a mapping with the curves, the parameters, t and x1 … x3."""

# How many solves are cached. A finite-difference Jacobian returns to its base point after one or
# two solves for each parameter.
_CACHED_SOLVES = 24


class Instrumented(NamedTuple):
    """A problem, with the points and the regions in which u is followed."""

    problem: Problem
    probes: Points
    means: Means


@dataclass
class Simulation:
    """Predicts one set of data from the parameters. Collective."""

    data: Measurement
    parameters: Callable[[Values], dict[str, float]]
    """Gives the values of all parameters, from those that vary."""
    physical: Collection[str]
    """The names of the parameters that the problem uses. Changing another needs no new solve."""
    setup: Callable[[Values], Instrumented]
    """From the values of all parameters."""
    curve: Curve
    time_zero: Callable[[Values], float]
    """From the values of all parameters: the data's time at which the model's clock starts."""
    forecaster: ForwardModel
    comm: Comm
    scaling: Callable[[Values], Scaling | None] = lambda _: None
    """From the values of all parameters, if α and κ can be had without building the problem."""
    solves: int = 0
    warnings: list[str] = field(default_factory=list)
    """The warnings of the solve behind the last call."""
    _solved: dict[object, tuple[dict[str, Array], list[str]]] = field(default_factory=dict)

    def rough(self) -> "Simulation":
        """A cheaper and less accurate copy, for the first stage of the search."""
        return replace(self, forecaster=self.forecaster.rough(), solves=0, _solved={})

    def instrumented(self, values: Values) -> Instrumented:
        with together(self.comm), holding_warnings():
            return self.setup(self.parameters(values))

    def problem(self, values: Values) -> Problem:
        return self.instrumented(values).problem

    def zero(self, values: Values) -> float:
        return self.time_zero(self.parameters(values))

    def times(self, values: Values) -> Array:
        """The data's times on the model's clock."""
        return elapsed(self.data.times, self.zero(values))

    def measured(self, values: Values) -> Array:
        """The curve at the data's own times and positions."""
        return self(values, self.times(values), self.data.positions, is_fitted=True)

    def usable_data(self, start: Values, has_lag: bool) -> Measurement:
        """The data, checked against the model at the starting values.

        Unless `time_zero` varies, as it does if the fit `has_lag`, earlier data are left out. So
        are those at t = 0 if the curve has no value there, as a rate has not.
        """
        data, bounds, times = self.data, self.problem(start).domain.bounds, self.times(start)
        if not (times > 0).any():
            raise InputError(
                f"In {data.name}, no time is after time_zero, which is "
                f"{self.zero(start) / data.source.time_scale:g}. Give it in the data's units."
            )
        if not has_lag:
            data, times = data.subset(times >= 0), times[times >= 0]
        if data.positions is not None:
            _require_inside(data, bounds)
        finite = np.isfinite(self(start, times, data.positions, is_fitted=True))
        data.require(
            finite | (times == 0),
            "the curve is not finite there, with the starting values. Change those, or the curve.",
        )
        if not finite.all():
            warn(f"The curve has no value at t = 0, so that is left out of {data.name}.", self.comm)
        return data.subset(finite)

    def __call__(
        self, values: Values, times: Array, positions: Array | None, is_fitted: bool = False
    ) -> Array:
        """The measured quantity at these times on the model's clock, and these positions."""
        return self.reading(
            values, self.curves(values, times, positions, is_fitted), times, positions
        )

    def reading(
        self, values: Values, curves: Mapping[str, Array], times: Array, positions: Array | None
    ) -> Array:
        """The measured quantity, from the problem's curves."""
        known = {**self.parameters(values), **curves, "t": np.maximum(times, 0.0)}
        if positions is not None:
            known |= {f"x{i}": x for i, x in enumerate(positions.T, start=1)}
        with together(self.comm), np.errstate(all="ignore"):
            curve = np.broadcast_to(np.asarray(self.curve(known), dtype=float) + 0.0, times.shape)
        return curve

    def curves(
        self, values: Values, times: Array, positions: Array | None, is_fitted: bool = False
    ) -> dict[str, Array]:
        """The problem's curves, from a solve or from the cache of the most recently used ones.

        Those that are compared with the data, as `is_fitted` says, must be smooth in the values.
        Before t = 0 nothing has happened yet.
        """
        parameters = self.parameters(values)
        asked = (
            tuple(parameters[name] for name in self.physical),
            times.tobytes(),
            None if positions is None else positions.tobytes(),
        )
        if (found := self._solved.pop((asked, self.forecaster.generation), None)) is None:
            with holding_warnings() as held:
                curves = self._solve(parameters, np.maximum(times, 0.0), positions, is_fitted)
            if times.min() < 0:  # The rates, which have no value at t = 0, are 0 before it.
                curves = {k: np.where((times < 0) & np.isnan(c), 0.0, c) for k, c in curves.items()}
            # Use rank 0's values everywhere, so that rounding cannot send the searches apart.
            curves = self.comm.bcast(curves) if self.comm.size > 1 else curves
            found = curves, [*held, *self.forecaster.warnings]
            self.solves += 1
            progress.advance(self.solves)
        self._solved[asked, self.forecaster.generation] = found
        if len(self._solved) > _CACHED_SOLVES:
            del self._solved[next(iter(self._solved))]
        curves, self.warnings = found
        return curves

    def _solve(
        self, parameters: Values, times: Array, positions: Array | None, smooth: bool
    ) -> dict[str, Array]:
        if (scaling := self.scaling(parameters)) is not None:
            places = None if positions is None else positions.tobytes()
            scaling = Scaling(scaling.alpha, scaling.kappa, (scaling.others, places))
            if (curves := self.forecaster.similar(scaling, times, smooth)) is not None:
                return curves
        with together(self.comm):
            problem, probes, means = self.setup(parameters)
        return self.forecaster(problem, times, probes, positions, smooth, means, scaling)

    def errors(self, values: Values) -> dict[str, Array]:
        """For each cause, such as the mesh: how far off it may put the curve at the data's rows."""
        (problem, probes, means), times = self.instrumented(values), self.times(values)
        positions, fitted = self.data.positions, self.measured(values)
        curves = self.curves(values, times, positions, is_fitted=True)
        by_cause = self.forecaster.errors(problem, times.clip(0), probes, positions, means)
        self.warnings = self.forecaster.warnings

        def effect(name: str, error: Array) -> Array:
            moved = curves | {name: curves[name] + error}
            return np.nan_to_num(np.abs(self.reading(values, moved, times, positions) - fitted))

        return {
            cause: np.sum([effect(*each) for each in errors.items() if each[0] in curves], axis=0)
            for cause, errors in by_cause.items()
        }


def _require_inside(data: Measurement, bounds: Array) -> None:
    if data.positions.shape[1] != bounds.shape[1]:
        raise InputError(
            f"In {data.name}, a position has {data.positions.shape[1]} coordinates, and "
            f"the domain is {bounds.shape[1]}-D. Give one for each direction."
        )
    slack = 1e-9 * np.ptp(bounds, axis=0)
    data.require(
        (np.abs(data.positions - np.clip(data.positions, *bounds)) <= slack).all(axis=1),
        f"the position is outside the domain, whose x1 runs from {bounds[0, 0]:g} to "
        f"{bounds[1, 0]:g}. Check its units; a case converts them with position_scale.",
    )
