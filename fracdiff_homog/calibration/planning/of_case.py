"""The plan of a fit from the section [fit]: its data, simulations and variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...case import formula, parameters, schema
from ...case.build import Case, mesh_request
from ...case.own_curves import at_rows
from ...case.signals import build_signals
from ...exceptions import InputError
from ...fitting import Measurement, Values, Variable
from ...fitting.variables import with_priors
from ...plumbing import checks
from ...plumbing.parallel import Comm, together
from ...plumbing.types import Array
from ...problem import Signal
from ...solving.own_curves import Named, OwnCurves
from ...solving.plan import DEFAULT_ACCURACY, SolveOptions
from ..explanations import Explanation
from ..model.cache import Scaling
from ..model.forward import ForwardModel, Instrumented
from ..model.spectral import SpectralModel
from ..plan import FitPlan, FitRequest, GroupData
from ..simulation import Simulation
from .data import SET_KEYS, is_grouped, parts_of, read_set
from .signals import on_clocks_of_sets, parameters_of_set

_FITTED_HEADER = "# The case with the values that `fracdiff-homog fit` found, ready for `run`.\n"
_SHARED_KEYS = ("vary", "derived")


def request(case: Case, comm: Comm) -> tuple[FitRequest, list[Path]]:
    """The case's fit, and the paths of its data files."""
    with together(comm):
        section = _FitSection.of(case.document.get("fit"))
        variables = [_variable(case, name, bounds) for name, bounds in section.vary.items()]
        variables = with_priors(variables, case.uncertain)
        case = case.with_parameters({variable.name: variable.start for variable in variables})
        _require_fixed(case, section.sets, variables)
        if any(("part" in table) != (case.file.frequency is not None) for table in section.sets):
            raise InputError(
                "The fit of a spectrum needs both the section [frequency], and the column of "
                "frequencies as frequency in [fit]. Give both, or neither."
            )
    read = [read_set(parameters.bound(table, case.parameters), comm) for table in section.sets]
    groups = {label: _data_of(label, read) for each in read for label in each}
    files = [Path(table["data"]) for table in section.sets]
    if not is_grouped(section.sets[0]):
        assert not isinstance(groups[""], Exception)
        return FitRequest(
            case.name, groups[""], partial(_plan, case, variables), case.output
        ), files
    with together(comm):  # For their notes, which the groups' own fits would hold back.
        build_signals(case.file.signals)
    planner = partial(_plan_of_document, case.document, variables)
    return FitRequest(case.name, groups, planner, case.output), files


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


def _plan_of_document(document: dict[str, Any], variables: list[Variable], comm: Comm) -> FitPlan:
    """A document can be sent to another process, where a case with its meshes cannot."""
    return _plan(Case(document, Path(), ""), variables, comm)


def _plan(case: Case, variables: list[Variable], comm: Comm) -> FitPlan:
    section, mesh = _FitSection.of(case.document["fit"]), case.file.homogenized or case.file.fine
    with together(comm):
        cases = on_clocks_of_sets(case, section.sets, variables)
    sets: list[Callable[[Measurement], Simulation]] = []
    for own, table in zip(cases, section.sets):
        is_second = table.get("part") == "imaginary"
        sets.append(sets[-1] if is_second else _simulation(own, table["parameters"], comm))
    if all(each.document == cases[0].document for each in cases):
        case = cases[0]  # So that the fitted case has its signals shifted too.
    return FitPlan(
        simulation=lambda number, data: sets[number](data),
        variables=variables,
        forecast_times=partial(_forecast_times, case) if _has_times(case) else None,
        accuracy=(mesh.accuracy if mesh else None) or DEFAULT_ACCURACY,
        derived=section.derived,
        parameters=case.parameters_with,
        fitted_case=partial(_fitted_case, case),
        has_rivals=section.rivals,
    )


def _has_times(case: Case) -> bool:
    """Whether [time] says when to forecast. The steady state alone does not."""
    return "time" in case.document and case.document["time"].get("save") not in (np.inf, [np.inf])


def _forecast_times(case: Case, values: Values) -> Array:
    fitted = case.with_parameters(values)
    return np.union1d(fitted.times.save_times(fitted.problem.alpha), [fitted.times.end])


def _fitted_case(case: Case, values: Values, end: float, rival: Explanation | None) -> str:
    import tomli_w

    document, header = case.with_parameters(values).document, _FITTED_HEADER
    if "frequency" not in document:
        document = document | {"time": document.get("time", {"end": end})}
    if rival is not None:
        document = rival.written({k: v for k, v in document.items() if k != "fit"}, values)
        header = f"# The case at α = 1 with {rival.words}, as fitted. It is ready for `run`.\n"
    return header + tomli_w.dumps({"format": schema.FORMAT} | document)


