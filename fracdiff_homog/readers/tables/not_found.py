"""Why the wanted columns were not found in a table."""

from ...exceptions import InputError
from ...plumbing import checks
from . import cells
from .table import RawTable


class ColumnsNotFound(InputError):
    """The wanted columns are not in this table, though they may be in another sheet."""


def _numeric_columns(table: RawTable, row: int) -> list[int]:
    return [column for column, cell in enumerate(table.rows[row]) if cells.read(cell)]


def no_column(table: RawTable, name: str) -> ColumnsNotFound:
    """The error for a name that no column has. It lists the row that looks most like a header."""
    top = range(min(len(table.rows), 1000))
    counts = [min(2, len(_numeric_columns(table, row))) for row in top]
    first = counts.index(max(counts)) if any(counts) else 3
    # Of the last rows above the numbers, the fullest is the header.
    above = [row for row in top[:first] if table.filled(row)][-3:]
    header = max(above, key=lambda row: len(table.filled(row)), default=None)
    message = f"{table.source} has no column {name!r}."
    if header is None:
        return ColumnsNotFound(f"{message} It has no header: give the columns as numbers, from 1.")
    headings = table.filled(header)
    shown = ", ".join(map(cells.quoted, headings[:30]))
    if len(headings) > 30:
        shown += ", …"
    hint = checks.suggestion(name, (text[:100] for text in headings[:1000]))
    return ColumnsNotFound(
        f"{message} Row {header + 1} has {shown}.{hint} A column's number, from 1, serves too."
    )


def no_rows(table: RawTable, wanted: list[int], start: int) -> ColumnsNotFound:
    """The error for a table without a complete row. It cites the row with the most numbers."""
    top = range(start, min(len(table.rows), start + 1000))
    row = max(top, key=lambda row: len(_numeric_columns(table, row)), default=None)
    if row is None or not (numeric := _numeric_columns(table, row)):
        return ColumnsNotFound(
            f"{table.source} has no rows of numbers. Check that it holds the data."
        )
    column = next((column for column in wanted if column not in numeric), wanted[0])
    cell = table.cell(row, column)
    if cells.resembles_number(cell) and column not in numeric:
        found = f"{cells.quoted(cell)} in column {column + 1} {cells.why_unreadable(cell)}."
        return ColumnsNotFound(f"{table.source}, row {row + 1}: {found}")
    has = f"has {cells.quoted(cell)}" if cells.label(cell) else "is empty"
    return ColumnsNotFound(
        f"{table.source} has no row with a number in each wanted column. In row {row + 1}, column "
        f"{column + 1} {has}, and the columns with numbers are "
        f"{', '.join(str(column + 1) for column in numeric[:30])}. Choose among those."
    )
