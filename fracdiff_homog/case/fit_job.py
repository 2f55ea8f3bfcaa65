"""`fit` from Python: of a case file, or of a function that makes problems."""

import inspect
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fitting import Measurement, Values, Variable
from ..output.folder import Destination
from ..plumbing import checks
from ..plumbing.parallel import WORLD, Comm, together
from ..plumbing.types import PathLike
from ..problem import Problem
from ..solving.forecast import Forecaster
from ..solving.plan import DEFAULT_ACCURACY, MeshRequest
from ..workflow import fit as workflow
from ..workflow.fit import Fit, FitPlan
from ..workflow.simulation import Curve, Simulation
from . import fitting
from .build import Case


def fit(
    model: PathLike | Callable[..., Problem],
    output: PathLike | None = None,
    *,
    data: Measurement | Sequence[Measurement] | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float] | None = None,
    forecast: float | Sequence[float] | None = None,
    accuracy: float | None = None,
    memory: bool | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Fit:
    """Find parameters from measured data by least squares, with intervals and a forecast.

    - `model`: the path of a case file with a [fit] section, or a function that takes parameters by
      name and returns a `Problem`.
    - `output`: the folder for the results. Without it, nothing is written.
    - `overwrite`: replace the results that `output` holds.
    - `comm`: the MPI communicator.

    With a case file:

    - `settings`: keys of the case to override, as for `run_case`.

    With a function:

    - `data`: one `Measurement` or several.
    - `vary`: the lower and the upper bound of each unknown, by name.
    - `start`: starting values, by default the middle of the bounds, and the values of the
      parameters that do not vary.
    - `forecast`: one or more times to forecast; by default the last time of the data.
    - `accuracy`: the relative accuracy of the solves.
    - `memory`: whether to use the homogenized model with memory.

    Returns a fit with the best `values`, the `parameters` (each with its `value`, `stderr` and 95%
    `interval`), the fitted curves in `sets`, and the `summary`. If α varies, it also has `fickian`,
    the fit at α = 1, and the `verdict` on which of the two the data support.
    """
    path = None if output is None else Path(output)
    if isinstance(model, str | os.PathLike):
        for_functions = {
            "data": data,
            "vary": vary,
            "start": start,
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
    with together(comm):
        kind = "memory" if memory else "classical"
        plan = _plan(model, checks.several(data), vary, start or {}, forecast, accuracy, kind, comm)
    destination = None if path is None else Destination(path, {"command": "fit"}, False, overwrite)
    return workflow.fit(plan, destination, comm)


def fit_case(
    path: Path, settings: Mapping[str, Any] | None, output: Path | None, overwrite: bool, comm: Comm
) -> Fit:
    with together(comm):
        case = Case.read(path, settings)
    plan, files = fitting.plan(case, comm)
    destination = case.destination(output, False, overwrite, command="fit")
    if destination is not None:
        destination = replace(destination, inputs=[*destination.inputs, *files, path])
    return workflow.fit(plan, destination, comm)


def _plan(
    model: Callable[..., Problem],
    data: list[Measurement],
    vary: Mapping[str, Sequence[float]],
    start: Mapping[str, float],
    forecast: float | Sequence[float] | None,
    accuracy: float | None,
    kind: str,
    comm: Comm,
) -> FitPlan:
    for measurement in data:
        checks.kind("data", measurement, Measurement, "Measurement(times, values)")
    if len({measurement.name for measurement in data}) < len(data):
        data = [replace(each, name=f"{each.name} ({k})") for k, each in enumerate(data, start=1)]
    last = max(measurement.times.max() for measurement in data)
    wanted = checks.several(last if forecast is None else forecast) or [last]
    times = np.unique([checks.positive("Each time to forecast", time) for time in wanted])
    accuracy = DEFAULT_ACCURACY if accuracy is None else accuracy
    return FitPlan(
        name="Fit",
        simulations=[
            _simulation(model, each, {**start}, vary, accuracy, kind, comm) for each in data
        ],
        variables=[Variable.within(name, bounds, start.get(name)) for name, bounds in vary.items()],
        forecast_times=lambda _: times,
        accuracy=accuracy,
    )


def _simulation(
    model: Callable[..., Problem],
    data: Measurement,
    start: Values,
    varied: Collection[str],
    accuracy: float,
    kind: str,
    comm: Comm,
) -> Simulation:
    physical = _arguments(model, "The model", {*start, *varied, *data.parameters})

    def setup(values: Values) -> tuple[Problem, Mapping[str, Any]]:
        problem = model(**{name: values[name] for name in physical})
        checks.kind("The model's result", problem, Problem, "Problem(...)")
        return problem, data.probes

    return Simulation(
        data,
        lambda values: {**start, **values, **data.parameters},
        physical,
        setup,
        _function_curve(data.curve) if callable(data.curve) else fitting.formula_curve(data.curve),
        Forecaster(MeshRequest(degree=2, accuracy=accuracy), model=kind, comm=comm),
        comm,
    )


def _function_curve(function: Callable[..., Any]) -> Curve:
    """Wrap a user's function, which takes some of the curves and parameters by name."""
    return lambda known: function(**{k: known[k] for k in _arguments(function, "curve", known)})


def _arguments(function: Callable[..., Any], title: str, known: Collection[str]) -> list[str]:
    """Which of the `known` names a function takes. It must require no others."""
    taken = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            return sorted(known)
        if name in known:
            taken.append(name)
        elif argument.default is argument.empty:
            raise InputError(
                f"{title} takes {name}, which has no value. There are {', '.join(sorted(known))}."
                + checks.suggestion(name, known)
            )
    return taken