@dataclass(frozen=True)
class _FitSection:
    sets: list[dict[str, Any]]
    """The keys of each set of data, including those that it inherits."""
    vary: dict[str, Any]
    derived: dict[str, Any]
    rivals: bool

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
                _require_known_keys((shared.keys() - {"sets", "rivals"}) | own.keys())
                table = {key: value for key, value in (shared | own).items() if key in SET_KEYS}
                table["parameters"] = _table(shared, "parameters") | _table(own, "parameters")
                sets += parts_of(table)
                for key, known in merged.items():
                    for name, given in [*_table(shared, key).items(), *_table(own, key).items()]:
                        if known.setdefault(name, given) != given:
                            raise InputError(f"In [fit], {key} has {name} twice. Give it once.")
        if not merged["vary"]:
            raise InputError(
                "[fit] does not say what to vary. Add vary = { order = [0.2, 1], D = [1e-16, 1e-8] "
                "}, say, with names from [parameters]."
            )
        if len(set(map(is_grouped, sets))) > 1:
            raise InputError(
                "In [fit], only some of the sets have a group. Give it to all or none."
            )
        rivals = [shared.get("rivals", True) for shared in _listed(fit, "fit")]
        if not all(isinstance(each, bool) for each in rivals):
            raise InputError("In [fit], rivals must be true or false.")
        return cls(sets, merged["vary"], merged["derived"], all(rivals))


def _require_known_keys(keys: set[str]) -> None:
    if unknown := keys - {*SET_KEYS, *_SHARED_KEYS}:
        known = [*_SHARED_KEYS, "rivals", "sets", *SET_KEYS]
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
        for key in (
            "age",
            "times",
            "depths",
            "time_scale",
            "position_scale",
            "time_range",
            "weight",
        ):
            for name in sorted(parameters.mentioned(table.get(key), varying)):
                raise InputError(f"In [fit], {key} uses {name}, which varies. Give it a number.")


def _simulation(
    case: Case, own: Mapping[str, Any], comm: Comm
) -> Callable[[Measurement], Simulation]:
    """For a set that overrides the parameters in `own`. All its groups share one model."""
    own = {_known(case, name, "parameters"): given for name, given in own.items()}
    all_values = partial(parameters_of_set, case, own)
    with together(comm):
        case.problem  # noqa: B018 - build it now, so that all variants share its parts
        start = case.with_parameters(all_values({}))
    model = forward_model(start, comm)
    solved = {k: part for k, part in case.document.items() if k not in ("fit", "parameters")}
    output = solved.get("output", {})
    solved["output"] = {k: part for k, part in output.items() if k not in ("curves", "thresholds")}
    key = "diffusivity" if "diffusivity" in solved["medium"] else "kappa"
    rest = solved | {"alpha": None, "medium": solved["medium"] | {key: None}}
    physical, others = (sorted(parameters.mentioned(d, case.parameters)) for d in (solved, rest))

    def setup(values: Values) -> Instrumented:
        varied = case.with_parameters(values)
        return Instrumented(varied.problem, varied.probes, varied.means)

    def scaling(values: Values) -> Scaling | None:
        """None unless κ is a number or a formula in the parameters alone."""
        if start.problem.sizes is not None:
            return None
        try:
            given = parameters.bound([solved.get("alpha"), solved["medium"].get(key)], values)
            alpha, kappa = map(schema.number, given, ("alpha", "kappa"))
        except InputError:
            return None
        return Scaling(alpha, kappa, tuple(values[name] for name in others))

    @lru_cache(maxsize=8)
    def own_curves(*values: float) -> OwnCurves:
        """A measured curve may use the signals too."""
        varied = case.with_parameters(dict(zip(case.parameters, values)))
        signals = {key: partial(_signal_at, signal) for key, signal in varied.signals.items()}
        return replace(found := varied.own_curves, curves={**signals, **found.curves})

    def simulation(data: Measurement) -> Simulation:
        plain = Simulation(data, all_values, physical, setup, model, comm, scaling)
        if output.keys() & {"curves", "thresholds"} or parameters.mentioned(
            data.curve, case.signals
        ):
            return replace(plain, own=lambda values: own_curves(*map(values.get, case.parameters)))
        return plain

    return simulation


def _signal_at(signal: Signal, known: Named) -> Array:
    """In a spectrum the only one is the drive, of 1."""
    return at_rows(signal, known["t"]) if "t" in known else np.ones(1)


def forward_model(case: Case, comm: Comm) -> ForwardModel:
    """That of the homogenized problem, unless the case has only [fine]."""
    file, time = case.file, case.file.time or schema.TimeSection()
    fine = file.fine is not None and file.homogenized is None
    section = (file.fine if fine else file.homogenized) or schema.HomogenizedSection()
    return (ForwardModel if file.frequency is None else SpectralModel)(
        SolveOptions(
            mesh_request(section),
            "auto",
            (file.frequency or time).tolerance,
            comm,
            file.petsc_options,
        ),
        model=case.model,
        fine=fine,
        cells=case.cells(comm),
        steps=None if time.steps is None and time.nodes is None else case.times,
        step_accuracy=time.accuracy,
    )
