"""The public `fit`: of a case file, or of a function that makes problems."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..case.build import Case
from ..exceptions import InputError
from ..fitting import Uncertain
from ..output.folder import Destination
from ..plumbing.parallel import WORLD, Comm, together
from ..plumbing.types import PathLike
from ..problem import Problem
from ..workflow.journal import Journal
from .groups import fit_groups
from .job import fit_once
from .planning import of_case, of_function
from .planning.of_function import Data

# PETSc crashes if two threads call it, as those of a user's joblib loop would.
_ONE_AT_A_TIME = threading.RLock()


def fit(
    model: PathLike | Callable[..., Problem],
    output: PathLike | None = None,
    *,
    data: Data | Mapping[Any, Data] | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float | Uncertain] | None = None,
    derived: Mapping[str, str | Callable[..., float]] | None = None,
    forecast: float | Sequence[float] | None = None,
    accuracy: float | None = None,
    memory: bool | None = None,
    rivals: bool | None = None,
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
      parameters that do not vary. One that is `Uncertain` is fitted too, with that as its prior.
    - `derived`: quantities to report with intervals, as formulas or functions of the parameters.
    - `forecast`: one or more times to forecast; by default the last time of the data.
    - `accuracy`: the relative accuracy of the solves.
    - `memory`: whether to use the homogenized model with memory. By default it is used where ε is
      known and memory matters.
    - `rivals`: False leaves out the ordinary explanations, and so the verdict on α.

    Returns a fit with the best `values`, the `parameters` (each with its `value`, `stderr` and 95%
    `interval`), the fitted curves in `sets`, and the `summary`. If α varies, it also has `fickian`,
    the fit at α = 1, its `rivals`, and the `verdict` on whether the data support α < 1. With groups
    it returns the `values` and `sets` of each, and their summaries as `groups`.
    """
    path = None if output is None else Path(output)
    for_functions: dict[str, Any] = {
        "data": data,
        "vary": vary,
        "start": start,
        "derived": derived,
        "forecast": forecast,
        "accuracy": accuracy,
        "memory": memory,
        "rivals": rivals,
    }
    if isinstance(model, str | os.PathLike):
        for name, value in for_functions.items():
            if value is not None:
                raise InputError(f"{name} goes with a function. For a case file, use settings.")
    elif not callable(model):
        raise InputError(
            "model must be a case file, or a function from parameters to a Problem; it is a "
            f"{type(model).__name__}."
        )
    elif settings is not None or not data or not vary:
        raise InputError("The fit of a function takes data and vary, and no settings.")
    with _ONE_AT_A_TIME:
        journal = Journal(comm)
        if isinstance(model, str | os.PathLike):
            with together(comm):
                case = Case.read(Path(model), settings)
            request, files = of_case.request(case, comm)
            if target := case.destination(path, False, overwrite, command="fit"):
                target = replace(target, inputs=[*target.inputs, *files, Path(model)])
        else:
            with together(comm):
                request = of_function.request(model, **for_functions)
            target = Destination(path, {"command": "fit"}, False, overwrite) if path else None
        carry_out = fit_groups if isinstance(request.data, Mapping) else fit_once
        return carry_out(request, target, journal, comm)
