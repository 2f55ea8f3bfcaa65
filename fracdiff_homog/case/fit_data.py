"""Reading one set of data, as the keys in [fit] describe it, into a `Measurement`."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..fitting import DataOrigin, Measurement
from ..plumbing import checks
from ..plumbing.parallel import Comm, on_root, warn
from ..plumbing.types import Array
from ..readers.tables import Columns, read_columns
from . import schema

SET_KEYS = (
    *("data", "sheet", "decimal", "name"),
    *("time", "value", "sigma", "position", "age", "depths"),
    *("time_scale", "position_scale", "rows", "time_range", "weight"),
    *("curve", "parameters"),
)


def read_set(table: Mapping[str, Any], comm: Comm) -> Measurement:
    """The data that a table of `SET_KEYS` describes. Only rank 0 reads the file."""
    measurement, notes = on_root(comm, lambda: _DataSetReader(table).read())
    for note in notes:
        warn(note, comm)
    return measurement


class _DataSetReader:
    def __init__(self, table: Mapping[str, Any]) -> None:
        self._table = table
        if "data" not in table:
            raise InputError('[fit] names no data. Add data = "release.csv", say.')
        self._path = Path(self._text("data", ""))
        self._name = self._text("name", self._path.name)
        for one, other in (("time", "age"), ("position", "depths")):
            if one in table and other in table:
                raise InputError(f"In [fit], {one} and {other} say the same. Remove one.")
        if {"position", "depths"} & {*table} and not {"time", "age"} & {*table}:
            raise InputError(
                "In [fit], a profile needs its age. Add age = 11, say, or name a column as time."
            )

    def read(self) -> tuple[Measurement, list[str]]:
        """The data, and the warnings about how the file was read."""
        table = self._table
        values = self._columns("value", [2])
        sigmas = self._one_for_each_value("sigma", self._columns("sigma", []), len(values))
        shared = {} if "age" in table else {"time": self._column("time", table.get("time", 1))}
        shared |= {f"position {i}": c for i, c in enumerate(self._columns("position", []), start=1)}
        # Read each column of values separately, so that a blank in one drops no row of the others.
        read = [
            self._read(shared | {"value": value} | ({} if sigma is None else {"sigma": sigma}))
            for value, sigma in zip(values, sigmas)
        ]
        counts = [len(columns.rows) for columns in read]

        def joined(role: str) -> Array:
            return np.concatenate([columns.values[role] for columns in read])

        rows, names = np.concatenate([columns.rows for columns in read]), read[0].names
        times = np.full(len(rows), self._number("age")) if "age" in table else joined("time")
        axes = [role for role in shared if role != "time"]
        places = np.column_stack([*map(joined, axes)]) if axes else None
        if "depths" in table:
            depths = [
                schema.number(d, "In [fit], each depth") for d in checks.several(table["depths"])
            ]
            places = np.repeat(self._one_for_each_value("depths", depths, len(values)), counts)
        sigma = joined("sigma") if "sigma" in table else np.ones(len(rows))

        kept = self._within("rows", rows) & self._within("time_range", times)
        if not kept.any():
            raise InputError(
                f"In [fit], rows and time_range together leave nothing of {self._name}."
            )
        headings = [columns.names["value"] for columns in read]
        source = DataOrigin(
            time=names.get("time", "age"),
            value=", ".join(headings),
            position=names.get("position 1", "depth"),
            time_scale=self._number("time_scale"),
            position_scale=self._number("position_scale"),
            rows=rows[kept],
            columns=np.repeat(headings, counts)[kept],
        )
        measurement = Measurement(
            times[kept] * source.time_scale,
            joined("value")[kept],
            self._text("curve", ""),
            sigma=sigma[kept] / math.sqrt(self._number("weight")),
            positions=None if places is None else places[kept] * source.position_scale,
            name=self._name,
            source=source,
        )
        return measurement, list(dict.fromkeys(n for columns in read for n in columns.notes))

    def _read(self, columns: Mapping[str, str | int]) -> Columns:
        sheet, decimal = self._table.get("sheet"), self._table.get("decimal")
        return read_columns(self._path, columns, sheet=sheet, decimal=decimal)

    def _text(self, key: str, default: str) -> str:
        if not isinstance(text := self._table.get(key, default), str):
            raise InputError(f"In [fit], {key} must be text in quotes, not {checks.brief(text)}.")
        return str(text)

    def _number(self, key: str) -> float:
        name = f"In [fit], {key}"
        return checks.positive(name, schema.number(self._table.get(key, 1.0), name))

    def _columns(self, key: str, default: list[int]) -> list[str | int]:
        if self._table.get(key) == []:
            raise InputError(f"In [fit], {key} is empty. Name a column.")
        return [self._column(key, given) for given in checks.several(self._table.get(key, default))]

    def _column(self, key: str, given: Any) -> str | int:
        if isinstance(given, str):
            return str(given)
        if type(given) is int and given >= 1:
            return given
        instead = {"time": "age", "sigma": "weight", "position": "depths"}.get(key)
        raise InputError(
            f"In [fit], {key} is a column, by its name or its number from 1, not "
            f"{checks.brief(given)}." + (f" For a fixed number, use {instead}." if instead else "")
        )

    def _one_for_each_value(self, key: str, given: list[Any], count: int) -> list[Any]:
        if len(given) == count:
            return given
        if key == "sigma" and len(given) <= 1:
            return (given or [None]) * count
        raise InputError(
            f"In [fit], {key} has {len(given)} entries, and value has {count}. Give one for each."
        )

    def _within(self, key: str, numbers: Array) -> Array:
        """The mask of the `numbers` that lie in the range that `key` gives."""
        given = self._table.get(key, [-math.inf, math.inf])
        if not isinstance(given, list) or len(given) != 2:
            raise InputError(
                f"In [fit], {key} is the first and the last to use, as in [5, 20] or [5, inf], not "
                f"{checks.brief(given)}."
            )
        first, last = (
            end if end in (-math.inf, math.inf) else schema.number(end, f"In [fit], {key}")
            for end in given
        )
        if not (inside := (first <= numbers) & (numbers <= last)).any():
            raise InputError(
                f"In [fit], {key} = [{first:g}, {last:g}] leaves nothing of {self._name}, whose "
                f"data run from {numbers.min():g} to {numbers.max():g}. Widen it."
            )
        return inside
