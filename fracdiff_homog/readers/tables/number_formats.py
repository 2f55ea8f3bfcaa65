"""What a number in a workbook means. Only its format tells a percentage, a date or a duration.

A time is stored as a number of days, counted from 1900 or from 1904 if it is a date.
"""

import re
from datetime import datetime, timedelta

from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import from_excel

from . import cells
from .cells import Cell, CellValue

LOCAL_FORMATS = {
    **dict.fromkeys((*range(27, 37), *range(50, 59), *range(71, 82)), "h:mm"),
    67: "0%",
    68: "0%",
    79: "[h]:mm",
}
"""A like format for each id of East Asia and Thailand (ECMA-376, §18.8.30). openpyxl lacks them."""

# A format may hide the date of a time stamp, or show a duration as a date. So the number of days
# decides. Without a year, it is a duration below 55 years. With one, it is a duration if it falls
# in the first two months of the epoch.
_LONGEST_WITHOUT_YEAR = 20_000
_LONGEST_WITH_YEAR = 60


def interpret(number: float, code: str, epoch: datetime) -> Cell:
    """The meaning of a number that is shown in the format `code`."""
    if is_date_format(code) and not code.startswith(("0", "#")):  # In 0.0 h, the h is a label.
        try:
            return _time(number, code, epoch)
        except (OverflowError, ValueError):  # No calendar reaches so far.
            return "#VALUE!"
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code):  # A quoted or escaped % does not scale.
        shown = float(f"{100 * number:.15g}")
        return CellValue(shown, shown, "%", f"{shown:g}%")
    return number


def _time(days: float, code: str, epoch: datetime) -> CellValue:
    is_elapsed, has_year = is_timedelta_format(code), "yy" in code.lower()
    is_short = 0 <= days < _LONGEST_WITH_YEAR if has_year else abs(days) < _LONGEST_WITHOUT_YEAR
    if not (is_elapsed or is_short):
        return cells.date_value(from_excel(days, epoch))
    seconds = round(86400 * days, 3)  # Spreadsheets keep times to the millisecond.
    if not is_elapsed and 0 <= seconds < 86400:
        time_of_day = (datetime.min + timedelta(seconds=seconds)).time()
        return CellValue(seconds, seconds, cells.CLOCK, str(time_of_day))
    unit = cells.EARLY_DATE if has_year else cells.DURATION
    return CellValue(seconds, seconds, unit, str(timedelta(seconds=seconds)))
