"""A column of cells as numbers: one decimal mark, and one unit."""

import re
from collections.abc import Iterable
from datetime import timedelta

import numpy as np

from . import cells, durations
from .cells import CLOCK, DATE, DURATION, EARLY_DATE, Cell, CellValue
from .groups import RowGroups
from .region import DataRegion
from .table import RawTable, row_ranges

_PLAIN_CHARACTERS = {mark: re.compile(rf"[-+0-9eE \n{mark}]*") for mark in ".,"}
_MAYBE_THOUSANDS = re.compile(r" *[-+]?[1-9]\d{0,2}[.,]\d{3} *")
_DAY = 86400
_CURE = 'Say which with decimal = "." or decimal = ",".'


def numbers(
    table: RawTable,
    region: DataRegion,
    role: str,
    decimal: str | None,
    codes: set[float],
    groups: RowGroups | None,
) -> np.ndarray:
    """The role's number in each of the region's rows, and NaN where it is missing.

    `codes` are the numbers that mark a gap. With `groups`, a cell that cannot be read is a fault
    of its own group alone.
    """
    column = table.column(region.columns[role], region.rows)
    if (values := _plain_numbers(column, decimal)) is not None:
        return np.where(np.isin(values, [*codes]), np.nan, values)
    name = cells.quoted(region.names[role])
    readings = {}
    for row, cell in zip(region.rows, column):
        if reading := cells.read(cell):
            # A code need not have the unit or the decimal mark of the values around it.
            if reading.unit or not {reading.point, reading.comma} <= {*codes, None}:
                readings[row] = reading
        elif not cells.is_missing(cell):
            error = table.error(
                row, f"{cells.quoted(cell)} in {name} {cells.why_unreadable(cell)}."
            )
            if groups is None:
                raise error
            if row in groups.labels:
                groups.faults.setdefault(groups.labels[row], str(error))
    readings = _with_durations_in_seconds(_without_early_dates(readings))
    unit = _unit(table, readings, name, role)
    mark = decimal or _decimal_mark(table, region, readings, name)
    found = {}
    for row, reading in readings.items():
        if (value := reading.point if mark == "." else reading.comma) is None:
            raise table.error(
                row,
                f'{reading.text!r} in {name} is not a number with decimal = "{mark}". '
                "Correct the cell or the key.",
            )
        found[row] = value
    if decimal is None:
        _check_thousands(table, readings, found, name, mark)
    _check_stored_as_text(table, dict(zip(region.rows, column)), found, name)
    values = np.array([found.get(row, np.nan) for row in region.rows])
    if unit not in (CLOCK, DURATION, DATE):
        values[np.isin(values, [*codes])] = np.nan
    if unit == DATE and groups is not None:
        table.note(f"read {name} as seconds since the earliest date of each group.")
        labels = np.array([groups.labels.get(row, "") for row in region.rows])
        for label in np.unique(labels):
            values[labels == label] -= np.fmin.reduce(values[labels == label])
        return np.round(values, 6)
    if unit == DATE:
        origin = min(found, key=found.__getitem__)
        table.note(f"read {name} as seconds since {readings[origin]}, in row {origin + 1}.")
        return np.round(values - found[origin], 6)
    if unit == CLOCK:
        _check_elapsed(table, readings, found, name)
    if unit in (CLOCK, DURATION):
        table.note(f"read {name} as the time elapsed, in seconds.")
    elif unit:
        table.note(f"read the numbers of {name} in {unit}, as they are shown.")
    return values


