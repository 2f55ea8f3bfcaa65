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
"""What is measured, from the curves, the parameters, t and x by name."""

# Enough for a Jacobian, which comes back to its point.
_REMEMBERED = 24


@dataclass
class Simulation:
    """The experiment behind one set of data. Collective."""

    data: Measurement
    parameters: Callable[[Values], dict[str, float]]
    """All the parameters, from those that vary."""
    physical: Collection[str]
    """Those that the problem uses. A change of the others costs no solve."""
    setup: Callable[[Values], tuple[Problem, Mapping[str, Any]]]
    """The problem and its probes, from all the parameters."""
    curve: Curve
    forecaster: Forecaster
    comm: Comm
    solves: int = 0
    warnings: list[str] = field(default_factory=list)
    """Those of the last call."""
    _solved: dict[object, tuple[dict[str, Array], list[str]]] = field(default_factory=dict)

    def rough(self) -> "Simulation":
        return replace(self, forecaster=self.forecaster.rough(), solves=0, _solved={})

    def problem(self, values: Values) -> Problem:
        with together(self.comm), holding_warnings():
            return self.setup(self.parameters(values))[0]

    def measured(self, values: Values) -> Array:
        """The curve at the data's own times and positions."""
        return self(values, self.data.times, self.data.positions)

    def usable_data(self, start: Values) -> Measurement:
        """The data, if the model has a value for each. A rate has none at t = 0."""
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
        parameters = self.parameters(values)
        known = {**parameters, **self._curves(parameters, times, positions), "t": times}
        if positions is not None:
            known |= {f"x{i}": x for i, x in enumerate(positions.T, start=1)}
        with together(self.comm), np.errstate(all="ignore"):
            curve = np.broadcast_to(np.asarray(self.curve(known), dtype=float) + 0.0, times.shape)
        # The ranks must take every decision of the search alike.
        return self.comm.bcast(curve) if self.comm.size > 1 else curve

    def _curves(
        self, parameters: Values, times: Array, positions: Array | None
    ) -> dict[str, Array]:
        asked = (
            tuple(parameters[name] for name in self.physical),
            times.tobytes(),
            None if positions is None else positions.tobytes(),
        )
        found = self._solved.pop((asked, self.forecaster.generation), None)
        if found is None:
            with holding_warnings() as held:
                with together(self.comm):
                    problem, probes = self.setup(parameters)
                curves = self.forecaster(problem, times, probes, positions)
            found = curves, [*held, *self.forecaster.warnings]
            self.solves += 1
            progress.advance(self.solves)
        self._solved[asked, self.forecaster.generation] = found
        if len(self._solved) > _REMEMBERED:
            del self._solved[next(iter(self._solved))]
        curves, self.warnings = found
        return curves
