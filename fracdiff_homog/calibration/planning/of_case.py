"""The plan of a fit from the section [fit]: its data, simulations and variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...case import formula, parameters, schema
from ...case.build import Case, mesh_request
from ...case.signals import build_signals
from ...exceptions import InputError
from ...fitting import Measurement, Values, Variable
from ...plumbing import checks
from ...plumbing.parallel import Comm, together
from ...plumbing.types import Array
from ...solving.plan import DEFAULT_ACCURACY
from ..groups import GroupData, GroupPlan
from ..model.forward import ForwardModel, Scaling
from ..plan import FitPlan
from ..simulation import Curve, Instrumented, Simulation
from .data import SET_KEYS, read_set
from .signals import on_clocks_of_sets, parameters_of_set

_FITTED_HEADER = "# The case with the values that `fracdiff-homog fit` found, ready for `run`.\n"
_SHARED_KEYS = ("vary", "derived")


def plan(case: Case, comm: Comm) -> tuple[FitPlan | GroupPlan, list[Path]]:
    """The plan of the case's fit, and the paths of its data files."""
    with together(comm):
        section = _FitSection.of(case.document.get("fit"))
        variables = [_variable(case, name, bounds) for name, bounds in section.vary.items()]
        case = case.with_parameters({variable.name: variable.start for variable in variables})
        _require_fixed(case, section.sets, variables)
    read = [read_set(parameters.bound(table, case.parameters), comm) for table in section.sets]
    groups = {label: _data_of(label, read) for each in read for label in each}
    files = [Path(table["data"]) for table in section.sets]
    if "group" not in section.sets[0]:
        assert not isinstance(groups[""], Exception)
        return _Planner(case, variables, comm)(groups[""]), files
    with together(comm):  # For their notes, which the groups' own fits would hold back.
        build_signals(case.file.signals)
    planner = partial(_planner_of_document, case.document, case.name, variables)
    return GroupPlan(
        name=case.name,
        groups=groups,
        planner=planner,
        figures=case.output.figures,
        units=case.output.units,
    ), files


def _data_of(label: str, read: Sequence[Mapping[str, Measurement | InputError]]) -> GroupData:
    """A group's data in each set, with names that tell them apart."""
    data: list[Measurement | None] = []
    for found in (each.get(label) for each in read):
        if isinstance(found, InputError):
            return found
        data.append(found)
    names = [each.name for each in data if each is not None]
    return [
        replace(each, name=f"{each.name} ({k})") if each and names.count(each.name) > 1 else each
        for k, each in enumerate(data, start=1)
    ]


def _planner_of_document(
    document: dict[str, Any], name: str, variables: list[Variable], comm: Comm
) -> "_Planner":
    """A document can be sent to another process, where a case with its meshes cannot."""
    return _Planner(Case(document, Path(), name), variables, comm)


class _Planner:
    """Makes the plan for some data. Its plans share their solvers, so they must run in turn."""

    def __init__(self, case: Case, variables: list[Variable], comm: Comm) -> None:
        self._case, self._variables, self._comm = case, variables, comm
        self._section = _FitSection.of(case.document["fit"])
        with together(comm):
            cases = on_clocks_of_sets(case, self._section.sets, variables)
        self._models = [
            _SetModel(own, table["parameters"], comm)
            for own, table in zip(cases, self._section.sets)
        ]
        if all(each.document == cases[0].document for each in cases):
            self._case = cases[0]  # So that the fitted case has its signals shifted too.

    def __call__(self, data: Sequence[Measurement | None]) -> FitPlan:
        case, mesh = self._case, self._case.file.homogenized or self._case.file.fine
        return FitPlan(
            name=case.name,
            simulations=[model.simulation(each) for model, each in zip(self._models, data) if each],
            variables=self._variables,
            forecast_times=self._forecast_times if "time" in case.document else None,
            accuracy=(mesh.accuracy if mesh else None) or DEFAULT_ACCURACY,
            derived={
                name: formula_of(str(text), f"The derived {name}")
                for name, text in self._section.derived.items()
            },
            parameters=case.parameters_with,
            figures=case.output.figures,
            units=case.output.units,
            fitted_case=self._fitted_case,
        )

    def _forecast_times(self, values: Values) -> Array:
        fitted = self._case.with_parameters(values)
        return np.union1d(fitted.times.save_times(fitted.problem.alpha), [fitted.times.end])

    def _fitted_case(self, values: Values, end: float) -> str:
        import tomli_w

        document = self._case.with_parameters(values).document
        document = document | {"time": document.get("time", {"end": end})}
        return _FITTED_HEADER + tomli_w.dumps({"format": schema.FORMAT} | document)


@dataclass(frozen=True)
class _FitSection:
    sets: list[dict[str, Any]]
    """The keys of each set of data, including those that it inherits."""
    vary: dict[str, Any]
    derived: dict[str, Any]

    @classmethod
    def of(cls, fit: Any) -> "_FitSection":
        if not fit:
            raise InputError(
                "The case has no [fit]. Add one, with data and vary; "
                "`fracdiff-homog init --example fit` writes an example."
            )
        sets, merged = [], {key: dict[str, Any]() for key in _SHARED_KEYS}
        for shared in _listed(fit, "fit"):
            for own in _listed(shared.get("sets", {}), "fit.sets"):
                _require_known_keys((shared.keys() - {"sets"}) | own.keys())
                table = {key: value for key, value in (shared | own).items() if key in SET_KEYS}
                table["parameters"] = _table(shared, "parameters") | _table(own, "parameters")
                sets.append(table)
                for key, known in merged.items():
                    for name, given in [*_table(shared, key).items(), *_table(own, key).items()]:
                        if known.setdefault(name, given) != given:
                            raise InputError(f"In [fit], {key} has {name} twice. Give it once.")
        if not merged["vary"]:
            raise InputError(
                "[fit] does not say what to vary. Add vary = { order = [0.2, 1], D = [1e-16, 1e-8] "
                "}, say, with names from [parameters]."
            )
        if len({"group" in table for table in sets}) > 1:
            raise InputError(
                "In [fit], only some of the sets have a group. Give it to all or none."
            )
        return cls(sets, **merged)


