"""Finding the data in a table: the wanted columns, their headings, and the rows of numbers."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from . import cells
from .not_found import no_column, no_rows
from .table import RawTable

_UNIT = re.compile(
    r"|[-1%]|[(\[].*[)\]]|(sec|min|hour|hr|day|week|year)s?|pp[mb]|wt ?%|a\.?u\.?|°.|[hdK]"
    r"|[kcmµμun]?(s|m|g|l|L|M|mol|Pa|bar|V|A)[23²³]?(/.*)?"
)
_SUMMARY = re.compile(
    r"(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|r?sd|sem|std?\.? ?(dev)?)\b", re.I
)
_SAMPLE_NUMBER = re.compile(r"# ?\d+")


@dataclass(frozen=True)
class DataRegion:
    """The column and the heading of each role, the header's row, and the rows of data."""

    columns: dict[str, int]
    names: dict[str, str]
    header: int | None
    rows: list[int]


def loose_name(text: str) -> str:
    """A name without what varies between its spellings: case, spaces and brackets."""
    return re.sub(r"[\s_()\[\]]", "", unicodedata.normalize("NFKC", text).casefold())


def locate(table: RawTable, columns: Mapping[str, str | int]) -> DataRegion:
    """Find the data, and note each row that is neither data, header nor blank."""
    places, named_in, first = _first_row(table, columns)
    wanted = sorted(set(places.values()))
    last = _last_row(table, wanted, first)
    start = _extend_edge(table, wanted, first, range(first - 1, max(named_in, default=-1), -1))
    end = _extend_edge(table, wanted, last, range(last + 1, len(table.rows)))

    above = [row for row in range(start) if table.filled(row)]
    header, units = _header_rows(table, wanted, above, max(named_in, default=None), first)
    names = {role: _name(table, header, units, place) for role, place in places.items()}
    if header is not None and (
        _is_data(table, header, wanted) if named_in else _has_datum(table, header, wanted, first)
    ):
        table.note(f"took row {header + 1} as the header, though it has numbers.")
    for role, name in columns.items():
        if isinstance(name, str) and len(name) == 1 and name.swapcase() == names[role]:
            table.note(f"took column {names[role]!r} for {name!r}.")
    _note_text(table, [row for row in above if row not in (header, units)], "above the data")

    rows = list(range(start, end + 1))
    if not _numbered_samples(table, first, last):
        starts = enumerate(table.column(0, rows), start)
        comments = [row for row, cell in starts if cells.is_comment(cell)]
        table.note_skipped(comments, "marked as a comment")
        rows = sorted(set(rows).difference(comments)) if comments else rows
    below = [row for row in range(end + 1, len(table.rows)) if table.filled(row)]
    _note_text(table, below, "below the data")
    return DataRegion(places, names, header, rows)


def clear_unwanted_rows(table: RawTable, columns: Mapping[str, str | int]) -> None:
    """Empty all rows outside the wanted ones, but for those above them that may be their header."""
    first, last = table.wanted_rows
    names = [column for column in columns.values() if isinstance(column, str)]

    def may_be_header(row: int) -> bool:
        has_numbers = any(map(cells.read, table.rows[row]))
        return not has_numbers or any(_columns_named(table, row, name) for name in names)

    for row in range(len(table.rows)):
        if row + 1 > last or (row + 1 < first and not may_be_header(row)):
            table.rows[row] = []


def place_of(table: RawTable, region: DataRegion, column: str | int) -> int:
    """The place of one more column of the region, whatever it holds."""
    if isinstance(column, int):
        return column - 1
    for row in reversed(range(region.rows[0])):
        if matches := _columns_named(table, row, column):
            return matches[0]
    raise no_column(table, column)


def _note_text(table: RawTable, rows: list[int], where: str) -> None:
    rows = table.among_wanted(rows)
    shown = [cells.quoted(" | ".join(table.filled(row))) for row in rows[:3]]
    if len(rows) > 3:
        shown.append("…")
    table.note_skipped(rows, f"{where}: {', '.join(shown)}")


def _heading(table: RawTable, row: int, column: int) -> str:
    text = cells.label(table.cell(row, column))
    return re.sub(r"^# ?(?=.)", "", text) if column == 0 else text


def _columns_named(table: RawTable, row: int, name: str) -> list[int]:
    """The columns that have this heading in a row.

    An exact match comes first, then one by `loose_name`, then a heading that spans two rows.
    """
    name = cells.label(name)
    own = {i: text for i, cell in enumerate(table.rows[row]) if (text := cells.label(cell))}
    if exact := [i for i, text in own.items() if name in (text, text.lstrip("#% "))]:
        return exact
    key = loose_name(name)
    found = [
        i for i, text in own.items() if key in (loose_name(text), loose_name(text.lstrip("#")))
    ]
    if found or row == 0:
        return found
    return [i for i, text in own.items() if key == loose_name(_above(table, row, i) + text)]


def _above(table: RawTable, row: int, column: int) -> str:
    """The heading in the row above, which may be merged across a group of columns."""
    return _heading(table, row - 1, column) or cells.label(table.shown(row - 1, column))


def _is_data(table: RawTable, row: int, wanted: list[int]) -> bool:
    """Whether each wanted cell can be read."""
    lead = table.cell(row, 0)
    if cells.is_comment(lead) and not _SAMPLE_NUMBER.fullmatch(cells.plain(lead)):
        return False
    return all(cells.read(table.cell(row, column)) for column in wanted)


def _has_datum(table: RawTable, row: int, wanted: list[int], like: int) -> bool:
    """Whether a wanted cell has a plain number, or one in the unit that it has in row `like`."""
    return any(
        cells.is_number(table.cell(row, column)) or _same_unit(table, row, like, column)
        for column in wanted
    )


