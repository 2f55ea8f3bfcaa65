"""Rows of a text file that were split into the wrong cells, or cut short."""

import re
from collections import Counter
from collections.abc import Sequence

from . import cells
from .region import DataRegion
from .table import RawTable

_SPLIT_DECIMAL = re.compile(r"(^|,)[-+]?\d+,\d+([eE][-+]?\d+)?(,|$)")
_SPLIT_THOUSANDS = re.compile(r"(^|,)[-+]?[1-9]\d{0,2},\d{3}([.,]|$)")


def check_rows(table: RawTable, region: DataRegion, rows: Sequence[int], by_name: bool) -> None:
    """Refuse rows of data whose cells may have slipped into other columns, or were cut off."""
    widths = [len(table.rows[row]) for row in rows]
    headed = None if region.header is None else len(table.rows[region.header])
    _check_end(table, region, rows, widths)
    if table.separator == " " and len(set(widths)) > 1:
        _check_aligned(table, rows)
    expected = headed or min(widths)
    for row in (row for row, width in zip(rows, widths) if width > expected):
        extra = [cell for cell in table.rows[row][expected:] if cell != ""]
        if not extra:
            continue
        line = ",".join(map(str, table.rows[row][: max(region.columns.values()) + 2]))
        split = _SPLIT_THOUSANDS.search(line) or ("." not in line and _SPLIT_DECIMAL.search(line))
        # A remark with a comma in it lengthens a row too, but adds no number.
        last = table.rows[row][expected - 1]
        moved = any(map(cells.is_number, extra)) or (
            cells.is_number(last) and not cells.is_number(table.cell(rows[0], expected - 1))
        )
        if moved and (by_name or (table.separator == "," and split)):
            other = "the header has" if headed else "others have"
            raise table.error(
                row,
                f"it has {len(table.rows[row])} cells, and {other} {expected}. If commas stand "
                "within numbers, save the file with semicolons or tabs. If not, give each column "
                "a heading.",
            )


def _check_aligned(table: RawTable, rows: Sequence[int]) -> None:
    """Between spaces an empty cell vanishes, so every row must have the same count of numbers."""
    counts = [sum(bool(cells.read(c)) or cells.is_missing(c) for c in table.rows[r]) for r in rows]
    usual = Counter(counts).most_common(1)[0][0]
    for row, count in zip(rows, counts):
        if count != usual:
            raise table.error(
                row,
                f"it has {count} numbers, and most rows have {usual}. With spaces between the "
                "columns, there is no telling which is which. Write NA for a missing value.",
            )


def _check_end(table: RawTable, region: DataRegion, rows: Sequence[int], widths: list[int]) -> None:
    """If the file ends without a line break, check that its last row is not cut short."""
    last = rows[-1]
    at_risk = table.ends_within_line and last == len(table.rows) - 1 and len(rows) > 2
    if not at_risk or widths[-1] - 1 not in region.columns.values():
        return
    if widths[-1] < min(widths[:-1]):
        raise table.error(
            last,
            "the file ends in the middle of this row, as if cut short. Copy it again, or "
            "complete the row or delete it.",
        )
    # A program writes the same number of decimals in each row, so a shorter last one is suspect.
    *above, final = (
        len(re.sub(r"^[^.,]*", "", str(cell))) for cell in table.column(widths[-1] - 1, rows[-20:])
    )
    if len(above) > 5 and final < min(above) == max(above):
        table.note(f"its last number, in row {last + 1}, has fewer digits. Is the file cut short?")
