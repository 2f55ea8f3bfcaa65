"""The plan of a fit from the section [fit]: its data, simulations and variables."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fitting import Values, Variable
from ..plumbing import checks
from ..plumbing.parallel import Comm, together
from ..plumbing.types import Array
from ..problem import Problem
from ..solving.plan import DEFAULT_ACCURACY
from ..workflow.fit import FitPlan
from ..workflow.simulation import Curve, Simulation
from . import formula, parameters, schema
from .build import Case
from .fit_data import SET_KEYS, read_set

_FITTED_HEADER = "# The case with the values that `fracdiff-homog fit` found, ready for `run`.\n"


def plan(case: Case, comm: Comm) -> tuple[FitPlan, list[Path]]:
    """The plan of the case's fit, and the paths of its data files."""
    with together(comm):
        tables, vary = _tables(case.document.get("fit"))
        variables = [_variable(case, name, bounds) for name, bounds in vary.items()]
        case = case.with_parameters({variable.name: variable.start for variable in variables})
        _require_fixed(case, tables, variables)
    data = [read_set(parameters.bound(table, case.parameters), comm) for table in tables]
    names = [measurement.name for measurement in data]
    data = [
        replace(each, name=f"{each.name} ({k})") if names.count(each.name) > 1 else each
        for k, each in enumerate(data, start=1)
    ]
    if "time" not in case.document:
        last = max(float(measurement.times.max()) for measurement in data)
        case = Case(case.document | {"time": {"end": last}}, Path(), case.name)

    def forecast_times(values: Values) -> Array:
        fitted = case.with_parameters(values)
        return np.union1d(fitted.times.save_times(fitted.problem.alpha), [fitted.times.end])

    def fitted_case(values: Values) -> str:
        import tomli_w

        document = case.with_parameters(values).document
        return _FITTED_HEADER + tomli_w.dumps({"format": schema.FORMAT} | document)

    mesh = case.file.homogenized or case.file.fine
    return FitPlan(
        name=case.name,
        simulations=[
            _simulation(case, measurement, table.get("parameters", {}), comm)
            for measurement, table in zip(data, tables)
        ],
        variables=variables,
        forecast_times=forecast_times,
        accuracy=(mesh.accuracy if mesh else None) or DEFAULT_ACCURACY,
        figures=case.output.figures,
        fitted_case=fitted_case,
    ), [Path(table["data"]) for table in tables]


def _tables(fit: Any) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The keys of each set of data, including those it inherits, and the merged `vary` table."""
    if not fit:
        raise InputError(
            "The case has no [fit]. Add one, with data and vary; "
            "`fracdiff-homog init --example fit` writes an example."
        )
    sets, vary = [], dict[str, Any]()
    for shared in _listed(fit, "fit"):
        for own in _listed(shared.get("sets", {}), "fit.sets"):
            allowed = {*SET_KEYS, "vary"}
            if unknown := (shared.keys() - allowed - {"sets"}) | (own.keys() - allowed):
                key = min(unknown)
                hint = checks.suggestion(key, [*SET_KEYS, "vary", "sets"])
                hint = hint or f" The keys there are vary, sets, {', '.join(SET_KEYS)}."
                raise InputError(f"Unknown key {checks.brief(key)} in [fit].{hint}")
            table = {key: value for key, value in (shared | own).items() if key in SET_KEYS}
            table["parameters"] = _table(shared, "parameters") | _table(own, "parameters")
            sets.append(table)
            for name, bounds in [*_table(shared, "vary").items(), *_table(own, "vary").items()]:
                if vary.setdefault(name, bounds) != bounds:
                    raise InputError(f"In [fit], vary has two ranges for {name}. Give it once.")
    if not vary:
        raise InputError(
            "[fit] does not say what to vary. Add vary = { order = [0.2, 1], D = [1e-16, 1e-8] }, "
            "say, with names from [parameters]."
        )
    return sets, vary


def _listed(given: Any, name: str) -> list[dict[str, Any]]:
    tables = given if isinstance(given, list) else [given]
    if not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{name} must be one or more sections, each under [[{name}]].")
    return tables


def _table(section: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := section.get(key, {}), dict):
        example = "{ D = [1e-16, 1e-8] }" if key == "vary" else "{ L = 2e-3 }"
        raise InputError(
            f"In [fit], {key} must be a table, as in {example}; it is {checks.brief(table)}."
        )
    return table


def _known(case: Case, name: str, key: str) -> str:
    """A parameter's name as [parameters] spells it. `key` is where in [fit] it was used."""
    for known in case.parameters:
        if formula.normalised(known) == formula.normalised(name):
            return known
    hint = checks.suggestion(name, case.parameters) or (
        f' Put it there with a value, and use it in quotes, as in kappa = "{name}".'
        if name not in ("alpha", "α")
        else ' Put alpha = 0.8 there, and write alpha = "alpha" at the top.'
    )
    raise InputError(f"In [fit], {key} has {checks.brief(name)}, which [parameters] lacks.{hint}")


