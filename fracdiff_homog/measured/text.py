"""Text files: their encoding, their separator, and rows that were split wrongly."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from ..exceptions import InputError
from ..plumbing import limits
from ..plumbing.textfiles import decode
from . import cells
from .layout import Layout, loose
from .table import Table

_CODE_PAGES = "cp1252 utf-8 cp1250 cp1251 cp1253 cp932 gbk cp949 cp950 mac_roman cp850"
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*$', re.I | re.M)
# A quoted text, or a word with the unit that follows it: time (min), t / s.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\d)\]][^)\]]{0,30}[)\]]| / \S+)?)')
_SPLIT_DECIMAL = re.compile(r"(^|,)[-+]?\d+,\d+([eE][-+]?\d+)?(,|$)")
_SPLIT_THOUSANDS = re.compile(r"(^|,)[-+]?[1-9]\d{0,2},\d{3}([.,]|$)")


def read_text(source: str, content: bytes, names: Sequence[str], decimal: str | None) -> Table:
    """The file's cells, with a row for each line. `names` help to tell its code page."""
    text = _decoded(source, content, names)
    if text.count("\n") > limits.DATA_ROWS:
        raise InputError(f"{source} has more than {limits.DATA_ROWS:,} rows. Thin the data out.")
    lines = text.split("\n")
    if declared := _SEPARATOR_LINE.match(text):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(_sample(lines))
    if separator == decimal == "," and '"' not in text:
        raise InputError(
            f'{source} has commas between its columns, so decimal = "," cannot hold. '
            "Remove the key, or save the file with semicolons or tabs."
        )
    rows = _aligned(lines) if separator == " " else _separated(source, lines, separator)
    return Table(source, rows, separator, ends_within_line=bool(lines[-1].strip()))


def _decoded(source: str, content: bytes, names: Sequence[str]) -> str:
    text, guessed = decode(content)
    if len(re.findall(r"[\x00-\x08]", text[:4000])) > len(text[:4000]) / 4:
        raise InputError(f"{source} is not text, or is cut short. Save it again as CSV or .xlsx.")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.I):
        raise InputError(f"{source} is HTML or XML. Open it and save it as CSV or .xlsx.")
    if not text.strip():
        raise InputError(f"{source} is empty. Export the data again.")
    # Digits are the same in all code pages, so the right one is that which spells the names.
    if guessed and not all(name.isascii() for name in names):
        for page in _CODE_PAGES.split():
            start = loose(content[:100_000].decode(page, "replace"))
            if all(loose(name) in start for name in names):
                return decode(content.decode(page, "replace").encode())[0]
    return text


def _sample(lines: list[str]) -> list[str]:
    filled = [line for line in lines if line and not line.startswith("#")] or lines
    return [line[:1000] for line in filled[:: len(filled) // 30 + 1]]


def _split(line: str, separator: str) -> list[str]:
    if separator != " ":
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    if any(mark in line for mark in '"([/'):
        return [inside or word for inside, word in _WORD.findall(line)]
    return line.split()


def _numbers(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in _split(line[:1000], separator)[:40] if cells.read(cell)]


def _separator(sample: list[str]) -> str:
    """The separator that cuts most lines into numbers."""
    lines, characters = {}, {}
    for mark in "\t;|, ":
        found = [_numbers(line, mark) for line in sample if mark == " " or mark in line]
        lines[mark] = sum(len(numbers) > 1 for numbers in found)
        characters[mark] = sum(len("".join(numbers)) for numbers in found if len(numbers) > 1)
    if not any(lines.values()):
        return max(",\t;", key=lambda mark: sum(mark in line for line in sample))
    # Commas and spaces also stand within numbers, and the others never do.
    surest = max("\t;|", key=lines.__getitem__)
    if 2 * lines[surest] >= max(lines.values()):
        return surest
    return max(", ", key=characters.__getitem__)


def _separated(source: str, lines: list[str], separator: str) -> list[list[str]]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in reader:
            rows.append(row)
            if reader.line_num > len(rows):
                within = lines[len(rows) : reader.line_num]
                if any(len(_numbers(line, separator)) > 1 for line in within):
                    raise InputError(
                        f'{source}, row {len(rows)}: a quote (") is left open, and takes in the '
                        "rows of data below it. Close it or remove it."
                    )
                rows += [[] for _ in within]
    except csv.Error:
        raise InputError(
            f'{source}, row {len(rows) + 1}: a cell is far too long. Is a quote (") left open?'
        ) from None
    return rows


def _aligned(lines: list[str]) -> list[list[str]]:
    """Columns with spaces between them. A heading may have spaces too, so its words must fit."""
    rows = [_split(line, " ") for line in lines]
    counts = Counter(len(_split(line, " ")) for line in _sample(lines) if _numbers(line, " "))
    width = max(counts, key=counts.__getitem__, default=0)
    for index, row in enumerate(rows):
        if not row or row[0][:1].isdigit():
            continue
        if row[0] in ("#", "%") or not any(map(cells.is_number, row)):
            line = lines[index].strip()
            bare = line.lstrip("#% ")
            ways = [_split(bare, " "), re.split(r"\s{2,}|\t", bare), row]
            words = next((way for way in ways if len(way) == width), [bare])
            if cells.is_comment(line) and not cells.is_comment(words[0]):
                words[0] = f"# {words[0]}"
            rows[index] = words
    return rows


def check_rows(table: Table, layout: Layout, rows: Sequence[int], by_name: bool) -> None:
    """Refuse rows of data whose cells may have slipped into other columns, or were cut off."""
    widths = [len(table.rows[row]) for row in rows]
    headed = None if layout.header is None else len(table.rows[layout.header])
    _check_end(table, layout, rows, widths)
    if table.separator == " " and len(set(widths)) > 1:
        _check_aligned(table, rows)
    expected = headed or min(widths)
    for row in (row for row, width in zip(rows, widths) if width > expected):
        extra = [cell for cell in table.rows[row][expected:] if cell != ""]
        if not extra:
            continue
        line = ",".join(map(str, table.rows[row][: max(layout.places.values()) + 2]))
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


def _check_aligned(table: Table, rows: Sequence[int]) -> None:
    counts = [sum(bool(cells.read(c)) or cells.is_missing(c) for c in table.rows[r]) for r in rows]
    usual = Counter(counts).most_common(1)[0][0]
    for row, count in zip(rows, counts):
        if count != usual:
            raise table.error(
                row,
                f"it has {count} numbers, and most rows have {usual}. With spaces between the "
                "columns, there is no telling which is which. Write NA for a missing value.",
            )


def _check_end(table: Table, layout: Layout, rows: Sequence[int], widths: list[int]) -> None:
    last = rows[-1]
    at_risk = table.ends_within_line and last == len(table.rows) - 1 and len(rows) > 2
    if not at_risk or widths[-1] - 1 not in layout.places.values():
        return
    if widths[-1] < min(widths[:-1]):
        raise table.error(
            last,
            "the file ends in the middle of this row, as if cut short. Copy it again, or "
            "complete the row or delete it.",
        )
    *above, final = (
        len(re.sub(r"^[^.,]*", "", str(cell))) for cell in table.column(widths[-1] - 1, rows[-20:])
    )
    if len(above) > 5 and final < min(above) == max(above):
        table.note(f"its last number, in row {last + 1}, has fewer digits. Is the file cut short?")
