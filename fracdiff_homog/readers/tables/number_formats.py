"""What a number in a workbook means. Only its format tells a percentage, a date or a duration.

A time is stored as a number of days, counted from 1900 or from 1904 if it is a date. The formats
are those of ECMA-376, Part 1, §18.8.30 and §18.8.31.
"""

import re
from datetime import datetime, timedelta
from enum import Enum, auto
from functools import lru_cache

from . import cells
from .cells import Cell, CellValue


class FormatKind(Enum):
    NUMBER = auto()
    PERCENT = auto()
    ELAPSED = auto()  # [h]:mm, where the brackets let the hours run past 24
    CLOCK = auto()  # h:mm or d h:mm, with no month or year
    CALENDAR = auto()


# A file gives only the id of a built-in format, and openpyxl lacks those of East Asia and Thailand.
# 34, 35, 52, 53, 55 and 56 are times in some languages and dates in others. `_time` tells them
# apart by the size of the number.
_LOCAL_FORMATS = {
    **dict.fromkeys((27, 28, 29, 30, 31, 36, 50, 51, 54, 57, 58), FormatKind.CALENDAR),
    **dict.fromkeys((32, 33, 34, 35, 52, 53, 55, 56), FormatKind.CLOCK),
    **dict.fromkeys((67, 68), FormatKind.PERCENT),
    **dict.fromkeys((71, 72, 73, 74, 77, 81), FormatKind.CALENDAR),
    **dict.fromkeys((75, 76, 78, 80), FormatKind.CLOCK),
    79: FormatKind.ELAPSED,
}

# Quoted and escaped text, padding, and colours, conditions and languages in square brackets.
_DECORATION = re.compile(r'"[^"]*"|[\\_*].|\[(?!h+\]|m+\]|s+\])[^\]]*\]|am/pm|a/p|general')
# "m" means minutes after hours or before seconds, and otherwise the month.
_MINUTES = re.compile(r"h[^a-z]*mm?(?!m)|(?<!m)mm?[^a-z]*s")

# A format may hide the date of a time stamp, or show a duration as a date. So the number of days
# decides. Shown as a clock, it is a duration below 55 years. Shown as a date, it is a duration if
# it falls in the first two months of the epoch.
_LONGEST_AS_CLOCK = 20_000
_LONGEST_AS_CALENDAR = 60


@lru_cache(maxsize=256)
def format_kind(format_id: int, code: str) -> FormatKind:
    if format_id in _LOCAL_FORMATS:
        return _LOCAL_FORMATS[format_id]
    symbols = _DECORATION.sub("", code.lower())
    for_positive = symbols.split(";")[0]
    if "[" in for_positive:
        return FormatKind.ELAPSED
    # A time has no digit placeholders but for parts of a second. In "0.0 h" the h is a label.
    has_digits = re.search(r"[0#?]", re.sub(r"s[.,]0+", "s", for_positive))
    if has_digits or not re.search(r"[ymdhs]", for_positive):
        return FormatKind.PERCENT if "%" in symbols else FormatKind.NUMBER
    if re.search(r"[ym]", _MINUTES.sub("", for_positive)):
        return FormatKind.CALENDAR
    return FormatKind.CLOCK


def interpret(number: float, kind: FormatKind, epoch: datetime) -> Cell:
    if kind is FormatKind.NUMBER:
        return number
    if kind is FormatKind.PERCENT:
        shown = float(f"{100 * number:.15g}")
        return CellValue(shown, shown, "%", f"{shown:g}%")
    try:
        return _time(number, kind, epoch)
    except (OverflowError, ValueError):  # No calendar reaches so far.
        return "#VALUE!"


def _time(days: float, kind: FormatKind, epoch: datetime) -> CellValue:
    from openpyxl.utils.datetime import from_excel

    if kind is FormatKind.CLOCK and abs(days) >= _LONGEST_AS_CLOCK:
        return cells.date_value(from_excel(days, epoch))
    if kind is FormatKind.CALENDAR and not 0 <= days < _LONGEST_AS_CALENDAR:
        return cells.date_value(from_excel(days, epoch))
    seconds = round(86400 * days, 3)  # Spreadsheets keep times to the millisecond.
    if kind is not FormatKind.ELAPSED and 0 <= seconds < 86400:
        time_of_day = (datetime.min + timedelta(seconds=seconds)).time()
        return CellValue(seconds, seconds, cells.CLOCK, str(time_of_day))
    unit = cells.EARLY_DATE if kind is FormatKind.CALENDAR else cells.DURATION
    return CellValue(seconds, seconds, unit, str(timedelta(seconds=seconds)))
