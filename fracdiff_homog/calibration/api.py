"""`fit` from Python: of a case file, or of a function that makes problems."""

import inspect
import os
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import numpy as np

from ..case.build import Case
from ..exceptions import InputError
from ..fitting import Measurement, Values, Variable
from ..output.folder import Destination
from ..plumbing import checks
from ..plumbing.parallel import WORLD, Comm, together
from ..plumbing.types import Array, PathLike
from ..problem import Problem
from ..solving.plan import DEFAULT_ACCURACY, MeshRequest
from ..workflow.journal import Journal
from .groups import GroupFits, GroupPlan, fit_groups
from .job import Fit
from .model.forward import ForwardModel
from .plan import FitPlan
from .planning import of_case as fitting
from .report import folder as workflow
from .simulation import Curve, Instrumented, Simulation

type Data = Measurement | Sequence[Measurement]


def _in_turn[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """PETSc crashes if two threads call it, as those of a user's joblib loop would."""
    lock = threading.RLock()

    @wraps(function)
    def locked(*args: P.args, **keywords: P.kwargs) -> R:
        with lock:
            return function(*args, **keywords)

    return locked


@_in_turn
def fit(
    model: PathLike | Callable[..., Problem],
    output: PathLike | None = None,
    *,
    data: Data | Mapping[Any, Data] | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    derived: Mapping[str, str | Callable[..., float]] | None = None,
    forecast: float | Sequence[float] | None = None,
    accuracy: float | None = None,
    memory: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Any:
    """Find parameters from measured data by least squares, with intervals and a forecast.

    - `model`: the path of a case file with a [fit] section, or a function that takes parameters by
      name and returns a `Problem`.
    - `output`: the folder for the results. Without it, nothing is written.
    - `overwrite`: replace the results that `output` holds.
    - `comm`: the MPI communicator.

    With a case file:

    - `settings`: keys of the case to override, as for `run_case`.

    With a function:

    - `data`: one `Measurement`, or a list of them to be fitted together. A dictionary of those
      gets a separate fit for each of its entries, as `group` does in a case.
    - `vary`: the lower and the upper bound of each unknown, by name.
    - `start`: starting values, by default the middle of the bounds, and the values of the
      parameters that do not vary.
    - `derived`: quantities to report with intervals, as formulas or functions of the parameters.
    - `forecast`: one or more times to forecast; by default the last time of the data.
    - `accuracy`: the relative accuracy of the solves.
    - `memory`: whether to use the homogenized model with memory. By default it is used where ε is
      known and memory matters.

    Returns a fit with the best `values`, the `parameters` (each with its `value`, `stderr` and 95%
    `interval`), the fitted curves in `sets`, and the `summary`. If α varies, it also has `fickian`,
    the fit at α = 1, and the `verdict` on which of the two the data support. With groups it
    returns the `values` and `sets` of each, and their summaries as `groups`.
    """
    path = None if output is None else Path(output)
    if isinstance(model, str | os.PathLike):
        for_functions = {
            "data": data,
            "vary": vary,
            "start": start,
            "derived": derived,
            "forecast": forecast,
            "accuracy": accuracy,
            "memory": memory,
        }
        for name, value in for_functions.items():
            if value is not None:
                raise InputError(f"{name} goes with a function. For a case file, use settings.")
        return fit_case(Path(model), settings, path, overwrite, comm)
    if not callable(model):
        raise InputError(
            "model must be a case file, or a function from parameters to a Problem; it is a "
            f"{type(model).__name__}."
        )
    if settings is not None or not data or not vary:
        raise InputError("The fit of a function takes data and vary, and no settings.")
    journal = Journal(comm)
    with together(comm):
        start = {**(start or {})}
        kind = "auto" if memory is None else "memory" if memory else "classical"
        variables = [Variable.within(name, ends, start.get(name)) for name, ends in vary.items()]
        wanted = [] if forecast is None else checks.several(forecast)
        times = np.unique([checks.positive("Each time to forecast", time) for time in wanted])
        accuracy = DEFAULT_ACCURACY if accuracy is None else accuracy
        planner = partial(
            _FunctionPlanner, model, variables, start, derived or {}, times, accuracy, kind
        )
        plan: FitPlan | GroupPlan
        if isinstance(data, Mapping):
            groups = {str(label): _checked(each) for label, each in data.items()}
            plan = GroupPlan(name="Fits", groups=groups, planner=planner)
        else:
            plan = planner(comm)(_checked(data))
    destination = None if path is None else Destination(path, {"command": "fit"}, False, overwrite)
    return _carry_out(plan, destination, journal, comm)


def fit_case(
    path: Path, settings: Mapping[str, Any] | None, output: Path | None, overwrite: bool, comm: Comm
) -> Fit | GroupFits:
    journal = Journal(comm)
    with together(comm):
        case = Case.read(path, settings)
    plan, files = fitting.plan(case, comm)
    destination = case.destination(output, False, overwrite, command="fit")
    if destination is not None:
        destination = replace(destination, inputs=[*destination.inputs, *files, path])
    return _carry_out(plan, destination, journal, comm)


def _carry_out(
    plan: FitPlan | GroupPlan, destination: Destination | None, journal: Journal, comm: Comm
) -> Fit | GroupFits:
    if isinstance(plan, GroupPlan):
        return fit_groups(plan, destination, journal, comm)
    return workflow.fit(plan, destination, journal, comm)


def _checked(given: Data) -> list[Measurement]:
    """With names that tell them apart."""
    data = checks.several(given)
    for measurement in data:
        checks.kind("data", measurement, Measurement, "Measurement(times, values)")
    if len({measurement.name for measurement in data}) == len(data):
        return data
    return [replace(each, name=f"{each.name} ({k})") for k, each in enumerate(data, start=1)]


@dataclass
class _FunctionPlanner:
    """Makes the plan for some data. Its plans share their solvers, so they must run in turn."""

    model: Callable[..., Problem]
    variables: list[Variable]
    start: Values
    derived: Mapping[str, str | Callable[..., float]]
    forecast_times: Array
    accuracy: float
    kind: str
    comm: Comm
    _forecasters: dict[int, ForwardModel] = field(default_factory=dict)

    def __call__(self, data: Sequence[Measurement | None]) -> FitPlan:
        times = self.forecast_times
        return FitPlan(
            name="Fit",
            simulations=[self._simulation(k, each) for k, each in enumerate(data) if each],
            variables=self.variables,
            forecast_times=(lambda _: times) if len(times) else None,
            accuracy=self.accuracy,
            derived={k: _of_names(each, f"The derived {k}") for k, each in self.derived.items()},
            parameters=lambda values: {**self.start, **values},
        )

    def _simulation(self, number: int, data: Measurement) -> Simulation:
        known = {*self.start, *(variable.name for variable in self.variables), *data.parameters}
        physical = _arguments(self.model, "The model", known)

        def setup(values: Values) -> Instrumented:
            problem = self.model(**{name: values[name] for name in physical})
            checks.kind("The model's result", problem, Problem, "Problem(...)")
            return Instrumented(problem, data.probes, data.means)

        mesh = MeshRequest(degree=2, accuracy=self.accuracy)
        return Simulation(
            data,
            lambda values: {**self.start, **values, **data.parameters},
            physical,
            setup,
            _of_names(data.curve, "curve"),
            fitting.time_zero_of(data),
            self._forecasters.setdefault(
                number, ForwardModel(mesh, model=self.kind, comm=self.comm)
            ),
            self.comm,
        )


def _of_names(given: str | Callable[..., Any], what: str) -> Curve:
    """Wrap a formula, or a user's function that takes some of the known values by name."""
    if not callable(given):
        return fitting.formula_of(str(given), what)
    return lambda known: given(**{k: known[k] for k in _arguments(given, what, known)})


def _arguments(function: Callable[..., Any], title: str, known: Collection[str]) -> list[str]:
    """Which of the `known` names a function takes. It must require no others."""
    taken = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            return sorted(known)
        if name in known:
            taken.append(name)
        elif argument.default is argument.empty:
            if title == "curve" and name in fitting.ABSENT:
                raise InputError(f"curve takes {name}, {fitting.ABSENT[name]}.")
            raise InputError(
                f"{title} takes {name}, which has no value. There are {', '.join(sorted(known))}."
                + checks.suggestion(name, known)
            )
    return taken
