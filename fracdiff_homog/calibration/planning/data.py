"""Reading one set of data, as the keys in [fit] describe it, into a `Measurement`."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...case import schema
from ...exceptions import InputError
from ...fitting import DataOrigin, Measurement
from ...plumbing import checks
from ...plumbing.parallel import Comm, on_root, warn
from ...plumbing.types import Array
from ...readers.tables import MISSING, Columns, read_columns

SET_KEYS = (
    *("data", "sheet", "decimal", "missing", "name"),
    *("time", "frequency", "value", "sigma", "position", "age", "times", "depths", "group", "each"),
    *("time_scale", "position_scale", "time_zero", "rows", "time_range", "weight"),
    *("curve", "parameters"),
)
_OF_TIME = ("time", "age", "times")
_PARTS = ("real", "imaginary")


def read_set(table: Mapping[str, Any], comm: Comm) -> dict[str, Measurement | InputError]:
    """The data that a table of `SET_KEYS` describes, by group. Only rank 0 reads the file.

    A group whose data cannot be used has its error instead. Without `group`, all are called "".
    """
    groups, notes = on_root(comm, lambda: _DataSetReader(table).read())
    for note in notes:
        warn(note, comm)
    return groups


def parts_of(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A spectrum is two sets of data, whose times are its frequencies."""
    if "frequency" not in table:
        return [dict(table)]
    if clashing := table.keys() & {*_OF_TIME, "each", "depths", "position", "time_zero"}:
        raise InputError(f"In [fit], frequency does not go with {min(clashing)}. Remove one.")
    if len(columns := checks.several(table.get("value", [2, 3]))) != 2 or "curve" not in table:
        raise InputError(
            "In [fit], a spectrum needs its curve, and the columns of its real and its imaginary "
            "part, as in value = [2, 3]."
        )
    shared = {**table, "time": table["frequency"], "value": columns}
    return [shared | {"part": part} for part in _PARTS]


def is_grouped(table: Mapping[str, Any]) -> bool:
    """Whether it asks for a fit of each group of rows, or of each column."""
    if not isinstance(each := table.get("each", False), bool):
        raise InputError(f"In [fit], each is true or false, not {checks.brief(each)}.")
    return each or "group" in table


def groups_share_a_clock(table: Mapping[str, Any]) -> bool:
    """They do not if their times are dates, which count from the earliest of each group."""
    if "group" not in table or table.keys() & {"age", "times"}:
        return True
    whole = {key: given for key, given in table.items() if key != "group"}
    time = {"time": table.get("time", 1)}
    apart, as_one = (_DataSetReader(each).numbers(time) for each in (table, whole))
    return np.array_equal(apart.values["time"], as_one.values["time"])


def _one_part(both: Columns, part: str) -> Columns:
    """Instruments write −Z″, and say so in its heading."""
    if part == "real":
        return both
    heading = both.names["imaginary"]
    sign = -1 if heading.startswith(("-", "−", "–")) else 1
    values = both.values | {"value": sign * both.values["imaginary"]}
    return replace(both, values=values, names=both.names | {"value": heading.lstrip("-−– ")})


