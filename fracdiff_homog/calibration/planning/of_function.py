"""The plan of a fit from a user's function, which makes a problem of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...fitting import Measurement, Uncertain, Values, Variable
from ...fitting.variables import with_priors
from ...plumbing import checks
from ...plumbing.callables import arguments
from ...plumbing.parallel import Comm
from ...problem import Problem
from ...solving.plan import DEFAULT_ACCURACY, MeshRequest, SolveOptions
from ..model.forward import ForwardModel, Instrumented
from ..model.spectral import SpectralModel
from ..plan import FitPlan, FitRequest
from ..simulation import Simulation

type Data = Measurement | Sequence[Measurement]


def request(
    model: Callable[..., Problem],
    data: Data | Mapping[Any, Data],
    vary: Mapping[str, Sequence[float]],
    start: Mapping[str, float | Uncertain] | None,
    derived: Mapping[str, Any] | None,
    forecast: float | Sequence[float] | None,
    accuracy: float | None,
    memory: bool | None,
    rivals: bool | None,
) -> FitRequest:
    """From the arguments of `fit`."""
    priors = {name: given for name, given in (start or {}).items() if isinstance(given, Uncertain)}
    fixed = {k: v.value if isinstance(v, Uncertain) else v for k, v in (start or {}).items()}
    accuracy = DEFAULT_ACCURACY if accuracy is None else accuracy
    kind = "auto" if memory is None else "memory" if memory else "classical"
    variables = [Variable.within(name, ends, fixed.get(name)) for name, ends in vary.items()]
    variables = with_priors(variables, priors)
    wanted = [] if forecast is None else checks.several(forecast)
    times = np.unique([checks.positive("Each time to forecast", time) for time in wanted])

    def simulation(data: Measurement, forward: ForwardModel, comm: Comm) -> Simulation:
        physical = arguments(model, "The model", {*fixed, *vary, *data.parameters})

        def setup(values: Values) -> Instrumented:
            problem = model(**{name: values[name] for name in physical})
            checks.kind("The model's result", problem, Problem, "Problem(...)")
            return Instrumented(problem, data.probes, data.means)

        return Simulation(
            data, lambda v: {**fixed, **v, **data.parameters}, physical, setup, forward, comm
        )

    def planner(comm: Comm) -> FitPlan:
        options = SolveOptions(MeshRequest(degree=2, accuracy=accuracy), comm=comm)
        models: dict[object, ForwardModel] = {}

        def model_of(k: int, data: Measurement) -> ForwardModel:
            """The imaginary part of a spectrum follows the real one, and shares its model."""
            key = k - (data.part == "imaginary"), bool(data.part)
            if key not in models:
                models[key] = (SpectralModel if data.part else ForwardModel)(options, model=kind)
            return models[key]

        return FitPlan(
            simulation=lambda k, data: simulation(data, model_of(k, data), comm),
            variables=variables,
            forecast_times=(lambda _: times) if len(times) else None,
            accuracy=accuracy,
            derived=derived or {},
            parameters=lambda values: {**fixed, **values},
            has_rivals=rivals is not False,
        )

    if isinstance(data, Mapping):
        return FitRequest("Fits", {str(k): _checked(each) for k, each in data.items()}, planner)
    return FitRequest("Fit", _checked(data), planner)


def _checked(given: Data) -> list[Measurement]:
    """With names that tell them apart."""
    data = checks.several(given)
    for measurement in data:
        checks.kind("data", measurement, Measurement, "Measurement(times, values)")
    if len({measurement.name for measurement in data}) == len(data):
        return data
    return [replace(each, name=f"{each.name} ({k})") for k, each in enumerate(data, start=1)]