def _variable(case: Case, name: str, bounds: Any) -> Variable:
    name = _known(case, name, "vary")
    if isinstance(bounds, list):
        bounds = parameters.bound(bounds, case.parameters)
        bounds = [schema.number(end, f"In vary, each bound of {name}") for end in bounds]
    return Variable.within(name, bounds, case.parameters[name])


def _require_fixed(case: Case, tables: list[dict[str, Any]], variables: list[Variable]) -> None:
    """Refuse data keys that depend on a varying parameter, since the data are read only once."""
    varying = {variable.name: None for variable in variables}
    for name, given in case.document["parameters"].items():
        if parameters.mentioned(given, varying):
            varying[name] = None
    for table in tables:
        for key in ("age", "depths", "time_scale", "position_scale", "time_range", "weight"):
            for name in sorted(parameters.mentioned(table.get(key), varying)):
                raise InputError(f"In [fit], {key} uses {name}, which varies. Give it a number.")


def _simulation(case: Case, data: Any, own: Mapping[str, Any], comm: Comm) -> Simulation:
    """The simulation of one set of data. `own` has the parameters that this set overrides."""
    own = {_known(case, name, "parameters"): given for name, given in own.items()}

    def all_parameters(values: Values) -> dict[str, float]:
        table = case.document["parameters"] | values
        shared = parameters.evaluated({"parameters": table})
        if not own:
            return shared
        bound = parameters.bound(own, shared)
        table |= {
            name: schema.number(v, f"In [fit], the parameter {name}") for name, v in bound.items()
        }
        return parameters.evaluated({"parameters": table})

    def setup(values: Values) -> tuple[Problem, Mapping[str, Any]]:
        varied = case.with_parameters(values)
        return varied.problem, varied.probes

    with together(comm):
        case.problem  # noqa: B018 - build it now, so that all variants share its parts
        start = case.with_parameters(all_parameters({}))
    solved = {key: part for key, part in case.document.items() if key not in ("fit", "parameters")}
    physical = sorted(parameters.mentioned(solved, case.parameters))
    curve = formula_curve(data.curve)
    return Simulation(data, all_parameters, physical, setup, curve, start.forecaster(comm), comm)


def formula_curve(text: str) -> Curve:
    """A `Curve` from a formula. It is parsed at its first use, when the curves' names are known."""

    @cache
    def tree(names: tuple[str, ...]) -> formula.Tree:
        variables = {formula.normalised(name): name for name in names}
        variables |= {x: f"x{i}" for i, x in enumerate("xyz", start=1) if f"x{i}" in names}
        for name, reason in _ABSENT.items():
            if name not in names and parameters.mentioned(text, {name: None}):
                raise InputError(f"curve = {checks.brief(text)} uses {name}, {reason}.")
        return formula.parse(str(text), variables, "curve")

    return lambda known: formula.evaluate(tree(tuple(known)), known)


# Curves that only some problems have, each with the explanation for when it is missing.
_ABSENT = {
    "fraction": "but this problem has no steady state that its mass moves to. Use mass or out_SIDE",
    "u": "but the data have no position. Give one, or name a point in probes",
}
