"""The model's side of a fit: from the parameters to what an instrument would have read."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fitting import Measurement, Values
from ..plumbing import progress
from ..plumbing.parallel import Comm, holding_warnings, together, warn
from ..plumbing.types import Array
from ..problem import Problem
from ..solving.forecast import Forecaster

type Curve = Callable[[Mapping[str, Any]], Any]
"""Computes the measured quantity from a mapping with the curves, the parameters, t and x1 … x3."""

# How many solves are cached. A finite-difference Jacobian returns to its base point after one or
# two solves for each parameter.
_CACHED_SOLVES = 24


@dataclass
class Simulation:
    """Predicts one set of data from the parameters. Collective."""

    data: Measurement
    parameters: Callable[[Values], dict[str, float]]
    """Gives the values of all parameters, from those that vary."""
    physical: Collection[str]
    """The names of the parameters that the problem uses. Changing another needs no new solve."""
    setup: Callable[[Values], tuple[Problem, Mapping[str, Any]]]
    """Gives the problem and its probes, from the values of all parameters."""
    curve: Curve
    forecaster: Forecaster
    comm: Comm
    solves: int = 0
    warnings: list[str] = field(default_factory=list)
    """The warnings of the solve behind the last call."""
    _solved: dict[object, tuple[dict[str, Array], list[str]]] = field(default_factory=dict)

    def rough(self) -> "Simulation":
        """A cheaper and less accurate copy, for the first stage of the search."""
        return replace(self, forecaster=self.forecaster.rough(), solves=0, _solved={})

    def problem(self, values: Values) -> Problem:
        with together(self.comm), holding_warnings():
            return self.setup(self.parameters(values))[0]

    def measured(self, values: Values) -> Array:
        """The curve at the data's own times and positions."""
        return self(values, self.data.times, self.data.positions)

    def usable_data(self, start: Values) -> Measurement:
        """The data, checked against the model at the starting values.

        Data at t = 0 are left out if the curve has no value there, as a rate has not.
        """
        data, bounds = self.data, self.problem(start).domain.bounds
        if data.positions is not None:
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
        finite = np.isfinite(self.measured(start))
        data.require(
            finite | (data.times == 0),
            "the curve is not finite there, with the starting values. Change those, or the curve.",
        )
        if not finite.all():
            warn(f"The curve has no value at t = 0, so that is left out of {data.name}.", self.comm)
        return data.subset(finite)

    def __call__(self, values: Values, times: Array, positions: Array | None) -> Array:
        """The measured quantity at these times and positions."""
        parameters = self.parameters(values)
        known = {**parameters, **self._curves(parameters, times, positions), "t": times}
        if positions is not None:
            known |= {f"x{i}": x for i, x in enumerate(positions.T, start=1)}
        with together(self.comm), np.errstate(all="ignore"):
            curve = np.broadcast_to(np.asarray(self.curve(known), dtype=float) + 0.0, times.shape)
        # Use rank 0's values everywhere, so that rounding cannot send the ranks' searches apart.
        return self.comm.bcast(curve) if self.comm.size > 1 else curve

    def _curves(
        self, parameters: Values, times: Array, positions: Array | None
    ) -> dict[str, Array]:
        """The problem's curves, from a solve or from the cache of the most recently used ones."""
        asked = (
            tuple(parameters[name] for name in self.physical),
            times.tobytes(),
            None if positions is None else positions.tobytes(),
        )
        found = self._solved.pop((asked, self.forecaster.generation), None)
        if found is None:
            is_fitted = np.array_equal(times, self.data.times)
            with holding_warnings() as held:
                with together(self.comm):
                    problem, probes = self.setup(parameters)
                curves = self.forecaster(problem, times, probes, positions, is_fitted)
            found = curves, [*held, *self.forecaster.warnings]
            self.solves += 1
            progress.advance(self.solves)
        self._solved[asked, self.forecaster.generation] = found
        if len(self._solved) > _CACHED_SOLVES:
            del self._solved[next(iter(self._solved))]
        curves, self.warnings = found
        return curves
