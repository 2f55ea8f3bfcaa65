"""The cells of one sheet of a workbook, with its merged ranges and its formulas' results."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, time, timedelta
from typing import Any

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format
from openpyxl.utils.cell import range_boundaries
from openpyxl.utils.datetime import to_excel
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from ...exceptions import InputError
from ...plumbing import limits
from . import cells
from .cells import Cell
from .number_formats import LOCAL_FORMATS, interpret
from .table import CellRange, RawTable

type Position = tuple[int, int]
"""Row and column, from 0."""


class _SheetParser(WorkSheetParser):
    """openpyxl's parser, which here leaves times as numbers and records the formulas.

    Its read-only sheets hide the merged ranges, and show either a formula or its result. Its other
    sheets make an object for every cell of every sheet, before any limit can be checked.
    """

    def __init__(self, stream: Any, shared_strings: list[str]) -> None:
        super().__init__(stream, shared_strings, data_only=True)
        self.results: dict[Position, Any] = {}
        """What the file stores for each formula; None if nothing."""
        self._array_ranges: list[CellRange] = []

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        row, column = cell["row"] - 1, cell["column"] - 1
        formula = element.find(FORMULA_TAG)
        if formula is not None and formula.get("t") == "array" and ":" in formula.get("ref", ""):
            # Only the first cell of the range holds the formula.
            self._array_ranges = [each for each in self._array_ranges if each.rows.stop > row]
            self._array_ranges.append(_cell_range(formula.get("ref")))
        if formula is not None or any(each.contains(row, column) for each in self._array_ranges):
            is_empty_text = element.get("t") == "str" and element.findtext(VALUE_TAG) == ""
            self.results[row, column] = "" if is_empty_text else cell["value"]
        return cell


def read_sheet(source: str, reader: Any, page: Any) -> RawTable:
    """`page` is one of the sheets that openpyxl's `ExcelReader` has found."""
    paths = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    rows: list[list[Cell]] = []
    with reader.archive.open(paths[page.title]) as stream:
        parser = _SheetParser(stream, reader.shared_strings)
        count = 0
        for row, content in _stored_rows(parser, page):
            count += len(content)
            if row >= limits.DATA_ROWS or count > limits.SHEET_CELLS:
                raise InputError(
                    f"{source} has more than {limits.DATA_ROWS:,} rows or {limits.SHEET_CELLS:,} "
                    "cells. Copy the columns that you need to a new file."
                )
            rows.extend([] for _ in range(row + 1 - len(rows)))
            rows[row] = content
    merged = parser.merged_cells.mergeCell if parser.merged_cells else []
    table = RawTable(source, rows, merged=[_cell_range(each.ref) for each in merged])
    _mark_uncomputed_formulas(table, parser.results, _awaits_calculation(reader))
    return table


def _awaits_calculation(reader: Any) -> bool:
    """Whether the workbook asks that its formulas be computed when it is opened.

    openpyxl reports that flag as set where it is absent.
    """
    workbook = reader.archive.read(reader.parser.workbook_part_name)
    return bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", workbook))


def _stored_rows(parser: _SheetParser, page: Any) -> Iterator[tuple[int, list[Cell]]]:
    """Each row that the file stores, with its index. Some programs declare too small a size."""
    for number, stored in parser.parse():
        content: list[Cell] = [""] * max((cell["column"] for cell in stored), default=0)
        for cell in stored:
            content[cell["column"] - 1] = _content(ReadOnlyCell(page, **cell), page.parent.epoch)
        if number > 0:
            yield number - 1, content


def _content(cell: Any, epoch: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool):
        return str(value).upper()
    code = LOCAL_FORMATS.get(cell.style_array.numFmtId, cell.number_format)
    if isinstance(value, date | time | timedelta):  # Strict workbooks store times as ISO text.
        value, code = to_excel(value, epoch), code if is_date_format(code) else "yyyy-mm-dd"
    return interpret(float(value), code, epoch)


def _cell_range(reference: str) -> CellRange:
    """From "A2:B4". "A:B" and "2:4" stand for whole columns and rows."""
    left, top, right, bottom = range_boundaries(reference)
    rows = range((top or 1) - 1, bottom or limits.DATA_ROWS)
    return CellRange(rows, range((left or 1) - 1, right or limits.SHEET_CELLS))


def _mark_uncomputed_formulas(
    table: RawTable, results: dict[Position, Any], awaits_calculation: bool
) -> None:
    """Programs that write formulas do not compute them.

    openpyxl and R's openxlsx store no result. XlsxWriter stores 0 for each, and asks for a
    calculation on opening. Without that request, which LibreOffice may drop, such zeros cannot be
    told from true ones. They are refused if they run to the sheet's end, and otherwise noted.
    """
    run_to_the_end = len(results) > 2 and max(results)[0] == len(table.rows) - 1
    zeros_are_placeholders = not any(results.values()) and (awaits_calculation or run_to_the_end)
    by_column = defaultdict(list)
    for (row, column), result in results.items():
        if result is None or (zeros_are_placeholders and result == 0):
            table.rows[row][column] = cells.UNSAVED_FORMULA
        elif result != "":
            by_column[column].append(result)
    for column, saved in by_column.items():
        if len(saved) > 2 and not any(saved):
            table.column_notes[column] = (
                f"every formula in column {column + 1} has the saved value 0. If that is wrong, "
                f"{cells.HOW_TO_RECALCULATE}."
            )
