"""The model's side of a fit: from the parameters to what an instrument would have read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ..engines.transfer_function import UniformStore
from ..fitting import Measurement, Values
from ..plumbing import progress
from ..plumbing.clocks import elapsed
from ..plumbing.parallel import Comm, holding_warnings, together
from ..plumbing.types import Array
from ..problem import Problem
from ..solving.own_curves import OwnCurves
from .formulas import function_of
from .model.cache import Scaling
from .model.forward import ForwardModel, Instrumented

# How many solves are cached. A finite-difference Jacobian returns to its base point after one or
# two solves for each parameter.
_CACHED_SOLVES = 24
_NO_CURVES = OwnCurves()


@dataclass
class _Point:
    """What is known at some values of the variables, since a fit returns to them many times."""

    parameters: dict[str, float]
    built: Instrumented | None = None
    read: tuple[Mapping[str, Array], Array] | None = None
    """The curves at the data's rows, and the measured quantity that they give."""


@dataclass
class Simulation:
    """Predicts one set of data from the parameters. Collective."""

    data: Measurement
    all_values: Callable[[Values], dict[str, float]]
    """Gives the values of all parameters, from those that vary."""
    physical: Collection[str]
    """The names of the parameters that the problem uses. Changing another needs no new solve."""
    setup: Callable[[Values], Instrumented]
    """From the values of all parameters."""
    model: ForwardModel
    comm: Comm
    scaling: Callable[[Values], Scaling | None] = lambda _: None
    """From the values of all parameters, if α and κ can be had without building the problem."""
    own: Callable[[Values], OwnCurves] = lambda _: _NO_CURVES
    """From the same, the user's own curves and thresholds."""
    solver: Callable[..., dict[str, Array]] | None = None
    """What takes the place of `solved`, for a model that is made of another's curves."""

    def __post_init__(self) -> None:
        self._curve = function_of(self.data.curve, "curve")
        self._time_zero = function_of(self.data.time_zero, "time_zero")
        self._solved: dict[object, tuple[dict[str, Array], list[str]]] = (
            self.model.solved if self.data.part else {}
        )
        """The two parts of a spectrum share their solves."""
        self._at = lru_cache(_CACHED_SOLVES)(self._new_point)
        self.solves = 0
        self.warnings: list[str] = []
        """Those of the solve behind the last call."""

    def rough(self) -> "Simulation":
        """A cheaper and less accurate copy, for the first stage of the search."""
        return replace(self, model=self.model.rough)

    def _new_point(self, values: tuple[tuple[str, float], ...]) -> "_Point":
        return _Point(self.all_values(dict(values)))

    def _point(self, values: Values) -> "_Point":
        return self._at(tuple(values.items()))

    def parameters(self, values: Values) -> dict[str, float]:
        """The values of all parameters, from those that vary."""
        return self._point(values).parameters

    def instrumented(self, values: Values) -> Instrumented:
        if (point := self._point(values)).built is None:
            with together(self.comm), holding_warnings():
                point.built = self.setup(point.parameters)
        return point.built

    def problem(self, values: Values) -> Problem:
        return self.instrumented(values).problem

    def zero(self, values: Values) -> float:
        """The data's time at which the model's clock starts, in the model's units."""
        given = self.data.time_zero or 0.0
        if isinstance(given, str):
            given = float(self._time_zero(self.parameters(values)))
        return self.data.source.time_scale * given

    def times(self, values: Values) -> Array:
        """The data's times on the model's clock."""
        return elapsed(self.data.times, self.zero(values))

    def measured(self, values: Values) -> Array:
        """The curve at the data's own times and positions."""
        point, times, positions = self._point(values), self.times(values), self.data.positions
        curves = self.curves(values, times, positions, True)
        if point.read is None or point.read[0] is not curves:
            point.read = curves, self.reading(values, curves, times, positions)
        return point.read[1]

    def reading(
        self, values: Values, curves: Mapping[str, Array], times: Array, positions: Array | None
    ) -> Array:
        """The measured quantity, from the problem's curves."""
        parameters = self.parameters(values)
        clock = (
            {"hertz": times, "s": 2j * np.pi * times} if self.data.part else {"t": times.clip(0)}
        )
        known = {**parameters, **self.own(parameters).with_values({**clock, **curves})}
        known |= {name: parameters[name] for name in ("hertz", "s") if name in parameters}
        if positions is not None:
            known |= {f"x{i}": x for i, x in enumerate(positions.T, start=1)}
        with together(self.comm), np.errstate(all="ignore"):
            found = (np.imag if self.data.part == "imaginary" else np.real)(self._curve(known))
        return np.asarray(found, dtype=float) + np.zeros(times.shape)

    def threshold(self, name: str, end: float, values: Values) -> float:
        """The first time at which it holds, on the model's clock; infinite if not by `end`."""
        own = self.own(self.parameters(values))
        curves_at = partial(self.curves, values, positions=None, is_fitted=True)
        return own.crossing(name, own.bracket(name, curves_at, np.array([end])))

    def curves(
        self, values: Values, times: Array, positions: Array | None, is_fitted: bool = False
    ) -> dict[str, Array]:
        """The problem's curves, from a solve or from the cache of the most recently used ones.

        Those that are compared with the data, as `is_fitted` says, must be smooth in the values.
        Before t = 0 nothing has happened yet.
        """
        parameters, places = self.parameters(values), positions is not None and positions.tobytes()
        asked = tuple((name, parameters[name]) for name in self.physical), times.tobytes(), places
        if (found := self._solved.pop((asked, self.model.jumps), None)) is None:
            with holding_warnings() as held:
                curves = (self.solver or self.solved)(
                    parameters, times.clip(0), positions, is_fitted
                )
            if times.min() < 0:  # The rates, which have no value at t = 0, are 0 before it.
                curves = {k: np.where((times < 0) & np.isnan(c), 0.0, c) for k, c in curves.items()}
            # Use rank 0's values everywhere, so that rounding cannot send the searches apart.
            curves = self.comm.bcast(curves) if self.comm.size > 1 else curves
            found = curves, [*held, *self.model.warnings]
            self.solves += 1
            progress.advance(self.solves)
        self._solved[asked, self.model.jumps] = found
        if len(self._solved) > _CACHED_SOLVES:
            del self._solved[next(iter(self._solved))]
        curves, self.warnings = found
        return curves

    def solved(
        self,
        parameters: Values,
        times: Array,
        positions: Array | None,
        is_fitted: bool,
        store: UniformStore | None = None,
    ) -> dict[str, Array]:
        """One call of the model, for the values of all parameters."""
        if scaling := self.scaling(parameters):
            places = positions is not None and positions.tobytes()
            scaling = Scaling(scaling.alpha, scaling.kappa, (scaling.others, places))
        build = partial(self.setup, parameters)
        return self.model(build, times, positions, is_fitted, scaling, store)

    def errors(self, values: Values) -> dict[str, Array]:
        """For each cause, such as the mesh: how far off it may put the curve at the data's rows."""
        times, positions, fitted = self.times(values), self.data.positions, self.measured(values)
        curves = self.curves(values, times, positions, is_fitted=True)
        by_cause = self.model.errors(self.instrumented(values), times.clip(0), positions)
        self.warnings = self.model.warnings

        def effect(name: str, error: Array) -> Array:
            moved = curves | {name: curves[name] + error}
            return np.nan_to_num(np.abs(self.reading(values, moved, times, positions) - fitted))

        return {
            cause: np.sum([effect(*each) for each in errors.items() if each[0] in curves], axis=0)
            for cause, errors in by_cause.items()
        }


def all_measured(simulations: Sequence[Simulation], values: Values) -> Array:
    return np.concatenate([simulation.measured(values) for simulation in simulations])