class _DataSetReader:
    def __init__(self, table: Mapping[str, Any]) -> None:
        self._table = table
        if "data" not in table:
            raise InputError('[fit] names no data. Add data = "release.csv", say.')
        self._path = Path(self._text("data", ""))
        self._name = self._text("name", self._path.name)
        for one, other in (*itertools.combinations(_OF_TIME, 2), ("position", "depths")):
            if one in table and other in table:
                raise InputError(f"In [fit], {one} and {other} say the same. Remove one.")
        if table.get("each") and table.keys() & {"group", "times", "depths"}:
            raise InputError(
                "In [fit], each makes a fit of each column of value, so it does not go with group, "
                "times or depths. For a fit of each row's vessel, name its column as group."
            )
        if {"position", "depths"} & {*table} and not {*_OF_TIME} & {*table}:
            raise InputError(
                "In [fit], a profile needs its age. Add age = 11, say, or name a column as time."
            )

    def read(self) -> tuple[dict[str, Measurement | InputError], list[str]]:
        """The data of each group, and the warnings about how the file was read."""
        table = self._table
        values = self._columns("value", [2])
        of_columns = {
            key: self._one_for_each_value(key, self._listed(key), len(values))
            for key in table.keys() & {"times", "depths"}
        }
        stated = self._stated_sigma()
        sigmas = self._one_for_each_value(
            "sigma", [] if stated else self._columns("sigma", []), len(values)
        )
        shared = (
            {}
            if table.keys() & {"age", "times"}
            else {"time": self._column("time", table.get("time", 1))}
        )
        shared |= {f"position {i}": c for i, c in enumerate(self._columns("position", []), start=1)}
        # Read each column of values separately, so that a blank in one drops no row of the others.
        read = [
            self.numbers(shared | {"value": value} | ({} if sigma is None else {"sigma": sigma}))
            for value, sigma in zip(values, sigmas)
        ]
        sizes, part = [np.abs(columns.values["value"]) for columns in read], table.get("part")
        if part is not None:
            shared_with_sigma = shared | (
                {"sigma": sigmas[_PARTS.index(part)]} if sigmas[0] else {}
            )
            both = self.numbers(shared_with_sigma | {"value": values[0], "imaginary": values[1]})
            read, sizes = (
                [_one_part(both, part)],
                [np.hypot(both.values["value"], both.values["imaginary"])],
            )
        counts = [len(columns.rows) for columns in read]

        def joined(role: str) -> Array:
            return np.concatenate([columns.values[role] for columns in read])

        rows, names = np.concatenate([columns.rows for columns in read]), read[0].names
        if "times" in table:
            times = np.repeat(of_columns["times"], counts)
        else:
            times = np.full(len(rows), self._number("age")) if "age" in table else joined("time")
        axes = [role for role in shared if role != "time"]
        places = np.column_stack([*map(joined, axes)]) if axes else None
        if "depths" in table:
            places = np.repeat(of_columns["depths"], counts)
        if part is not None and "sigma" not in table:
            stated = 0.0, 1.0
        if stated:
            sigma = stated[0] + stated[1] * np.concatenate(sizes)
        else:
            sigma = joined("sigma") if "sigma" in table else np.ones(len(rows))

        kept = self._within("rows", rows) & self._within("time_range", times)
        if not kept.any():
            raise InputError(
                f"In [fit], rows and time_range together leave nothing of {self._name}."
            )
        headings = [columns.names["value"] for columns in read]
        source = DataOrigin(
            time=names.get("time", "age" if "age" in table else "t"),
            value=", ".join(headings),
            position=names.get("position 1", "depth"),
            time_scale=self._number("time_scale"),
            position_scale=self._number("position_scale"),
            has_sigma="sigma" in table,
            weight=self._number("weight"),
        )
        measured, of_rows = joined("value"), np.repeat(headings, counts)
        curve, time_zero = self._text("curve", ""), self._time_zero()

        def measurement(kept: Array, name: str) -> Measurement:
            return Measurement(
                times[kept] * source.time_scale,
                measured[kept],
                curve,
                sigma=sigma[kept] / math.sqrt(source.weight),
                positions=None if places is None else places[kept] * source.position_scale,
                time_zero=time_zero,
                name=name if part is None else f"{name}, {part} part",
                part=part,
                source=replace(source, rows=rows[kept], columns=of_rows[kept]),
            )

        notes = list(dict.fromkeys(note for columns in read for note in columns.notes))
        if "time" in names and names.get("sigma") == names["time"]:
            notes.append(
                f"In [fit], sigma is the column of times in {self._name}. It names a column. For "
                "one number, write sigma = { value = 1 }."
            )
        if not is_grouped(table):
            return {"": measurement(kept, self._name)}, notes
        labels, faults = dict[int, str](), dict[str, str]()
        for groups in (columns.groups for columns in read if columns.groups):
            labels, faults = labels | groups.labels, groups.faults | faults
        of_data = np.array([labels.get(row - 1, "") for row in rows.tolist()])
        if table.get("each"):  # Columns with one heading are told apart by their place.
            labels = {
                k: f"{h} ({k})" if headings.count(h) > 1 else h for k, h in enumerate(headings, 1)
            }
            of_data = np.repeat([*labels.values()], counts)
        found: dict[str, Measurement | InputError] = {}
        for label in dict.fromkeys(labels.values()):
            name, own = f"{self._name}, group {label}", kept & (of_data == label)
            try:
                if label in faults or not own.any():
                    raise InputError(faults.get(label, f"{name} has no data in the rows used."))
                found[label] = measurement(own, name)
            except InputError as error:
                found[label] = error
        return found, notes

    def numbers(self, columns: Mapping[str, str | int]) -> Columns:
        table, codes = self._table, checks.several(self._table.get("missing", MISSING))
        return read_columns(
            self._path,
            columns,
            sheet=table.get("sheet"),
            decimal=table.get("decimal"),
            missing=[schema.number(code, "In [fit], each code in missing") for code in codes],
            rows=self._range("rows"),
            group=self._column("group", table["group"]) if "group" in table else None,
            time_by_default="time" not in table,
            heading_times=self._listed("times"),
        )

    def _stated_sigma(self) -> tuple[float, float] | None:
        """A number and a share of the value, unless it is a column."""
        given, name = self._table.get("sigma"), "In [fit], sigma"
        if isinstance(given, dict) and given.keys() == {"value"}:
            return checks.positive(name, schema.number(given["value"], name)), 0.0
        if isinstance(given, str) and (percent := re.fullmatch(r"\s*(\d+[.,]?\d*)\s*%\s*", given)):
            return 0.0, checks.positive(name, float(percent[1].replace(",", "."))) / 100
        return None

    def _listed(self, key: str) -> list[float]:
        given = checks.several(self._table.get(key, []))
        return [schema.number(each, f"In [fit], each of {key}") for each in given]

    def _time_zero(self) -> float | str | None:
        """A formula is kept as it is, since its parameters may vary."""
        given = self._table.get("time_zero")
        if given is None or isinstance(given, str):
            return given and str(given)
        return checks.number("In [fit], time_zero", given)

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
        instead = {"time": "age", "sigma": '{ value = 0.3 } or "5%"', "position": "depths"}.get(key)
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

    def _range(self, key: str) -> tuple[float, float]:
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
        return first, last

    def _within(self, key: str, numbers: Array) -> Array:
        """The mask of the `numbers` that lie in the range that `key` gives."""
        first, last = self._range(key)
        if not (inside := (first <= numbers) & (numbers <= last)).any():
            raise InputError(
                f"In [fit], {key} = [{first:g}, {last:g}] leaves nothing of {self._name}, whose "
                f"data run from {numbers.min():g} to {numbers.max():g}. Widen it."
            )
        return inside