def _numbered_samples(table: RawTable, first: int, last: int) -> bool:
    """Whether the rows begin with sample numbers #1, #2, …, so that # marks no comment."""
    return all(cells.is_comment(table.cell(row, 0)) for row in (first, last))


def _first_row(
    table: RawTable, columns: Mapping[str, str | int]
) -> tuple[dict[str, int], list[int], int]:
    """The columns' places, the rows that name them, and the first complete row below those."""
    found = {role: [column - 1] for role, column in columns.items() if isinstance(column, int)}
    names = {role: column for role, column in columns.items() if isinstance(column, str)}
    named_in: dict[str, int] = {}
    for row, content in enumerate(table.rows):
        if len(found) == len(columns) and _is_data(table, row, [at[0] for at in found.values()]):
            break
        # A row that begins with a number is no header, unless text follows: 1/T is a heading.
        if not content or (cells.is_number(content[0]) and not _is_text(table, row, 1)):
            continue
        for role, name in names.items():
            if matches := _columns_named(table, row, name):
                found[role], named_in[role] = matches, row
    else:
        if absent := [name for role, name in names.items() if role not in found]:
            raise no_column(table, absent[0])
        start = max(named_in.values(), default=-1) + 1
        raise no_rows(table, [at[0] for at in found.values()], start)
    for role, matches in found.items():
        if len(matches) > 1:
            numbers = " and ".join(str(column + 1) for column in matches)
            raise table.error(
                named_in[role],
                f"columns {numbers} are each named {names[role]!r}. Give {role} as a number.",
            )
    places = {role: found[role][0] for role in columns}
    for role, at in named_in.items():
        # If the name matched a heading together with the unit below, the header is the upper row.
        if at > 0 and loose_name(names[role]) not in loose_name(
            cells.label(table.cell(at, places[role]))
        ):
            named_in[role] = at - 1
    return places, list(named_in.values()), row


def _is_text(table: RawTable, row: int, column: int) -> bool:
    cell = table.cell(row, column)
    return not cells.is_missing(cell) and not cells.is_number(cell)


def _last_row(table: RawTable, wanted: list[int], first: int) -> int:
    """The last complete row, not counting rows that are labelled as a mean, a total or the like."""
    for row in range(len(table.rows) - 1, first, -1):
        if _is_data(table, row, wanted) and not _is_summary(table, row, wanted, first):
            return row
    return first


def _is_summary(table: RawTable, row: int, wanted: list[int], like: int) -> bool:
    """Whether a row has a label such as "Mean" to the left of the data, and row `like` has none."""
    return any(
        _SUMMARY.match(cells.label(table.cell(row, column)))
        and not _SUMMARY.match(cells.label(table.cell(like, column)))
        for column in range(wanted[0])
    )


def _same_unit(table: RawTable, row: int, other: int, column: int) -> bool:
    one, two = map(cells.read, table.column(column, (row, other)))
    return one is not None and two is not None and one.unit == two.unit


def _extend_edge(table: RawTable, wanted: list[int], edge: int, onward: range) -> int:
    """Move the first or last row of the data outwards, over rows that were meant as data.

    Such rows are incomplete or mistyped. They must be reported, and not skipped as remarks.
    """
    for row in onward:
        own = [table.cell(row, column) for column in wanted]
        given = [cell for cell in own if not cells.is_missing(cell)]
        if not given or cells.is_comment(table.cell(row, 0)):
            continue
        # Text at the left is a label, as in 'Mean, 12.5' or 'Temperature, 25'.
        numeric = cells.resembles_number(given[0]) and (
            _has_datum(table, row, wanted, edge)
            or (len(given) > 1 and all(map(cells.resembles_number, given)))
        )
        if numeric and not _is_summary(table, row, wanted, edge):
            edge = row
        elif onward.step < 0:
            break
    return edge


def _header_rows(
    table: RawTable, wanted: list[int], above: list[int], named: int | None, first: int
) -> tuple[int | None, int | None]:
    """The row of headings and the row of units, among the filled rows above the data."""

    def are_units(row: int) -> bool:
        texts = [_heading(table, row, column) for column in wanted]
        return any(texts) and all(map(_UNIT.fullmatch, texts))

    def has_datum(row: int) -> bool:
        return _has_datum(table, row, wanted, first)

    if named is not None:
        following = [row for row in above if row > named][:1]
        return named, next(filter(are_units, following), None)
    # A row with only one filled cell is a title, not a header.
    rows = [row for row in above if len(table.filled(row)) >= min(2, len(wanted))]
    if not rows:
        return None, None
    if len(rows) > 1 and all(_heading(table, rows[-2], column) for column in wanted):
        if are_units(rows[-1]) and not has_datum(rows[-2]):
            return rows[-2], rows[-1]
        wide = len(table.filled(rows[-2])) >= len(table.filled(rows[-1]))
        if wide and has_datum(rows[-1]):
            return (None if has_datum(rows[-2]) else rows[-2]), None
    return rows[-1], None


def _name(table: RawTable, header: int | None, units: int | None, column: int) -> str:
    """The column's heading, with its unit in brackets if that stands in a row of its own."""
    name = "" if header is None else _heading(table, header, column)
    if not name and header:
        name = _heading(table, header - 1, column) if len(table.filled(header - 1)) > 1 else ""
    name = name or f"column {column + 1}"
    unit = "" if units is None else _heading(table, units, column).strip("()[]")
    if unit in ("", "-", "1") or unit in re.split(r"[ ()\[\]]", name):
        return name
    return f"{name} ({unit})"
