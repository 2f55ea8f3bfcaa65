"""[signals]: tables in time, given inline or in a data file, as names that formulas may use."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.clocks import elapsed
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..problem import Signal
from ..readers.tables import read_columns
from .schema import SignalSection

_OF_FILES = {"data", "time", "value", "sheet", "decimal", "missing"}


def build_signals(sections: Mapping[str, SignalSection]) -> dict[str, Signal]:
    signals = {}
    for name, section in sections.items():
        try:
            signals[name] = _build_signal(section)
        except InputError as error:
            raise InputError(f"In [signals], {name}: {error}") from None
    return signals


def _build_signal(section: SignalSection) -> Signal:
    scale = checks.positive("time_scale", section.time_scale)
    times, values = _rows(section)
    on_models_clock = elapsed(scale * np.asarray(times), scale * section.time_zero)
    return Signal(on_models_clock, values, section.interpolation)


def _rows(section: SignalSection) -> tuple[Array | list[float], Array | list[float]]:
    given = section.model_fields_set
    if section.data is not None and not given & {"times", "values"}:
        found = read_columns(
            Path(section.data),
            {"time": section.time, "value": section.value},
            sheet=section.sheet,
            decimal=section.decimal,
            missing=section.missing,
            time_by_default="time" not in given,
        )
        for note in found.notes:
            warn(note)
        return found.values["time"], found.values["value"]
    if section.times is None or section.values is None or given & _OF_FILES:
        raise InputError(
            'give either times and values, or data = "log.csv" with its columns time and value.'
        )
    return section.times, section.values
