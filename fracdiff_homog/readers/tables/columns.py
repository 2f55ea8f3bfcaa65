"""The wanted columns of a data file, as numbers."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...exceptions import InputError
from ...plumbing import checks, limits
from ...plumbing.textfiles import existing
from . import cells, text, values, workbook
from .groups import RowGroups
from .heading_times import mark_as_headings
from .not_found import ColumnsNotFound
from .region import DataRegion, clear_unwanted_rows, locate
from .row_numbers import check_row_numbers
from .split_rows import check_rows
from .table import RawTable

MISSING = (-9999.0, -999.25, -999.0)
"""What loggers, well logs and weather stations write where they have no value."""

_ALL_ROWS = (-math.inf, math.inf)
# Formats that are not read, as their first bytes identify them.
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls), or has a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"{\\rtf": "rich text",
}


@dataclass(frozen=True)
class Columns:
    """Numbers and headings by role, each datum's row in the file, and notes for the user.

    A *role* is what a column is wanted for, such as "time", "value" or "sigma".
    """

    values: dict[str, np.ndarray]
    names: dict[str, str]
    rows: np.ndarray
    notes: tuple[str, ...] = ()
    groups: RowGroups | None = None


def read_columns(
    path: str | os.PathLike[str],
    columns: Mapping[str, str | int],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: Sequence[float] = MISSING,
    rows: tuple[float, float] = _ALL_ROWS,
    group: str | int | None = None,
    time_by_default: bool = False,
    heading_times: Sequence[float] = (),
) -> Columns:
    """Read the column of each role, given by name or by number from 1, in the file's order.

    All values are finite: a row that lacks one, or has one of the codes `missing` in its place, is
    left out, and the notes say so. Only the role "time" may hold dates or h:mm:ss, which become
    seconds. `group` is a column of labels. `time_by_default` says that the user did not choose
    the column of times. `heading_times` are those of a table that has a column for each.

    Nothing outside the first and the last of `rows` is refused or noted. The result may have such
    rows all the same, for the caller to leave out.
    """
    for role, column in columns.items():
        _check_choice(role, "column", column)
    if sheet is not None:
        _check_choice("sheet", "sheet", sheet)
    if group is not None:
        _check_choice("group", "column", group)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    codes = {checks.number("Each code in missing", code) for code in checks.several(missing)}
    if not columns:
        raise InputError(f"Name at least one column of {path}.")

    source, content = str(path), _content(Path(path))
    names = [column for column in (*columns.values(), group) if isinstance(column, str)]

    def read(whole: bool) -> Columns:
        def find(table: RawTable) -> DataRegion:
            table.wanted_rows = rows
            if heading_times and isinstance(columns.get("value"), int):
                mark_as_headings(table, heading_times)
            if not whole:
                clear_unwanted_rows(table, columns)
            return locate(table, columns)

        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            table, region = _find_sheet(source, workbook.read_sheets(source, content, sheet), find)
        else:
            table, region = text.find_table(source, content, names, decimal, find)
            if sheet is not None:
                table.note("a text file has no sheets, so sheet was not used.")
        check_row_numbers(table, region, columns, time_by_default)
        return _numbers_of(table, region, columns, decimal, codes, group)

    # The whole table is tried first, since its other rows may settle the decimal mark, and have
    # the first date. Groups refuse no cell, so they would not notice the header of a second table.
    if rows != _ALL_ROWS and group is None:
        with suppress(InputError):
            return read(whole=True)
    return read(whole=rows == _ALL_ROWS)


def _numbers_of(
    table: RawTable,
    region: DataRegion,
    columns: Mapping[str, str | int],
    decimal: str | None,
    codes: set[float],
    group: str | int | None,
) -> Columns:
    groups = None if group is None or not region.rows else RowGroups.of(table, region, group)
    _repeat_merged_cells(table, region)
    for column in sorted(table.column_notes.keys() & region.columns.values()):
        table.note(table.column_notes[column])
    found = {role: values.numbers(table, region, role, decimal, codes, groups) for role in columns}
    missing = np.isnan(list(found.values()))
    rows, complete = np.array(region.rows, dtype=int), ~missing.any(axis=0)
    if not complete.any():
        raise InputError(
            f"{table.source} has numbers only in rows that are marked as comments, or that have "
            "a code for a gap. If such a code is a real value, set missing = []."
        )
    if table.separator is not None:
        by_name = any(isinstance(column, str) for column in columns.values())
        check_rows(table, region, rows[complete].tolist(), by_name)
    _note_missing(table, region, rows, missing)
    kept = {role: column[complete] for role, column in found.items()}
    notes = tuple(dict.fromkeys(table.notes))
    return Columns(kept, region.names, rows[complete] + 1, notes, groups)


def _check_choice(key: str, what: str, given: object) -> None:
    is_name = isinstance(given, str) and cells.label(given)
    if not is_name and not (type(given) is int and given >= 1):
        raise InputError(f"{key} must be a {what}'s name, or its number from 1, not {given!r}.")


def _content(path: Path) -> bytes:
    file = existing(path)
    try:
        if (size := file.stat().st_size) > limits.DATA_BYTES:
            raise InputError(
                f"{path} has {size / 1e6:,.0f} MB, and the limit for data is "
                f"{limits.DATA_BYTES / 1e6:,.0f} MB. Keep only the columns and rows that you need."
            )
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Copy it again.") from None
    for start, kind in _FOREIGN.items():
        if content.startswith(start):
            raise InputError(f"{path} is {kind}. Save the data as a plain CSV or .xlsx file.")
    return content


def _find_sheet(
    source: str, sheets: dict[str, RawTable], find: Callable[[RawTable], DataRegion]
) -> tuple[RawTable, DataRegion]:
    """The one sheet that has the columns."""
    found, faults = {}, {}
    for title, table in sheets.items():
        try:
            found[title] = table, find(table)
        except ColumnsNotFound as fault:
            faults[title] = fault
    if len(found) > 1:
        raise InputError(
            f"{source} has such columns in the sheets {', '.join(map(repr, found))}. "
            "Choose one with the key sheet."
        )
    if not found:
        raise faults[max(sheets, key=lambda title: sum(map(len, sheets[title].rows)))]
    ((table, region),) = found.values()
    if faults:
        table.note("no other sheet has these columns.")
    return table, region


def _repeat_merged_cells(table: RawTable, region: DataRegion) -> None:
    """A time, position or sigma that is merged over several rows holds for each of their values.

    A merged value is still one measurement, so it is not repeated.
    """
    if "value" not in region.columns:
        return
    value_column = region.columns["value"]
    other_columns = set(region.columns.values()) - {value_column}
    for merged in table.merged:
        column = merged.columns.start
        if column not in other_columns:
            continue
        rows = range(len(table.rows))[merged.rows.start : merged.rows.stop]
        if not rows or not cells.read(first := table.cell(rows[0], column)):
            continue
        for row in rows[1:]:
            if table.cell(row, column) == "" and table.cell(row, value_column) != "":
                content = table.rows[row]
                content.extend([""] * (column + 1 - len(content)))
                content[column] = first


def _note_missing(
    table: RawTable, region: DataRegion, rows: np.ndarray, missing: np.ndarray
) -> None:
    """Name each incomplete row once, under the first column that it lacks."""
    first_lacking = np.where(missing.any(axis=0), missing.argmax(axis=0), -1)
    for index, (role, place) in enumerate(region.columns.items()):
        lacking = table.among_wanted(filter(table.filled, rows[first_lacking == index].tolist()))
        marks = sorted({cells.label(cell) for cell in set(table.column(place, lacking))} - {""})
        shown = f" ({', '.join(marks)})" if marks else ""
        table.note_skipped(lacking, f"with no number in {cells.quoted(region.names[role])}{shown}")
