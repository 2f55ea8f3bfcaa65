"""The cells of a text file or of one sheet, before anything is known of their meaning."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ...exceptions import InputError
from .cells import Cell, label


@dataclass(frozen=True)
class CellRange:
    rows: range
    columns: range

    def contains(self, row: int, column: int) -> bool:
        return row in self.rows and column in self.columns


@dataclass
class RawTable:
    """Rows and columns count from 0 here, and from 1 in messages."""

    source: str
    rows: list[list[Cell]]
    separator: str | None = None  # None in a workbook
    ends_within_line: bool = False
    merged: list[CellRange] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    column_notes: dict[int, str] = field(default_factory=dict)
    """Notes that concern the user only if that column is read."""
    wanted_rows: tuple[float, float] = (-math.inf, math.inf)
    """The first and the last row that the user asks for, from 1. No other is noted as skipped."""

    def cell(self, row: int, column: int) -> Cell:
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def column(self, column: int, rows: Iterable[int]) -> list[Cell]:
        chosen = map(self.rows.__getitem__, rows)
        return [cells[column] if column < len(cells) else "" for cells in chosen]

    def shown(self, row: int, column: int) -> Cell:
        """As `cell`, but a merged range shows its first cell everywhere."""
        for merged in self.merged:
            if merged.contains(row, column):
                return self.cell(merged.rows.start, merged.columns.start)
        return self.cell(row, column)

    def filled(self, row: int) -> list[str]:
        """The texts of the row's cells that are not blank."""
        return [text for cell in self.rows[row] if cell != "" and (text := label(cell))]

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, row {row + 1}: {message}")

    def note(self, message: str) -> None:
        self.notes.append(f"{self.source}: {message}")

    def among_wanted(self, rows: Iterable[int]) -> list[int]:
        first, last = self.wanted_rows
        return [row for row in rows if first <= row + 1 <= last]

    def note_skipped(self, rows: Sequence[int], reason: str) -> None:
        if rows := self.among_wanted(rows):
            self.note(f"skipped {row_ranges(rows)}, {reason}.")


def row_ranges(rows: Sequence[int]) -> str:
    """'row 2', 'rows 1-3, 7', or the first of many and their count."""
    runs: list[list[int]] = []
    for row in rows:
        if runs and runs[-1][1] == row:
            runs[-1][1] = row + 1
        else:
            runs.append([row + 1, row + 1])
    shown = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:8])
    more = f", … ({len(rows):,} in all)" if len(runs) > 8 else ""
    return f"{'rows' if len(rows) > 1 else 'row'} {shown}{more}"
