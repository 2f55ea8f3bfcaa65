"""The row numbers that pandas and R write before the first column, unless they are told not to.

They look like the times 0, 1, 2, … under an empty heading, which people also write. So they are
refused where the choice of columns is surely wrong or was left to the default, and otherwise noted.
"""

import re
from collections.abc import Mapping

import numpy as np

from . import cells
from .region import DataRegion
from .table import RawTable

# No heading, or the one that pandas or R makes up when such a file is read and saved again.
_INDEX_HEADING = re.compile(r"|Unnamed: 0(\.\d+)?|index|level_0|X|\.\.\.1")
# A word for time, perhaps with a unit. A capital "T" is left out, since it may be a temperature.
_TIME_HEADING = re.compile(
    r"(t|(?i:(elapsed[ _.]?)?time|elapsed|zeit|temps|tiempo|days?|hours?|minutes|seconds))"
    r"([ _.]?[(\[/].*|[ _.]+(s|sec|min|h|hr|d|days|hours|minutes|seconds)\.?)?"
)


def check_row_numbers(
    table: RawTable, region: DataRegion, chosen: Mapping[str, str | int], time_by_default: bool
) -> None:
    """Refuse or note a choice of columns by number that overlooks the row numbers."""
    if region.header is None or (numbers := _row_numbers(table, region, region.header)) is None:
        return
    headings = [cells.label(cell) for cell in table.rows[region.header]]
    time_columns = [i for i, heading in enumerate(headings) if _TIME_HEADING.fullmatch(heading)]
    cause = "column 1 looks like the row numbers that pandas and R write"
    value = chosen.get("value")
    if isinstance(value, int) and value - 1 in time_columns and "time" in chosen:
        raise table.error(
            region.header,
            f"{cause}, so value = {value} would be {cells.quoted(headings[value - 1])}. Choose "
            f"the columns by their headings, or as time = {value} and value = {value + 1}.",
        )
    # Rows may have been filtered out or sorted, but most numbers still follow one another.
    steps = np.diff(np.unique(numbers))
    if chosen.get("time") == 1 and (time_columns or 2 * np.sum(steps == 1) > len(steps)):
        if time_by_default:
            raise table.error(
                region.header,
                f"{cause}. Choose time and value by their headings, or set time = 1 if these are "
                "the times.",
            )
        table.note(f"{cause}, and was read as the time. If that is wrong, set time and value.")


def _row_numbers(table: RawTable, region: DataRegion, header: int) -> list[float] | None:
    """The first column, if it has only whole numbers, no heading, and two columns after it."""
    width = len(table.rows[region.rows[0]]) if region.rows else 0
    # R's write.table leaves out the first heading, and its separator too.
    lacks_a_heading = table.separator is not None and len(table.rows[header]) == width - 1
    has_no_name = _INDEX_HEADING.fullmatch(cells.label(table.cell(header, 0)))
    if width < 3 or not (has_no_name or lacks_a_heading):
        return None
    texts = [text for cell in table.column(0, region.rows) if (text := cells.label(cell))]
    if len(texts) < 2 or not all(map(str.isdecimal, texts)):
        return None
    return [float(text) for text in texts]
