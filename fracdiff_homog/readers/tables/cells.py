"""What one cell says: a number under either decimal mark, a time, nothing, or text."""

import math
import re
import unicodedata
from datetime import UTC, datetime
from typing import NamedTuple

from . import durations

# The units of cells that hold times. Their values are seconds. A CLOCK may be a time of day.
CLOCK, DURATION, DATE = "h:mm:ss", "[h]:mm:ss", "date"
# A workbook's "date" in the first weeks of its epoch. Only the whole column shows what it means.
EARLY_DATE = "early date"
UNSAVED_FORMULA = "=…"
HOW_TO_RECALCULATE = (
    "open the file in a spreadsheet, recalculate it (in LibreOffice, Ctrl+Shift+F9) and save it"
)


class CellValue(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None if impossible."""

    point: float | None
    comma: float | None
    unit: str
    text: str

    def __str__(self) -> str:
        return self.text


# A text file has only strings. A workbook also has cells whose meaning is already known.
type Cell = str | float | CellValue

# Typographic signs, spaces and digits are mapped to ASCII by this table. Unicode's normal form NFKC
# would do more than we want: it turns 10³ into 103.
_PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑‒－", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\x00\u200b\u200e\u200f\ufeff")
    | dict(zip("０１２３４５６７８９．，＋％’", "0123456789.,+%'"))
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_MISSING = re.compile(
    r"|-+|\.|\?|n[./]?[ad]\.?|[-+]?nan|nat|<na>|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!)",
    re.I,
)
# A sign, digits, an exponent as e-3 or × 10⁻³, and then a trailing minus or a unit.
_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>\.?[0-9](?:[0-9.,' ]{0,400}[0-9])?\.?)"
    r"(?:[eEdD](?P<power>[-+]?[0-9]{1,4})"
    r"| ?[×x*·] ?10(?P<raised>\^[-+]?[0-9]{1,4}|[⁻⁺]?[⁰¹²³⁴-⁹]+))?"
    r"(?:(?P<minus>-)| ?(?P<unit>(?:[%‰°℃]|(?![eE]$)[^\W\d_⁰¹²³⁴-⁹¼-¾])[\w%°/^·.-]{0,15}))?"
)
# Digits with a decimal point, as in 1,234.5, and with a decimal comma, as in 1.234,5.
_WITH_POINT = re.compile(r"(\d*|[1-9]\d{0,2}([, '])\d{3}(\2\d{3})*)(\.\d*)?")
_WITH_COMMA = re.compile(r"(\d+|[1-9]\d{0,2}([. '])\d{3}(\2\d{3})*)(,\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_NEAR_NUMBER = re.compile(r"(about|approx|circa|ca)?[^\w#]*\d|=", re.I)
_COMMENT = re.compile(r"#|//|%|!")

# Why a cell cannot be read, and the cure.
_WHY_UNREADABLE = {
    UNSAVED_FORMULA: f"is a formula with no saved value. To get one, {HOW_TO_RECALCULATE}",
    r"[<>≤≥].*\d.*": "is a limit, not a value. Write the value to use, or leave the cell empty",
    r".*\d.*(±|\+/?-).*": "has its error in the same cell. Give the error a column of its own",
    r"\(.*\d\)": "is in brackets, which may mean negative or doubtful. Write it without them",
    r"\d+:\d\d([.,]\d+)?": "may be h:mm or mm:ss. Write h:mm:ss, or a plain number",
    r"\d{1,4}[-./]\d\d?[-./]\d{2,4}\b.*|.*\d:\d\d.*[ap]m": (
        "is a date or a time of day. Write the time elapsed, or dates as 2025-01-31 14:30:00"
    ),
    r"[-+]?(inf(inity)?|∞|[\d.,]+e\+?\d{3,})": "is not finite. Correct it, or leave the cell empty",
}


def plain(cell: Cell) -> str:
    """The cell's text, with ordinary digits, signs and spaces."""
    return str(cell).translate(_PLAIN).strip()


def label(cell: Cell) -> str:
    """The cell's text on one line, without control characters."""
    text = f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", str(cell))
    return "".join(filter(str.isprintable, " ".join(text.split()))).strip()


def quoted(cell: Cell) -> str:
    text = label(cell)
    return repr(text if len(text) <= 60 else text[:59] + "…")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(plain(cell)))


def is_comment(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_COMMENT.match(cell.lstrip())) and not is_missing(cell)


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number and nothing else."""
    return (reading := read(cell)) is not None and not reading.unit


def resembles_number(cell: Cell) -> bool:
    """Whether the cell was meant as a number, as '<0.1' and 'about 5' were."""
    return bool(_NEAR_NUMBER.match(plain(cell)))


def why_unreadable(cell: Cell) -> str:
    """The end of a sentence about a cell that `read` cannot read."""
    for pattern, reason in _WHY_UNREADABLE.items():
        if re.fullmatch(pattern, plain(cell)[:100], re.I):
            return reason
    return "is not a number. Correct it, leave the cell empty, or begin the row with # to skip it"


def date_value(when: datetime) -> CellValue:
    seconds = (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()
    return CellValue(seconds, seconds, DATE, str(when))


def read(cell: Cell) -> CellValue | None:
    """The finite number or the time in a cell, if it has one."""
    if isinstance(cell, CellValue):
        return cell
    if isinstance(cell, float):
        return CellValue(cell, cell, "", label(cell)) if math.isfinite(cell) else None
    text = plain(cell)
    number = _NUMBER.fullmatch(text)
    if number and not number["unit"]:
        return _number(number)
    if (seconds := durations.clock_seconds(text)) is not None:
        return CellValue(seconds, seconds, CLOCK, text)
    # This comes first, since "1h30m" would pass for 1 in the unit "h30m".
    if (seconds := durations.duration_seconds(text)) is not None:
        return CellValue(seconds, seconds, DURATION, text)
    if number:
        return _number(number)
    if _ISO_DATE.fullmatch(text):
        try:
            return date_value(datetime.fromisoformat(text))
        except ValueError:
            return None
    return None


def _number(found: re.Match[str]) -> CellValue | None:
    if found["sign"] and found["minus"]:
        return None
    sign, digits = found["sign"] or found["minus"] or "", found["digits"]
    power = found["power"] or (found["raised"] or "0").lstrip("^").translate(_SUPERSCRIPTS)
    bare = digits.replace(" ", "").replace("'", "")
    point = comma = None
    # Nobody groups the thousands before an exponent.
    scientific = found["power"] or found["raised"]
    if _WITH_POINT.fullmatch(digits) and not (scientific and "," in digits):
        point = float(f"{sign}{bare.replace(',', '')}e{power}")
    if _WITH_COMMA.fullmatch(digits) and not (scientific and "." in digits):
        comma = float(f"{sign}{bare.replace('.', '').replace(',', '.')}e{power}")
    values = [value for value in (point, comma) if value is not None]
    if not values or not all(map(math.isfinite, values)):
        return None
    return CellValue(point, comma, found["unit"] or "", found[0])
