"""[signals]: tables in time, given inline or in a data file, as names that formulas may use."""

from collections.abc import Mapping
from pathlib import Path

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.parallel import warn
from ..problem import Signal
from ..readers.tables import read_columns
from .schema import SignalSection

_OF_FILES = {"data", "time", "value", "sheet", "decimal"}


def build_signals(sections: Mapping[str, SignalSection]) -> dict[str, Signal]:
    signals = {}
    for name, section in sections.items():
        try:
            signals[name] = _build_signal(section)
        except InputError as error:
            raise InputError(f"In [signals], {name}: {error}") from None
    return signals


def _build_signal(section: SignalSection) -> Signal:
    given, scale = section.model_fields_set, checks.positive("time_scale", section.time_scale)
    if section.data is not None and not given & {"times", "values"}:
        wanted = {"time": section.time, "value": section.value}
        found = read_columns(
            Path(section.data), wanted, sheet=section.sheet, decimal=section.decimal
        )
        for note in found.notes:
            warn(note)
        return Signal(scale * found.values["time"], found.values["value"], section.interpolation)
    if section.times is None or section.values is None or given & _OF_FILES:
        raise InputError(
            'give either times and values, or data = "log.csv" with its columns time and value.'
        )
    return Signal([scale * t for t in section.times], section.values, section.interpolation)
