"""Tables in time, given inline or in a data file: [signals], and the samples of a reservoir."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..exceptions import InputError
from ..plumbing import checks
from ..plumbing.clocks import elapsed
from ..plumbing.parallel import warn
from ..plumbing.types import Array
from ..problem import Samples, Signal
from ..readers.tables import read_columns
from .schema import SamplesSection, SignalSection, TableSection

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
    given = section.model_fields_set
    if section.data is not None and not given & {"times", "values"}:
        columns = _read(section, {"time": section.time, "value": section.value})
        return Signal(_on_clock(section, columns["time"]), columns["value"], section.interpolation)
    if section.times is None or section.values is None or given & _OF_FILES:
        raise InputError(
            'give either times and values, or data = "log.csv" with its columns time and value.'
        )
    return Signal(_on_clock(section, section.times), section.values, section.interpolation)


def build_samples(section: SamplesSection) -> Samples:
    """In a file, the rows of several vessels may have one time. Any before t = 0 are left out."""
    given = section.model_fields_set
    if section.times is not None and section.volume is not None and not given & _OF_FILES:
        return Samples(_on_clock(section, section.times), section.volume)
    if section.data is None or "times" in given or ("volume" in given) == ("value" in given):
        raise InputError(
            'give times and volume; or data = "log.csv" with its column time, and either a volume '
            "or the column of volumes as value."
        )
    columns = _read(
        section, {"time": section.time} | ({"value": section.value} if section.value else {})
    )
    times, first = np.unique(_on_clock(section, columns["time"]), return_index=True)
    volumes = section.volume or columns["value"][first[times >= 0]]
    return Samples(times[times >= 0], volumes)


def _on_clock(section: TableSection, times: Array | list[float]) -> Array:
    scale = checks.positive("time_scale", section.time_scale)
    return elapsed(scale * np.asarray(times), scale * section.time_zero)


def _read(section: TableSection, columns: Mapping[str, str | int]) -> Mapping[str, Array]:
    found = read_columns(
        Path(section.data or ""),
        columns,
        sheet=section.sheet,
        decimal=section.decimal,
        missing=section.missing,
        time_by_default="time" not in section.model_fields_set,
    )
    for note in found.notes:
        warn(note)
    return found.values