def _plain_numbers(column: list[Cell], decimal: str | None) -> np.ndarray | None:
    """The quick path, for plain numbers and gaps whose decimal mark is certain; otherwise None."""
    texts = [cell for cell in column if isinstance(cell, str)]
    if len(texts) < len(column):
        if any(texts) or CellValue in map(type, column):
            return None
        values = np.array([np.nan if cell == "" else cell for cell in column])
    else:
        joined = "\n".join(texts)
        mark = decimal or ("," if "," in joined else ".")
        if not _PLAIN_CHARACTERS[mark].fullmatch(joined):
            odd = {text for text in texts if not text[-1:].isdigit()}
            missing = set(filter(cells.is_missing, odd))
            texts = ["" if text in missing else text for text in texts]
            joined = "\n".join(texts)
        if not _PLAIN_CHARACTERS[mark].fullmatch(joined):
            return None
        sure = (mark in text and not _MAYBE_THOUSANDS.fullmatch(text) for text in texts)
        if decimal is None and mark in joined and not any(sure):
            return None
        try:
            values = np.array([float(text.replace(",", ".") or "nan") for text in texts])
        except ValueError:
            return None
    return None if np.isinf(values).any() else values


def _without_early_dates(readings: dict[int, CellValue]) -> dict[int, CellValue]:
    """A workbook's dates in early 1900 are durations, unless all lie on its first day.

    That is the date that Python gives a bare h:mm:ss, so such a column has only the clock's part.
    """
    early = {row: each.point or 0.0 for row, each in readings.items() if each.unit == EARLY_DATE}
    on_first_day = len(early) == len(readings) and max(early.values(), default=0) < 2 * _DAY
    result = dict(readings)
    for row, seconds in early.items():
        if on_first_day:
            clock = round(seconds - _DAY, 3)
            result[row] = CellValue(clock, clock, CLOCK, str(timedelta(seconds=clock)))
        else:
            result[row] = CellValue(seconds, seconds, DURATION, readings[row].text)
    return result


def _with_durations_in_seconds(readings: dict[int, CellValue]) -> dict[int, CellValue]:
    """A logger that writes 1m30s also writes 45s and 2h. Among durations, those are durations."""
    if not any(reading.unit == DURATION for reading in readings.values()):
        return readings

    def converted(reading: CellValue) -> CellValue:
        if (length := durations.unit_seconds(reading.unit)) is None:
            return reading
        point, comma = (None if x is None else x * length for x in (reading.point, reading.comma))
        return CellValue(point, comma, DURATION, reading.text)

    return {row: converted(reading) for row, reading in readings.items()}


def _unit(table: RawTable, readings: dict[int, CellValue], name: str, role: str) -> str:
    """The unit that all cells share. A zero needs none, except among dates."""
    first_with: dict[str, int] = {}
    dated = any(reading.unit == DATE for reading in readings.values())
    for row, reading in readings.items():
        if reading.unit or reading.point != 0 or dated:
            first_with.setdefault(reading.unit, row)
    if DURATION in first_with:
        first_with.pop(CLOCK, None)
    if len(first_with) > 1:
        one, other = sorted(first_with.values())[:2]
        cure = "Write the whole column in one unit."
        if DATE in first_with:
            cure = "A spreadsheet may have turned a number into a date: type it again."
        raise table.error(
            other,
            f"{readings[other].text!r} in {name} is not in the unit of {readings[one].text!r} in "
            f"row {one + 1}. {cure}",
        )
    unit = next(iter(first_with), "")
    if unit in (CLOCK, DURATION, DATE) and role != "time":
        row = first_with[unit]
        raise table.error(
            row, f"{readings[row].text!r} in {name} is a time. Choose another column for {role}."
        )
    return unit


def _decimal_evidence(readings: Iterable[tuple[int, CellValue | None]]) -> dict[str, int]:
    """For each decimal mark, the first row with a number that only it can explain."""
    evidence: dict[str, int] = {}
    for row, reading in readings:
        if reading and None in (reading.point, reading.comma):
            evidence.setdefault("." if reading.comma is None else ",", row)
    return evidence