def _require_known_keys(keys: set[str]) -> None:
    if unknown := keys - {*SET_KEYS, *_SHARED_KEYS}:
        known = [*_SHARED_KEYS, "sets", *SET_KEYS]
        hint = checks.suggestion(min(unknown), known) or f" The keys there are {', '.join(known)}."
        raise InputError(f"Unknown key {checks.brief(min(unknown))} in [fit].{hint}")


def _listed(given: Any, name: str) -> list[dict[str, Any]]:
    tables = given if isinstance(given, list) else [given]
    if not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{name} must be one or more sections, each under [[{name}]].")
    return tables


def _table(section: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := section.get(key, {}), dict):
        examples = {"vary": "{ D = [1e-16, 1e-8] }", "derived": '{ lag = "L^2 / (6*D)" }'}
        example = examples.get(key, "{ L = 2e-3 }")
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


class _SetModel:
    """The case as one set of data sees it. `own` has the parameters that this set overrides."""

    def __init__(self, case: Case, own: Mapping[str, Any], comm: Comm) -> None:
        self._case, self._comm = case, comm
        self._own = {_known(case, name, "parameters"): given for name, given in own.items()}
        with together(comm):
            case.problem  # noqa: B018 - build it now, so that all variants share its parts
            start = case.with_parameters(self._parameters({}))
        self._forecaster = _forward_model(start, comm)
        solved = {k: part for k, part in case.document.items() if k not in ("fit", "parameters")}
        self._physical = sorted(parameters.mentioned(solved, case.parameters))
        self._alpha, self._kappa = solved.get("alpha"), solved["medium"].get("kappa")
        rest = solved | {"alpha": None, "medium": solved["medium"] | {"kappa": None}}
        self._others = sorted(parameters.mentioned(rest, case.parameters))

    def _scaling(self, values: Values) -> Scaling | None:
        """None unless κ is a number or a formula in the parameters alone."""
        try:
            alpha, kappa = parameters.bound([self._alpha, self._kappa], values)
            numbers = schema.number(alpha, "alpha"), schema.number(kappa, "kappa")
        except InputError:
            return None
        return Scaling(*numbers, tuple(values[name] for name in self._others))

    def _parameters(self, values: Values) -> dict[str, float]:
        return parameters_of_set(self._case, self._own, values)

    def _setup(self, values: Values) -> Instrumented:
        varied = self._case.with_parameters(values)
        return Instrumented(varied.problem, varied.probes, varied.means)

    def simulation(self, data: Measurement) -> Simulation:
        curve, solver = formula_of(str(data.curve), "curve"), self._forecaster
        how = self._parameters, self._physical, self._setup, curve, time_zero_of(data), solver
        return Simulation(data, *how, self._comm, self._scaling)


def _forward_model(case: Case, comm: Comm) -> ForwardModel:
    """That of the homogenized problem, unless the case has only [fine]."""
    file, time = case.file, case.file.time or schema.TimeSection()
    fine = file.fine is not None and file.homogenized is None
    section = (file.fine if fine else file.homogenized) or schema.HomogenizedSection()
    return ForwardModel(
        mesh_request(section),
        model=case.model,
        fine=fine,
        cells=case.cells(comm),
        steps=None if time.steps is None and time.nodes is None else case.times,
        step_accuracy=time.accuracy,
        tolerance=time.tolerance,
        comm=comm,
        petsc_options=file.petsc_options,
    )


def time_zero_of(data: Measurement) -> Callable[[Values], float]:
    """From the parameters, in the model's units of time."""
    given, scale = data.time_zero or 0.0, data.source.time_scale
    if not isinstance(given, str):
        return lambda _: scale * given
    in_data_units = formula_of(given, "time_zero")
    return lambda values: scale * float(in_data_units(values))


def formula_of(text: str, what: str) -> Curve:
    """A formula as a function of named values. It is parsed once their names are known."""

    @cache
    def tree(names: tuple[str, ...]) -> formula.Tree:
        variables = {formula.normalised(name): name for name in names}
        variables |= {x: f"x{i}" for i, x in enumerate("xyz", start=1) if f"x{i}" in names}
        for name, reason in ABSENT.items() if what == "curve" else ():
            if name not in names and parameters.mentioned(text, {name: None}):
                raise InputError(f"curve = {checks.brief(text)} uses {name}, {reason}.")
        return formula.parse(text, variables, what)

    return lambda known: formula.evaluate(tree(tuple(known)), known)


# Curves that only some problems have, each with the explanation for when it is missing.
ABSENT = {
    "fraction": "but this problem has no steady state that its mass moves straight to: it rises "
    "and falls, or there is decay, or the data vary in time. Use mass, out_SIDE, reservoir_SIDE "
    "or the name of a probe, over the dose if you want a share",
    "u": "but the data have no position. Give one, or name a point in probes, or a region in means",
}
