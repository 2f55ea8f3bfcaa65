"""Text files: their encoding, their separator, and their cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from ...exceptions import InputError
from ...plumbing import limits
from ...plumbing.textfiles import WESTERN, decode
from . import cells
from .cells import Cell
from .region import DataRegion, loose_name
from .table import RawTable

_CODE_PAGES = f"{WESTERN} utf-8 cp1250 cp1251 cp1253 cp932 gbk cp949 cp950 mac_roman cp850".split()
_HEADER_BYTES = 100_000
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*$', re.I | re.M)
# A quoted text, or a word with the unit that follows it: time (min), t / s.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\d)\]][^)\]]{0,30}[)\]]| / \S+)?)')
_SEPARATORS = "\t;|, "
# In a longer file, the lines of the table outnumber any settings above it.
_MOST_LINES_WITH_SETTINGS = 20_000


def find_table(
    source: str,
    content: bytes,
    names: Sequence[str],
    decimal: str | None,
    locate: Callable[[RawTable], DataRegion],
) -> tuple[RawTable, DataRegion]:
    """The file's cells, with a row for each line, and the place that `locate` finds among them.

    The separator is that of most lines. But many lines of settings may have another one than a
    short table below them, so the others are tried where that fails. `names` are the headings that
    are wanted.
    """
    text = _decoded(source, content, names)
    if text.count("\n") > limits.DATA_ROWS:
        raise InputError(f"{source} has more than {limits.DATA_ROWS:,} rows. Thin the data out.")
    lines = text.split("\n")

    def split_by(separator: str) -> tuple[RawTable, DataRegion]:
        if separator == decimal == "," and '"' not in text:
            raise InputError(
                f'{source} has commas between its columns, so decimal = "," cannot hold. '
                "Remove the key, or save the file with semicolons or tabs."
            )
        table = _table(source, lines, separator)
        return table, locate(table)

    def below_settings(separators: str) -> tuple[RawTable, DataRegion] | None:
        if len(lines) <= _MOST_LINES_WITH_SETTINGS:
            for separator in separators:
                with suppress(InputError):
                    table, region = split_by(separator)
                    if _is_table_below_settings(lines, region.rows, separator):
                        return table, region
        return None

    if declared := _SEPARATOR_LINE.match(text):
        lines[0] = ""
        return split_by(declared[1])
    usual = _separator(_sample(lines))
    try:
        table, region = split_by(usual)
    except InputError:
        if found := below_settings(_SEPARATORS.replace(usual, "")):
            return found
        raise
    # Spaces also split a table of tabs, but lose its empty cells.
    if usual == " " and _is_table_below_settings(lines, region.rows, "\t"):
        return below_settings("\t") or (table, region)
    return table, region


def _is_table_below_settings(lines: list[str], rows: list[int], separator: str) -> bool:
    """Whether more lines lie above these rows than below, and the rows have this separator."""
    if not rows or rows[0] <= sum(bool(line.strip()) for line in lines[rows[-1] + 1 :]):
        return False
    sample = _sample([lines[row] for row in rows])
    has_columns = any(len(_numbers(line, separator)) > 1 for line in sample)
    return has_columns and _separator(sample) == separator


def _table(source: str, lines: list[str], separator: str) -> RawTable:
    table = RawTable(source, [], separator, ends_within_line=bool(lines[-1].strip()))
    table.rows = _split_at_spaces(lines) if separator == " " else _split_as_csv(table, lines)
    if _lacks_heading_of_row_numbers(lines, separator):
        table.rows[0] = ["", *_split(lines[0], separator)]
    return table


def _lacks_heading_of_row_numbers(lines: list[str], separator: str) -> bool:
    """Whether the first line has a heading for each column but the row numbers.

    R's write.table quotes the row numbers and no others. In the tables that pandas and R print,
    they count from 0 or 1, and the header is blank above them.
    """
    header, body = lines[0], [line[:10_000] for line in lines[1:30] if line.strip()]
    if len(body) < 2 or len(header) > 10_000:
        return False
    headings, rows = _split(header, separator), [_split(line, separator) for line in body]
    if any(len(row) != len(headings) + 1 for row in rows) or any(map(cells.is_number, headings)):
        return False
    if header.startswith('"'):
        return all(re.match(r'"\d+"', line) and line.count('"') < 2 * len(rows[0]) for line in body)
    counts = ([str(start + k) for k in range(len(rows))] for start in (0, 1))
    is_blank_above = header[: len(body[0]) - len(body[0].lstrip()) + 1].isspace()
    return separator == " " and is_blank_above and [row[0] for row in rows] in counts


def _decoded(source: str, content: bytes, names: Sequence[str]) -> str:
    text, _ = decode(content, _code_page(content[:_HEADER_BYTES], names))
    if len(re.findall(r"[\x00-\x08]", text[:4000])) > len(text[:4000]) / 4:
        raise InputError(f"{source} is not text, or is cut short. Save it again as CSV or .xlsx.")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.I):
        raise InputError(f"{source} is HTML or XML. Open it and save it as CSV or .xlsx.")
    if not text.strip():
        raise InputError(f"{source} is empty. Export the data again.")
    return text


def _code_page(start: bytes, names: Sequence[str]) -> str:
    """The code page in which the file has the wanted headings.

    A table has too few letters for chardet to tell: it takes "Größe" and "質量" for Chinese.
    """
    texts = ((page, loose_name(start.decode(page, "replace"))) for page in _CODE_PAGES)
    return next((p for p, text in texts if all(loose_name(n) in text for n in names)), WESTERN)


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
    """The separator that splits the most lines into two or more numbers."""
    lines, characters = {}, {}
    for mark in _SEPARATORS:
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


def _split_as_csv(table: RawTable, lines: list[str]) -> list[list[Cell]]:
    source, separator = table.source, str(table.separator)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[list[Cell]] = []
    try:
        for row in reader:
            rows.append([*row])
            if reader.line_num > len(rows):
                within = lines[len(rows) : reader.line_num]
                # Ditto marks pair up as quotes, and would hide the numbers between them.
                most = max(len(_numbers(line.replace('"', ""), separator)) for line in within)
                if most > 1:
                    raise InputError(
                        f'{source}, row {len(rows)}: a quote (") is left open, and takes in the '
                        "rows of data below it. Close it or remove it."
                    )
                if most:
                    last = reader.line_num
                    table.note(f'read rows {len(rows)}-{last} as one, since quotes (") join them.')
                rows += [[] for _ in within]
    except csv.Error:
        raise InputError(
            f'{source}, row {len(rows) + 1}: a cell is far too long. Is a quote (") left open?'
        ) from None
    return rows


def _split_at_spaces(lines: list[str]) -> list[list[Cell]]:
    """Split lines at spaces. They are read from the bottom up, because a heading may contain
    spaces, and only the rows of numbers below it show how many cells it has.
    """
    rows: list[list[Cell]] = []
    widths_below: Counter[int] = Counter()
    next_width = 0
    for line in reversed(lines):
        words = _split(line, " ")
        begins_with_digit = bool(words) and words[0][:1].isdigit()
        if begins_with_digit or (not line.startswith("#") and any(map(cells.read, words))):
            next_width = len(words)
            widths_below[next_width] += 1
        if words and not begins_with_digit and _may_be_headings(words):
            usual_width = max(widths_below, key=widths_below.__getitem__, default=0)
            words = _split_headings(line.strip(), usual_width, next_width)
        rows.append([*words])
    return rows[::-1]


def _may_be_headings(words: list[str]) -> bool:
    return words[0] in ("#", "%") or not any(map(cells.is_number, words))


def _split_headings(line: str, usual_width: int, next_width: int) -> list[str]:
    """Split a line of text into as many cells as the rows of numbers below it have.

    Their usual width is tried first. The width of the next row is tried too, since remarks below a
    short table may outnumber its rows. If neither fits, the line is a single cell.
    """
    bare = line.lstrip("#% ")
    at_spaces, at_gaps = _split(bare, " "), re.split(r"\s{2,}|\t", bare)
    attempts = [
        (at_spaces, usual_width),
        (at_gaps, usual_width),
        (at_spaces, next_width),
        (at_gaps, next_width),
        (_split(line, " "), usual_width),  # "#" or "%" is itself a heading.
    ]
    words = next((words for words, width in attempts if words and len(words) == width), [bare])
    if cells.is_comment(line) and not cells.is_comment(words[0]):
        words[0] = f"# {words[0]}"
    return words
