"""Signals that are read from a fit's own data file, and so keep the data's clock."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...case import parameters, schema
from ...case.build import Case
from ...exceptions import InputError
from ...fitting import Values, Variable
from .data import groups_share_a_clock


def on_clocks_of_sets(
    case: Case, sets: Sequence[Mapping[str, Any]], variables: Sequence[Variable]
) -> list[Case]:
    """For each set of data, the case with the signals of its file shifted by its `time_zero`.

    A signal from another set's file goes by the first set that has that file. One that has a
    `time_zero` of its own keeps it.
    """
    _require_samples_on_one_clock(case, sets)
    documents = [dict(case.document.get("signals", {})) for _ in sets]
    for name, signal in case.file.signals.items():
        if signal.data is None or "time_zero" in signal.model_fields_set:
            continue
        zeros = {
            k: _start_in_log(case, table, variables, name)
            for k, table in enumerate(sets)
            if Path(table["data"]).resolve() == Path(signal.data).resolve()
        }
        for k, signals in enumerate(documents):
            if zero := zeros.get(k, next(iter(zeros.values()), 0.0)):
                signals[name] = signals[name] | {"time_zero": zero}
    return [
        case
        if signals == case.document.get("signals", {})
        else Case(case.document | {"signals": signals}, Path(), case.name)
        for signals in documents
    ]


def _require_samples_on_one_clock(case: Case, sets: Sequence[Mapping[str, Any]]) -> None:
    for (side, condition), table in itertools.product(case.file.boundary.items(), sets):
        samples = condition.samples
        if not (samples and samples.data and Path(table["data"]).samefile(samples.data)):
            continue
        for key in ("time_scale", "time_zero"):
            if key in table and key not in samples.model_fields_set:
                raise InputError(
                    f"[fit] has a {key}, and the samples of {side} come from the same file. Give "
                    f"them their {key} too."
                )
        if "group" in table:
            raise InputError(
                f"[fit] has groups, and the samples of {side} would have the times of all of them. "
                "List those times, or fit each group as a case of its own."
            )


def parameters_of_set(case: Case, own: Mapping[str, Any], values: Values) -> dict[str, float]:
    """All the parameters, when some have these values and a set of data has its `own`."""
    shared = case.parameters_with(values)
    numbers = {
        name: schema.number(given, f"In [fit], the parameter {name}")
        for name, given in parameters.bound(own, shared).items()
    }
    return case.parameters_with({**values, **numbers}) if own else shared


def _start_in_log(
    case: Case, table: Mapping[str, Any], variables: Sequence[Variable], signal: str
) -> float:
    """The set's `time_zero` in the signal's unit of time, without any lag that varies.

    A lag is there to move the data against the signal, so it must not move both.
    """
    if not groups_share_a_clock(parameters.bound(table, case.parameters)):
        raise InputError(
            f"In [fit], each group's dates count from its own first one, and the signal {signal} "
            "from the first in the file. Write the times as numbers, or fit each group as a set "
            "with its own rows and time_zero."
        )
    zero: Callable[[Values], float] = partial(_number, case, table, "time_zero", 0.0)
    lags = [v for v in variables if zero({v.name: v.lower}) != zero({v.name: v.upper})]
    for lag in lags:
        if not lag.lower <= 0 <= lag.upper:
            raise InputError(
                f"In [fit], time_zero varies with {lag.name}, and the signal {signal} comes from "
                'the same file. Write it as a fixed start and a lag, as in time_zero = "100 + '
                'lag", with bounds that include 0. Or give the signal a time_zero of its own.'
            )
    scale = _number(case, table, "time_scale", 1.0, {}) / case.file.signals[signal].time_scale
    return scale * zero({lag.name: 0.0 for lag in lags})


def _number(
    case: Case, table: Mapping[str, Any], key: str, default: float, values: Values
) -> float:
    known = parameters_of_set(case, table["parameters"], values)
    return schema.number(parameters.bound(table.get(key, default), known), f"In [fit], {key}")
