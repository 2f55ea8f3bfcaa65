"""Excel workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any

from ..exceptions import InputError
from ..plumbing import checks, limits
from . import cells
from .cells import Cell, Reading
from .table import Table


def read_sheets(source: str, content: bytes, sheet: str | int | None) -> dict[str, Table]:
    """The sheet asked for, or all that are not hidden, by title."""
    try:
        _check_archive(source, content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we don't need
            with closing(_open(content, values=True)) as book:
                tables = {}
                for page in _chosen(source, book.worksheets, sheet):
                    name = f"{source}, sheet {page.title!r}" if book.worksheets[1:] else source
                    tables[page.title] = Table(name, _rows(name, content, page))
                return tables
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(
            f"{source} is damaged or cut short, and cannot be read as a workbook. "
            "Copy it again, or open it and save it as CSV or .xlsx."
        ) from error


def _check_archive(source: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile unpacks no more than the size that a member declares.
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if "content.xml" in sizes:
        raise InputError(f"{source} is an OpenDocument (.ods) file. Save it as CSV or .xlsx.")
    if "xl/workbook.bin" in sizes:
        raise InputError(f"{source} is a binary workbook (.xlsb). Save it as CSV or .xlsx.")
    if not any(name.startswith("xl/") for name in sizes):
        raise InputError(f"{source} is a zip archive, not a workbook. Unpack it, or export a CSV.")
    if (size := sum(sizes.values())) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, and the limit is "
            f"{limits.WORKBOOK_BYTES / 1e6:,.0f} MB. Save the data's sheet alone, as CSV."
        )


def _open(content: bytes, values: bool) -> Any:
    from openpyxl import load_workbook

    return load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)


def _chosen(source: str, pages: list[Any], sheet: str | int | None) -> list[Any]:
    if not pages:
        raise InputError(f"{source} has no sheet of cells. Export the data again.")
    titles = [page.title for page in pages]
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"] or pages
    if isinstance(sheet, int):
        found, hint = pages[sheet - 1 : sheet], ""
    else:
        wanted = cells.label(sheet).casefold()
        found = [page for page in pages if page.title == sheet]
        found = found or [page for page in pages if cells.label(page.title).casefold() == wanted]
        hint = checks.suggestion(sheet, titles)
    if not found:
        has = ", ".join(map(repr, titles))
        raise InputError(f"{source} has no sheet {sheet!r}. It has {has}.{hint}")
    return found[:1]


def _rows(source: str, content: bytes, page: Any) -> list[list[Cell]]:
    page.reset_dimensions()  # Some programs declare too few rows.
    rows: list[list[Cell]] = []
    count, valueless = 0, False
    for row in page.iter_rows():
        count += len(row)
        if len(rows) >= limits.DATA_ROWS or count > limits.SHEET_CELLS:
            raise InputError(
                f"{source} has more than {limits.DATA_ROWS:,} rows or {limits.SHEET_CELLS:,} "
                "cells. Copy the columns that you need to a new file."
            )
        rows.append([_cell(cell) for cell in row])
        # Cells that the file does not store at all have no coordinates.
        valueless = valueless or any(c.value is None and hasattr(c, "row") for c in row)
    if valueless or (rows and 0.0 in rows[-1]):
        _mark_unsaved_formulas(content, page.title, rows)
    return rows


def _mark_unsaved_formulas(content: bytes, title: str, rows: list[list[Cell]]) -> None:
    """Programs that write formulas without computing them store no value, or 0 for all."""
    with closing(_open(content, values=False)) as book, closing(_open(content, True)) as saved:
        book[title].reset_dimensions()
        saved[title].reset_dimensions()
        formulas = [
            (i, j)
            for i, pair in enumerate(zip(book[title].iter_rows(), saved[title].iter_rows()))
            for j, (written, result) in enumerate(zip(*pair))
            if written.data_type == "f" and result.data_type == "n"
        ]
    all_zero = len(formulas) > 2 and not any(rows[i][j] for i, j in formulas)
    for i, j in formulas:
        if all_zero or rows[i][j] == "":
            rows[i][j] = cells.UNSAVED_FORMULA


@lru_cache(maxsize=256)
def _is_percent(number_format: str) -> bool:
    """A quoted or escaped % is only a label, and does not scale the number."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if not _is_percent(cell.number_format):
            return float(value)
        shown = float(f"{100 * value:.15g}")
        return Reading(shown, shown, "%", f"{shown:g}%")
    if isinstance(value, timedelta):
        return Reading(value.total_seconds(), value.total_seconds(), cells.DURATION, str(value))
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, datetime):
        # A duration of a day or more, in a format such as h:mm, comes as a day early in 1900.
        if value.year == 1900 and value.month < 3:
            seconds = (value - datetime(1899, 12, 31)).total_seconds()
            return Reading(seconds, seconds, cells.DURATION, str(timedelta(seconds=seconds)))
        return cells.moment(value)
    return value.isoformat() if isinstance(value, date) else str(value)
