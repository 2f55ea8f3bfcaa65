"""The wanted columns of a data file, as numbers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..exceptions import InputError
from ..plumbing import limits
from ..plumbing.textfiles import existing
from . import cells, text, values, workbook
from .absent import NoData
from .layout import Layout, locate
from .table import Table

# Other formats, by their first bytes.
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
    """Numbers and headings by role, each datum's row in the file, and notes for the user."""

    values: dict[str, np.ndarray]
    names: dict[str, str]
    rows: np.ndarray
    notes: tuple[str, ...] = ()


def read_columns(
    path: str | os.PathLike[str],
    columns: Mapping[str, str | int],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> Columns:
    """Read the column of each role, given by name or by number from 1, in the file's order.

    All values are finite: a row that lacks one is left out, and the notes say so. Only the role
    "time" may hold dates or h:mm:ss, which become seconds.
    """
    for role, column in columns.items():
        _check_choice(role, "column", column)
    if sheet is not None:
        _check_choice("sheet", "sheet", sheet)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if not columns:
        raise InputError(f"Name at least one column of {path}.")

    source, content = str(path), _content(Path(path))
    names = [column for column in columns.values() if isinstance(column, str)]
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        table, layout = _find_sheet(source, workbook.read_sheets(source, content, sheet), columns)
    else:
        table = text.read_text(source, content, names, decimal)
        if sheet is not None:
            table.note("a text file has no sheets, so sheet was not used.")
        layout = locate(table, columns)

    found = {role: values.numbers(table, layout, role, decimal) for role in columns}
    missing = np.isnan(list(found.values()))
    rows, complete = np.array(layout.rows, dtype=int), ~missing.any(axis=0)
    if not complete.any():
        raise InputError(f"{table.source} has numbers only in rows that are marked as comments.")
    if table.separator is not None:
        text.check_rows(table, layout, rows[complete].tolist(), by_name=bool(names))
    _note_missing(table, layout, rows, missing)
    kept = {role: column[complete] for role, column in found.items()}
    return Columns(kept, layout.names, rows[complete] + 1, tuple(dict.fromkeys(table.notes)))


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
    source: str, sheets: dict[str, Table], columns: Mapping[str, str | int]
) -> tuple[Table, Layout]:
    """The one sheet that has the columns."""
    found, faults = {}, {}
    for title, table in sheets.items():
        try:
            found[title] = table, locate(table, columns)
        except NoData as fault:
            faults[title] = fault
    if len(found) > 1:
        raise InputError(
            f"{source} has such columns in the sheets {', '.join(map(repr, found))}. "
            "Choose one with the key sheet."
        )
    if not found:
        raise faults[max(sheets, key=lambda title: sum(map(len, sheets[title].rows)))]
    ((table, layout),) = found.values()
    if faults:
        table.note("no other sheet has these columns.")
    return table, layout


def _note_missing(table: Table, layout: Layout, rows: np.ndarray, missing: np.ndarray) -> None:
    """Name each incomplete row once, under the first column that it lacks."""
    first_lacking = np.where(missing.any(axis=0), missing.argmax(axis=0), -1)
    for index, (role, place) in enumerate(layout.places.items()):
        lacking = [row for row in rows[first_lacking == index].tolist() if table.filled(row)]
        marks = sorted({cells.label(cell) for cell in set(table.column(place, lacking))} - {""})
        shown = f" ({', '.join(marks)})" if marks else ""
        table.note_skipped(lacking, f"with no number in {cells.quoted(layout.names[role])}{shown}")