def _decimal_mark(
    table: RawTable, region: DataRegion, readings: dict[int, CellValue], name: str
) -> str:
    """The decimal mark, as this column shows it, or failing that, as the other columns do."""
    evidence = _decimal_evidence(readings.items())
    if len(evidence) == 2:
        one, other = sorted(evidence.values())
        raise table.error(
            other,
            f"{readings[other].text!r} in {name} has another decimal mark than "
            f"{readings[one].text!r} in row {one + 1}. Use one mark in the whole column.",
        )
    doubtful = [row for row, reading in readings.items() if reading.point != reading.comma]
    if evidence or not doubtful:
        return next(iter(evidence), ".")
    sample = region.rows[:: len(region.rows) // 300 + 1]
    evidence = _decimal_evidence(
        (row, cells.read(cell)) for row in sample for cell in table.rows[row]
    )
    if len(evidence) == 1:
        return next(iter(evidence))
    if not any("," in readings[row].text for row in doubtful) and "," not in evidence:
        # 1.234 may mean 1234 if semicolons separate the cells, as in continental files, or if
        # the column has whole numbers such as 987. Otherwise the point is taken as decimal.
        whole = any(reading.point == reading.comma != 0 for reading in readings.values())
        if table.separator == "," or not (whole or table.separator == ";"):
            if table.separator != ",":
                table.note(f'read {name} with decimal points. If not, set decimal = ",".')
            return "."
    raise table.error(doubtful[0], _ambiguity_message(readings[doubtful[0]], name))


def _ambiguity_message(reading: CellValue, name: str) -> str:
    return (
        f"{reading.text!r} in {name} may be {reading.point:.15g} or {reading.comma:.15g}. {_CURE}"
    )


def _check_thousands(
    table: RawTable, readings: dict[int, CellValue], found: dict[int, float], name: str, mark: str
) -> None:
    """Refuse a "1,234" among values such as 0.9 and 1.5: its comma is a mistyped decimal point."""
    group = "," if mark == "." else "."
    grouped = {
        row: abs(found[row])
        for row, reading in readings.items()
        if group in reading.text and None not in (reading.point, reading.comma)
        if reading.point != reading.comma
    }
    if grouped:
        least = min(grouped, key=grouped.__getitem__)
        others = max((abs(value) for row, value in found.items() if row not in grouped), default=0)
        if 0 < 100 * others < grouped[least]:
            raise table.error(least, _ambiguity_message(readings[least], name))
        table.note(f"read {readings[least].text!r} in {name} as {found[least]:.15g}.")


def _check_stored_as_text(
    table: RawTable, column: dict[int, Cell], found: dict[int, float], name: str
) -> None:
    """Refuse a column that a spreadsheet imported with the wrong decimal mark.

    One that expects commas keeps 0.9 as text, but turns 1.234 into the number 1234.
    """
    texts = [row for row in found if isinstance(column[row], str) and not found[row].is_integer()]
    stored = {row: abs(value) for row, value in found.items() if isinstance(column[row], float)}
    large = [row for row, value in stored.items() if value >= 1000]
    if texts and large and all(value.is_integer() for value in stored.values()):
        least = min(large, key=stored.__getitem__)
        others = max(abs(found[row]) for row in found.keys() - large)
        if stored[least] > 100 * others:
            raise table.error(
                least,
                f"{cells.quoted(column[least])} in {name} may have lost its decimal mark, since "
                f"the decimals in {row_ranges(texts)} are stored as text. Import the data again, "
                "or convert those cells to numbers.",
            )


def _check_elapsed(
    table: RawTable, readings: dict[int, CellValue], found: dict[int, float], name: str
) -> None:
    """Refuse 9:00:00, 9:05:00, …, which start too late for their steps to be times elapsed."""
    row, first = next(iter(found.items()))
    step = next((abs(value - first) for value in found.values() if value != first), 0)
    if first > max(3600, step) and max(found.values()) < _DAY:
        raise table.error(
            row,
            f"{readings[row].text!r} in {name} looks like a time of day. Write the time since "
            "the start, as a plain number.",
        )
